"""Powers of the length of each group: squares, the L1 norm, total variation and all between."""

from __future__ import annotations

import math

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core import conjugates, reweight
from fastreg._maps.rows import dot
from fastreg._problem.losses.base import Curvature, Loss, Smoothed, lengths, next_signs, within

LEAST_POWER = 0.5  # below this q, a floor that followed it would underflow
RUN = 8192  # groups that are summed at a time, so that the temporaries stay in the cache


def runs(t: Array) -> list[slice]:
    return [slice(first, first + RUN) for first in range(0, t.shape[-1], RUN)]


class Power(Loss):
    """f(t) = sum over groups of (|t|^2 + beta)^(q/2). beta is zero unless q = 1."""

    def __init__(self, q: float = 2.0, beta: float = 0.0) -> None:
        self.q, self.degree, self.beta = q, q, beta
        self.is_squares, self.is_robust, self.has_conjugate = q == 2, q < 2, q >= 1
        self.is_absolute, self.has_cusp = q == 1 and not beta, q <= 1 and not beta
        self.has_prox = q >= 1
        self.straight_from = 0.0 if self.is_absolute else None

    def __setstate__(self, state: dict[str, float]) -> None:
        """An older pickle holds only q and beta."""
        vars(self).update(vars(Power(state["q"], state["beta"])))

    def value(self, t: Array, floor: float = 0.0) -> float:
        """f(t), with floor^2 added to beta."""
        return reweight.total(t, math.hypot(math.sqrt(self.beta), floor), self.q)

    def weights(self, t: Array, floor: float = 0.0) -> tuple[Array, Array]:
        """The weights for which weights * t is the gradient of that, and each group's radius."""
        weights, radii = np.empty((2, t.shape[1]))
        reweight.reweight(t, math.hypot(math.sqrt(self.beta), floor), self.q, weights, radii)
        return weights, radii

    def excess(self, u: Array) -> float:
        return float(lengths(u).max(initial=0)) if self.q == 1 else 0.0

    def gap(self, t: Array, u: Array) -> float:
        return sum((self._gap(t[..., at], u[..., at]) for at in runs(t)), 0.0)

    def _gap(self, t: Array, u: Array) -> float:
        q = self.q
        if q == 2:
            apart = np.multiply(u, -0.5, dtype=np.result_type(t, u))
            apart += t
            return dot(apart, apart)
        sizes = lengths(u)
        if q == 1:
            radii = np.sqrt(np.einsum("ij,ij->j", t, t) + self.beta)
            conjugate = -np.sqrt(self.beta * (1 - sizes * sizes).clip(0)).sum() if self.beta else 0
            return dot(np.maximum(sizes, 1), radii) + conjugate - dot(u, t)
        with np.errstate(over="ignore"):
            conjugate = (q - 1) * ((sizes / q) ** (q / (q - 1))).sum()
        return self.value(np.ascontiguousarray(t)) + conjugate - dot(u, t)

    def local_gap(self, t: Array, u: Array, floor: float) -> float:
        curvatures = self.weights(t, floor)[0]
        return float(((curvatures * t - u) ** 2 / curvatures).sum()) / 2

    def conjugate_step(self, u: Array, step: Array | float, weight: float) -> Array:
        if self.is_absolute:
            return within(u, weight)
        if self.is_squares:
            return np.divide(u, 1 + step / (2 * weight), dtype=u.dtype)
        shares = lengths(u)
        conjugates.power(shares, plain(np.ravel(step), u.dtype), weight, self.q, self.beta)
        return u * shares

    def smoothed(self, t: Array, weight: float) -> Smoothed:
        return SmoothedPower(t, self, weight)

    def in_units(self, unit: float) -> Power:
        return Power(self.q, self.beta / unit / unit)


SQUARES = Power(2)
ABSOLUTE = Power(1)


class SmoothedPower(Smoothed):
    """|t| becomes sqrt(t^2 + floor^2). The curvature is that of Chan, Golub and Mulet (1999),

        C = q |t|^(q-2) (I - (2 - q) s t^T / |t|),

    where s is a running estimate of the sign of t. With s = 0 this is classical reweighting, which
    converges linearly, and which is kept for q < 1.
    """

    def __init__(self, t: Array, loss: Power, weight: float) -> None:
        self.t, self.loss, self.weight, self.signs = t, loss, weight, np.zeros_like(t)

    def floor(self, mu: float) -> float:
        if self.loss.q == 2 or self.weight == 0:
            return 0.0
        return (mu / self.weight) ** (1 / max(self.loss.q, LEAST_POWER))

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        return self.weight * self.loss.value(self.t + move, self.floor(mu))

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        q, (weights, self.radii) = self.loss.q, self.loss.weights(self.t, self.floor(mu))
        weights *= self.weight
        bend = (2 - q) * self.signs * (q >= 1)
        return weights * self.t, Curvature(weights, bend, self.t / self.radii)

    def move(self, change: Array, step: float) -> None:
        if self.loss.q < 2:
            self.signs = next_signs(self.signs, self.t, change, self.radii)
        self.t = self.t + step * change
