"""Penalties of the form: the sum over groups of (|K x|^2 + beta)^(q/2)."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._core import reweight, variation
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Map
from fastreg._maps.rows import norm
from fastreg.operators import difference, pair_difference


def row_span(linear: Map) -> float:
    """The most columns from one end of a row to the other; infinite unless the map is CSR."""
    matrix = linear.matrix
    if getattr(matrix, "format", None) != "csr":
        return math.inf
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    last, first = (end.reduceat(matrix.indices, starts) for end in (np.maximum, np.minimum))
    return int((last - first).max()) + 1


class Penalty:
    """K x, cut into `components` equal parts, holds one group in each column.

    The two steps of the primal-dual method are those of `_core/variation.pyx`, for q = 1.
    """

    components = 1
    longest = 1.0  # the greatest distance that a difference is divided by

    def __init__(self, K: Map, q: float = 1.0, beta: float = 0.0) -> None:
        self.K, self.q, self.beta = K, q, beta

    def apply(self, x: Array) -> Array:
        return self.K.forward(x[None]).reshape(self.components, -1)

    def adjoint(self, field: Array) -> Array:
        return self.K.adjoint(field.reshape(1, -1))[0]

    def groups(self, field: Array) -> Array:
        return checks.plain(field, float).reshape(self.components, -1)

    def value(self, x: Array) -> float:
        return reweight.total(self.groups(self.apply(x)), math.sqrt(self.beta), self.q)

    @property
    def span(self) -> float:
        """The most columns from one end of a row of K to the other."""
        return row_span(self.K)

    @functools.cached_property
    def norm(self) -> float:
        """An upper bound on the norm of K."""
        sizes = abs(self.K.matrix.copy())
        return math.sqrt(float((sizes.T @ (sizes @ np.ones(self.K.shape[1]))).max()))

    def primal_step(
        self, field: Array, z: Array, x: Array, box: tuple[Array, Array], tau: float, relax: float
    ) -> None:
        move = np.clip(x - tau * (z + self.adjoint(field)), *box) - x
        z[:] = x + 2 * move
        x += relax * move

    def dual_step(self, x: Array, field: Array, sigma: float, radius: float, relax: float) -> None:
        field += relax * (np.clip(field + sigma * self.apply(x), -radius, radius) - field)


class GridVariation(Penalty):
    """Total variation on a grid, on the compiled kernels. The matrix K is made only if needed."""

    q = 1.0

    def __init__(
        self, shape: tuple[int, ...], spacing: Any, isotropic: bool, beta: float, dtype: Any
    ) -> None:
        self.shape, self.spacing, self.beta = shape, checks.cell_spacing(spacing, len(shape)), beta
        self.isotropic, self.longest = bool(isotropic), max(self.spacing)
        self.components = len(shape) if isotropic else 1
        factors = np.empty((len(shape), *shape), dtype)
        for axis, step in enumerate(self.spacing):
            factors[axis] = 1 / step
            np.moveaxis(factors[axis], axis, 0)[-1] = 0
        self.factors = factors.reshape(len(shape), -1)
        self.strides = np.array([math.prod(shape[a + 1 :]) for a in range(len(shape))], np.int64)
        self.norm = 2 * norm(1 / np.array(self.spacing))

    @functools.cached_property
    def K(self) -> Map:  # type: ignore[override]
        """The differences, with a zero row for each far edge."""
        inner = np.flatnonzero(self.factors)
        shape = (self.factors.size, len(inner))
        spread = scipy.sparse.csr_array((np.ones(len(inner)), (inner, range(len(inner)))), shape)
        matrix = spread @ difference(self.shape, spacing=self.spacing)
        return as_map("L", matrix).astype(self.factors.dtype)

    @property
    def span(self) -> float:
        return 2 if len(self.shape) == 1 else math.inf

    def apply(self, x: Array) -> Array:
        field = np.empty_like(self.factors)
        variation.gradient(self.factors, self.strides, checks.plain(x, field.dtype), field)
        return field

    def adjoint(self, field: Array) -> Array:
        out = np.zeros_like(self.factors[0])
        field = checks.plain(field, out.dtype).reshape(self.factors.shape)
        variation.add_divergence(self.factors, self.strides, field, out)
        return out

    def value(self, x: Array) -> float:
        edges = 0 if self.isotropic else self.factors.size - int(np.count_nonzero(self.factors))
        return super().value(x) - math.sqrt(self.beta) * edges  # a far edge is no pair

    def primal_step(
        self, field: Array, z: Array, x: Array, box: tuple[Array, Array], tau: float, relax: float
    ) -> None:
        variation.primal_step(self.factors, self.strides, field, z, x, *box, tau, relax)

    def dual_step(self, x: Array, field: Array, sigma: float, radius: float, relax: float) -> None:
        grid = self.factors, self.strides
        variation.dual_step(*grid, x, field, sigma, radius, relax, self.isotropic)


def variation_penalty(
    n: int, shape: Any, pairs: Any, spacing: Any, isotropic: bool, beta: float, dtype: Any
) -> Penalty:
    """The checked total variation of n unknowns, on a grid or on a mesh."""
    beta = checks.number("beta", beta)
    checks.option("isotropic", isotropic, (True, False))
    if (shape is None) == (pairs is None):
        raise ValueError("give either shape, for a grid, or pairs, for a mesh")
    if pairs is None:
        sizes = checks.grid_shape(shape)
        if math.prod(sizes) != n or n < 2:
            raise ValueError(f"shape {sizes} must hold the {n} unknowns, and at least two")
        return GridVariation(sizes, spacing, isotropic, beta, dtype)
    matrix = pair_difference(pairs, n)
    lengths = checks.vector("spacing", spacing, matrix.shape[0], real=True)
    if (lengths <= 0).any():
        raise ValueError("spacing must be positive")
    matrix = scipy.sparse.diags_array(1 / lengths) @ matrix
    penalty = Penalty(as_map("L", matrix).astype(dtype), beta=beta)
    penalty.longest = float(lengths.max())
    return penalty
