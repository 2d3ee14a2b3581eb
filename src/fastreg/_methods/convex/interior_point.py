"""Interior-point Newton steps, with the reweighting of Chan, Golub and Mulet (1999).

Minimizes misfit(W (A x - b)) + lam^2 sum of terms, each a loss of K x, under linear constraints.
Each loss rounds off its own cusps, the bounds become a logarithmic barrier, and one number mu
tightens both. With the losses' curvatures C, a step solves

    (A^T C_data A + sum of K^T C K + C_bounds) d = -gradient

for the d that meets the equalities, and is shortened until the Lagrangian falls. So the start need
not be feasible. The same solve gives multipliers for the check. The error is estimated as the
bias of the rounding plus the Newton decrement.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import SERIAL, dot
from fastreg._methods.convex.normal_equations import (
    CAUTION,
    NONE,
    STEP_ACCURACY,
    Hessian,
    NormalEquations,
)
from fastreg._methods.convex.state import ConvexMethod, Request
from fastreg._methods.solver import Ending, Solution, is_falling
from fastreg._methods.witness import Dual, Duals
from fastreg._problem.box import Box
from fastreg._problem.equality import NEARLY_MET
from fastreg._problem.losses.barrier import (
    OFF_CENTRE,
    barrier_change,
    longest_step,
    next_multipliers,
)
from fastreg._problem.objective import Objective

TIGHTEN = 0.15  # the factor on mu, after which Newton's method needs two or three steps
BIAS_SHARE = 0.3  # of the aim, which the smoothing may take up
COLD_MARGIN = 0.3  # of x's size, by which a cold start lies inside its bounds
WARM_MARGIN = 0.01  # the same for a warm one
WARM_MU = 0.03  # the factor on its first mu
# Equalities can hold unknowns on their bounds, where a barrier has no room. So the bounds then give
# way by this share of x, which the final projection takes back.
LEEWAY = 1e-11
SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
HALVINGS = 30  # of a step, to meet that
DUAL_ROUNDS = 3  # solves that make the multipliers feasible
DUAL_ACCURACY = 0.1  # of each, at the first check


class Barrier:
    """-mu sum log(slack) for the finite bounds, with a multiplier for each."""

    def __init__(self, box: Box) -> None:
        bounds = np.concatenate(box)
        self.n, self.fixed = len(box.lower), box.lower == box.upper
        places = np.flatnonzero(np.isfinite(bounds) & ~np.tile(self.fixed, 2))
        self.cells, self.bounds = places % self.n, bounds[places]
        self.signs = np.where(places < self.n, 1.0, -1.0)

    def start(self, x: Array, mu: float, leeway: float) -> None:
        slack = self.signs * (x[self.cells] - self.bounds)
        self.slack = np.maximum(slack, np.spacing(abs(self.bounds))) + leeway
        self.multipliers = mu / self.slack

    def value(self, mu: float, change: Array, step: float) -> float:
        """How much a step changes the barrier."""
        return barrier_change(mu, self.slack, step * self.signs * change[self.cells])

    def linearize(self, mu: float) -> tuple[Array, Array]:
        gradient = np.bincount(self.cells, -mu * self.signs / self.slack, self.n)
        return gradient, np.bincount(self.cells, self.multipliers / self.slack, self.n)

    def longest_step(self, change: Array) -> float:
        return longest_step(self.slack, self.signs * change[self.cells])

    def move(self, mu: float, change: Array, step: float) -> None:
        change = self.signs * change[self.cells]
        newton = next_multipliers(mu, self.slack, self.multipliers, change)
        self.slack = self.slack + step * change
        self.multipliers = np.minimum(newton, OFF_CENTRE * mu / self.slack)


class Newton:
    """The state of one solve. `parts` holds the misfit, and then the terms."""

    def __init__(self, request: Request, equations: NormalEquations) -> None:
        objective, warm = request.objective, request.warm
        self.objective, self.equations, self.barrier = objective, equations, Barrier(objective.box)
        start = objective.first_guess if warm is None else warm.x
        self.x = _inside(objective, start, COLD_MARGIN if warm is None else WARM_MARGIN)
        residual = objective.problem.grouped(objective.residual(self.x))
        weights = objective.working_weights(request.lam)
        self.parts = [objective.misfit.smoothed(residual, 1.0)] + [
            term.loss.smoothed(term.apply(self.x), weight)
            for term, weight in zip(objective.terms, weights)
        ]
        self.nu = NONE if objective.equality is None else np.zeros(len(objective.equality.d))
        groups = sum(part.t.shape[1] for part in self.parts[1:])
        self.count = objective.model.m + groups + len(self.barrier.cells)
        self.convex = all(term.loss.has_conjugate for term in objective.terms)
        self.negligible = objective.negligible
        add, grouped = objective.model.rows.add, objective.problem.grouped
        whole = add(objective.misfit.finite_value(grouped(-objective.rhs)))  # the misfit of zero
        # One step takes off most of a sum of squares. A mu of its size would drive x far away.
        values = (part.value(0.0) for part in self.parts[1:])
        penalty = sum(
            min(value, whole) if term.loss.is_squares else value
            for term, value in zip(objective.terms, values)
        )
        self.mu = (add(self.parts[0].value(0.0)) + penalty + self.negligible or 1) / self.count
        self.mu *= 1 if warm is None else WARM_MU
        if objective.inequality and objective.inequality.violation(start) > NEARLY_MET:
            # The objective here is no bound on the least. Meeting them may cost the whole fit.
            self.mu = max(self.mu, whole / self.count)
        leeway = LEEWAY * float(np.median(abs(self.x))) if objective.problem.is_tied else 0.0
        self.barrier.start(self.x, self.mu, leeway)

    def value(self, mu: float, moves: list[Array] | None = None, step: float = 0.0) -> float:
        values = [
            part.value(mu, 0.0 if moves is None else step * moves[i])
            for i, part in enumerate(self.parts)
        ]
        return self.objective.model.rows.add(values[0]) + sum(values[1:])

    def images(self, change: Array) -> list[Array]:
        image = self.objective.problem.grouped(self.objective.forward(change))
        return [image, *(term.apply(change) for term in self.objective.terms)]

    def adjoint(self, slopes: list[Array], nu: Array) -> Array:
        terms = (term.adjoint(slope) for term, slope in zip(self.objective.terms, slopes[1:]))
        total = sum(terms, self.objective.adjoint(slopes[0].ravel()).astype(float))
        return total if self.objective.equality is None else total + nu @ self.objective.equality.C

    def direction(self) -> tuple[float, float]:
        """Find the step. Return the Newton decrement, and the slope of the constraints' terms."""
        objective, (data, *terms) = self.objective, self.curvatures
        equality, pulls = objective.equality, list(self.slopes)
        shifts = {i: part.shift for i, part in enumerate(self.parts) if part.shift is not None}
        hessian = Hessian(objective, data, terms, self.stiffness, self.barrier.fixed)
        self.solve = self.equations.prepare(hessian)
        for i, shift in shifts.items():
            pulls[i] = pulls[i] - self.curvatures[i].apply(shift)
        gradient = self.adjoint(pulls, self.nu) + self.repulsion
        miss = NONE if equality is None else equality.d - equality.C @ self.x
        self.change, more = self.solve(-gradient, miss, STEP_ACCURACY)
        self.moves, self.nu = self.images(self.change), self.nu + more
        decrement, tied = -dot(gradient, self.change), 0.0
        if equality is not None:
            kept = equality.C @ self.change
            decrement, tied = decrement - dot(more, kept), dot(self.nu, kept)
        for i, shift in shifts.items():
            rows, curvature = SERIAL if i else objective.model.rows, self.curvatures[i]
            image, self.moves[i] = self.moves[i], self.moves[i] - shift
            decrement -= rows.add(dot(curvature.apply(shift), image + self.moves[i]))
            tied += rows.add(dot(self.slopes[i] + curvature.apply(self.moves[i]), shift))
        return max(decrement, 0), tied

    def step(self) -> tuple[float, float]:
        """Take a step. Return the share of it that was taken, and the Newton decrement."""
        mu, barrier = self.mu, self.barrier
        self.slopes, self.curvatures = map(list, zip(*(part.linearize(mu) for part in self.parts)))
        self.repulsion, self.stiffness = barrier.linearize(mu)
        (decrement, tied), smoothed = self.direction(), self.value(mu)
        change, moves = self.change, self.moves
        room = min(part.longest_step(move) for part, move in zip(self.parts, moves))
        step = min(barrier.longest_step(change), *self.objective.model.rows.gather(room))
        for _ in range(HALVINGS):
            rise = self.value(mu, moves, step) - smoothed + barrier.value(mu, change, step)
            rise += step * tied
            if rise <= -SUFFICIENT * step * decrement:
                break
            step /= 2
        else:
            step = 0.0
        if not (step and np.isfinite(change).all()):
            step = 0.0
            change, *moves = (np.nan_to_num(m, posinf=0, neginf=0) for m in (change, *moves))
        self.x = self.x + step * change
        for part, move in zip(self.parts, moves):
            part.move(move, step)
        barrier.move(mu, change, step)
        return step, decrement

    def bias(self) -> float:
        """What the smoothing and the barrier may still cost."""
        if not self.convex:  # the cusps make the bound useless, and there is no global one anyway
            return self.mu * self.count
        misfit, *terms = (part.bias(self.mu) for part in self.parts)
        barrier = self.mu * len(self.barrier.cells)
        return self.objective.model.rows.add(misfit) + sum(terms) + barrier

    def duals(self, accuracy: float) -> Iterator[Dual]:
        """The gradients, linearized along the latest step, by whose equation they balance.

        Each further one has had its imbalance solved away once more.
        """
        slopes, repulsion, change, moves = self.slopes, self.repulsion, self.change, self.moves
        nu = self.nu
        while True:
            slopes = [s + c.apply(move) for s, c, move in zip(slopes, self.curvatures, moves)]
            repulsion = repulsion + self.stiffness * change
            imbalance = self.adjoint(slopes, nu) + repulsion
            held = np.where(self.barrier.fixed, imbalance, -repulsion)
            yield Dual(slopes[0].ravel(), tuple(slopes[1:]), held, nu)
            change, more = self.solve(-imbalance, 0 * nu, accuracy)
            moves, nu = self.images(change), nu + more


class InteriorPoint(ConvexMethod):
    def __init__(
        self, objective: Objective, equations: Callable[[Objective], NormalEquations]
    ) -> None:
        self.equations = equations(objective)

    def __call__(self, request: Request) -> Iterator[Solution]:
        objective, iterates = request.objective, self.equations.iterates
        zero = np.zeros(objective.model.n)
        # Without data the answer is zero, which no barrier would reach.
        if not (objective.model.rows.norm(objective.rhs) or objective.feasible(zero).any()):
            nothing = Dual(objective.rhs, tuple(term.apply(zero) for term in objective.terms), zero)
            yield Solution(zero, witness=Duals(objective, (nothing,)))
        newton, errors, failures = Newton(request, self.equations), [math.inf], 0

        def solutions(ending: Ending, estimate: float = 0.0) -> Iterator[Solution]:
            """With the best multipliers, after rougher ones if those save products."""
            x = objective.feasible(newton.x)
            floor = max(part.floor(newton.mu) for part in newton.parts[1:])
            found = Solution(x, request.lam, Duals(objective, (), floor), len(errors) - 1, ending)
            found = found._replace(estimate=estimate, improving=is_falling(errors))
            if request.is_trial or not found.steps:
                yield found
                return
            duals = newton.duals(DUAL_ACCURACY ** (1 + failures / 2))
            first = 0 if iterates and estimate else DUAL_ROUNDS - 1
            for dual in itertools.islice(duals, first, DUAL_ROUNDS):
                yield found._replace(witness=Duals(objective, (dual,), floor))

        while len(errors) <= request.limit:
            step, decrement = newton.step()
            size, bias = newton.value(0) + newton.negligible or 1, newton.bias()
            errors.append((bias + (CAUTION if iterates else 1) * decrement) / size)
            if request.step(newton.x, objective.model.rows.norm(newton.parts[0].t[0])):
                yield from solutions(Ending.STOPPED)
            if errors[-1] <= request.aim:
                yield from solutions(Ending.FINISHED, errors[-1])
                failures += 1
            # A truncated solve can miss what pushes x against a barrier, but its step is then cut.
            centred = decrement <= bias and (step == 1 or not iterates)
            if bias > BIAS_SHARE * request.aim * size and (centred or step == 0):
                newton.mu *= TIGHTEN
            elif step == 0:
                yield from solutions(Ending.STAGNATED)
        yield from solutions(Ending.OUT_OF_STEPS)


def _inside(objective: Objective, x: Array, share: float) -> Array:
    """x moved strictly between its bounds."""
    lower, upper = objective.box
    size = float(abs(x).mean()) or float(abs(objective.rhs).max(initial=0)) or 1.0
    margin = share * np.minimum(max(objective.model.rows.gather(size)), upper - lower)
    return np.clip(x, lower + margin, upper - margin)
