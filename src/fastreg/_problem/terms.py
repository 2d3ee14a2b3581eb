"""The parts of an objective: a loss, and a penalty term that applies one to K x."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core import reweight
from fastreg._maps.maps import Identity, Map
from fastreg._maps.rows import dot
from fastreg._typing import DType


@dataclass(frozen=True)
class Power:
    """The loss f(t) = sum over groups of (|t|^2 + beta)^(q/2). A column of t is one group.

    beta is zero unless q = 1.
    """

    q: float = 2.0
    beta: float = 0.0

    def value(self, t: Array, floor: float = 0.0) -> float:
        """f(t), with floor^2 added to beta."""
        return reweight.total(t, math.hypot(math.sqrt(self.beta), floor), self.q)

    def weights(self, t: Array, floor: float = 0.0) -> tuple[Array, Array]:
        """The weights for which weights * t is the gradient of that, and each group's radius."""
        weights, radii = np.empty((2, t.shape[1]))
        reweight.reweight(t, math.hypot(math.sqrt(self.beta), floor), self.q, weights, radii)
        return weights, radii

    def excess(self, u: Array) -> float:
        """The factor by which a dual variable must shrink to be feasible; at most 1 if it is."""
        return float(_lengths(u).max(initial=0)) if self.q == 1 else 0.0

    def gap(self, t: Array, u: Array) -> float:
        """f(t) + f*(u) - u . t, which is zero just if u is a gradient at t (Fenchel and Young).

        Where q = 1 and |u| > 1, so that f* is infinite, the group's loss is taken |u| times.
        """
        q = self.q
        if q == 2:
            apart = t - u / 2
            return dot(apart, apart)
        sizes = _lengths(u)
        if q == 1:
            radii = np.sqrt(np.einsum("ij,ij->j", t, t) + self.beta)
            conjugate = -np.sqrt(self.beta * (1 - sizes * sizes).clip(0)).sum() if self.beta else 0
            return dot(np.maximum(sizes, 1), radii) + conjugate - dot(u, t)
        with np.errstate(over="ignore"):
            conjugate = (q - 1) * ((sizes / q) ** (q / (q - 1))).sum()
        return self.value(t) + conjugate - dot(u, t)


SQUARES = Power()


def _lengths(groups: Array) -> Array:
    return abs(groups[0]) if len(groups) == 1 else np.sqrt(np.einsum("ij,ij->j", groups, groups))


@dataclass(frozen=True, eq=False)
class Term:
    """weight * loss(K x), where K x, cut into `components` equal parts, has a group a column."""

    K: Map
    loss: Power = SQUARES
    weight: float = 1.0
    components: int = 1
    padding: int = 0  # groups that K keeps at zero only to fill its rows, and that do not count
    longest: float | None = None  # if K takes differences of cells: the greatest distance

    def apply(self, x: Array) -> Array:
        return plain(self.K.forward(x[None]), float).reshape(self.components, -1)

    def adjoint(self, u: Array) -> Array:
        return self.K.adjoint(u.reshape(1, -1))[0]

    def value_at(self, t: Array) -> float:
        """The term, given t = K x."""
        return self.weight * (self.loss.value(t) - math.sqrt(self.loss.beta) * self.padding)

    def astype(self, dtype: DType) -> Term:
        return replace(self, K=self.K.astype(dtype))


def plain_norm(n: int, dtype: DType) -> tuple[Term, ...]:
    """The penalty ||x||^2."""
    return (Term(Identity(n, dtype)),)
