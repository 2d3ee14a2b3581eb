"""One convex problem with its method, to be solved for any lam."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._methods.convex.finishing import nearest_prior, with_zeros
from fastreg._methods.convex.state import ConvexMethod, Request, Solution, Trail
from fastreg._methods.job import Ending, Goal, Job, Outcome
from fastreg._problem.monitor import State
from fastreg._problem.objective import Objective
from fastreg._records.choice import Choice, History

# These methods gain slowly but steadily, and their estimates are rough. So a failed check only
# halves the aim, and several in a row may show no gain.
TIGHTEST, PATIENCE = 0.5, 8
FACE_SHARE = 0.1  # of the aim, for a solve on the entries that are not zero


class Effort(NamedTuple):
    """What the plan has decided for a convex method."""

    aim: float  # for the method's own estimate of its error
    limit: int  # the most steps to take
    trial_aim: float  # the same two for the solves that only choose lam
    trial_limit: int
    budget: float = math.inf  # the products of one solve, beyond which another method is cheaper
    polish: float | None = None  # a further aim, once x has passed its check
    probes: int = 0  # for a rule's traces
    folds: int = 0  # of cross-validation that are fitted


class Solver:
    def __init__(
        self, job: Job, method: Callable[[Objective], ConvexMethod], effort: Effort
    ) -> None:
        self.problem, self.settings, self.effort = job.problem, job.settings, effort
        self.objective = objective = Objective.of(job.problem)
        self.method, self.steps, self.lam = method(objective), 0, 0.0
        start = job.problem.start
        self.start = (
            None if start is None else Solution(objective.box.clip(objective.scaled(start[0])))
        )

    def try_out(self, lam: float, warm: Solution | None, objective: Objective) -> Solution:
        """A solve along a path, only as accurate as choosing lam needs."""
        goal, trail = Goal[Solution](self.effort.trial_aim), Trail(objective, self._listen)
        return self._solve(Request(objective, lam, warm, goal, self.effort.trial_limit, trail))

    def finish(
        self,
        lam: float,
        warm: Solution | None,
        choice: Choice | None,
        check: Callable[[Outcome], float],
        unseen: Callable[[], Array],
    ) -> Outcome:
        objective, effort = self.objective, self.effort
        trail = Trail(objective, self._listen)

        def outcome(solution: Solution) -> Outcome:
            return Outcome(
                objective.unscaled(objective.flattened(solution.x, lam)),
                float(lam),
                solution.witness,
                solution.steps,
                solution.ending,
                History(*np.reshape(trail.entries, (-1, 3)).T),
                choice,
                improving=solution.improving,
            )

        goal = Goal[Solution](
            effort.aim, lambda x: check(outcome(x)), tightest=TIGHTEST, patience=PATIENCE
        )
        request = Request(objective, lam, warm, goal, effort.limit, trail, effort.polish)
        solution = self._solve(request)
        if solution.ending is not Ending.FINISHED:
            return outcome(solution)

        def passes(x: Array) -> bool:
            return check(outcome(solution._replace(x=x))) <= 1

        if not solution.has_zeros:
            solution = solution._replace(x=self._with_zeros(request, solution.x, passes))
        if lam and len(directions := unseen()):
            nearest = nearest_prior(objective, solution.x.astype(float), directions)
            if passes(nearest):
                return outcome(solution._replace(x=nearest))._replace(shares=True)
        return outcome(solution)

    def _with_zeros(self, request: Request, x: Array, passes: Callable[[Array], bool]) -> Array:
        objective, lam, aim = request.objective, request.lam, request.polish or self.effort.aim
        if not (lam and any(term.makes_zeros for term in objective.terms)):
            return x

        def solve(face: Objective, start: Array) -> Array:
            goal, trail = Goal[Solution](FACE_SHARE * aim), Trail(face, lambda x: False)
            limit = self.effort.trial_limit
            return self.method(Request(face, lam, Solution(start), goal, limit, trail)).x

        value = objective.value(x, lam) + objective.negligible
        for candidate in with_zeros(objective, x.astype(float), lam, aim * value, solve):
            if objective.value(candidate, lam) <= value * (1 + aim) and passes(candidate):
                return candidate
        return x

    def _solve(self, request: Request) -> Solution:
        self.lam, warm = request.lam, request.warm or self.start
        if self.settings.monitor.stopped and warm is not None:
            return Solution(warm.x, warm.steps, Ending.STOPPED)
        self.last_product = self.problem.model.tally.products + self.effort.budget
        solution = self.method(request._replace(warm=warm))
        if solution.ending is Ending.STOPPED and not self.settings.monitor.stopped:
            return solution._replace(ending=Ending.OUT_OF_STEPS)
        return solution

    def _listen(self, x: Array) -> bool:
        self.steps += 1
        monitor, model = self.settings.monitor, self.problem.model
        if monitor.stopped or monitor.report(functools.partial(self._state, x)):
            return True
        spent = model.tally.products > self.last_product
        return self.effort.budget < math.inf and model.rows.gather(spent)[0]

    def _state(self, x: Array) -> State:
        objective, x = self.objective, self.objective.box.clip(x)
        residual = objective.model.rows.norm(objective.residual(x)) * objective.b_unit
        norms, unknowns = np.array([[residual, objective.solution_norm(x)]]), objective.unscaled(x)
        return self.problem.state(self.steps, [self.lam], norms, lambda: unknowns[None])
