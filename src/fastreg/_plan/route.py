"""A route, and the tolerance to which its x is held."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from fastreg._certify.finding import Standard
from fastreg._methods.direct.svd import EPS
from fastreg._methods.job import Ending, Job, Method, Outcome
from fastreg._plan.limits import (
    can_rescue,
    can_widen,
)
from fastreg._problem.standard_form import StandardForm
from fastreg._records.result import Plan

# The default tolerances. A rule's lam is itself uncertain by more than its x needs to be.
GIVEN_LAM_RTOL, BOUNDED_RTOL, RULE_RTOL, UNDAMPED_RTOL, CONVEX_RTOL = 1e-8, 1e-7, 1e-3, 1e-10, 1e-3
EQUALITY_RTOL = 1e-8  # in the objective: without bounds, a quadratic gets there in a few steps
SINGLE_AIM, SINGLE_RTOL = 1e-6, 1e-5  # single precision tries for the first and promises the second
# A residual below half the digits of the data, or below this many rounding units, counts as zero.
EXACT_FIT, EXACT_FIT_UNITS = 1e-8, 100


def no_sturdier(job: Job) -> None:
    """No method is sturdier."""


class Route(NamedTuple):
    """`job` is in the form that `run` takes. `sturdier` may decline by returning None."""

    plan: Plan
    job: Job
    run: Method
    standard: Standard
    sturdier: Callable[[Job], Planner | None] = no_sturdier


Planner: TypeAlias = Callable[[Job], Route]


def unchecked(job: Job, planner: Planner) -> list[Outcome]:
    """The outcomes by the method's own measure, for a solve that only serves another."""
    route = planner(job._replace(problem=replace(job.problem, shares=True)))
    outcomes = route.run(route.job, lambda c, outcome: 0.0)
    spent = any(outcome.ending is Ending.OUT_OF_STEPS for outcome in outcomes)
    if (
        spent
        and job.settings.maxiter is None
        and route.job.problem.is_linear
        and (sturdier := route.sturdier(job))
    ):
        return unchecked(job, sturdier)
    return outcomes


def widened(job: Job, planner: Planner) -> Planner | None:
    """The same plan in double precision, if that can be had."""

    def plan(job: Job) -> Route:
        route = planner(job._replace(problem=job.problem.widened()))
        return route._replace(plan=replace(route.plan, method=f"{route.plan.method} in float64"))

    return plan if can_widen(job.problem) else None


def _default_tolerance(job: Job) -> float:
    problem, selector = job.problem, job.selectors[0]
    if not problem.is_quadratic or (problem.equality and problem.box):
        return CONVEX_RTOL
    if problem.equality:
        return EQUALITY_RTOL
    if job.ruled or selector.rule is not None:
        return RULE_RTOL
    if problem.box is not None:
        return BOUNDED_RTOL
    return GIVEN_LAM_RTOL if selector.lam else UNDAMPED_RTOL


def tolerance_for(job: Job, in_single: float) -> float:
    if job.settings.rtol is not None:
        return job.settings.rtol
    return max(_default_tolerance(job), in_single if job.problem.epsilon > EPS else 0)


def standard_for(job: Job, form: StandardForm | None = None, kept: bool = False) -> Standard:
    problem, tolerance = job.problem, tolerance_for(job, SINGLE_RTOL)
    exact_fit = min(tolerance, max(EXACT_FIT, EXACT_FIT_UNITS * problem.epsilon))
    # In single precision, rounding is only an excuse where no factorization could do better.
    settles = job.settings.rtol is None and (
        problem.model.epsilon == EPS or not can_rescue(problem)
    )
    n = problem.model.n
    vectors = min(n, int(job.settings.basis_memory / (4 * 8 * n))) if kept else 0  # two, complex
    return Standard(
        tolerance,
        exact_fit,
        settles,
        form,
        plain_residual=job.method in ("gmres", "rrgmres"),
        kept=vectors,
        preconditioner=job.settings.preconditioner if job.selectors[0].rule is None else None,
    )
