"""Inequalities t <= h as a loss, and the logarithmic barrier that they share with bounds."""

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


def barrier_change(mu: float, slack: Array, change: Array | float) -> float:
    """That of -mu sum log(slack). Its value would swamp the other terms' digits."""
    return -mu * float(np.log1p(change / slack).sum())


def longest_step(slack: Array, change: Array) -> float:
    return 1 / max(1, float((-change / slack).max(initial=0)) / TO_BOUNDARY)


def next_multipliers(mu: float, slack: Array, multipliers: Array, change: Array) -> Array:
    """Newton's step on multiplier * slack = mu, for this change of the slack."""
    return np.maximum((mu - multipliers * change) / slack, FASTEST_FALL * multipliers)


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
        return barrier_change(mu, self.slack, -move)

    def bias(self, mu: float) -> float:
        return mu * self.t.size

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        self.mu, central, flat = mu, mu / self.slack, np.zeros_like(self.t)
        known = np.where(self.multipliers > 0, self.multipliers, central)
        self.multipliers = np.minimum(known, OFF_CENTRE * central)
        return central, Curvature((self.multipliers / self.slack)[0], flat, flat)

    def longest_step(self, change: Array) -> float:
        return longest_step(self.slack, -change)

    def move(self, change: Array, step: float) -> None:
        self.multipliers = next_multipliers(self.mu, self.slack, self.multipliers, -change)
        self.t, self.slack = self.t + step * change, self.slack - step * change
        self.shift = (1 - step) * self.shift
