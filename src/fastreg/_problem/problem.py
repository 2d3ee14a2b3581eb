"""The frozen problem: minimize misfit(W (A x - b)) + lam^2 sum of terms(x - prior), constrained."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastreg._checks import Array, plain
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense, Sparse, assembled, columns, scaled_columns
from fastreg._maps.mesh import Mesh
from fastreg._maps.padded import beside, extended, padded
from fastreg._maps.pairs import unpaired
from fastreg._maps.rows import norm, norms
from fastreg._problem.box import Box
from fastreg._problem.covariance import covariance_root
from fastreg._problem.equality import Equality
from fastreg._problem.inequality import Inequality
from fastreg._problem.layout import Layout
from fastreg._problem.losses.base import Loss
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.losses.proximal import Proximal
from fastreg._problem.model import Model, rounding_unit, white_noise
from fastreg._problem.monitor import State
from fastreg._problem.terms import Term, penalty_of, plain_norm
from fastreg._typing import DType


class CommonNullSpace(Exception):
    """A method has met a direction that neither A nor L seems to see. The plan decides."""


class Data(NamedTuple):
    """What differs between the columns of b, with one problem a row."""

    b: Array
    columns: Array  # which of the caller's columns these are
    single: bool  # whether the caller's b is a vector
    prior: Array | None = None
    x0: Array | None = None
    noise_norm: Array | None = None
    weighted: bool = False  # whether W has been applied to b
    moved: Array | None = None  # W (b - A prior) with gross outliers moved nearer, in its place
    empty: tuple[int, ...] = ()  # the caller's columns that have no data, and are in no problem
    gain: Array | None = None  # each column's own W, which only a batch reads; see `Problem.apart`

    def select(self, rows: Sequence[int] | Array) -> Data:
        index = np.asarray(rows, int)
        return Data._make(part[index] if isinstance(part, np.ndarray) else part for part in self)


@dataclass(frozen=True, eq=False)
class Problem:
    """Problems that share all but their data. The methods' unknown is x - prior.

    With a `covariance` C, the one term stands for the quadratic form of the inverse of C.
    `dtype` is that of the caller's numbers and of x; the model may have been widened since.
    """

    model: Model
    data: Data
    dtype: DType
    terms: tuple[Term, ...]
    misfit: Loss = SQUARES
    covariance: Map | None = None
    box: Box | None = None
    layout: Layout = Layout()  # noqa: RUF009 - it is immutable
    grid: tuple[int, ...] | None = None  # of the unknowns, if it is known
    precision: float | None = None  # of the entries of A, where that is worse than their type's
    equality: Equality | None = None
    common_null: bool = False  # whether to believe a null space that A and L seem to share
    inequality: Inequality | None = None
    mesh: Mesh | None = None  # of the unknowns, in place of a grid

    @property
    def count(self) -> int:
        return len(self.data.b)

    @property
    def epsilon(self) -> float:
        """The rounding unit of the caller's numbers."""
        return rounding_unit(self.dtype)

    @property
    def rank_epsilon(self) -> float:
        """The relative error of A, below which a direction cannot be told from a null vector."""
        return self.precision or self.epsilon

    @property
    def losses(self) -> list[Loss]:
        return [self.misfit, *(term.loss for term in self.terms)]

    @property
    def has_curvature(self) -> bool:
        return all(loss.has_curvature for loss in self.losses)

    @property
    def has_own_term(self) -> bool:
        return any(isinstance(term.loss, Proximal) for term in self.terms)

    @property
    def has_denoiser(self) -> bool:
        return any(term.loss.is_denoiser for term in self.terms)

    @property
    def is_quadratic(self) -> bool:
        return all(loss.is_squares for loss in self.losses)

    @property
    def is_tied(self) -> bool:
        """Whether it has constraints that join several unknowns."""
        return self.equality is not None or self.inequality is not None

    @property
    def is_least_squares(self) -> bool:
        """Whether it is a sum of squares with no constraints but bounds."""
        return self.is_quadratic and not self.is_tied

    @property
    def is_linear(self) -> bool:
        """Whether x is a linear function of the data."""
        return self.box is None and self.is_least_squares

    def grouped(self, values: Array) -> Array:
        """A vector over the data as the misfit takes it."""
        return plain(values, float).reshape(1 + self.layout.paired_b, -1)

    def relaxed(self) -> Problem:
        """The problem without its constraints."""
        return replace(self, box=None, equality=None, inequality=None)

    def untied(self) -> Problem:
        """The problem with no constraints but its bounds."""
        return replace(self, equality=None, inequality=None)

    @functools.cached_property
    def penalty(self) -> Map:
        """The matrix whose squared norm is the sum of the terms, if those are quadratic."""
        return penalty_of(self.terms, self.model.dtype)

    @property
    def L(self) -> Map | None:
        """The same, or None for the plain norm and for a covariance."""
        return None if self.penalty.is_identity else self.penalty

    @functools.cached_property
    def rhs(self) -> Array:
        """W (b - A prior)."""
        model, data = self.model, self.data
        if data.moved is not None:
            return model.projected(plain(data.moved, model.dtype))
        rhs = plain(data.b, model.dtype)
        if data.prior is not None:
            rhs = rhs - model.bare.forward(data.prior)
        return model.projected(rhs) if data.weighted else model.weigh(rhs)

    @property
    def start(self) -> Array | None:
        """x0 - prior."""
        x0, prior = self.data.x0, self.data.prior
        return None if x0 is None else plain(x0 if prior is None else x0 - prior, self.model.dtype)

    def noise(self, c: int) -> float | None:
        return None if self.data.noise_norm is None else float(self.data.noise_norm[c])

    def noiseless(self, c: int) -> int:
        """How many data have no noise of their own: copies of a row with its datum, and zeros.

        A zero that the unknowns have room to fit is a measurement, such as that of a dark pixel.
        """
        if c not in self._noiseless:
            model, b = self.model, self.data.b[c]
            b = b if self.data.weighted or model.W is None else self.rhs[c]
            b = b[model.weighted]
            if model.rows.add(len(b) - np.count_nonzero(np.unique(b))):  # b may only be in counts
                rows = model.forward(white_noise(1, model.n))[0].real.astype(np.float32)
                marks = b.real + 1j * rows[model.weighted].astype(float)
                live, lit = (np.count_nonzero(np.unique(a)) for a in (marks, marks[b != 0]))
                distinct = max(model.rows.add(lit), min(model.rows.add(live), model.n))
                self._noiseless[c] = max(model.m - int(distinct), 0)
        return self._noiseless.setdefault(c, 0)

    @functools.cached_property
    def _noiseless(self) -> dict[int, int]:
        return {}

    def prior(self, c: int) -> Array | float:
        return 0.0 if self.data.prior is None else self.data.prior[c]

    def shifted_box(self, c: int) -> Box:
        """The bounds on x - prior, which are infinite if there are none."""
        if self.box is None:
            return Box.unbounded(self.model.n)
        return Box(self.box.lower - self.prior(c), self.box.upper - self.prior(c))

    def centred(self, c: int) -> Problem:
        """The problem with its constraints stated for x - prior. Its data are as they were."""
        return replace(
            self,
            box=self.box and self.shifted_box(c),
            equality=self.equality and self.equality.shifted(self.prior(c)),
            inequality=self.inequality and self.inequality.shifted(self.prior(c)),
        )

    def lifted(self, z: Array) -> Array:
        """x - prior from the methods' unknown."""
        return z if self.model.lift is None else self.model.lift.forward(z[None])[0]

    def unlifted(self) -> Problem:
        """The problem in x - prior, with a covariance where `assembled` has left its root."""
        if (lift := self.model.lift) is None:
            return self
        root, model = lift.dense(), replace(self.model, lift=None, is_assembled=False)
        terms = plain_norm(model.n, model.dtype)
        return replace(self, model=model, terms=terms, covariance=Dense(root @ root.conj().T))

    def solution(self, z: Array, c: int) -> Array:
        """x as the caller gets it. Bounds are met exactly, whatever the shift has rounded."""
        x = self.lifted(z) if self.data.prior is None else self.lifted(z) + self.prior(c)
        if self.box is not None:
            lower, upper = self.shifted_box(c)
            x = np.select([z <= lower, z >= upper], self.box, self.box.clip(x))
        return x.astype(self.dtype, copy=False)

    def nuisance_of(self, x: Array, rows: Sequence[int] | slice, w: Array | None = None) -> Array:
        """The c that go with these x of some problems, one a row, as the caller gets them."""
        assert self.model.nuisance is not None
        misses = self.data.b[rows] - self.model.bare.forward(x)
        c = self.model.nuisance.coefficients(misses, 0.0 if w is None else w).astype(self.dtype)
        return unpaired(c) if self.layout.paired_x else c

    def lengths(self, block: Array) -> Array:
        """The norms of some x, without the unknowns that L leaves out: those have other units."""
        return norms(block * self.penalized)

    @functools.cached_property
    def penalized(self) -> Array | bool:
        """Which unknowns L has a part in."""
        L = self.L
        return L is None or L.adjoint(white_noise(1, L.shape[0]).astype(L.dtype))[0] != 0

    @property
    def free(self) -> Array | None:
        """The unknowns that stored terms leave out, if there are such beside others."""
        if any(term.K.matrix is None for term in self.terms) or np.all(self.penalized):
            return None
        return ~np.asarray(self.penalized) if np.any(self.penalized) else None

    @functools.cached_property
    def plain_terms(self) -> tuple[Term, ...]:
        """The plain norm of the others."""
        if (free := self.free) is None:
            return plain_norm(self.model.n, self.model.dtype)
        eye = scipy.sparse.eye_array(len(free), dtype=self.model.dtype, format="csr")
        return (Term(Sparse(eye[~free])),)

    def stiffness(self, z: Array, lam: float) -> Array:
        """lam^2 L^H L z."""
        L, z = self.L, lam * z
        return lam * (z if L is None or not lam else L.adjoint(L.forward(z[None]))[0])

    def solution_norm(self, z: Array) -> float:
        """The root of the penalty. With a covariance only the method can know it."""
        if self.is_quadratic:
            return norm(z if self.L is None else self.penalty.forward(z[None])[0])
        return math.sqrt(max(sum(term.value_at(term.apply(z)) for term in self.terms), 0))

    def state(
        self,
        step: int,
        lam: Sequence[float] | Array,
        norms: Array,
        unknowns: Callable[[], Array],
    ) -> State:
        """What a callback gets. `norms` has the residual and solution norm of each problem."""

        def public(values: Sequence[float] | Array) -> Array:
            return np.array(values)[0] if self.data.single else np.array(values)

        def solution() -> Array:
            xs = [self.layout.unknowns(self.solution(z, c)) for c, z in enumerate(unknowns())]
            return xs[0].copy() if self.data.single else np.stack(xs, axis=-1)

        return State(step, public(lam), public(norms[:, 0]), public(norms[:, 1]), solution)

    def select(self, rows: Sequence[int] | Array) -> Problem:
        """Some of the problems."""
        return self if len(rows) == self.count else replace(self, data=self.data.select(rows))

    @property
    def counts(self) -> Array:
        """How many data carry weight in each problem."""
        gain = self.data.gain
        return np.full(self.count, self.model.m) if gain is None else np.count_nonzero(gain, axis=1)

    def apart(self) -> list[Problem]:
        """The same problems with all weights in their models, as every route needs them."""
        if (gains := self.data.gain) is None:
            return [self]
        data = self.data._replace(gain=None)
        models = (
            replace(self.model, gain=gain[None].astype(float), m=int(m))
            for gain, m in zip(gains, self.counts)
        )
        return [replace(self, model=own, data=data.select([c])) for c, own in enumerate(models)]

    def with_rhs(self, rhs: Array) -> Problem:
        """Problems on the same model with these weighted data, and no prior, start or noise."""
        data = Data(rhs, np.arange(len(rhs)), False, weighted=True)
        return replace(self, data=data, layout=self.layout._replace(x_shape=None, b_shape=None))

    def stacked(self, lam: float, rhs: Array, below: Array) -> Problem:
        """[W A; lam L] x = [rhs; below] as plain least squares, for a row of each."""
        model, L = self.model, self.penalty
        gain, m = model.join(model.gain, np.full((1, L.shape[0]), lam)), model.m + L.shape[0]
        whole = replace(model, bare=model.stacked(L), W=None, gain=gain, m=m, is_assembled=False)
        problem = replace(self, model=whole, terms=plain_norm(model.n, model.dtype))
        return problem.with_rhs(model.join(rhs, below))

    def moved_by(self, shifts: Array) -> Problem:
        """The problem with these added to its weighted data."""
        return replace(self, data=self.data._replace(moved=self.rhs + shifts))

    def scaled(self, factors: Array) -> Problem:
        """The problem with its weighted rows multiplied by these. It has no stated noise."""
        data = self.data._replace(noise_norm=None)
        if data.weighted:
            data = data._replace(b=data.b * factors)
        if data.moved is not None:
            data = data._replace(moved=data.moved * factors)
        return replace(self, model=self.model.scaled(factors), data=data)

    def with_unit_noise(self) -> Problem:
        """The problem that states a weighted noise of size one."""
        noise_norm = np.full(self.count, math.sqrt(self.model.m / (1 + self.layout.paired_b)))
        return replace(self, data=self.data._replace(noise_norm=noise_norm))

    def rescaled(self, units: Array) -> Problem:
        """The problem in x / units, which must be one wherever a term has a part."""
        data, ties, limits = self.data, self.equality, self.inequality
        prior, x0 = (part if part is None else part / units for part in (data.prior, data.x0))
        bare = scaled_columns(self.model.bare, units).astype(self.model.dtype)
        return replace(
            self,
            model=replace(self.model, bare=bare, samples_x=False),
            data=data._replace(prior=prior, x0=x0),
            box=self.box and Box(*(side / units for side in self.box)),
            equality=ties and ties.rescaled(units),
            inequality=limits and limits.rescaled(units),
        )

    def augmented(self, size: float) -> Problem:
        """The problem in x and w / size, where Q w is what a nuisance adds to the residual."""
        model, data, nuisance = self.model, self.data, self.model.nuisance
        assert nuisance is not None
        A, k = Dense(model.dense()) if model.is_assembled else model.A, nuisance.rank
        bare = beside(A, nuisance.Q, size)
        model = replace(model, bare=bare, W=None, m=model.m + k, samples_x=False)
        prior, x0 = (part if part is None else extended(part, k) for part in (data.prior, data.x0))
        sides = (np.append(side, [end] * k) for side, end in zip(self.box or (), (-np.inf, np.inf)))
        ties, limits = self.equality, self.inequality
        return replace(
            self,
            model=model,
            data=data._replace(prior=prior, x0=x0, moved=self.rhs),
            terms=tuple(replace(term, K=padded(term.K, k)) for term in self.terms),
            box=self.box and Box(*sides),
            equality=ties and ties._replace(C=extended(ties.C, k)),
            inequality=limits and limits._replace(G=extended(limits.G, k)),
            grid=None,
        )

    def without(self, rows: Array) -> Problem:
        """The one problem with these data left out."""
        model, count = self.model, int(self.model.rows.add(rows.sum()))
        gain = ~rows[None] * (1.0 if model.gain is None else model.gain)
        model = replace(model, bare=model.A, W=None, gain=gain, m=model.m - count)
        data = self.data._replace(moved=self.rhs * ~rows, noise_norm=None)
        return replace(self, model=model, data=data, misfit=self.misfit.without(rows))

    def on_face(self, free: Array) -> Problem:
        """The one problem in its `free` unknowns, unconstrained, with the others at the prior."""
        index = np.flatnonzero(free)
        return replace(
            self.relaxed(),
            data=self.data._replace(b=self.rhs, weighted=True, prior=None, x0=None),
            model=replace(self.model, bare=columns(self.model.bare, index)),
            terms=tuple(replace(term, K=columns(term.K, index)) for term in self.terms),
        )

    def without_start(self) -> Problem:
        return self if self.data.x0 is None else replace(self, data=self.data._replace(x0=None))

    def astype(self, dtype: DType) -> Problem:
        """The same problem, with its products in another type."""
        terms = tuple(term.astype(dtype) for term in self.terms)
        covariance = self.covariance and self.covariance.astype(dtype)
        return replace(self, model=self.model.astype(dtype), terms=terms, covariance=covariance)

    def widened(self) -> Problem:
        return self.astype(np.result_type(self.model.dtype, float))

    def assembled(self, *, copy: bool = False) -> Problem:
        """The problem on arrays in double precision. A covariance's root becomes the lift."""
        if self.model.is_assembled:
            return self
        model = self.model.assembled(copy=copy)
        if self.covariance is not None:
            root = Dense(np.ascontiguousarray(covariance_root(self.covariance.dense())))
            model = replace(model, lift=root.astype(model.dtype))
            terms = plain_norm(model.n, model.dtype)
            return replace(self.without_start(), model=model, terms=terms, covariance=None)

        def exact(K: Map) -> Map:
            own = K.entries is not None and not copy
            return K.astype(model.dtype) if own else assembled(K, copy=copy)

        terms = tuple(replace(term, K=exact(term.K)) for term in self.terms)
        return replace(self, model=model, terms=terms)
