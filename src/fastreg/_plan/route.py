"""A route, and the tolerance to which its x is held."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from fastreg._certify.check import Tolerances
from fastreg._methods.direct.svd import EPS
from fastreg._methods.solver import Effort, Solver
from fastreg._plan.limits import can_rescue, can_widen
from fastreg._problem.job import Job, Stop
from fastreg._problem.standard_form import StandardForm

GIVEN_LAM_RTOL = 1e-8  # of x: half of the digits
BOUNDED_RTOL = 1e-7  # of x, since a face is only found to about that
RULE_RTOL = 1e-3  # of x, since a chosen lam is itself uncertain by more
UNDAMPED_RTOL = 1e-10  # of the objective
CONVEX_RTOL = 1e-3  # of the objective, which first-order steps can reach
FIXED_POINT_RTOL = 1e-2  # of what a denoiser takes off, which is itself only noise
EQUALITY_RTOL = 1e-8  # of the objective: without bounds, a quadratic gets there in a few steps
SINGLE_AIM = 1e-6  # the least that single precision tries for
SINGLE_RTOL = 1e-5  # and that it promises
EXACT_FIT = 1e-8  # of the data: a residual below half of their digits counts as zero
EXACT_FIT_UNITS = 100  # and so does one below this many rounding units


@dataclass(frozen=True)
class Route:
    """A method, with all that it and its check need. `job` is in the form that `start` takes.

    Unless that job's lam is open, the route cannot serve to choose one.
    """

    method: str
    reason: str
    job: Job = field(repr=False)
    start: Callable[[Job, Effort], list[Solver]] = field(repr=False)
    tolerances: Tolerances = field(repr=False)
    effort: Effort = field(default=Effort(), repr=False)
    only_chooses: bool = False  # whether the next route is the better one once lam is known


Routes: TypeAlias = Iterator[Route]
Planner: TypeAlias = Callable[[Job], Routes]


def decided(job: Job) -> Job:
    """The job as it will be once lam is known. To a plan, all positive values are alike."""
    return job.at(1.0) if job.is_open else job


def widened(job: Job, planner: Planner) -> Routes:
    """The same plan in double precision, if that can be had."""
    if can_widen(job.problem):
        for route in planner(job._replace(problem=job.problem.widened())):
            yield replace(route, method=f"{route.method} in float64")


def _default_tolerance(job: Job) -> float:
    problem = job.problem
    if problem.has_denoiser:
        return FIXED_POINT_RTOL
    if not problem.is_quadratic or problem.inequality or (problem.equality and problem.box):
        return CONVEX_RTOL
    if problem.equality:
        return EQUALITY_RTOL
    if job.is_open or (job.needs and job.stop is Stop.CONVERGED):
        return RULE_RTOL
    if problem.box is not None:
        return BOUNDED_RTOL
    return GIVEN_LAM_RTOL if job.is_damped else UNDAMPED_RTOL


def tolerance_for(job: Job, in_single: float) -> float:
    if job.settings.rtol is not None:
        return job.settings.rtol
    return max(_default_tolerance(job), in_single if job.problem.epsilon > EPS else 0)


def tolerances_for(job: Job, form: StandardForm | None = None, kept: bool = False) -> Tolerances:
    problem, tolerance = job.problem, tolerance_for(job, SINGLE_RTOL)
    exact_fit = min(tolerance, max(EXACT_FIT, EXACT_FIT_UNITS * problem.epsilon))
    # In single precision, rounding is only an excuse where no factorization could do better.
    settles = job.settings.rtol is None and (
        problem.model.epsilon == EPS or not can_rescue(problem)
    )
    n = problem.model.n
    vectors = min(n, int(job.settings.basis_memory / (4 * 8 * n))) if kept else 0  # two, complex
    return Tolerances(
        tolerance,
        exact_fit,
        settles,
        form,
        plain_residual=job.is_gmres,
        kept=vectors,
        preconditioner=None if job.is_open else job.settings.preconditioner,
    )
