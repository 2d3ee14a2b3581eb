"""Total variation by relaxed primal-dual steps (Chambolle and Pock, 2011; Condat, 2013).

Minimizes sum |W (A x - b)|^p + weight * sum |K x| between bounds, for p = 1 or 2. With y the dual
of the residual and u that of the differences, a step is

    x' = clip(x - tau (A^T y + K^T u)),
    u' = the projection of u + sigma_u K (2 x' - x) on |u| <= weight,
    y' = the proximal step of the misfit's conjugate from y + sigma_y (A (2 x' - x) - b),

after which all three move on by RELAX times their change. That takes one sweep of A. The step
sizes follow how far each variable has lately moved, and heavy rows get shorter ones (Pock and
Chambolle, 2011). It stops when its own estimate of the duality gap is small and x passes its check.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core import variation
from fastreg._core.golub_kahan import GolubKahan
from fastreg._core.lsqr import quadrature
from fastreg._maps.grid import GridGradient
from fastreg._maps.rows import dot, norm
from fastreg._methods.convex.state import Request, Solution
from fastreg._methods.job import Ending, is_falling
from fastreg._methods.witness import Dual, Duals
from fastreg._problem.model import Model
from fastreg._problem.objective import Objective
from fastreg._problem.problem import Box
from fastreg._problem.terms import Term

RELAX = 1.7  # anything below 2 converges; on tomograms nothing is gained above this
CHECK = 10  # steps from one test of the gap to the next, since a test costs a product
RETUNING = 0.25  # the share by which the steps grow between two changes of the step sizes
MOST_CHANGE = 10  # of the wanted ratio of step sizes, of which one change takes the root
# The field u gains more from a long step than its movement suggests, and most at the start.
FIELD_BIAS, FIRST_FIELD_BIAS = 3.0, 20.0
LEAST_PASSES = 100  # over A, which any solve takes
AT_BOUND = 4  # rounding units of x, within which a relaxed step may miss a bound
BLOWN_UP = 1e12  # times its first value, an objective has diverged; transients stay far below
# The norm of A is taken from at most this many runs of this many Golub-Kahan steps. It counts as
# found when it grows by less than the third, and is then raised by the fourth to be a bound.
NORM_RUNS, NORM_STEPS, NORM_SETTLED, NORM_MARGIN = 12, 3, 1.002, 1.02


class Differences:
    """The two steps that involve K, for a matrix and groups of one."""

    def __init__(self, term: Term) -> None:
        self.term, sizes = term, abs(term.K.csr())
        self.norm = math.sqrt(float((sizes.T @ sizes.sum(axis=1)).max()))  # Gershgorin's bound

    def zeros(self) -> Array:
        return np.zeros((1, self.term.K.shape[0]), self.term.K.dtype)

    def primal(self, u: Array, z: Array, x: Array, box: Box, tau: float, relax: float) -> None:
        """Given z = A^T y, move x and leave 2 x' - x in z."""
        move = box.clip(x - tau * (z + self.term.adjoint(u))) - x
        z[:] = x + 2 * move
        x += relax * move

    def dual(self, x: Array, u: Array, sigma: float, radius: float, relax: float) -> None:
        u += relax * (np.clip(u + sigma * self.term.K.forward(x[None]), -radius, radius) - u)


class GridDifferences(Differences):
    """The same on a grid, on the compiled kernels."""

    def __init__(self, term: Term) -> None:
        assert isinstance(term.K, GridGradient)
        self.grid, self.isotropic = (term.K.factors, term.K.strides), term.components > 1
        self.norm = 2 * norm(1 / np.array(term.K.spacing))

    def zeros(self) -> Array:
        return np.zeros_like(self.grid[0])

    def primal(self, u: Array, z: Array, x: Array, box: Box, tau: float, relax: float) -> None:
        variation.primal_step(*self.grid, u, z, x, *box, tau, relax)

    def dual(self, x: Array, u: Array, sigma: float, radius: float, relax: float) -> None:
        variation.dual_step(*self.grid, x, u, sigma, radius, relax, self.isotropic)


class Restart(NamedTuple):
    y: Array
    u: Array  # for a weight of one
    rates: Array  # how far y and that u move for each unit that x does
    least: int = 0  # steps before a restart has moved far enough for its gap to be trusted


class Tamed(NamedTuple):
    """The rows of W A with the heavy ones scaled down by `taming`, and the norm of that matrix.

    The method's y is the true one divided by `taming`.
    """

    taming: Array | float
    gain: Array | None
    size: float

    @classmethod
    def of(cls, model: Model, taming: Array | None, size: float | None = None) -> Tamed:
        gain = model.gain
        if taming is not None:
            gain = taming[None] if gain is None else gain * taming
        factors = 1.0 if taming is None else taming.astype(model.dtype)
        return cls(factors, gain, _norm(model, gain) if size is None else size)


def _norm(model: Model, gain: Array | None) -> float:
    """A slight overestimate of the norm of A with these gains."""
    start = model.random_rows(1, np.random.default_rng(0)).astype(model.dtype)
    start /= model.rows.norm(start[0])
    process, size = GolubKahan(model.A, start, gain, None, model.rows.total, 0, 1, False), 0.0
    for _ in range(NORM_RUNS):
        process.advance(NORM_STEPS)
        before, size = size, float(quadrature(*process.bidiagonal(0))[0].max(initial=0))
        if size <= NORM_SETTLED * before:
            break
    return NORM_MARGIN * size or 1.0


class PrimalDual:
    def __init__(self, objective: Objective, differences: Callable[[Term], Differences]) -> None:
        (term,) = objective.terms
        objective.model.A.expect(LEAST_PASSES)
        self.differences, self.taming = differences(term), objective.problem.model.row_sizes.taming
        # That of the whole problem bounds that of every part that is fitted alone.
        self.size = Tamed.of(objective.model, self.taming).size

    def __call__(self, request: Request) -> Solution:
        rows = Tamed.of(request.objective.model, self.taming, self.size)
        with np.errstate(over="ignore", invalid="ignore"):  # divergence is an ending of its own
            return Steps(request, self.differences, rows).run()


class Steps:
    """The state of one solve. z is A^T y."""

    def __init__(self, request: Request, differences: Differences, rows: Tamed) -> None:
        self.request, self.differences, self.rows = request, differences, rows
        objective, warm = request.objective, request.warm
        self.objective, self.model, self.term = objective, objective.model, objective.terms[0]
        (self.weight,), dtype = objective.working_weights(request.lam), objective.model.dtype
        self.box = Box(*(side.astype(dtype) for side in objective.box))
        self.x = (objective.first_guess if warm is None else warm.x).astype(dtype)
        restart = warm.state if warm and isinstance(warm.state, Restart) else self.first()
        self.y, self.u, self.least = restart.y.copy(), restart.u * self.weight, restart.least
        self.rates, self.z = restart.rates * [1, self.weight], self.adjoint()
        self.rhs, self.steps = objective.rhs * rows.taming, 0
        self.errors: list[float] = []

    def first(self) -> Restart:
        """Step sizes for duals that have to travel as far as their expected lengths."""
        model, rows = self.model, self.rows
        scale, reach, y_size = norm(self.x) or 1 / rows.size, math.sqrt(model.n), math.sqrt(model.m)
        if self.objective.misfit.q == 2:
            misfit = model.rows.norm(self.objective.residual(self.x) * rows.taming)
            y_size = max(misfit / 2, self.weight * reach / rows.size)
        rates = np.array([y_size, FIRST_FIELD_BIAS * reach]) / scale
        return Restart(np.zeros_like(self.objective.rhs), self.differences.zeros(), rates)

    def adjoint(self) -> Array:
        return self.model.rows.sum(self.model.A.adjoint(self.y[None], self.rows.gain))[0]

    def step(self, relax: float) -> None:
        model, (taming, gain, size), differences = self.model, self.rows, self.differences
        y, z, rates = self.y, self.z, self.rates
        tau, sigma = 1 / (size * rates[0] + differences.norm * rates[1]), float(rates[0] / size)
        differences.primal(self.u, z, self.x, self.box, tau, relax)
        differences.dual(z, self.u, rates[1] / differences.norm, self.weight, relax)
        if self.objective.misfit.q == 2:  # y's update is linear, so A and its adjoint share a sweep
            share = relax * sigma / (1 + sigma / 2)
            y *= 1 - share / 2 * taming**2
            y -= share * self.rhs
            z *= share
            self.z = model.rows.sum(model.A.sweep(z[None], y[None], gain))[0]
        else:
            residual = model.A.forward(z[None], gain)[0] - self.rhs
            y += relax * (np.clip(y + sigma * residual, -1 / taming, 1 / taming) - y)
            self.z = self.adjoint()

    def run(self) -> Solution:
        goal, limit, trail = self.request.goal, self.request.limit, self.request.trail
        anchor, next_tuning = (self.x.copy(), self.y.copy(), self.u.copy()), CHECK
        past, first = deque([(0, anchor[0])]), math.inf
        while self.steps < limit:
            self.steps += 1
            # A tested step is not relaxed, so that x and the duals are feasible.
            tested = self.steps % CHECK == 0 or self.steps == limit
            self.step(1.0 if tested else RELAX)
            if trail.listener(self.x):
                return self.solution(Ending.STOPPED)
            if not tested:
                continue
            while len(past) > 1 and past[1][0] <= self.steps // 2:
                past.popleft()
            value, gap = self.measure(norm(self.x - past[0][1]))
            first = value if math.isinf(first) else first
            if not value <= BLOWN_UP * first:
                self.x, self.y, self.u = anchor
                return self.solution(Ending.DIVERGED)._replace(state=None)
            self.errors.append(gap / value)
            if self.steps >= self.least and goal.ends(gap / value, self.solution):
                return self.solution(Ending.STAGNATED if goal.stuck else Ending.FINISHED)
            if self.steps >= next_tuning:
                self.retune(*anchor)
                anchor = self.x.copy(), self.y.copy(), self.u.copy()
                past.append((self.steps, anchor[0]))
                next_tuning += max(CHECK, int(RETUNING * self.steps))
        return self.solution(Ending.OUT_OF_STEPS)

    def retune(self, x: Array, y: Array, u: Array) -> None:
        """Move the ratios of the step sizes towards those of the distances since this point."""
        if moved := norm(self.x - x):
            wanted = [self.model.rows.norm(self.y - y), FIELD_BIAS * norm((self.u - u).ravel())]
            change = np.clip(np.divide(wanted, moved) / self.rates, 1 / MOST_CHANGE, MOST_CHANGE)
            self.rates *= np.where(np.greater(wanted, 0), change, 1) ** 0.5

    def imbalance(self) -> tuple[Array, Array]:
        """A^T y + K^T u, and where a bound takes that up."""
        gradient, (lower, upper) = self.z + self.term.adjoint(self.u), self.box
        slack = AT_BOUND * self.model.epsilon * abs(self.x).max()
        return gradient, Box(lower + slack, upper - slack).holds(self.x, gradient)

    def measure(self, distance: float) -> tuple[float, float]:
        """The objective, and an estimate of its duality gap.

        The duals leave a gradient in x, which can cost at most its norm times the distance to the
        minimizer. The distance covered in the latter half of the steps stands in for that.
        """
        objective, rows = self.objective, self.model.rows
        residual, t = plain(objective.residual(self.x), float), self.term.apply(self.x)
        variation, y = self.term.loss.value(t), plain(self.y * self.rows.taming, float)
        size = math.sqrt(self.term.weight * variation * objective.x_unit)
        self.request.trail.record(self.x, rows.norm(residual), size)
        gap = rows.add(objective.misfit.gap(residual[None], y[None]))
        gap += self.weight * variation - dot(self.u, t)
        gradient, held = self.imbalance()
        value = objective.misfit_of(residual) + self.weight * variation + objective.negligible
        return value or 1.0, gap + norm(gradient * ~held) * distance

    def solution(self, ending: Ending = Ending.FINISHED) -> Solution:
        (gradient, held), u = self.imbalance(), plain(self.u, float)
        y = plain(self.y * self.rows.taming, float)
        dual = Dual(y, (u.reshape(self.term.components, -1),), gradient * held)
        least = self.least or self.steps // 2
        restart = Restart(self.y, self.u / self.weight, self.rates / [1, self.weight], least)
        x, witness = self.objective.box.clip(self.x), Duals(self.objective, (dual,))
        return Solution(x, self.steps, ending, witness, restart, is_falling(self.errors))
