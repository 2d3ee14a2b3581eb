"""How far a linearization is trusted, and whether its Jacobian is trusted at all (Moré, 1978)."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from fastreg._maps.rows import norm
from fastreg._methods.nonlinear.linearization import Step
from fastreg._methods.nonlinear.survey import Survey

# Shares of the predicted decrease: below the first a step is refused, below the second the radius
# shrinks, and above the third it grows. They are the customary ones (Nocedal and Wright, 2006).
SUFFICIENT, POOR, GOOD = 1e-4, 0.25, 0.75
SHRINK, GROW, FASTEST_GROWTH = 0.3, 2.0, 1e3  # of the radius
LINEAR = 0.1  # the radius grows to where the departure from the linear model would be this share
MOST_REFUSALS = 30  # by which the radius has fallen below the rounding unit
# Curvature makes a departure from the linear model that falls with the step. If one above the first
# share keeps the second share of itself while the step shrinks by the third, the Jacobian is off.
DEPARTURE, PERSISTS, SHORTER = 0.02, 0.6, 2.5
REMEMBERED = 8  # trials, which reach back two or three steps


class TrustRegion:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.radius, self.damping = survey, math.inf, 0.0

    def release(self) -> None:
        self.radius = math.inf

    def length(self, step: Step, lam: float) -> float:
        """In the trust region's norm. A step that can only be shortened needs no scales."""
        if self.survey.can_damp:
            return norm(self.survey.scales(lam) * step.change)
        return math.hypot(norm(step.image), lam * norm(step.penalized))

    def limited(self, full: Step, lam: float) -> Step:
        """The best step within the radius."""
        survey, length = self.survey, self.length(full, lam)
        if length <= self.radius:
            return full
        if not survey.can_damp:
            return full.shortened(self.radius / length)
        step = survey.here.within(self.radius, lam, survey.scales(lam), full, self.damping)
        self.damping = step.damping
        return step

    def adjust(self, ratio: float, length: float, departure: float) -> None:
        """Hear what share of its promise a step of this length has kept."""
        if ratio < POOR:
            self.radius = SHRINK * length
        elif ratio >= GOOD:
            growth = np.clip(LINEAR / (departure or 1 / FASTEST_GROWTH), GROW, FASTEST_GROWTH)
            self.radius = max(self.radius, growth * length)


class JacobianWatch:
    """Finds a user's Jacobian `inexact` from the trials' departures from the linear model."""

    def __init__(self, given: bool, ruled: bool) -> None:
        self.given, self.ruled, self.inexact = given, ruled, False
        self.tried: deque[tuple[int, float, float]] = deque(maxlen=REMEMBERED)

    def hear(self, step: int, lam: float, length: float, departure: float) -> None:
        # The bend differs from model to model too, which matters the more, the more exact u must
        # be. So a trial of an earlier step must have been longer still to be compared.
        earlier = SHORTER if self.ruled else SHORTER**2 if lam else math.inf
        longer = [
            departed
            for when, size, departed in self.tried
            if size > (SHORTER if when == step else earlier) * length
        ]
        if departure <= DEPARTURE:
            self.inexact = False
        elif longer and self.given and departure < math.inf:
            self.inexact |= departure > PERSISTS * longer[-1]
        self.tried.append((step, length, departure))
