"""Solve and certify: by each route of a plan in turn, until every column of b has passed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fastreg._certify.certifier import Certifier
from fastreg._certify.check import Check
from fastreg._checks import Array, first_nonfinite
from fastreg._methods.solver import Ending, Solution, Solver, Unsuitable
from fastreg._methods.witness import Duals, Ritz
from fastreg._plan.direct import past_common_null
from fastreg._plan.first import plan
from fastreg._plan.gauge import gauge_of
from fastreg._plan.route import Planner, Route
from fastreg._problem.job import Job
from fastreg._problem.problem import CommonNullSpace, Problem
from fastreg._records.choice import Choice
from fastreg._records.result import Plan
from fastreg.misfits import Misfit
from fastreg.penalties import Penalty

MARGIN = 0.8  # on a lowered aim, so that the next check is likely to be the last
REFINEMENTS = 4  # each gains the digits that the check's own step has, so a few reach rounding
UNFINISHED = (Ending.STOPPED, Ending.OUT_OF_STEPS, Ending.DIVERGED)  # not worth a thorough check
UNDETERMINED = "lam is below the rounding in A, so x was checked by its objective alone."


@dataclass(frozen=True, eq=False)
class Answer:
    """All that is known about column c of a problem. A solve that serves another has no check."""

    problem: Problem
    c: int
    solution: Solution
    plan: Plan
    check: Check | None = None
    choice: Choice | None = None
    penalty: tuple[Penalty, ...] | None = None
    misfit: Misfit | None = None

    @property
    def passed(self) -> bool:
        return self.check is None or self.check.passed

    @property
    def is_cast(self) -> bool:
        """Whether x misses its tolerance only for having been rounded to the caller's type."""
        return self.check is not None and self.check.cast

    @property
    def is_settled(self) -> bool:
        """Whether lam is the rule's last word, or would be whatever else were tried."""
        solution = self.solution
        return solution.settled or solution.ending not in (Ending.OUT_OF_STEPS, Ending.UNSETTLED)

    @functools.cached_property
    def residual(self) -> Array:
        if self.check is not None:
            return self.check.residual
        model, w = self.problem.model, self.solution.w
        residual = model.forward(self.solution.x[None])[0] - self.problem.rhs[self.c]
        if w is None or model.nuisance is None:
            return residual
        return residual + model.nuisance.Q.forward(w[None])[0]


def solve(job: Job, planner: Planner = plan, checked: bool = True) -> list[Answer]:
    """The answer for each column at its given lam. This does not warn."""
    run = Run(job, planner, checked)
    for attempt in run:
        for c in range(len(attempt.columns)):
            attempt.finish(c)
    return run.answers()


class Run:
    """Its attempts are those of the plan's routes on the columns that still lack a good answer."""

    def __init__(self, job: Job, planner: Planner, checked: bool) -> None:
        if not checked:  # any minimizer will do
            job = job._replace(problem=replace(job.problem, common_null=True))
        self.given, self.gauge = job.problem, gauge_of(job.problem) if job.is_damped else None
        job = job if self.gauge is None else job._replace(problem=self.gauge.problem)
        self.job, self.planner, self.checked = job, planner, checked
        self.latest: dict[int, Answer] = {}
        self.certifiers: dict[int, Certifier] = {}
        self.spent = [0] * len(job.lams)  # steps, of the caller's maxiter
        self.reason, self.common_null = "", False

    def __iter__(self) -> Iterator[Attempt]:
        routes = self.planner(self.job)
        while (pending := self._pending()) and (route := next(routes, None)):
            try:
                attempts = [Attempt(self, route, part) for part in self._served(route, pending)]
            except Unsuitable as refusal:
                self.reason = str(refusal)
            except CommonNullSpace:
                if sturdier := past_common_null(route.job):
                    routes, self.reason = sturdier, _taking_over(route.method)
                else:
                    problem, self.common_null = replace(route.job.problem, common_null=True), True
                    routes = self.planner(self.job._replace(problem=problem))
            else:
                yield from attempts

    def lam(self, column: int) -> float:
        earlier = self.latest.get(column)
        known = earlier is not None and earlier.choice is not None and earlier.solution.settled
        return earlier.solution.lam if earlier and known else self.job.lams[column]

    def _served(self, route: Route, columns: list[int]) -> list[list[int]]:
        """Those whose lam the route can still choose, and those that it can solve at theirs."""
        is_open = [c for c in columns if math.isnan(self.lam(c))]
        known = [c for c in columns if not math.isnan(self.lam(c))]
        return list(filter(None, [is_open * route.job.is_open, known * (not route.only_chooses)]))

    def _pending(self) -> list[int]:
        return [c for c in range(len(self.spent)) if c not in self.latest or self._retries(c)]

    def _retries(self, column: int) -> bool:
        answer, maxiter = self.latest[column], self.job.settings.maxiter
        spent = answer.solution.ending is Ending.OUT_OF_STEPS
        if answer.check is None:
            return spent and maxiter is None and answer.problem.is_linear
        if spent and maxiter is not None and self.spent[column] >= maxiter:
            return False
        is_good = answer.passed and answer.is_settled
        return not (is_good or answer.solution.ending is Ending.STOPPED)

    def answers(self) -> list[Answer]:
        return [self._as_given(self._at_last(column), column) for column in range(len(self.spent))]

    def _as_given(self, answer: Answer, column: int) -> Answer:
        if self.gauge is None or (nuisance := self.given.model.nuisance) is None:
            return answer
        x, w = self.gauge.nearest(answer.solution.x), nuisance.Q.adjoint(answer.residual[None])[0]
        solution = answer.solution._replace(x=x, w=w, common_null=True)
        return replace(answer, problem=self.given, c=column, solution=solution)

    def _at_last(self, column: int) -> Answer:
        """The answer, once no other method is left."""
        answer, certifier = self.latest[column], self.certifiers[column]
        c, solution, check = answer.c, answer.solution, answer.check
        if check is None or check.passed or solution.ending in UNFINISHED:
            return answer
        if solution.claim or isinstance(solution.witness, Duals):
            return answer
        if certifier.is_undetermined(solution, check):
            measure = functools.partial(certifier.objective_gap, c)
            solution, check = _refined(answer, solution._replace(note=UNDETERMINED), measure)
        return replace(answer, solution=solution, check=certifier.at_last(c, solution, check))


class Attempt:
    """One route on some `columns` of a run. Its `job` and its `solvers` are for those alone."""

    def __init__(self, run: Run, route: Route, columns: list[int]) -> None:
        self.run, self.route, self.columns, self.effort = run, route, columns, route.effort
        job = route.job.select(columns)._replace(lams=tuple(map(run.lam, columns)))
        if earlier := [run.latest[c] for c in columns if c in run.latest]:
            job = self._continued(job, earlier)
        if (form := route.tolerances.form) is not None and not form.common_null:
            form.free_x  # noqa: B018 - a common null space is to show now, and not in the check
        self.job, self.solvers = job, dict(enumerate(route.start(job, self.effort)))
        self.certifier = Certifier(job, route.tolerances)

    def _continued(self, job: Job, earlier: list[Answer]) -> Job:
        if job.settings.maxiter is not None:
            left = job.settings.maxiter - max(self.run.spent[c] for c in self.columns)
            job, self.effort = job.steered(maxiter=left), self.effort._replace(limit=left)
        if (problem := job.problem).box is not None and problem.is_quadratic:  # most of the face
            x0 = np.array([each.solution.x + each.problem.prior(each.c) for each in earlier])
            job = job._replace(problem=replace(problem, data=problem.data._replace(x0=x0)))
        return job

    def finish(self, c: int, choice: Choice | None = None) -> None:
        """Solve and certify one column, at the lam that was chosen if that was open."""
        run, column, solver = self.run, self.columns[c], self.solvers.pop(c)
        lam = choice.value if choice and self.job.is_open else self.job.lams[c]
        named = Plan(self.route.method, run.reason or self.route.reason)
        if earlier := run.latest.get(column):
            named = Plan(named.method, _taking_over(earlier.plan.method))
            choice = choice or earlier.choice
        answer = Answer(
            self.job.problem, c, solver.solve(lam, self.effort.aim), named, None, choice
        )
        if run.checked:
            answer = self._certified(self._converged(solver, answer))
        for finisher in solver.finishers():
            is_rounded = answer.solution.ending is Ending.STAGNATED and answer.is_cast
            if answer.passed and (answer.solution.ending is Ending.FINISHED or is_rounded):
                answer = self._preferred(answer, finisher(answer.solution))
        if (check := answer.check) is not None:
            answer = replace(answer, check=self.certifier.once_finished(c, answer.solution, check))
        if run.common_null:
            answer = replace(answer, solution=answer.solution._replace(common_null=True))
        run.latest[column], run.certifiers[column] = answer, self.certifier
        run.spent[column] += answer.solution.steps

    def _converged(self, solver: Solver, answer: Answer) -> Answer:
        """Each time that x fails, lower the aim by as much as was lacking, and let it go on."""
        solution, best, idle, steps = answer.solution, math.inf, 0, -1
        while solution.estimate:
            if (check := self.certifier.measure(answer.c, solution)).passed:
                return replace(answer, solution=solution, check=check)
            if check.shortfall < best / 2:
                best, idle = check.shortfall, 0
            elif (idle := idle + (solution.steps > steps)) >= solver.patience:
                return replace(answer, solution=solution._replace(ending=Ending.STAGNATED))
            aim = solution.estimate * max(MARGIN / check.shortfall, solver.tightest)
            steps, solution = solution.steps, solver.solve(solution.lam, aim)
        return replace(answer, solution=solution)

    def _certified(self, answer: Answer) -> Answer:
        certifier, c, solution = self.certifier, answer.c, answer.solution
        if answer.check is not None:
            return answer
        if first_nonfinite(np.ascontiguousarray(solution.x)) is not None:
            solution = solution._replace(x=np.zeros_like(solution.x), ending=Ending.DIVERGED)
            return replace(answer, solution=solution, check=certifier.of_nothing(c))
        if solution.claim is None:
            thorough = solution.ending not in UNFINISHED
            measure = functools.partial(certifier.measure, c, thorough=thorough)
            solution, check = _refined(answer, solution, measure)
            return replace(answer, solution=solution, check=certifier.at_once(solution, check))
        ending = solution.ending
        if ending is Ending.FINISHED:  # the space ran out before the steps did
            if (check := certifier.measure(c, solution)).passed:
                return replace(answer, check=check)
            ending = Ending.COUNTED
        check = certifier.drift(c, solution.x, solution.claim)
        ending = ending if check.passed or ending is Ending.STOPPED else Ending.BROKE_DOWN
        return replace(answer, solution=solution._replace(ending=ending), check=check)

    def _preferred(self, answer: Answer, solutions: Iterable[Solution]) -> Answer:
        """The first of these that passes too."""
        for solution in solutions:
            check = answer.check and self.certifier.measure(answer.c, solution)
            if check is None or check.passed or solution.ending is Ending.STOPPED:
                return replace(answer, solution=solution, check=check)
        return answer


def _taking_over(failed: str) -> str:
    return f"It took over from {failed}, whose x did not pass its check."


def _refined(
    answer: Answer, solution: Solution, measure: Callable[[Solution], Check]
) -> tuple[Solution, Check]:
    """Iterative refinement: take the steps by which the check measures, while they help."""
    check = measure(solution)
    for _ in range(REFINEMENTS):
        if check.step is None:
            break
        x, witness = solution.x + check.step, solution.witness
        if answer.problem.box is not None:
            # A step to a bound must end on it, whatever it rounds to.
            lower, upper = box = answer.problem.shifted_box(answer.c)
            reached = [check.step <= lower - solution.x, check.step >= upper - solution.x]
            x = np.select(reached, box, x)
        better = solution._replace(x=x, solution_norm=None)
        dw = check.preimage_step
        if isinstance(witness, Ritz) and witness.preimage is not None and dw is not None:
            moved = witness._replace(preimage=witness.preimage + dw)
            better = solution._replace(x=x, witness=moved)
        again = measure(better)
        if not (again.value, again.residual_norm) < (check.value, check.residual_norm):
            break
        solution, check = better, again
    return solution, check
