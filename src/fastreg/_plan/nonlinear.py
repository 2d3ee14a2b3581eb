"""The plan for a nonlinear problem, and for each of its linearizations."""

from __future__ import annotations

import numpy as np

from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense
from fastreg._methods.job import Job
from fastreg._methods.nonlinear.composite import Composite
from fastreg._methods.nonlinear.gauss_newton import Descent
from fastreg._methods.nonlinear.linearization import LinearSolver
from fastreg._methods.nonlinear.survey import Care
from fastreg._plan import limits
from fastreg._plan.first import first_route
from fastreg._plan.limits import (
    is_direct,
    probes_for,
)
from fastreg._plan.linear import pivoted
from fastreg._plan.route import (
    GIVEN_LAM_RTOL,
    Planner,
)
from fastreg._problem.nonlinear import Nonlinear
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._records.result import Plan
from fastreg._rules.selectors import Selector


def descent_for(problem: Nonlinear) -> type[Descent | Composite]:
    return Descent if problem.linear.is_quadratic else Composite


def nonlinear_plan(problem: Nonlinear, jacobian: Map) -> Plan:
    if not problem.linear.is_quadratic:
        return Plan("Gauss-Newton with convex steps", "The losses are not all squares.")
    if _can_damp(jacobian):
        return Plan(
            "Levenberg-Marquardt", "The Jacobian is small enough to factor for each damping."
        )
    return Plan(
        "Gauss-Newton with shortened steps", "A solve for each damping would cost too much."
    )


def _can_damp(jacobian: Map) -> bool:
    return jacobian.is_array and jacobian.shape[1] <= limits.MOST_DAMPED


def nonlinear_care(selector: Selector, method: str, solve: LinearSolver) -> Care:
    def prepare(jacobian: Map) -> Map:
        """As an array, if that takes fewer products than a solve, and is small."""
        (m, n), rule = jacobian.shape, selector.rule
        products = limits.SOLVE_PRODUCTS * (
            1 + (probes_for(m) if rule and rule.needs_traces else 0)
        )
        cheap = n <= limits.MOST_DAMPED if jacobian.entries is not None else min(m, n) <= products
        if method == "krylov" or jacobian.is_array or not cheap or m * n > limits.LARGEST_DENSIFIED:
            return jacobian
        return Dense(np.ascontiguousarray(Map.dense(jacobian)))

    return Care(solve, prepare, _can_damp)


def linear_step(
    problem: Problem, selector: Selector, method: str, outer: Settings, accuracy: float
) -> tuple[Job, Planner]:
    """The job for one linearization. Only a method that takes steps is spared any accuracy."""
    job = Job(
        problem,
        (selector,),
        method,
        settings=Settings(rng=outer.rng, monitor=outer.monitor.muted()),
    )
    if not problem.is_quadratic:  # a factored method goes far beyond its default tolerance
        gap = None if problem.model.n <= limits.DENSE_NEWTON else limits.NONLINEAR_GAP
        return job._replace(settings=job.settings._replace(rtol=gap)), first_route
    if not is_direct(problem, method):
        rtol: float | None = max(accuracy, min(outer.rtol or 1, GIVEN_LAM_RTOL))
        rtol = None if rtol == GIVEN_LAM_RTOL else rtol
        return job._replace(settings=job.settings._replace(rtol=rtol)), first_route
    job = job._replace(method="direct" if problem.box is None else method)
    return job, pivoted if selector.rule is None and problem.box is None else first_route
