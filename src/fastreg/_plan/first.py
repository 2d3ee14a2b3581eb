"""The plan for any job."""

from __future__ import annotations

from dataclasses import replace

from fastreg._plan import limits
from fastreg._plan.convex import can_step, convex_routes, first_order, is_large, keeps_rates
from fastreg._plan.linear import linear_routes
from fastreg._plan.route import Routes
from fastreg._problem.job import Job
from fastreg._problem.terms import plain_norm


def plan(job: Job) -> Routes:
    if job.problem.has_own_term and not job.is_damped:  # it has no effect, and would slow the steps
        terms = plain_norm(job.problem.model.n, job.problem.model.dtype)
        job = job._replace(problem=replace(job.problem, terms=terms))
    return linear_routes(job) if job.problem.is_linear else convex_routes(job)


def rough_plan(job: Job) -> Routes:
    """For the rough solves that compare penalties."""
    problem = job.problem
    is_sharp = problem.model.n > limits.DENSE_NEWTON and any(f.has_cusp for f in problem.losses)
    is_bounded = problem.box is not None or keeps_rates(problem)  # so rates cannot stray far
    steps = is_large(problem) or (is_sharp and can_step(problem) and is_bounded)
    return first_order(job) if steps else convex_routes(job)
