"""Routes for least squares without constraints: by a factorization, or by products."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from fastreg._methods.krylov.gmres import gmres
from fastreg._methods.krylov.lsqr import hybrid_lsqr, lsqr, stacked_lsqr
from fastreg._methods.krylov.preconditioned import preconditioned
from fastreg._methods.krylov.process import PATIENCE
from fastreg._methods.krylov.rational import rational
from fastreg._methods.solver import Effort, Solver
from fastreg._plan import costs, limits
from fastreg._plan.direct import dense, filtering, pivoted
from fastreg._plan.limits import can_gather, is_direct, probes_for, probes_of, standard_form
from fastreg._plan.route import (
    SINGLE_AIM,
    Planner,
    Route,
    Routes,
    decided,
    tolerance_for,
    tolerances_for,
    widened,
)
from fastreg._plan.structured import (
    band_width,
    basis_work,
    diagonal_form,
    is_mesh,
    sparse_route,
    transformed_route,
)
from fastreg._problem.job import Job, Stop


def linear_routes(job: Job) -> Routes:
    if job.is_gmres:
        return _gmres(job)
    if job.method == "auto" and not job.settings.monitor.listens:
        return _quickest(job)
    return dense(job) if job.method == "direct" else _steps(job)


def _quickest(job: Job) -> Routes:
    cost = costs.SVD * basis_work(job.problem)  # which grows with the cube of the longest side
    if (
        max(limits.INSTANT, costs.steps(job)) < cost < math.inf
        and job.is_damped
        and not _scans(job)
    ):
        yield from _steps_within(job, cost)
    if (diagonal := diagonal_form(job.problem)) is not None:
        yield transformed_route(job, diagonal)
        yield from _sturdier(job)
    elif not (factorizations := _factorizations(job)):
        yield from _steps(job)
    else:
        cost, steps, direct = min(factorizations, key=lambda each: each[0])
        if cost > steps:
            yield from _steps_within(job, cost)
        yield from direct(job)


def _steps_within(job: Job, seconds: float) -> Routes:
    for route in _steps(job, int(seconds / costs.step(job)), sturdier=False):
        yield replace(route, reason="Steps are likely to be quicker than a factorization.")


def _factorizations(job: Job) -> list[tuple[float, float, Planner]]:
    """Those that can take the job: each one's time, that of the steps beside it, and its plan."""
    problem, A, steps = job.problem, job.problem.model.bare, costs.steps(job)
    found: list[tuple[float, float, Planner]] = []
    if is_direct(problem, "auto"):
        # Steps cannot judge rank, nor show all optima.
        scans = _scans(job) and (A.is_array or min(A.shape) <= limits.FULL_SCAN)
        instant = limits.INSTANT if A.is_array else limits.INSTANT_IF_SPARSE
        if not job.is_damped or scans or (cost := costs.dense(problem)) <= instant:
            return [(0.0, steps, dense)]
        # At a low rank an SVD is short, and steps are few. To find out costs products.
        if_low = math.inf if problem.L is None else steps / costs.STEEP_GAIN
        matters = A.is_array and (cost > steps) != (cost > if_low)
        found.append((cost, if_low if matters and limits.has_low_rank(problem) else steps, dense))
    # Under the plain norm, steps show a sharper spectrum than a ladder of solves does.
    least = limits.LADDER_HANDICAP * steps if job.is_open and problem.L is None else 0
    if (width := band_width(job)) * problem.model.n <= limits.MOST_BAND:
        found.append((max(costs.banded(job, width), least), steps, _banded))
    if is_mesh(job, width):
        found.append((max(costs.meshed(job), least), steps, _meshed))
        # With fewer samples than cells, steps must carry each datum across the gaps, which is slow.
        if problem.L is not None and problem.model.m < problem.model.n:
            return [(cost, math.inf, planner) for cost, _, planner in found]
    # So are steps beside rows of L that are far heavier than others, as at tied or close times.
    if found and width < math.inf and max(t.unevenness for t in problem.terms) > limits.UNEVEN:
        return [(cost, math.inf, planner) for cost, _, planner in found]
    return found


def _scans(job: Job) -> bool:
    return job.is_open and job.needs is not None and job.needs.all_optima


def _sparse(job: Job, banded: bool) -> Routes:
    yield (route := sparse_route(job, banded))
    yield from _sturdier(route.job)
    if job.is_open and not can_gather(job.problem) and (steps := _lsqr(job, limits.MOST_STEPS)):
        yield replace(steps, only_chooses=True)


_banded, _meshed = (functools.partial(_sparse, banded=banded) for banded in (True, False))


def _sturdier(job: Job) -> Routes:
    """What follows any method but a dense one."""
    if job.stop is not Stop.CONVERGED:
        return
    if can_gather(job.problem):
        job = job._replace(problem=job.problem.assembled())
        if job.is_open:
            yield replace(next(filtering(job)), only_chooses=True)
        yield from pivoted(job)
    elif job.is_gmres and job.problem.model.has_adjoint:
        yield from _steps(job.steered(preconditioner=None)._replace(method="lsqr"))  # made for A
    else:
        if job.is_open and job.settings.preconditioner is not None:
            yield from _steps(decided(job), sturdier=False)
        yield from widened(job, linear_routes)


def _effort(job: Job, limit: int, reorthogonalize: bool) -> Effort:
    model, settings = job.problem.model, job.settings
    limit = limit if settings.maxiter is None else settings.maxiter
    if settings.reorthogonalize is not None:
        reorthogonalize = settings.reorthogonalize
    rank = min(model.m, model.n)
    costly_products = model.bare.entries is None or model.rows.split  # and so on all ranks
    return Effort(
        tolerance_for(job, SINGLE_AIM),
        limit,
        probes_of(job),
        reorthogonalize,
        not reorthogonalize and settings.reorthogonalize is None and job.stop is not Stop.COUNTED,
        probes_for(model.m, limits.ENOUGH_PROBES),
        min(rank if rank <= limits.FULL_SCAN else PATIENCE, limit // 2) if _scans(job) else 0,
        costly_products or (not reorthogonalize and model.n > limits.COSTLY),
        costly_products,
    )


def _steps(job: Job, budget: int = limits.MOST_STEPS, sturdier: bool = True) -> Routes:
    """A view needs the spectrum of A itself, so a preconditioner must wait until lam is known."""
    n = job.problem.model.n
    if job.settings.preconditioner is not None and not job.is_open:
        limit = min(limits.STEPS_FOR_EACH_RANK * n + limits.SPARE_STEPS, budget)
        effort = _effort(job, limit, n <= limits.ALWAYS_ORTHOGONAL)
        form = standard_form(job.problem, limits.WORK_FOR_CHECK) if job.is_damped else None
        tolerances = tolerances_for(job, form, effort.reorthogonalize)
        reason = "A preconditioner is given."
        yield Route("preconditioned CG", reason, job, preconditioned, tolerances, effort)
        job = job.steered(preconditioner=None)
    if (route := _lsqr(job, budget)) is not None:
        yield route
    elif not (job.stop is Stop.CONVERGED and can_gather(job.problem)):
        raise ValueError(
            "with lam = 0, L must be a real matrix that is small or banded enough to factor. "
            "Give lam a positive value or a rule."
        )
    if sturdier:
        yield from _sturdier(job)
        # Once lam is known, one long solve gets further than a rational space's short ones.
        has_poles = route is not None and route.start is rational
        if has_poles and job.stop is Stop.CONVERGED and not can_gather(job.problem):
            yield from _steps(decided(job), sturdier=False)


RATIONAL = "rational Krylov", "L is too large to factor, and a rule needs many values of lam."
STACKED = "stacked LSQR", "L is too large to factor, so it stands below A."
WARM = "stacked LSQR", "With lam I below A, the steps can start from x0."


def _lsqr(job: Job, budget: int) -> Route | None:
    """None if L would have to be factored, and cannot."""
    problem, model, hybrid = job.problem, job.problem.model, job.is_open
    least_norm = not job.is_damped and (job.method != "lsqr" or model.m < model.n)
    if job.stop is Stop.CONVERGED and (least_norm or problem.common_null):
        problem = problem.without_start()  # whose part in the null space of A would stay
        job = job._replace(problem=problem)
    work = limits.WORK_BESIDE_STACKING
    if not job.is_damped or job.stop is Stop.COUNTED:
        work = limits.MOST_WORK  # L then shapes the iterates themselves
    elif hybrid:
        gain = next(gain for most, gain in limits.FEW_DATA_GAINS if model.m <= most)
        work = gain * limits.WORK_BESIDE_POLES
    form = standard_form(problem, work)
    unfactored = problem.L is not None and form is None
    if unfactored and not job.is_damped:
        return None
    warm = problem.data.x0 is not None and problem.L is None and problem.covariance is None
    stacked = job.is_damped and not hybrid and (unfactored or warm)
    # The singular values of a transformed problem spread widely, so it always needs its basis.
    full = model.bare.entries == model.m * model.n and not model.rows.split
    orthogonal = model.n <= limits.ALWAYS_ORTHOGONAL or full or bool(form or problem.covariance)
    rank = model.n if stacked else min(model.m, model.n)
    most = limits.MOST_RULE_STEPS if hybrid or job.stop is Stop.CHOSEN else limits.MOST_STEPS
    limit = min(limits.STEPS_FOR_EACH_RANK * rank + limits.SPARE_STEPS, most)
    limit = min(limits.MOST_POLE_STEPS if hybrid and unfactored else limit, budget)
    effort = _effort(job, limit, orthogonal)
    start: Callable[[Job, Effort], list[Solver]]
    if hybrid and unfactored:
        probes = min(effort.probes, effort.enough_probes or effort.probes)
        vector = 4 * 8 * (1 + probes) * (model.n + model.m)  # with room to double, and a copy
        room = min(limits.MOST_RECYCLED, int(job.settings.basis_memory / vector))
        effort = effort._replace(probes=probes, recycled=room * effort.costly_products)
        named, start = RATIONAL, rational
    elif stacked:
        named, start = STACKED if unfactored else WARM, stacked_lsqr
    else:
        name = "hybrid " * hybrid + "LSQR" + " in standard form" * bool(form)
        named = name, _why_steps(job)
        start = functools.partial(hybrid_lsqr if hybrid else lsqr, form=form)
    return Route(*named, job, start, tolerances_for(job, form, effort.reorthogonalize), effort)


def _why_steps(job: Job) -> str:
    if job.method != "auto":
        return "The call asks for it."
    if job.settings.monitor.listens:
        return "A callback needs steps."
    if job.problem.model.bare.entries is None or job.problem.model.rows.split:
        return "Only products with A are at hand."
    return "A is too large to factorize quickly."


def _gmres(job: Job) -> Routes:
    problem, model, form = job.problem, job.problem.model, None
    vector = (problem.count + probes_of(job)) * model.n * model.dtype.itemsize
    affordable = min(int(job.settings.basis_memory / vector), limits.MOST_GMRES_STEPS)
    if model.has_adjoint and job.stop is Stop.CONVERGED:
        form = standard_form(problem, limits.WORK_FOR_CHECK)
        if job.is_damped and not can_gather(problem) and limits.is_skew(problem):  # LSQR follows
            affordable = min(affordable, limits.SKEW_GMRES_STEPS)
    effort = _effort(job, max(limits.FEWEST_GMRES_STEPS, affordable), True)
    tolerances = tolerances_for(job, form, model.n <= limits.ALWAYS_ORTHOGONAL)
    name = "hybrid " * job.is_damped + job.method.upper()
    yield Route(name, _why_steps(job), job, gmres, tolerances, effort._replace(costly_steps=False))
    yield from _sturdier(job)
