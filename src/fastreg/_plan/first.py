"""The first route for any job."""

from __future__ import annotations

from fastreg._methods.job import Job
from fastreg._plan import limits
from fastreg._plan.convex import convex_route, first_order
from fastreg._plan.linear import linear_route
from fastreg._plan.route import Route
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._rules.selectors import Selector


def first_route(job: Job) -> Route:
    return linear_route(job) if job.problem.is_linear else convex_route(job)


def pilot_job(
    problem: Problem, selector: Selector, outer: Settings, rival: int | None = None
) -> Job:
    """A solve that only serves a decision. `rival` is the steps of one that it competes with."""
    rtol = limits.PILOT_ERROR if problem.is_linear else limits.PILOT_RTOL
    limit = None if rival is None else max(limits.RIVAL_STEPS * rival, limits.FEWEST_RIVAL_STEPS)
    settings = Settings(limit, rtol, rng=outer.rng, monitor=outer.monitor.muted())
    return Job(problem, (selector,), settings=settings)


def trial_route(job: Job) -> Route:
    """For one rough solve with an L1 term, where only the size of the term matters."""
    return (
        convex_route(job)
        if job.problem.model.n <= limits.DENSE_NEWTON
        else first_order(job, limits.PILOT_STEPS)
    )
