"""A term of the penalty, which applies a loss to K x."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from fastreg._checks import Array, plain
from fastreg._maps.composite import ScaledRows, unscaled
from fastreg._maps.maps import Identity, Map, Stack
from fastreg._maps.matrices import Sparse
from fastreg._maps.padded import Padded
from fastreg._problem.losses.base import Loss
from fastreg._problem.losses.power import SQUARES
from fastreg._typing import DType


@dataclass(frozen=True, eq=False)
class Term:
    """weight * loss(K x), where K x, cut into `components` equal parts, has a group a column."""

    K: Map
    loss: Loss = SQUARES
    weight: float = 1.0
    components: int = 1
    padding: int = 0  # groups that K keeps at zero only to fill its rows, and that do not count
    longest: float | None = None  # if K takes differences of cells: the greatest distance
    ignores_level: bool = False  # whether K, though it takes no such differences, sees no constant

    @property
    def is_variation(self) -> bool:
        """Whether it is exact total variation."""
        return self.longest is not None and self.loss.is_absolute

    @property
    def makes_zeros(self) -> bool:
        """Whether it has a cusp wherever one unknown, or one complex one, is zero."""
        return self.loss.has_cusp and self.is_diagonal

    @functools.cached_property
    def is_diagonal(self) -> bool:
        """Whether K only scales each unknown, by a factor that is not zero."""
        K = self.K.base if isinstance(self.K, Padded) else self.K
        if K.is_identity or K.shape[0] != K.shape[1]:
            return K.is_identity
        if K.is_array:
            return np.count_nonzero(K.matrix) == np.count_nonzero(K.matrix.diagonal()) == K.shape[0]
        return K.row_span <= 1 and bool(K.csr().diagonal().all())

    @functools.cached_property
    def row_ratios(self) -> Array:
        """Those of the sizes of its rows, each over the next smaller, if they can be read."""
        base, sizes = unscaled(self.K)
        if base.matrix is not None:
            matrix = base.csr()
            largest = np.maximum.reduceat(np.append(abs(matrix.data), 0), matrix.indptr[:-1])
            sizes = sizes * largest * (np.diff(matrix.indptr) > 0)
        sizes = np.trim_zeros(np.unique(np.abs(sizes, dtype=float)))
        return sizes[1:] / sizes[:-1]

    @property
    def unevenness(self) -> float:
        """Its heaviest row over its lightest."""
        return float(self.row_ratios.prod())

    def apply(self, x: Array) -> Array:
        return plain(self.image(x), float)

    def image(self, x: Array) -> Array:
        """The same in the precision of K, which is enough for a value or a gap."""
        return self.K.forward(x[None]).reshape(self.components, -1)

    def adjoint(self, u: Array) -> Array:
        return self.K.adjoint(u.reshape(1, -1))[0]

    def value_at(self, t: Array) -> float:
        """The term, given t = K x."""
        padded = self.padding and self.padding * self.loss.value(np.zeros((len(t), 1)))
        return self.weight * (self.loss.value(t) - padded)

    def astype(self, dtype: DType) -> Term:
        K = self.K.astype(dtype)
        return self if K is self.K else replace(self, K=K)


def penalty_of(terms: Sequence[Term], dtype: DType) -> Map:
    """The matrix whose squared norm is the sum of some quadratic terms."""
    if len(terms) == 1 and terms[0].weight == 1:
        return terms[0].K
    if any(term.K.entries is None for term in terms):
        roots = [np.full(term.K.shape[0], math.sqrt(term.weight)) for term in terms]
        stack = functools.reduce(Stack, (term.K for term in terms))
        return ScaledRows(stack, np.concatenate(roots))
    blocks = [math.sqrt(term.weight) * term.K.csr() for term in terms]
    return Sparse(scipy.sparse.vstack(blocks, "csr", dtype))


def plain_norm(n: int, dtype: DType) -> tuple[Term, ...]:
    """The penalty ||x||^2."""
    return (Term(Identity(n, dtype)),)
