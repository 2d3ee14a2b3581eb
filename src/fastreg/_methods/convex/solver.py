"""One convex problem with its method, to be solved roughly or in full for any lam."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fastreg._checks import Array
from fastreg._maps.padded import extended
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._maps.rows import orthonormal
from fastreg._methods.convex.finishing import (
    nearest_prior,
    through_prox,
    unseen_directions,
    with_zeros,
)
from fastreg._methods.convex.state import ConvexMethod, Method, Request
from fastreg._methods.solver import Effort, Ending, Solution, Solver
from fastreg._methods.witness import Duals
from fastreg._problem.job import Job
from fastreg._problem.monitor import Monitor, State
from fastreg._problem.objective import Objective

FACE_SHARE = 0.1  # of the aim, for a solve on the entries that are not zero
POLISHING_STEPS = 60  # several times what the digits beyond the check take
MOST_KEPT = 5000  # unknowns, up to which every rough solution keeps its duals
TIE = 1e-6  # in log(lam): of two that are equally near it is the larger, whatever rounding says


class Listener:
    """Reports each step to the monitor, and ends a solve that has spent its budget."""

    def __init__(self, objective: Objective, monitor: Monitor, budget: float) -> None:
        self.objective, self.monitor, self.budget, self.steps = objective, monitor, budget, 0

    def begin(self, lam: float) -> None:
        self.lam, self.last_product = lam, self.objective.model.tally.products + self.budget

    def __call__(self, x: Array) -> bool:
        self.steps, model = self.steps + 1, self.objective.model
        if self.monitor.stopped or self.monitor.report(functools.partial(self.state, x)):
            return True
        spent = model.tally.products > self.last_product
        return self.budget < math.inf and model.rows.gather(spent)[0]

    def state(self, x: Array) -> State:
        objective, x = self.objective, self.objective.box.clip(x)
        residual = objective.model.rows.norm(objective.residual(x)) * objective.b_unit
        norms, unknowns = np.array([[residual, objective.solution_norm(x)]]), objective.unscaled(x)
        return objective.given.state(self.steps, [self.lam], norms, lambda: unknowns[None])


class Convex(Solver):
    """`start` and the rough solutions of `at` are in the units of the objective.

    The first of the `methods` makes the answer, and the second those rough solutions.
    """

    tightest = 0.5  # these methods gain slowly but steadily, and their estimates are rough
    patience = 8  # so several checks in a row may show no gain

    def __init__(
        self,
        job: Job,
        effort: Effort,
        methods: tuple[Method, Method],
        factors: PenaltyFactors,
    ) -> None:
        self.problem, self.settings = job.problem, job.settings
        self.effort, self.methods, self.factors = effort, methods, factors
        self.known: dict[Objective, dict[float, Solution]] = defaultdict(dict)
        self.request: Request | None = None
        self.is_open = job.is_open

    @functools.cached_property
    def objective(self) -> Objective:
        return Objective.of(self.problem)

    @functools.cached_property
    def method(self) -> ConvexMethod:
        return self.methods[0](self.objective)

    @functools.cached_property
    def trial_method(self) -> ConvexMethod:
        final, trial = self.methods
        return self.method if trial is final else trial(self.objective)

    @functools.cached_property
    def listener(self) -> Listener:
        return Listener(self.objective, self.settings.monitor, self.effort.budget)

    @functools.cached_property
    def start(self) -> Solution | None:
        objective, x0 = self.objective, self.problem.start
        return None if x0 is None else Solution(objective.box.clip(objective.scaled(x0[0])))

    def at(self, lam: float, objective: Objective | None = None, briefly: bool = False) -> Solution:
        """Only as accurate as choosing lam needs; for other data if an objective is given.

        A solve that was made `briefly` stands until it is `resumed`.
        """
        objective = objective or self.objective
        # Two searches may reach one lam with other rounding, which no spline could tell apart.
        lam = next((other for other in self.known[objective] if math.isclose(other, lam)), lam)
        if lam not in self.known[objective]:
            self._try(objective, lam, briefly)
        return self.known[objective][lam]

    def resumed(self, lam: float, objective: Objective) -> Solution:
        if self.at(lam, objective).ending is Ending.OUT_OF_STEPS and self.effort.brief_limit:
            self._try(objective, lam, False)
        return self.at(lam, objective)

    def _try(self, objective: Objective, lam: float, briefly: bool) -> None:
        request = self._request(objective, lam, self.effort.trial_aim, self.effort.trial_limit)
        if briefly and request.warm and request.warm.state:  # without duals, x first gets worse
            request.limit = self.effort.brief_limit or request.limit
        self.forget(objective, request.warm)  # the next solve starts from that one, or from this
        self.known[objective][lam] = self._next(self._begin(request))

    def forget(self, objective: Objective, kept: Solution | None = None) -> None:
        """Let go of the duals of a large problem's other solutions, each several copies of x."""
        known = self.known[objective]
        for lam, solution in known.items():
            if solution is not kept and objective.model.n > MOST_KEPT:
                known[lam] = solution._replace(state=None)

    def solve(self, lam: float, aim: float) -> Solution:
        if self.request is None:
            self.request = self._request(self.objective, lam, aim, self.effort.limit)
            self.request.is_trial = False
            if self.is_open and self.methods[0] is not self.methods[1]:
                self.request.warm = None  # from the centre, a barrier makes sharper spikes
            self.run = self._begin(self.request)
        self.request.aim, warm = aim, self.request.warm
        solution = self._next(self.run)
        return self._placed(solution, solution.x)._replace(
            lam=lam,
            history=np.reshape(self.request.history, (-1, 3)),
            settled=warm is None or warm.ending is Ending.FINISHED,
        )

    def finishers(self) -> list[Callable[[Solution], Iterable[Solution]]]:
        return [self._polished, self._through_prox, self._with_zeros, self._nearest_prior]

    def _polished(self, passed: Solution) -> Iterator[Solution]:
        """With the multipliers that passed, since later ones may have lost digits."""
        if self.request and self.effort.polish and passed.estimate > self.effort.polish:
            self.request.limit = min(self.request.limit, passed.steps + POLISHING_STEPS)
            later = self.solve(passed.lam, self.effort.polish)
            first, last = passed.witness, later.witness
            assert isinstance(first, Duals) and isinstance(last, Duals)
            witness = last._replace(candidates=first.candidates + last.candidates)
            ending = Ending.STOPPED if later.ending is Ending.STOPPED else Ending.FINISHED
            yield later._replace(witness=witness, ending=ending)

    def _through_prox(self, passed: Solution) -> Iterator[Solution]:
        if self.problem.has_own_term and isinstance(passed.witness, Duals):
            for x in through_prox(passed.witness, self._scaled(passed), passed.lam):
                yield self._placed(passed, x)

    def _with_zeros(self, passed: Solution) -> Iterator[Solution]:
        objective, lam, aim = self.objective, passed.lam, self.effort.polish or self.effort.aim
        if self.method.makes_zeros or not (lam and any(t.makes_zeros for t in objective.terms)):
            return

        def solve(face: Objective, start: Array) -> Array:
            limit = self.effort.trial_limit
            request = Request(face, lam, Solution(start), FACE_SHARE * aim, limit, lambda x: False)
            return self._next(self.method(request)).x

        value = objective.value(x := self._scaled(passed), lam) + objective.negligible
        for candidate in with_zeros(objective, x, lam, aim * value, solve):
            if objective.value(candidate, lam) <= value * (1 + aim):
                yield self._placed(passed, candidate)

    def _nearest_prior(self, passed: Solution) -> Iterator[Solution]:
        if passed.lam and len(directions := unseen_directions(self.problem, self.factors)):
            directions = extended(directions, self.objective.extra) / self.objective.units
            nearest = nearest_prior(self.objective, self._scaled(passed), orthonormal(directions))
            yield self._placed(passed, nearest)._replace(common_null=True)

    def _scaled(self, solution: Solution) -> Array:
        return self.objective.scaled(solution.x, solution.w)

    def _placed(self, solution: Solution, v: Array) -> Solution:
        """The solution with these unknowns of the objective."""
        objective, v = self.objective, self.objective.flattened(v, self.listener.lam)
        return solution._replace(x=objective.unscaled(v), w=objective.nuisance(v))

    def _request(self, objective: Objective, lam: float, aim: float, limit: int) -> Request:
        """It starts from the nearest solution so far."""
        known, warm = self.known[objective], self.start
        if self.problem.has_denoiser:  # which may keep for an edge whatever noise it starts from
            known = {at: x for at, x in known.items() if at >= lam and x.ending is Ending.FINISHED}
        if known and lam:
            warm = known[min(known, key=lambda other: abs(math.log(other / lam) - TIE))]
        return Request(objective, lam, warm, aim, limit, self.listener)

    def _begin(self, request: Request) -> Iterator[Solution]:
        # Its set-up is not of the budget.
        method, warm = self.trial_method if request.is_trial else self.method, request.warm
        self.listener.begin(request.lam)
        if self.settings.monitor.stopped and warm is not None:
            return iter([Solution(warm.x, steps=warm.steps, ending=Ending.STOPPED)])
        return method(request)

    def _next(self, run: Iterator[Solution]) -> Solution:
        with np.errstate(all="ignore"):  # divergence is an ending of its own
            solution = next(run)
        if solution.ending is Ending.STOPPED and not self.settings.monitor.stopped:
            return solution._replace(ending=Ending.OUT_OF_STEPS)  # by the budget
        return solution
