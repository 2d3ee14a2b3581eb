"""Reweighted least squares with Newton's correction (Chan, Golub and Mulet, 1999).

Minimizes sum |W (A x - b)|^p + lam^2 sum of terms, each a sum of |K x|^q, between bounds. Every
|t| is smoothed to sqrt(t^2 + floor^2), the bounds become a logarithmic barrier, and one number mu
tightens both. A step solves

    (A^T C_data A + sum of K^T C K + C_bounds) d = -gradient,
    C = q |t|^(q-2) (I - (2 - q) s t^T / |t|),

where s is a running estimate of the sign of t. With s = 0 this is classical reweighting, which
converges linearly, and which is kept for q < 1. The same solve gives multipliers for the check.
It stops when the bias of the smoothing plus the Newton decrement is small, and x passes that check.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from fastreg._checks import Array, plain
from fastreg._maps.rows import dot
from fastreg._methods.convex.normal_equations import (
    CAUTION,
    STEP_ACCURACY,
    Curvature,
    Hessian,
    NormalEquations,
)
from fastreg._methods.convex.state import Request, Solution
from fastreg._methods.job import Ending, is_falling
from fastreg._methods.witness import Dual, Duals
from fastreg._problem.objective import Objective
from fastreg._problem.problem import Box
from fastreg._problem.terms import Power

TIGHTEN = 0.15  # the factor on mu, after which Newton's method needs two or three steps
BIAS_SHARE = 0.3  # of the aim, which the smoothing may take up
LEAST_POWER = 0.5  # below this q, a floor that followed it would underflow
# A cold start lies this share of x's size inside its bounds. A warm one lies nearer to them, and
# starts with a smaller mu.
COLD_MARGIN, WARM_MARGIN, WARM_MU = 0.3, 0.01, 0.03
TO_BOUNDARY = 0.99  # the share of the way to a bound that one step may go
# A bound's multiplier falls at most by the first factor a step, and stays within the second of
# mu / slack, its value on the central path (Wächter and Biegler, 2006).
FASTEST_FALL, OFF_CENTRE = 0.01, 1e4
SUFFICIENT, HALVINGS = 1e-4, 30  # Armijo's share of the promised decrease, and the tries for it
DUAL_ROUNDS, DUAL_ACCURACY = 3, 0.1  # of the solves that make the multipliers feasible


class Smoothed:
    """weight * loss(t), smoothed."""

    def __init__(self, t: Array, loss: Power, weight: float) -> None:
        self.t, self.loss, self.weight, self.signs = t, loss, weight, np.zeros_like(t)

    def floor(self, mu: float) -> float:
        """The floor that adds about mu to a group's value."""
        if self.loss.q == 2 or self.weight == 0:
            return 0.0
        return (mu / self.weight) ** (1 / max(self.loss.q, LEAST_POWER))

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        return self.weight * self.loss.value(self.t + move, self.floor(mu))

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        """The gradient and the Hessian in t."""
        q, (weights, self.radii) = self.loss.q, self.loss.weights(self.t, self.floor(mu))
        weights *= self.weight
        bend = (2 - q) * self.signs * (q >= 1)
        return weights * self.t, Curvature(weights, bend, self.t / self.radii)

    def move(self, change: Array, step: float) -> None:
        along = (self.t * change).sum(axis=0) / self.radii
        signs = (self.t + change - self.signs * along) / self.radii
        self.signs = signs / np.maximum(1, np.hypot.reduce(abs(signs), axis=0))
        self.t = self.t + step * change


class Barrier:
    """-mu sum log(slack) for the finite bounds, with a multiplier for each."""

    def __init__(self, box: Box) -> None:
        bounds = np.concatenate(box)
        self.n, self.fixed = len(box.lower), box.lower == box.upper
        places = np.flatnonzero(np.isfinite(bounds) & ~np.tile(self.fixed, 2))
        self.cells, self.bounds = places % self.n, bounds[places]
        self.signs = np.where(places < self.n, 1.0, -1.0)

    def start(self, x: Array, mu: float) -> None:
        self.slack = np.maximum(
            self.signs * (x[self.cells] - self.bounds), np.spacing(abs(self.bounds))
        )
        self.multipliers = mu / self.slack

    def value(self, mu: float, change: Array, step: float) -> float:
        """How much a step changes the barrier."""
        return -mu * float(np.log1p(step * self.signs * change[self.cells] / self.slack).sum())

    def linearize(self, mu: float) -> tuple[Array, Array]:
        gradient = np.bincount(self.cells, -mu * self.signs / self.slack, self.n)
        return gradient, np.bincount(self.cells, self.multipliers / self.slack, self.n)

    def longest_step(self, change: Array) -> float:
        nearing = float((-self.signs * change[self.cells] / self.slack).max(initial=0))
        return 1 / max(1, nearing / TO_BOUNDARY)

    def move(self, mu: float, change: Array, step: float) -> None:
        change = self.signs * change[self.cells]
        newton = (mu - self.multipliers * change) / self.slack
        self.slack = self.slack + step * change
        least, most = FASTEST_FALL * self.multipliers, OFF_CENTRE * mu / self.slack
        self.multipliers = np.clip(newton, least, most)


class Newton:
    """The state of one solve. `parts` holds the misfit, and then the terms."""

    def __init__(self, request: Request, equations: NormalEquations) -> None:
        objective, warm = request.objective, request.warm
        self.objective, self.equations, self.barrier = objective, equations, Barrier(objective.box)
        start = objective.first_guess if warm is None else warm.x
        self.x = _inside(objective, start, COLD_MARGIN if warm is None else WARM_MARGIN)
        residual = plain(objective.residual(self.x), float)[None]
        self.parts = [Smoothed(residual, objective.misfit, 1.0)] + [
            Smoothed(term.apply(self.x), term.loss, weight)
            for term, weight in zip(objective.terms, objective.working_weights(request.lam))
        ]
        groups = sum(part.t.shape[1] for part in self.parts[1:])
        self.count = objective.model.m + groups + len(self.barrier.cells)
        self.convex = all(part.loss.q >= 1 for part in self.parts)
        self.negligible = objective.negligible
        self.mu = (self.value(0) + self.negligible or 1) / self.count
        self.mu *= 1 if warm is None else WARM_MU
        self.barrier.start(self.x, self.mu)

    def value(self, mu: float, moves: list[Array] | None = None, step: float = 0.0) -> float:
        values = [
            part.value(mu, 0.0 if moves is None else step * moves[i])
            for i, part in enumerate(self.parts)
        ]
        return self.objective.model.rows.add(values[0]) + sum(values[1:])

    def images(self, change: Array) -> list[Array]:
        image = self.objective.forward(change).astype(float)[None]
        return [image, *(term.apply(change) for term in self.objective.terms)]

    def adjoint(self, slopes: list[Array]) -> Array:
        terms = (term.adjoint(slope) for term, slope in zip(self.objective.terms, slopes[1:]))
        return sum(terms, self.objective.adjoint(slopes[0][0]).astype(float))

    def step(self) -> tuple[float, float]:
        """Take a step. Return the share of it that was taken, and the Newton decrement."""
        mu, barrier = self.mu, self.barrier
        self.slopes, self.curvatures = map(list, zip(*(part.linearize(mu) for part in self.parts)))
        self.repulsion, self.stiffness = barrier.linearize(mu)
        gradient = self.adjoint(self.slopes) + self.repulsion
        data, *terms = self.curvatures
        hessian = Hessian(self.objective, data, terms, self.stiffness, barrier.fixed)
        self.solve = self.equations.prepare(hessian)
        change = self.change = self.solve(-gradient, STEP_ACCURACY)
        moves = self.moves = self.images(change)
        decrement, smoothed = max(-dot(gradient, change), 0), self.value(mu)
        step = barrier.longest_step(change)
        for _ in range(HALVINGS):
            rise = self.value(mu, moves, step) - smoothed + barrier.value(mu, change, step)
            if rise <= -SUFFICIENT * step * decrement:
                break
            step /= 2
        else:
            step = 0.0
        self.x = self.x + step * change
        for part, move in zip(self.parts, moves):
            part.move(move, step)
        barrier.move(mu, change, step)
        return step, decrement

    def bias(self) -> float:
        """What the smoothing and the barrier may still cost."""
        if not self.convex:  # the cusps make the bound useless, and there is no global one anyway
            return self.mu * self.count
        return self.value(self.mu) - self.value(0) + self.mu * len(self.barrier.cells)

    def duals(self, accuracy: float) -> Iterator[Dual]:
        """The gradients, linearized along the latest step, by whose equation they balance.

        Each further one has had its imbalance solved away once more.
        """
        slopes, repulsion, change, moves = self.slopes, self.repulsion, self.change, self.moves
        while True:
            slopes = [s + c.apply(move) for s, c, move in zip(slopes, self.curvatures, moves)]
            repulsion = repulsion + self.stiffness * change
            imbalance = self.adjoint(slopes) + repulsion
            held = np.where(self.barrier.fixed, imbalance, -repulsion)
            yield Dual(slopes[0][0], tuple(slopes[1:]), held)
            change = self.solve(-imbalance, accuracy)
            moves = self.images(change)


class Reweighted:
    def __init__(
        self, objective: Objective, equations: Callable[[Objective], NormalEquations]
    ) -> None:
        self.equations = equations(objective)

    def __call__(self, request: Request) -> Solution:
        objective, goal, trail = request.objective, request.goal, request.trail
        zero = np.zeros(objective.model.n)
        # Without data the answer is zero, which no barrier would reach.
        if not (objective.model.rows.norm(objective.rhs) or objective.box.clip(zero).any()):
            nothing = Dual(objective.rhs, tuple(term.apply(zero) for term in objective.terms), zero)
            return Solution(zero, witness=Duals(objective, (nothing,)))
        newton, ending, errors = Newton(request, self.equations), Ending.OUT_OF_STEPS, [math.inf]
        duals: list[Dual] = []  # first those that passed, if the steps went on after that
        checked_at, polishing = 0, False

        def current() -> Solution:
            floor = max(part.floor(newton.mu) for part in newton.parts[1:])
            witness, x = Duals(objective, tuple(duals), floor), objective.box.clip(newton.x)
            return Solution(x, len(errors) - 1, ending, witness, improving=is_falling(errors))

        def solution() -> Solution:
            """With fresh multipliers, improved until they pass if that costs products."""
            nonlocal checked_at
            if goal.check is not None and checked_at < len(errors) - 1:
                checked_at, accuracy = len(errors) - 1, DUAL_ACCURACY ** (1 + goal.failures / 2)
                for dual in itertools.islice(newton.duals(accuracy), DUAL_ROUNDS):
                    duals[polishing:] = [dual]
                    if self.equations.iterates and goal.check(current()) <= 1:
                        break
            return current()

        while len(errors) <= request.limit:
            step, decrement = newton.step()
            size, bias = newton.value(0) + newton.negligible or 1, newton.bias()
            errors.append((bias + (CAUTION if self.equations.iterates else 1) * decrement) / size)
            if trail.step(newton.x, objective.model.rows.norm(newton.parts[0].t[0])):
                ending = Ending.STOPPED
                break
            if not polishing and goal.ends(errors[-1], solution):
                ending = Ending.STAGNATED if goal.stuck else Ending.FINISHED
                polishing = request.polish is not None and not goal.stuck
                if not polishing:
                    break
            aim = request.polish if polishing and request.polish else goal.aim
            if polishing and errors[-1] <= aim:
                break
            if bias > BIAS_SHARE * aim * size and (decrement <= bias or step == 0):
                newton.mu *= TIGHTEN
            elif step == 0:
                ending = Ending.FINISHED if polishing else Ending.STAGNATED
                break
        return solution()


def _inside(objective: Objective, x: Array, share: float) -> Array:
    """x moved strictly between its bounds."""
    lower, upper = objective.box
    size = float(abs(x).mean()) or float(abs(objective.rhs).max(initial=0)) or 1.0
    margin = share * np.minimum(max(objective.model.rows.gather(size)), upper - lower)
    return np.clip(x, lower + margin, upper - margin)
