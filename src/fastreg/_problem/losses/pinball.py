"""The loss of quantile regression (Koenker and Bassett, 1978)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import dot
from fastreg._problem.losses.base import Curvature, Loss, Smoothed
from fastreg._problem.losses.power import ABSOLUTE, SmoothedPower


@dataclass(frozen=True)
class Pinball(Loss):
    """f(t) = (1 - share) t above zero and -share t below. f*(u) = 0 between those two slopes."""

    share: float
    degree = 1.0
    has_cusp = is_absolute = is_robust = True
    straight_from = 0.0

    @property
    def skew(self) -> float:  # type: ignore[override]
        return 1 - 2 * self.share

    def value(self, t: Array) -> float:
        return dot(t, (t > 0) - self.share)

    def gap(self, t: Array, u: Array) -> float:
        slopes = np.where(t > 0, np.maximum(u, 1 - self.share), np.minimum(u, -self.share))
        return dot(t, slopes - u)

    def excess(self, u: Array) -> float:
        return float(max(u.max(initial=0) / (1 - self.share), -u.min(initial=0) / self.share))

    def conjugate_step(self, u: Array, step: Array | float, weight: float) -> Array:
        return u.clip(-self.share * weight, (1 - self.share) * weight)

    def stiffness(self, size: float) -> float:
        return 4 * self.share * (1 - self.share) / size

    def typical(self, data: Array) -> float:
        return 2 * self.share * (1 - self.share) * ABSOLUTE.typical(data)

    def smoothed(self, t: Array, weight: float) -> Smoothed:
        return SmoothedPinball(t, self, weight)

    def in_units(self, unit: float) -> Pinball:
        return self


class SmoothedPinball(SmoothedPower):
    """It is |t| / 2 + (1 / 2 - share) t, of which the first part is rounded off."""

    def __init__(self, t: Array, loss: Pinball, weight: float) -> None:
        super().__init__(t, ABSOLUTE, weight / 2)
        self.tilt = weight * (0.5 - loss.share)

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        return super().value(mu, move) + self.tilt * float((self.t + move).sum())

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        slopes, curvature = super().linearize(mu)
        return slopes + self.tilt, curvature
