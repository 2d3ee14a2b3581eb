"""Maps that take further unknowns after their own."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg._checks import Array
from fastreg._maps.composite import ScaledRows
from fastreg._maps.factors import Factor
from fastreg._maps.maps import Functions, Map
from fastreg._maps.matrices import Dense
from fastreg._typing import DType


class Beside(Functions):
    """[left, factor * right]. Only the left one follows the type of the vectors."""

    def __init__(self, left: Map, right: Map, factor: float) -> None:
        self.left, self.right, self.factor, self.dtype = left, right, factor, left.dtype
        self.shape = (left.shape[0], left.shape[1] + right.shape[1])

    def apply(self, x: Array) -> Array:
        own, more = np.split(x, [self.left.shape[1]], axis=1)
        return self.left.forward(own) + self.right.forward(self.factor * more)

    def apply_adjoint(self, y: Array) -> Array:
        return np.hstack([self.left.adjoint(y), self.factor * self.right.adjoint(y)])

    def expect(self, passes: int, together: int = 1) -> None:
        self.left.expect(passes, together)

    def converted(self, dtype: DType) -> Map:
        return Beside(self.left.astype(dtype), self.right, self.factor)


def beside(left: Map, right: Map, factor: float) -> Map:
    if left.is_array:
        return Dense(np.ascontiguousarray(np.hstack([left.matrix, factor * right.dense()])))
    return Beside(left, right, factor)


class Padded(Functions):
    """[base, 0], with so many columns of zeros."""

    def __init__(self, base: Map, count: int) -> None:
        self.base, self.count, self.shape = base, count, (base.shape[0], base.shape[1] + count)
        self.dtype, self.entries, self.norm = base.dtype, base.entries, base.norm

    def apply(self, x: Array) -> Array:
        return self.base.forward(x[:, : -self.count])

    def apply_adjoint(self, y: Array) -> Array:
        return extended(self.base.adjoint(y), self.count)

    def converted(self, dtype: DType) -> Map:
        return Padded(self.base.astype(dtype), self.count)

    @property
    def row_span(self) -> float:
        return self.base.row_span

    def csr(self) -> scipy.sparse.csr_array:
        return extended(self.base.csr(), self.count)


def padded(linear: Map, count: int) -> Map:
    if isinstance(linear, ScaledRows):
        return ScaledRows(padded(linear.base, count), linear.scales)
    return Padded(linear, count)


def extended(block: Any, count: int) -> Any:
    """An array or a sparse matrix, with so many more entries along its last axis."""
    if isinstance(block, np.ndarray):
        return np.pad(block, [(0, 0)] * (block.ndim - 1) + [(0, count)])
    return scipy.sparse.hstack([block, scipy.sparse.csr_array((block.shape[0], count))], "csr")


class PaddedFactor:
    """The factor of such a map, from that of its base. None stands for the identity's."""

    def __init__(self, linear: Padded, base: Factor | None) -> None:
        self.base, self.count, self.n = base, linear.count, linear.base.shape[1]

    def solve(self, z: Array) -> Array:
        z = z[:, : self.n]
        return extended(z if self.base is None else self.base.solve(z), self.count)

    def solve_adjoint(self, x: Array) -> Array:
        x = x[:, : self.n]
        return extended(x if self.base is None else self.base.solve_adjoint(x), self.count)

    def null_vectors(self) -> Array:
        own = np.zeros((0, self.n)) if self.base is None else self.base.null_vectors()
        return scipy.linalg.block_diag(own, np.eye(self.count))
