"""One convex problem, scaled, with the method that suits it, to be solved for any lam."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from fastreg._checks import Array
from fastreg._methods.convex.active_set import DenseFaces, Faces, active_set
from fastreg._methods.convex.normal_equations import (
    BandedEquations,
    DenseEquations,
    NormalEquations,
    is_banded,
)
from fastreg._methods.convex.objective import Objective, Solution, Trail
from fastreg._methods.convex.penalties import Penalty
from fastreg._methods.convex.primal_dual import primal_dual
from fastreg._methods.convex.reweighted import reweighted
from fastreg._methods.krylov.iterate import STOPPED, out_of_steps
from fastreg._methods.krylov.process import Settings
from fastreg._monitor import State
from fastreg._problem.problem import Problem
from fastreg._result import Choice, History, Result, Status
from fastreg._rules.choose import describe


class Solver:
    """Works in units of x and b in which the data have about norm one.

    `variation` allows the primal-dual method. `factored` overrides the choice by size between
    factorizations and products.
    """

    def __init__(
        self,
        problem: Problem,
        p: float,
        penalty: Penalty,
        box: tuple[Array, Array] | None,
        settings: Settings,
        *,
        variation: bool = False,
        factored: bool | None = None,
    ) -> None:
        self.problem, self.settings, model = problem, settings, problem.model
        self.box = (np.full(model.n, -np.inf), np.full(model.n, np.inf)) if box is None else box
        self.unit = 2.0 ** math.frexp(model.rows.norms(problem.rhs)[0])[1]
        shift = 0 if problem.prior is None else problem.prior[0]
        lower, upper = ((side - shift) / self.unit for side in self.box)
        if penalty.beta:
            penalty = copy.copy(penalty)
            penalty.beta = penalty.beta / self.unit / self.unit
        rhs = problem.rhs[0] / self.unit
        self.objective = Objective(model, rhs, model.gain, p, penalty, lower, upper)
        self.start = None
        if problem.start is not None:
            x = self.objective.clip(problem.start[0] / self.unit)
            self.start = Solution(x, 0, Status.CONVERGED, math.inf)
        self.steps, self.lam, self.variation = 0, 0.0, variation
        self.quadratic = p == 2 and penalty.q == 2
        self.banded = factored is None and model.n > 400 and is_banded(self.objective)
        self.factored = self.banded or self._is_small() if factored is None else factored
        self.first_order = variation and not penalty.beta and not self.factored

    def _is_small(self) -> bool:
        model, rtol = self.problem.model, self.settings.rtol
        stored = isinstance(model.bare.matrix, np.ndarray) or not model.length
        # A picture's variation is well enough conditioned for first-order steps; a line's is not.
        dense = all(model.rows.gather(stored)) and not (
            self.variation and self.objective.penalty.span > 32
        )
        largest = 3000 if dense else 2500 if rtol is not None and rtol < 1e-4 else 400
        return model.n <= largest and model.m * model.n <= 2e7

    @functools.cached_property
    def _faces(self) -> Faces:
        return (DenseFaces if self.factored else Faces)(self.objective)

    @functools.cached_property
    def _equations(self) -> NormalEquations:
        if self.banded:
            return BandedEquations(self.objective)
        return (DenseEquations if self.factored else NormalEquations)(self.objective)

    @functools.cached_property
    def _flattening(self) -> float:
        """A lam by which total variation is as flat as it can be. More only adds rounding."""
        objective, model = self.objective, self.problem.model
        if not self.variation or objective.penalty.beta:
            return 1e100
        pull = 2 * objective.length(objective.rhs) if objective.p == 2 else math.sqrt(model.m)
        return (
            math.sqrt(10 * model.n**0.5 * objective.size * pull * objective.penalty.longest) or 1.0
        )

    @property
    def exponent(self) -> float:
        """lam here is the caller's lam times unit**exponent."""
        return (self.objective.penalty.q - self.objective.p) / 2

    def try_out(self, lam: float, warm: Solution | None, objective: Objective) -> Solution:
        """A solve along a path, only as accurate as choosing lam needs."""
        rtol = 1e-4 if self.factored or self.quadratic else 1e-3 if self.first_order else 5e-3
        limit = 3000 if self.first_order else 100
        return self._solve(lam, warm, objective, rtol, limit, Trail(self._listen))

    def _solve(
        self,
        lam: float,
        warm: Solution | None,
        objective: Objective,
        rtol: float,
        limit: int,
        trail: Trail,
    ) -> Solution:
        self.lam, warm = lam, warm or self.start
        if self.settings.monitor.stopped and warm is not None:
            return dataclasses.replace(warm, status=Status.STOPPED)
        arguments = (
            objective,
            min(lam * self.unit**self.exponent, self._flattening) ** 2,
            warm,
            rtol,
            limit,
            trail,
        )
        if self.quadratic:
            return active_set(*arguments, self._faces)
        if self.first_order and lam > 0:
            return primal_dual(*arguments)
        return reweighted(*arguments, self._equations)

    def _final(self, lam: float, warm: Solution | None, trail: Trail) -> Solution:
        settings, limit = self.settings, 50_000 if self.first_order and lam > 0 else 500
        limit = limit if settings.maxiter is None else settings.maxiter
        wanted = settings.tolerance(1e-7 if self.quadratic else 1e-3, self.objective.model.dtype)
        # The measures are estimates, so aim a little lower. Factored steps converge so fast that
        # they go on to rounding level unless the caller has set rtol.
        aim = 1e-10 if self.factored and settings.rtol is None else 0.7 * wanted
        if settings.rtol is not None and not self.first_order:
            aim = 0.2 * wanted
        solution = self._solve(lam, warm, self.objective, aim, limit, trail)
        if solution.error <= wanted and solution.status is not Status.STOPPED:
            solution.status = Status.CONVERGED
        return solution

    def _listen(self, x: Array, norms: Callable[[], tuple[float, float]]) -> bool:
        self.steps += 1

        def state() -> State:
            residual, size = self.scales * norms()
            shifted = self.objective.clip(x)[None] * self.unit
            return self.problem.state(self.steps, [self.lam], [residual], [size], lambda: shifted)

        monitor = self.settings.monitor
        return monitor.stopped or monitor.report(state)

    @property
    def scales(self) -> Array:
        """What turns the residual norm and the root of the penalty into the caller's units."""
        return self.unit ** np.array([1, self.objective.penalty.q / 2])

    def result(self, lam: float, warm: Solution | None, choice: Choice | None) -> Result:
        trail, objective = Trail(self._listen), self.objective
        solution = self._final(lam, warm, trail)
        status, steps = solution.status, solution.steps
        lacking = f"The optimality measure fell only to {solution.error:.2g}"
        message = {
            Status.CONVERGED: f"Converged in {steps} steps.",
            Status.STOPPED: STOPPED,
            Status.MAXITER: out_of_steps(steps, lacking),
            Status.STALLED: f"{lacking}, and rounding allows no more. Raise rtol or lam.",
        }[status]
        if choice is not None:
            message = f"{describe(choice)} {message}"
            status = choice.status if status is Status.CONVERGED else status
        # Bounds are met exactly, whatever the scaling and the shift have rounded.
        x = self.problem.solution(solution.x * self.unit, 0)
        held = [solution.x <= objective.lower, solution.x >= objective.upper]
        x = np.select(held, self.box, np.clip(x, *self.box)).astype(x.dtype)
        residual = objective.length(objective.residual(solution.x))
        size = math.sqrt(max(objective.penalty.value(solution.x), 0))
        history = np.reshape(trail.entries, (-1, 3)) * np.append(self.scales, self.unit)
        return Result(
            x=x,
            lam=float(lam),
            iterations=steps,
            residual_norm=float(residual * self.scales[0]),
            solution_norm=float(size * self.scales[1]),
            status=status,
            message=message,
            history=History(*history.T),
            choice=choice,
        )
