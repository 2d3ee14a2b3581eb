"""Inequalities t <= h as a loss, which is zero where they hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import dot
from fastreg._problem.losses.base import Curvature, Loss, Smoothed

FIRST_SLACK = 0.01  # of the size of x, from which Newton's method starts
LEEWAY = 1e-13  # of that size, by which the limits give way, in case they leave no room at all
TO_BOUNDARY = 0.99  # the share of a slack that one step may take away
OFF_CENTRE = 1e4  # the most that a multiplier may be over mu / slack (Wächter and Biegler, 2006)
FASTEST_FALL = 0.01  # of a multiplier in one step


@dataclass(frozen=True, eq=False)
class AtMost(Loss):
    """f*(u) = u . h for u >= 0. The check tests apart whether they hold, so the value is zero."""

    h: Array
    size: float  # of a typical entry of x
    degree = 0.0

    def value(self, t: Array) -> float:
        return 0.0

    def gap(self, t: Array, u: Array) -> float:
        return dot(u, abs(self.h - t))

    def excess(self, u: Array) -> float:
        return 0.0

    def conjugate_step(self, u: Array, step: Array | float, weight: float) -> Array:
        return np.maximum(u - step * self.h, 0)

    def smoothed(self, t: Array, weight: float) -> Smoothed:
        return LogBarrier(t, self)


class LogBarrier(Smoothed):
    """-mu sum log(h - t), with a running estimate of the multipliers mu / slack."""

    shift: Array

    def __init__(self, t: Array, loss: AtMost) -> None:
        room = loss.h + LEEWAY * loss.size - t
        self.slack = np.maximum(room, FIRST_SLACK * loss.size)
        self.shift = room - self.slack
        self.t, self.multipliers = t + self.shift, np.zeros_like(t)

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        """Less that at t, which would swamp the other terms' digits."""
        return -mu * float(np.log1p(-move / self.slack).sum())

    def bias(self, mu: float) -> float:
        return mu * self.t.size

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        self.central, flat = mu / self.slack, np.zeros_like(self.t)
        known = np.where(self.multipliers > 0, self.multipliers, self.central)
        self.multipliers = np.minimum(known, OFF_CENTRE * self.central)
        return self.central, Curvature((self.multipliers / self.slack)[0], flat, flat)

    def longest_step(self, change: Array) -> float:
        return 1 / max(1, float((change / self.slack).max()) / TO_BOUNDARY)

    def move(self, change: Array, step: float) -> None:
        newton = self.central + self.multipliers * change / self.slack
        self.multipliers = np.maximum(newton, FASTEST_FALL * self.multipliers)
        self.t, self.slack = self.t + step * change, self.slack - step * change
        self.shift = (1 - step) * self.shift
