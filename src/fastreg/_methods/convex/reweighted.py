"""Reweighted least squares for any p and q, with or without bounds.

Each |t| is smoothed to sqrt(t^2 + floor^2), bounds become a logarithmic barrier, and both are
tightened together. A step is one weighted least-squares problem. Classical IRLS takes the weights
q |t|^(q - 2), and converges linearly. Here they are corrected by a running estimate of each sign
(Chan, Golub and Mulet), which makes the steps Newton's. For q < 1 the classical weights stay.
"""

from __future__ import annotations

import math

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._core import reweight
from fastreg._methods.convex.normal_equations import Curvature, NormalEquations
from fastreg._methods.convex.objective import Objective, Solution, Trail
from fastreg._result import Status

TIGHTEN = 0.15


class Term:
    """weight * sum (|t|^2 + beta + floor^2)^(q/2), over the columns of t."""

    def __init__(self, t: Array, q: float, weight: float, beta: float = 0.0) -> None:
        self.t, self.q, self.weight, self.beta = t, q, weight, beta
        self.signs = np.zeros_like(t)

    def floor(self, mu: float) -> float:
        """The floor that adds about mu to a group's value."""
        exact = self.q == 2 or self.weight == 0
        return math.sqrt(self.beta + (0 if exact else (mu / self.weight) ** (2 / max(self.q, 0.5))))

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        return self.weight * reweight.total(self.t + move, self.floor(mu), self.q)

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        """The gradient and the Hessian in t."""
        weights, self.radii = np.empty((2, self.t.shape[1]))
        reweight.reweight(self.t, self.floor(mu), self.q, weights, self.radii)
        weights *= self.weight
        bend = (2 - self.q) * self.signs * (self.q >= 1)
        return weights * self.t, Curvature(weights, bend, self.t / self.radii)

    def move(self, change: Array, step: float) -> None:
        along = (self.t * change).sum(axis=0) / self.radii
        signs = (self.t + change - self.signs * along) / self.radii
        self.signs = signs / np.maximum(1, np.sqrt((signs * signs).sum(axis=0)))
        self.t = self.t + step * change


class Barrier:
    """-mu sum log(slack) for the finite bounds, with a multiplier for each."""

    def __init__(self, objective: Objective) -> None:
        bounds = np.concatenate([objective.lower, objective.upper])
        self.n, self.fixed = objective.model.n, objective.lower == objective.upper
        places = np.flatnonzero(np.isfinite(bounds) & ~np.tile(self.fixed, 2))
        self.cells, self.bounds = places % self.n, bounds[places]
        self.signs = np.where(places < self.n, 1.0, -1.0)

    def start(self, x: Array, mu: float) -> None:
        self.slack = self.signs * (x[self.cells] - self.bounds)
        self.multipliers = mu / self.slack

    def value(self, mu: float, change: Array, step: float) -> float:
        """How much a step changes the barrier."""
        return -mu * float(np.log1p(step * self.signs * change[self.cells] / self.slack).sum())

    def linearize(self, mu: float) -> tuple[Array, Array]:
        gradient = np.bincount(self.cells, -mu * self.signs / self.slack, self.n)
        return gradient, np.bincount(self.cells, self.multipliers / self.slack, self.n)

    def longest_step(self, change: Array) -> float:
        return 1 / max(
            1, float((-self.signs * change[self.cells] / self.slack).max(initial=0)) / 0.99
        )

    def move(self, mu: float, change: Array, step: float) -> None:
        change = self.signs * change[self.cells]
        newton = (mu - self.multipliers * change) / self.slack
        self.slack = self.slack + step * change
        self.multipliers = np.clip(newton, 0.01 * self.multipliers, 1e4 * mu / self.slack)


def reweighted(
    objective: Objective,
    weight: float,
    warm: Solution | None,
    rtol: float,
    limit: int,
    trail: Trail,
    equations: NormalEquations,
) -> Solution:
    penalty, barrier = objective.penalty, Barrier(objective)
    x = _inside(objective, objective.first_guess() if warm is None else warm.x, warm is None)
    data = Term(checks.plain(objective.residual(x), float)[None], objective.p, 1.0)
    prior = Term(penalty.groups(penalty.apply(x)), penalty.q, weight, penalty.beta)
    count = objective.model.m + prior.t.shape[1] + len(barrier.cells)

    def value(mu: float, moves: tuple[Array | float, ...] = (0.0, 0.0)) -> float:
        return objective.over_data(data.value(mu, moves[0])) + prior.value(mu, moves[1])

    least = np.finfo(objective.model.dtype).eps ** (objective.p / 2) * objective.misfit(
        objective.rhs
    )
    mu = (value(0) + least or 1) / count * (1 if warm is None else 0.03)
    barrier.start(x, mu)
    status, error, steps = Status.MAXITER, math.inf, 0
    while steps < limit:
        steps += 1
        (pull, weights), (push, curvature) = data.linearize(mu), prior.linearize(mu)
        repulsion, stiffness = barrier.linearize(mu)
        gradient = objective.adjoint(pull[0]) + penalty.adjoint(push) + repulsion
        change = equations.solve(objective, weights, curvature, stiffness, barrier.fixed, -gradient)
        image = objective.model.A.forward(change[None], objective.gain).astype(float)
        moves = image, penalty.groups(penalty.apply(change))
        decrement, smoothed = max(float(-gradient @ change), 0), value(mu)
        step = barrier.longest_step(change)
        for _ in range(30):
            rise = value(mu, (step * moves[0], step * moves[1])) - smoothed
            if rise + barrier.value(mu, change, step) <= -1e-4 * step * decrement:
                break
            step /= 2
        else:
            step = 0.0
        x = x + step * change
        data.move(moves[0], step)
        prior.move(moves[1], step)
        barrier.move(mu, change, step)

        # What the smoothing and the barrier may still cost, and what one more step might gain.
        exact = value(0)
        bias = value(mu) - exact + mu * len(barrier.cells)
        if penalty.q < 1:  # the cusps make that bound useless, and there is no global one anyway
            bias = mu * count
        error = (bias + equations.caution * decrement) / (exact + least or 1)
        if trail.step(x, objective.length(data.t[0]), penalty.value(x)):
            status = Status.STOPPED
        elif error <= rtol:
            status = Status.CONVERGED
        elif bias > 0.3 * rtol * (exact + least) and (decrement <= bias or step == 0):
            mu *= TIGHTEN
        elif step == 0:
            status = Status.STALLED
        if status is not Status.MAXITER:
            break
    return Solution(objective.clip(x), steps, status, error)


def _inside(objective: Objective, x: Array, cold: bool) -> Array:
    """x moved strictly between its bounds."""
    scale = float(abs(x).mean()) or float(abs(objective.rhs).max(initial=0)) or 1.0
    scale = max(objective.model.rows.gather(scale))
    margin = np.minimum(scale, objective.upper - objective.lower) * (0.3 if cold else 0.01)
    return np.clip(x, objective.lower + margin, objective.upper - margin)
