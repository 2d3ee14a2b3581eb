"""Plan, run and certify; and where x fails its check, the same again with a sturdier method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

from fastreg._certify.examiner import Examiner, Verdict
from fastreg._certify.report import Answer, report
from fastreg._certify.stationarity import Criterion
from fastreg._maps.pools import one_pool
from fastreg._methods.job import Ending, Job, Outcome
from fastreg._methods.nonlinear.gauss_newton import Descent
from fastreg._methods.nonlinear.linearization import Solved
from fastreg._plan.first import first_route
from fastreg._plan.linear import after_null_space
from fastreg._plan.nonlinear import linear_step, nonlinear_care, nonlinear_plan
from fastreg._plan.route import Planner, Route, unchecked
from fastreg._problem.nonlinear import Nonlinear
from fastreg._problem.problem import Problem, SharedNullSpace
from fastreg._problem.settings import Settings
from fastreg._records.result import Plan, Result
from fastreg._rules.selectors import Fixed, Selector
from fastreg._typing import DType
from fastreg._warnings import warn

IN_FORCE = 0.02  # the share of x0 that a penalty must take from it to be worth a warning


def solve(jobs: list[Job], planner: Planner = first_route) -> Result:
    """The result for all columns of b, which the jobs share out."""
    problem = jobs[0].problem
    with jobs[0].settings.monitor:
        found = [answer for job in jobs for answer in answers(job, planner)]
    if len(jobs) > 1:
        columns = [c for job in jobs for c in job.problem.data.columns]
        found = [found[place] for place in sorted(range(len(found)), key=columns.__getitem__)]
    return report(found, problem.data.single, problem.model.tally.products)


def solve_nonlinear(
    problems: list[Nonlinear],
    selectors: list[Selector],
    method: str,
    settings: Settings,
    dtype: DType,
    calls: Callable[[], tuple[int, int]],
) -> Result:
    """The same for Gauss-Newton, whose linear problems each take the whole of the above."""

    def solve_linear(
        problem: Problem, selector: Selector, accuracy: float = 0.0, checked: bool = True
    ) -> Solved:
        job, planner = linear_step(problem, selector, method, settings, accuracy)
        if not checked:
            return Solved(unchecked(planner(job))[0], True)
        (answer,) = answers(job, planner)
        return Solved(answer.verdict.outcome, answer.verdict.passed)

    found, pulls = [], [0.0]
    with settings.monitor:
        for problem, selector in zip(problems, selectors):
            criterion = Criterion(settings.rtol, selector.rule)
            care = nonlinear_care(selector, method, solve_linear)
            descent = Descent(problem, selector, settings, care, criterion.check)
            verdict, advice = criterion.verdict(descent.run())
            u, plan = verdict.outcome.x, nonlinear_plan(descent.here.model.bare)
            x, size = problem.physical(u).astype(dtype), problem.solution_norm(u)
            if problem.doubtful_prior and (lam := verdict.outcome.lam):
                pulls.append(descent.here.unresolved(problem.start, lam, IN_FORCE / 2))
            slope = problem.transform.slope(u)
            found.append(
                Answer(x, size, verdict, plan, False, advice, descent.survey.jacobian, slope)
            )
    if max(pulls) > IN_FORCE:
        warn(
            "With no prior and no L, the penalty pulls the model towards zero, but x0 is far from "
            "zero. Pass prior=x0 to pull it towards x0, or prior=0 if zero is meant."
        )
    linear = problems[0].linear
    return report(found, linear.data.single, linear.model.tally.products, calls())


def answers(job: Job, planner: Planner = first_route) -> list[Answer]:
    """The checked answer to each of a job's problems. This does not warn."""
    route = planner(job)
    job, examiner = route.job, Examiner(route.job, route.standard)
    try:
        with one_pool(job.problem.model.bare):
            outcomes = route.run(job, examiner.check)
            verdicts = [
                examiner.verdict(c, outcome, functools.partial(_is_last, route, c, outcome))
                for c, outcome in enumerate(outcomes)
            ]
    except SharedNullSpace:
        if (sturdier := after_null_space(route)) is None:
            raise
        return [_following(answer, route.plan) for answer in answers(job, sturdier)]
    return [_conclude(route, c, verdict) for c, verdict in enumerate(verdicts)]


def _conclude(route: Route, c: int, verdict: Verdict) -> Answer:
    outcome = verdict.outcome
    unfinished = not outcome.settled and outcome.ending in (Ending.OUT_OF_STEPS, Ending.UNSETTLED)
    if unfinished or not verdict.passed:
        job = _again(route.job, c, outcome)
        if job is not None and (sturdier := route.sturdier(job)) is not None:
            (answer,) = answers(job, sturdier)
            if job.ruled:
                later = answer.verdict.outcome._replace(choice=outcome.choice)
                answer = answer._replace(verdict=answer.verdict._replace(outcome=later))
            return _following(answer, route.plan)
    return Answer.of(route.job.problem, c, verdict, route.plan)


def _is_last(route: Route, c: int, outcome: Outcome) -> bool:
    job = _again(route.job, c, outcome)
    return job is None or route.sturdier(job) is None


def _again(job: Job, c: int, outcome: Outcome) -> Job | None:
    """One problem for a second attempt, unless the caller's callback or maxiter rules that out."""
    job, maxiter = job.select([c]), job.settings.maxiter
    if outcome.ending is Ending.STOPPED:
        return None
    if maxiter is not None:
        if outcome.ending is Ending.OUT_OF_STEPS and outcome.steps >= maxiter:
            return None
        job = job._replace(settings=job.settings._replace(maxiter=maxiter - outcome.steps))
    if outcome.choice is not None and outcome.settled:
        job = job._replace(selectors=(Fixed(outcome.lam),), ruled=True)
    problem = job.problem
    if problem.box is not None and problem.is_quadratic:  # most of the face is known by now
        x0 = (outcome.x + problem.prior(0))[None]
        job = job._replace(problem=replace(problem, data=problem.data._replace(x0=x0)))
    return job


def _following(answer: Answer, failed: Plan) -> Answer:
    reason = f"It took over from {failed.method}, whose x did not pass its check."
    return answer._replace(plan=replace(answer.plan, reason=reason))
