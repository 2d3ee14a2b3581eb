"""Relaxed primal-dual steps, for any losses that have a proximal step.

Minimizes misfit(W (A x - b)) + g(x), where g holds the terms, the bounds and the equalities. With y
the dual of the residual and z = A^T y, a step on one of N subsets of the rows is

    y' = a step of y there, as in `subsets.py` or, for a convolution, `circulant.py`,
    x' = the proximal step of tau g from x - tau (z + (1 + N) A^T (y' - y)), as in `blocks.py`,

after which x and y move on by RELAX times their change (Chambolle and Pock, 2011; Condat, 2013). A
pass takes the subsets in a random order, and costs one sweep of A. The duals' step sizes follow
from tau, and tau from how far x and the duals have lately moved.
"""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core import proximal
from fastreg._maps.rows import TINY, dot, norm
from fastreg._methods.convex.blocks import Block, blocks_of, prox_for
from fastreg._methods.convex.circulant import CirculantDual, is_circulant
from fastreg._methods.convex.state import ConvexMethod, Request
from fastreg._methods.convex.subsets import DataDual, retuned, sample
from fastreg._methods.solver import FEW_STEPS, Ending, Solution, is_falling
from fastreg._methods.witness import Dual, Duals
from fastreg._problem.objective import Objective

RELAX = 1.7  # below 2, where steps on all rows converge; at 1.9, those on subsets may cycle
CHECK = 10  # passes from one test of the gap to the next, at a pace of one
INNER_STEPS = 4  # on the terms' duals, where they are compiled and so cheap beside a product
INNER_STEPS_OF_SUBSET = 2  # whose product is cheaper
PLAIN_STEPS = 3  # that a cold start takes unrelaxed, since relaxed ones overshoot its great errors
RECHECK = 1.1  # times the passes so far, before x is offered again after failing its check
RETUNING = 0.25  # the share by which the passes grow between two changes of tau
DATA_BIAS = 1.5  # on the movement of y: at 1, steps that overshoot would never be shortened
FIELD_BIAS = 2.0  # and on that of the terms' duals
DAMPED = 0.1  # of a swing, which the terms must have taken out for their damping to count
SLOWEST_FALL = 0.85  # of the imbalance over half the passes, which is taken to go on at that rate
CAUTION = 1.5  # on the distance that this gives
RISEN = 10  # times its least value, an objective is more than swinging
BLOWN_UP = 1e12  # times its first value, an objective has diverged; transients stay far below
MOST_WAVES = (
    400  # steps by a transform, ten times their usual number, after which plain ones follow
)
SINGLE = np.dtype(np.float32)
SINGLE_AIM = 1e-4  # the least for which the steps are taken in single precision
SINGLE_FIT = 1e-3  # of the data: a smaller residual would have too few digits there


class Restart(NamedTuple):
    y: Array
    u: list[Array]  # for weights of one
    tuning: float  # tau, over the one that would have been guessed
    least: int = 0  # steps before a restart has moved far enough for its gap to be trusted


class Mark(NamedTuple):
    """An earlier x, with the norm of its imbalance."""

    steps: int
    x: Array
    slope: float


class Way(NamedTuple):
    """The short cuts that a solve takes. Each is given up once it holds the steps back."""

    narrows: bool  # single precision
    splits: bool  # subsets of the rows
    by_waves: bool  # the transform of a convolution

    def after(self, steps: Steps) -> Way:
        has_holes = self.by_waves and steps.objective.model.gain is not None
        return Way(
            self.narrows and not steps.is_rounding(),
            self.splits and not steps.is_unstable(),
            self.by_waves and not (has_holes and steps.steps >= MOST_WAVES),
        )


class PrimalDual(ConvexMethod):
    """If it is `thrifty`, a trial has fewer passes where each is worth several plain ones."""

    def __init__(self, objective: Objective, narrows: bool, thrifty: bool) -> None:
        self.thrifty = thrifty
        self.way = Way(narrows, True, is_circulant(objective))
        self.blocks = functools.cache(functools.partial(blocks_of, objective))
        self.typed = functools.cache(objective.model.A.astype)

    def __call__(self, request: Request) -> Iterator[Solution]:
        way = self.way._replace(narrows=self.way.narrows and request.aim >= SINGLE_AIM)
        (x, restart), warm = _start(request), request.warm
        is_resumed = warm and warm.state and warm.lam == request.lam and request.is_trial
        done = warm.steps if warm and is_resumed else 0
        while True:
            steps = self.begin(request, way, x, restart)
            yield from steps.run(done, way, self.thrifty and request.is_trial)
            before, way, done = way, way.after(steps), steps.steps
            if way.splits == before.splits:  # unstable steps leave nothing to go on from
                x, restart = steps.latest, steps.restart()
                restart = restart if way.by_waves == before.by_waves else restart._replace(tuning=1)

    def begin(self, request: Request, way: Way, x: Array, restart: Restart) -> Steps:
        objective = request.objective
        dtype = SINGLE if way.narrows else objective.model.dtype
        x = x.astype(dtype)
        data = (
            CirculantDual(objective, self.typed(dtype), x, restart.y)
            if way.by_waves
            else DataDual(objective, x, restart.y, way.splits)
        )
        return Steps(request, data, self.blocks(dtype), x, restart)


def _start(request: Request) -> tuple[Array, Restart]:
    """These steps are slow to forget a wild start, so the caller's must be no worse than none."""
    objective, warm = request.objective, request.warm
    if warm and isinstance(warm.state, Restart):
        return warm.x, warm.state
    x = objective.first_guess if warm is None else warm.x
    if warm and objective.problem.start is not None:
        x = min(x, objective.first_guess, key=lambda v: objective.value(v, request.lam))
    return x, Restart(objective.misfit.first_dual(objective.rhs), [], 1.0)


class Steps:
    """The state of one solve. `latest` is x', which is in the box."""

    def __init__(
        self, request: Request, data: DataDual, blocks: list[Block], x: Array, restart: Restart
    ) -> None:
        self.request, self.data, self.blocks, self.latest = request, data, blocks, x
        objective = self.objective = request.objective
        self.weights = [*objective.working_weights(request.lam), 1.0][: len(blocks)]
        self.us = [block.zeros() for block in blocks]
        for u, earlier, weight in zip(self.us, restart.u, self.weights):
            np.multiply(earlier, weight, out=u)
        inner = INNER_STEPS if data.count == 1 else INNER_STEPS_OF_SUBSET
        self.prox = prox_for(objective)(
            blocks, self.weights, self.us, objective.box, x.dtype, inner
        )
        self.x, self.z, self.least = x.copy(), data.first_pull(), restart.least
        self.guess, self.relax, self.anchor = self.first_tau(), RELAX, list[Array]()
        self.tau = self.guess * restart.tuning
        self.errors, self.values = list[float](), list[float]()
        self.slope, self.distance, self.residual_norm = 0.0, math.inf, math.inf

    def first_tau(self) -> float:
        if self.objective.problem.has_denoiser:  # whose fixed point depends on the step
            return self.objective.denoising_step / len(self.blocks)
        return self.data.first_tau(sum(self.curvatures))

    @functools.cached_property
    def curvatures(self) -> list[float]:
        """Those of the terms, where x has edges of its own size."""
        objective = self.objective
        size = (norm(objective.first_guess) or 1 / self.data.size) / math.sqrt(len(self.x))
        terms = zip(objective.terms, self.blocks, self.weights)
        return [w * t.loss.stiffness(size * b.norm) * b.norm**2 for t, b, w in terms]

    def step(self, k: int, relax: float) -> None:
        v, scale = self.data.step(k, self.x, self.tau, relax)
        proximal.extrapolate(self.x, self.z, v, scale, 1 + self.data.count, relax, self.tau)
        self.prox(v, self.tau, self.latest)
        proximal.approach(self.x, self.latest, relax)

    def run(self, done: int, way: Way, thrifty: bool) -> Iterator[Solution]:
        """It returns, after so many passes `done`, only for another way to go on."""
        request, data, rng = self.request, self.data, np.random.default_rng(0)
        period, pace = math.ceil(CHECK / data.pace), data.pace if thrifty else 1
        settling = math.ceil(CHECK / math.sqrt(data.count))  # the least between two tunings
        self.steps, next_tuning = done, done + settling
        marks = deque([Mark(done, self.latest.copy(), 0.0)])
        while self.steps < (limit := math.ceil(request.limit / pace)):
            self.steps += 1
            tested = self.steps % period == 0 or self.steps == limit
            is_early = self.steps * data.count <= PLAIN_STEPS and not self.least
            for k in rng.permutation(data.count):
                self.step(k, 1.0 if is_early or (tested and data.may_stray) else self.relax)
            if request.listener(self.latest):
                yield self.solution(Ending.STOPPED)
            if not tested:
                continue
            while len(marks) > 1 and marks[1].steps <= self.steps // 2:
                marks.popleft()
            value, gap = self.measure(marks[0])
            self.values.append(value)
            if data.count == 1 and not value <= BLOWN_UP * self.values[0]:
                yield Solution(marks[-1].x, request.lam, None, self.steps, Ending.DIVERGED)
            self.errors.append(gap / value)
            if self.steps >= self.least and gap / value <= request.aim:
                yield self.solution(Ending.FINISHED)._replace(estimate=max(gap / value, TINY))
                self.least = math.ceil(RECHECK * self.steps)
            if way.after(self) != way:
                return
            if self.steps >= next_tuning:
                self.retune(norm(self.latest - marks[-1].x))
                marks.append(Mark(self.steps, self.latest.copy(), self.slope))
                next_tuning += max(settling, int(RETUNING * self.steps))
        yield self.solution(Ending.OUT_OF_STEPS)

    def is_stuck(self) -> bool:
        """Whether the latter half of the passes has found no lower objective than the first."""
        half = len(self.values) // 2
        return half >= FEW_STEPS and min(self.values[half:]) >= min(self.values[:half])

    def is_unstable(self) -> bool:
        """Nothing proves that relaxed steps on subsets converge, so they are watched."""
        has_risen = not self.values[-1] <= RISEN * min(self.values)
        return self.data.count > 1 and (has_risen or (self.is_stuck() and self.relax == 1))

    def is_rounding(self) -> bool:
        """Whether single precision may be what holds the steps back."""
        is_close = self.residual_norm < SINGLE_FIT * self.data.rows.norm(self.objective.rhs)
        return is_close or self.request.aim < SINGLE_AIM or self.is_stuck()

    def retune(self, moved: float) -> None:
        """Given how far x has moved since the last time. The first passes only mend the start."""
        before, self.anchor = self.anchor, [*map(sample, self.us), *self.data.snapshot(self.z)]
        self.relax = 1.0 if self.is_stuck() else self.relax
        if before and not self.objective.problem.has_denoiser:
            changes = list(map(np.subtract, self.anchor, before))
            fields = [FIELD_BIAS * b.norm * norm(change) for b, change in zip(self.blocks, changes)]
            data = self.bias() * self.data.hear(changes[len(fields) :])
            self.tau = retuned(self.tau, moved, math.hypot(data, *fields))

    def bias(self) -> float:
        """On the movement of y.

        In a swing, x and y move in the ratio of their steps whatever tau is, so a bias shortens tau
        for as long as the swing lasts. That ends it if y is damped. If only x is, by tau times the
        curvature of the smooth terms in each pass, it would make the swing last longer.
        """
        losses = (term.loss for term in self.objective.terms)
        smooth = (c for c, f in zip(self.curvatures, losses) if f.has_curvature and not f.has_cusp)
        is_x_damped = self.tau * sum(smooth) * self.steps >= DAMPED
        return 1.0 if is_x_damped and not self.data.is_damped else DATA_BIAS

    def imbalance(self) -> tuple[Array, Array]:
        """A^T y + sum of K^T u, and where a bound takes that up."""
        gradient = self.data.pull(self.z) + self.prox.adjoint()
        return gradient, self.prox.box.holds(self.latest, gradient)

    def measure_misfit(self) -> tuple[float, float]:
        """Its value, and its part of the duality gap."""
        misfit, rows = self.objective.misfit, self.data.rows
        residual = self.data.residual(self.latest)
        self.residual_norm = rows.norm(residual)
        gap = rows.add(misfit.gap(residual[None], self.data.y()[None]))
        return rows.add(misfit.finite_value(residual[None])), gap

    def measure(self, half_way: Mark) -> tuple[float, float]:
        """The objective, and an estimate of its duality gap.

        The duals leave a gradient in x, which can cost at most its norm times the distance to the
        minimizer. That follows from the distance covered in the latter half of the passes, as the
        rest of a geometric series whose ratio is the fall of that gradient.
        """
        objective, x = self.objective, self.latest
        value, gap = self.measure_misfit()
        values, gaps = zip(
            *(b.measure(x, u, w) for b, u, w in zip(self.blocks, self.us, self.weights))
        )
        sizes = (
            term.weight * v * objective.x_unit**term.loss.degree
            for term, v in zip(objective.terms, values)
        )
        self.request.record(x, self.residual_norm, math.sqrt(sum(sizes)))
        gradient, held = self.imbalance()
        value += objective.negligible
        value += dot(np.array(self.weights), np.array(values))
        self.slope = norm(gradient * ~held)
        fall = min(self.slope / (half_way.slope or TINY), SLOWEST_FALL)
        self.distance = CAUTION * norm(x - half_way.x) * math.sqrt(fall) / (1 - fall)
        return value or 1.0, gap + sum(gaps) + self.slope * self.distance

    def restart(self) -> Restart:
        fields = [u / weight for u, weight in zip(self.us, self.weights)]
        return Restart(self.data.y(), fields, self.tau / self.guess, self.steps // 3)

    def solution(self, ending: Ending) -> Solution:
        objective, x, (lower, upper) = self.objective, self.latest, self.prox.box
        found = Solution(x, self.request.lam, None, self.steps, ending)
        found = found._replace(improving=is_falling(self.errors))
        if self.request.is_trial:
            return found._replace(
                x=objective.feasible(x) if objective.equality else x, state=self.restart()
            )
        (gradient, held), us = self.imbalance(), [u.copy() for u in self.us]
        terms = tuple(u.reshape(term.components, -1) for term, u in zip(objective.terms, us))
        dual = Dual(plain(self.data.y(), float), terms, gradient * held, *us[len(terms) :])
        x = np.select([x <= lower, x >= upper], objective.box, x)  # which may have been rounded
        witness = Duals(objective, (dual,), distance=self.distance)
        return found._replace(x=objective.feasible(x), witness=witness)
