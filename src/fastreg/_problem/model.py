"""The operator side of a problem: W A and the penalty, checked and of one type."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.foreign import Foreign
from fastreg._maps.intake import Prepared, as_map
from fastreg._maps.maps import Map, Product, Stack, Zero, identity
from fastreg._maps.matrices import Sparse
from fastreg._maps.rows import norms, rows_of
from fastreg._problem.weighting import require_hermitian, weighting
from fastreg._result import warn


class Model:
    """W A is the map `A` with its rows scaled by `gain`. `m` data carry weight.

    The penalty is the map `L`, or a `covariance`, or with neither the plain norm. `like` is the
    type of the data, and `others` are types that can make the problem complex but not wider.
    """

    def __init__(
        self,
        A: Any,
        *,
        L: Any = None,
        prior_covariance: Any = None,
        sigma: Any = None,
        weights: Any = None,
        mask: Array | None = None,
        like: Any = np.float32,
        others: tuple[Any, ...] = (),
        needs_adjoint: bool = True,
    ) -> None:
        self.rows = rows = rows_of(A)
        given = A.local if rows.split else A
        linear = as_map("A", given, empty=rows.split)
        self.length, self.n = linear.shape
        self.gain, W, self.m = weighting(sigma, weights, mask, self.length)
        self.L, self.covariance = _penalty(L, prior_covariance, self.n)
        if W is not None and rows.split:
            raise ValueError("with a RowBlock, sigma and weights must be scalars or vectors")
        if needs_adjoint:
            _test_adjoints(linear, self.L, W)
        dtype = np.promote_types(linear.dtype, like)
        parts = [part.dtype for part in (W, self.L, self.covariance) if part is not None]
        if any(kind.kind == "c" for kind in (*parts, *others)):
            dtype = np.promote_types(dtype, np.complex64)
        if rows.split:
            counts, dtypes, sigmas = zip(*rows.gather((self.m, dtype, sigma is not None)))
            if len(set(sigmas)) > 1:
                raise ValueError("sigma must be given on every rank, or on none")
            self.m, dtype = sum(counts), np.result_type(*dtypes)
        if self.m == 0:
            raise ValueError("no data are left: b is all masked, or weights is all zero")
        self.whitened, self.W = sigma is not None, W
        self.bare = given._map(dtype) if isinstance(given, Prepared) else linear
        self._convert(dtype)

    def _convert(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        for name in ("bare", "W", "L", "covariance"):
            if (linear := getattr(self, name)) is not None:
                setattr(self, name, self.rows.guard(linear.astype(dtype)))
        self.A = self.bare if self.W is None else Product(self.W, self.bare)

    def astype(self, dtype: np.dtype[Any]) -> Model:
        other = copy.copy(self)
        other._convert(dtype)
        return other

    def weigh(self, data: Array) -> Array:
        """W times vectors over the data."""
        if self.W is not None:
            return self.W.forward(data)
        return data if self.gain is None else (data * self.gain).astype(data.dtype, copy=False)

    def forward(self, x: Array) -> Array:
        return self.A.forward(x, self.gain)

    def adjoint(self, y: Array) -> Array:
        return self.rows.sum(self.A.adjoint(y, self.gain))

    def dense(self) -> Array:
        """W A as an array in double precision, which may be the caller's own."""
        matrix = self.bare.dense()
        matrix = matrix.astype(np.result_type(self.dtype, float), copy=False)
        if self.W is not None:
            return self.W.dense() @ matrix
        return matrix if self.gain is None else matrix * self.gain.T

    @property
    def weighted(self) -> Array | slice:
        """An index to the data that carry weight."""
        return slice(None) if self.gain is None else self.gain[0] != 0

    @property
    def penalty(self) -> Map:
        return identity(self.n, self.dtype) if self.L is None else self.L

    def penalty_norms(self, x: Array) -> Array:
        return norms(self.penalty.forward(x))

    def stacked(self, penalty: Map | None = None) -> Map:
        """A above the penalty, whose rows only the first holder has."""
        penalty = self.penalty if penalty is None else penalty
        return Stack(self.A, penalty if self.rows.first else Zero((0, self.n), self.dtype))

    def join(self, data_part: Array | None, penalty_part: Array) -> Array:
        """Vectors, or gains, over the rows of `stacked`. None stands for unit gains."""
        count = len(penalty_part) if data_part is None else max(len(data_part), len(penalty_part))
        top = np.broadcast_to(1.0 if data_part is None else data_part, (count, self.A.shape[0]))
        bottom = np.broadcast_to(penalty_part, (count, penalty_part.shape[1]))
        return np.hstack([top, bottom]) if self.rows.first else np.array(top, order="C")

    def random_signs(self, count: int, rng: np.random.Generator) -> Array:
        """Vectors of +-1 on the data that carry weight, however the rows are split."""
        signs = np.where(self.random_rows(count, rng) < 0.5, -1, 1).astype(self.dtype)
        return signs if self.gain is None else signs * (self.gain != 0)

    def random_rows(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform random vectors over the data."""
        size = self.A.shape[0]
        stream = np.random.PCG64(self.rows.gather(int(rng.integers(2**63)))[0])
        stream.advance(self.rows.offset(size) * count)
        return np.ascontiguousarray(np.random.Generator(stream).random((size, count)).T)

    def require_real(self, what: str) -> None:
        if self.dtype.kind == "c":
            raise TypeError(f"{what} needs real input, but A, b, L or prior is complex")


def _penalty(L: Any, covariance: Any, n: int) -> tuple[Map | None, Map | None]:
    if L is not None and covariance is not None:
        raise ValueError("give L or prior_covariance, not both")
    if L is not None:
        penalty = as_map("L", L)
        if penalty.shape[1] != n:
            raise ValueError(f"L must have {n} columns, like A, not {penalty.shape[1]}")
        return penalty, None
    if covariance is None:
        return None, None
    if not hasattr(covariance, "matvec") and np.ndim(covariance) < 2:
        variances = checks.vector("prior_covariance", covariance, n, real=True)
        if variances.min() < 0 or not variances.any():
            raise ValueError("prior_covariance must be positive semidefinite, and not zero")
        return None, Sparse(scipy.sparse.diags_array(variances, format="csr"))
    linear = as_map("prior_covariance", covariance)
    if linear.shape != (n, n):
        raise ValueError(f"prior_covariance must have shape {(n, n)}, not {linear.shape}")
    if linear.matrix is not None:
        require_hermitian("prior_covariance", linear.matrix.copy())
    return None, linear


def _test_adjoints(*maps: Map | None) -> None:
    for linear in maps:
        if isinstance(linear, Foreign) and (mismatch := linear.adjoint_mismatch()) > 1e-3:
            warn(
                f"{linear.name}.rmatvec is not the adjoint of {linear.name}.matvec: a dot test is "
                f"off by {mismatch:.1%}. The result is no better than the match.",
                UserWarning,
            )
