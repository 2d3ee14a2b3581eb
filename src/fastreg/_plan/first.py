"""The first route for any job."""

from __future__ import annotations

from fastreg._methods.job import Job
from fastreg._plan.convex import convex_route
from fastreg._plan.linear import linear_route
from fastreg._plan.route import (
    Route,
)


def first_route(job: Job) -> Route:
    problem = job.problem
    return linear_route(job) if problem.is_quadratic and problem.box is None else convex_route(job)
