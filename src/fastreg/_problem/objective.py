"""One convex problem in units in which its numbers are of order one."""

from __future__ import annotations

import functools
import math
import operator
import sys
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from fastreg._checks import Array, plain
from fastreg._maps.matrices import Sparse
from fastreg._maps.padded import extended
from fastreg._maps.rows import dot, norm, power_of_two
from fastreg._problem.box import Box
from fastreg._problem.equality import Equality
from fastreg._problem.inequality import Inequality, nearest_feasible
from fastreg._problem.losses.barrier import AtMost
from fastreg._problem.losses.base import FIRST_MISFIT, Loss
from fastreg._problem.losses.proximal import Proximal
from fastreg._problem.model import SIZE_PROBES, Model, white_noise
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term

# An A within this factor of one is left as it is: its products cannot leave single precision.
MODERATE = 2.0**16
# A constant that fits all but this share of the data is a pedestal. It is taken off, since the
# methods size their steps and their smoothing by x.
PEDESTAL = 0.03
FLAT_MARGIN = 10  # for the probed norm of A, and for bounds that add to the pull
LIKELY_NOISE = 0.02  # of the data
RANGE = 332  # a term's weight stays within 2^332 = 1e100 of one, where its square is finite


@dataclass(frozen=True, eq=False)
class Objective:
    """misfit(W A v - rhs) + sum of weight * term(v) over the v in `box` that meet `equality`.

    The problem's unknown is x_unit * (v + origin), and its residual is b_unit times the one here.
    An `inequality` is also the last of the terms. Where a nuisance needs unknowns of its own, they
    are the last of v, and `problem` is the `given` one augmented by them.
    """

    problem: Problem
    model: Model
    rhs: Array
    misfit: Loss
    terms: tuple[Term, ...]
    box: Box
    b_unit: float
    x_unit: float
    origin: float
    # The objective of a fit to half the digits of a double, which counts as an exact one. It is
    # added to the objective wherever a gap is taken relative to that.
    negligible: float
    equality: Equality | None
    inequality: Inequality | None
    given: Problem
    units: Array | float = 1.0  # of each of the unknowns of `problem`, in those of x and w

    @classmethod
    def of(cls, given: Problem) -> Objective:
        units, model = _units_of_free(given), given.model
        problem = given.rescaled(units) if isinstance(units, np.ndarray) else given
        if model.nuisance is not None and not given.misfit.is_squares:
            # As the typical singular value of A, so that steps move x and w alike.
            size = power_of_two(problem.model.row_sizes.total / math.sqrt(min(model.m, model.n)))
            problem = problem.augmented(size)
            units = np.append(np.broadcast_to(units, model.n), [size] * model.nuisance.rank)
        objective = replace(cls._in_units(problem), given=given, units=units)
        if (inequality := objective.inequality) is None:
            return objective
        size = float(abs(objective.steepest).mean() or abs(inequality.h).mean()) or 1.0
        limits = Term(Sparse(inequality.G), AtMost(inequality.h[None], size))
        return replace(objective, terms=(*objective.terms, limits))

    @classmethod
    def _in_units(cls, problem: Problem) -> Objective:
        model, (rhs,), box = problem.model, problem.rhs, problem.shifted_box(0)
        b_unit = x_unit = power_of_two(model.rows.norm(rhs))
        rhs = rhs / b_unit
        size = float(abs(model.adjoint(rhs[None])).max()) or 1.0
        if not 1 / MODERATE < size < MODERATE:
            x_unit /= power_of_two(size)
            gain = np.ones((1, len(rhs))) if model.gain is None else model.gain
            model = replace(model, gain=gain / power_of_two(size))
        (level, rest), origin, before = model.without_constant(rhs), 0.0, b_unit
        differences = all(term.longest is not None or term.ignores_level for term in problem.terms)
        if differences and model.rows.norm(rest) <= PEDESTAL * model.rows.norm(rhs):
            shrink = power_of_two(model.rows.norm(rest))
            rhs, origin = (rest / shrink).astype(rhs.dtype), level / shrink
            b_unit, x_unit = b_unit * shrink, x_unit * shrink
        terms = tuple(replace(term, loss=term.loss.in_units(x_unit)) for term in problem.terms)
        box = Box.of(box.lower / x_unit - origin, box.upper / x_unit - origin)
        shift = problem.prior(0) + origin * x_unit, x_unit
        equality = problem.equality and problem.equality.shifted(*shift)
        inequality = problem.inequality and problem.inequality.shifted(*shift)
        misfit, detail = problem.misfit.in_units(b_unit), abs(rest * (before / b_unit))
        detail = problem.model.equilibrated(detail) * math.sqrt(sys.float_info.epsilon)
        negligible = model.rows.add(misfit.value(problem.grouped(detail)))
        parts = model, rhs, misfit, terms, box, b_unit, x_unit, origin, negligible
        return cls(problem, *parts, equality, inequality, problem)

    def without(self, rows: Array) -> Objective:
        """The same with these data left out."""
        gain = ~rows[None] * (1.0 if self.model.gain is None else self.model.gain)
        model, misfit = replace(self.model, gain=gain), self.misfit.without(rows)
        return replace(self, model=model, rhs=self.rhs * ~rows, misfit=misfit)

    @property
    def extra(self) -> int:
        """The number of the nuisance's unknowns."""
        return self.model.n - self.given.model.n

    def scaled(self, z: Array, w: Array | None = None) -> Array:
        if self.extra:
            z = extended(z, self.extra) if w is None else np.append(z, w)
        return z.astype(float) / (self.x_unit * self.units) - self.origin

    def unscaled(self, v: Array) -> Array:
        return self._unscaled(v)[: self.given.model.n]

    def nuisance(self, v: Array) -> Array | None:
        """The w that goes with that."""
        return self._unscaled(v)[self.given.model.n :] if self.extra else None

    def _unscaled(self, v: Array) -> Array:
        return (v.astype(float) + self.origin) * (self.x_unit * self.units)

    def weights(self, lam: float) -> list[float]:
        """The weight of each term's loss here, for the caller's lam."""
        weights = [self._weight(term, lam) if lam else 0.0 for term in self.problem.terms]
        return weights + [1.0] * (self.inequality is not None)

    def _weight(self, term: Term, lam: float) -> float:
        """Powers of two are kept apart, so that nothing overflows and units add no rounding."""
        (root, half), (factor, power) = math.frexp(lam), math.frexp(term.weight)
        x_bits, b_bits = math.log2(self.x_unit), math.log2(self.b_unit)
        units = term.loss.degree * x_bits - self.misfit.degree * b_bits
        return root * root * factor * 2.0 ** min(max(2 * half + power + units, -RANGE), RANGE)

    def scaled_lam(self, lam: float) -> float:
        """The factor on `problem.penalty` here, if the problem is quadratic."""
        return math.sqrt(self.weights(lam)[0] / self.terms[0].weight)

    def working_weights(self, lam: float) -> list[float]:
        """The weights that the methods use: one beyond `flattening` only adds rounding."""
        return [min(weight, self.flattening) for weight in self.weights(lam)]

    @functools.cached_property
    def flattening(self) -> float:
        """A weight at which total variation is as flat as it can be; infinite for other terms.

        The multipliers of the differences carry A^T y, which is at most sqrt(n) ||A|| ||y|| in all.
        """
        (term, *others), model = self.terms, self.model
        if others or self.equality or self.misfit.noise or not term.is_variation:
            return math.inf
        pull = 2 * model.rows.norm(self.rhs) if self.misfit.degree == 2 else math.sqrt(model.m)
        size = self.problem.model.row_sizes.total * (self.x_unit / self.b_unit)
        return FLAT_MARGIN * math.sqrt(model.n) * size * pull * (term.longest or 0) or 1.0

    def first_lam(self) -> float:
        """The lam at which the penalty of a crude solution equals a typical misfit."""
        penalty = self.penalty_of([term.image(self.first_guess) for term in self.terms], 1.0)
        misfit = self.model.rows.add(self.misfit.typical(plain(self.rhs, float))) or 1.0
        (term, *_), (weight, *_) = self.terms, self.weights(1.0)
        if not penalty and isinstance(term.loss, Proximal):  # or at which a denoiser begins to act
            strength = term.loss.strength(term.apply(self.first_guess))
            penalty = misfit * weight * self.denoising_step / (strength or math.inf)
        return math.sqrt(misfit / (penalty if penalty > 0 else weight))

    @functools.cached_property
    def stiffness(self) -> float:
        """The misfit's curvature, at a likely residual."""
        size = (self.model.rows.norm(self.rhs) or 1) / math.sqrt(self.model.m)
        return self.misfit.stiffness(LIKELY_NOISE * size)

    @functools.cached_property
    def column_size(self) -> float:
        """The root mean square of the norms of the columns of W A, with no data left out."""
        model = self.problem.model
        signs = np.sign(white_noise(SIZE_PROBES, model.n))
        size = model.rows.norm(model.forward(signs).ravel()) / math.sqrt(signs.size)
        return size * (self.x_unit / self.b_unit) or 1.0

    @functools.cached_property
    def denoising_step(self) -> float:
        """One over the misfit's mean curvature along an unknown.

        The fixed point of a denoiser, unlike a minimizer, depends on the gradient step before it.
        """
        problem = self.problem
        errors = problem.grouped(FIRST_MISFIT * abs(problem.rhs[0]) / self.b_unit)
        misfit = self.model.rows.add(problem.misfit.in_units(self.b_unit).value(errors))
        softness = self.model.rows.norm(errors.ravel()) ** 2 / misfit if misfit else 1.0
        return softness / (2 * self.column_size**2)

    def flattened(self, v: Array, lam: float) -> Array:
        """v, made exactly flat on each connected part if lam is beyond `flattening`."""
        if self.weights(lam)[0] <= self.flattening:
            return v
        pattern = abs(self.terms[0].K.csr())
        parts = scipy.sparse.csgraph.connected_components(pattern.T @ pattern, directed=False)[1]
        flat = self.box.clip((np.bincount(parts, v) / np.bincount(parts))[parts])
        return min(flat, v, key=self.solution_norm)

    def solution_norm(self, v: Array) -> float:
        """The root of the penalty, in the caller's units."""
        roots = (math.sqrt(max(term.value_at(term.image(v)), 0)) for term in self.terms)
        units = (self.x_unit ** (term.loss.degree / 2) for term in self.terms)
        return math.hypot(*map(operator.mul, roots, units))

    def forward(self, v: Array) -> Array:
        return self.model.forward(v[None])[0]

    def residual(self, v: Array) -> Array:
        return self.forward(v) - self.rhs

    def adjoint(self, y: Array) -> Array:
        return self.model.adjoint(y[None])[0]

    def misfit_of(self, residual: Array) -> float:
        return self.model.rows.add(self.misfit.value(self.problem.grouped(residual)))

    def errors(self, v: Array) -> Array:
        return self.misfit.errors(self.residual(v))

    def score(self, errors: Array) -> float:
        return self.model.rows.add(self.misfit.score(plain(errors, float)))

    def penalty_of(self, images: list[Array], lam: float) -> float:
        """The terms at these K v."""
        terms = zip(self.terms, images, self.weights(lam))
        return sum(weight * term.value_at(t) / term.weight for term, t, weight in terms)

    def value(self, v: Array, lam: float) -> float:
        images = [term.apply(v) for term in self.terms]
        return self.misfit_of(self.residual(v)) + self.penalty_of(images, lam)

    def feasible(self, v: Array) -> Array:
        """The nearest point that meets the constraints, as far as rounding lets one be found."""
        nearest = self.nearest(v)
        return self.box.clip(v) if nearest is None else nearest

    def nearest(self, v: Array) -> Array | None:
        return nearest_feasible(v, self.box, self.equality, self.inequality, self.offset)

    @property
    def offset(self) -> float:
        """The size of what has been taken off the unknowns, whose rounding they carry."""
        return abs(self.origin) + float(np.mean(np.abs(self.problem.prior(0)))) / self.x_unit

    @property
    def first_guess(self) -> Array:
        """That within the bounds and on the equalities."""
        return replace(self, inequality=None).feasible(self.steepest.astype(float))

    @functools.cached_property
    def steepest(self) -> Array:
        """The least-squares solution along the gradient at zero."""
        direction = self.adjoint(self.rhs).astype(float)
        direction /= abs(direction).max() or 1
        image, rows = self.forward(direction), self.model.rows
        size = rows.norm(image) or 1
        guess = direction * (rows.add(dot(image, self.rhs)) / size / size)
        return guess.astype(self.model.dtype, copy=False)


def _units_of_free(problem: Problem) -> Array | float:
    """Unknowns that no term sees may have any unit. In these, they move the data as others do.

    The methods for squares within bounds need none.
    """
    if problem.is_least_squares or (free := problem.free) is None:
        return 1.0
    sizes = problem.model.column_sizes(np.ones(1))
    typical = norm(sizes[~free]) / math.sqrt((~free).sum()) or 1.0
    return typical / np.where(free & (sizes > 0), sizes, typical)
