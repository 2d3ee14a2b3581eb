"""Routes for least squares without constraints: by a factorization, or by products."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

from fastreg._methods.direct.decomposition import Decomposition
from fastreg._methods.direct.equilibration import shared_null_space
from fastreg._methods.direct.expansion import Expansion
from fastreg._methods.direct.householder import householder
from fastreg._methods.direct.svd import EPS
from fastreg._methods.job import Check, Job, Method, Outcome
from fastreg._methods.krylov.gmres import gmres, hybrid_gmres
from fastreg._methods.krylov.lsqr import hybrid_lsqr, lsqr, stacked_lsqr
from fastreg._methods.krylov.preconditioned import preconditioned, recovery
from fastreg._methods.krylov.process import PATIENCE, Tuning
from fastreg._methods.krylov.rational import rational
from fastreg._plan import costs, limits
from fastreg._plan.limits import (
    can_gather,
    can_rescue,
    is_direct,
    is_uneven,
    probes_for,
    standard_form,
)
from fastreg._plan.route import (
    SINGLE_AIM,
    Planner,
    Route,
    no_sturdier,
    standard_for,
    tolerance_for,
    widened,
)
from fastreg._plan.structured import (
    band_width,
    diagonal_form,
    is_mesh,
    sparse_route,
    transformed_route,
)
from fastreg._problem.problem import Problem, SharedNullSpace
from fastreg._records.result import Plan
from fastreg._rules.selectors import COUNT_STEPS


def linear_route(job: Job) -> Route:
    if job.method in ("gmres", "rrgmres"):
        return _gmres(job)
    if job.method == "auto" and not job.settings.monitor.listens:
        return _quickest(job)
    return _dense(job) if job.method == "direct" else _steps(job)


def _quickest(job: Job) -> Route:
    problem, (selector, *_) = job.problem, job.selectors
    if (diagonal := diagonal_form(problem)) is not None:
        return transformed_route(job, diagonal, _after_steps)
    rivals: list[tuple[float, Planner]] = []
    if is_direct(problem, "auto"):
        # Steps cannot judge rank, nor show a rule all of its optima.
        scans, A = selector.rule is not None and selector.rule.scans, problem.model.bare
        exact = selector.lam == 0 or (scans and (A.is_array or min(A.shape) <= limits.FULL_SCAN))
        if exact or costs.dense(problem) <= (
            limits.INSTANT if A.is_array else limits.INSTANT_IF_SPARSE
        ):
            return _dense(job)
        rivals.append((costs.dense(problem), _dense))
    width, sparse = band_width(job), functools.partial(sparse_route, sturdier=_after_sparse)
    # Under the plain norm, steps show a rule a sharper spectrum than a ladder of solves does.
    bias = limits.LADDER_HANDICAP if selector.rule is not None and problem.L is None else 0
    if width * problem.model.n <= limits.MOST_BAND:
        cost = max(costs.banded(job, width), bias * costs.steps(job))
        rivals.append((cost, functools.partial(sparse, banded=True)))
    if mesh := is_mesh(job, width):
        cost = max(costs.meshed(job), bias * costs.steps(job))
        rivals.append((cost, functools.partial(sparse, banded=False)))
    if not rivals:
        return _steps(job)
    cost, direct = min(rivals, key=lambda rival: rival[0])
    # With fewer samples than cells, steps must carry each datum across the gaps, which is slow.
    gaps = mesh and problem.L is not None and problem.model.m < problem.model.n
    steps = costs.steps(job)
    if direct is _dense and problem.model.bare.is_array and limits.has_low_rank(problem):
        steps = math.inf if problem.L is None else steps / costs.STEEP_GAIN  # an SVD is then short
    if cost <= steps or gaps:
        return direct(job)
    route = _steps(job, int(cost / costs.step(job)))
    plan = replace(route.plan, reason="Steps are likely to be quicker than a factorization.")
    return route._replace(plan=plan, sturdier=lambda job: direct)


def _after_sparse(job: Job) -> Planner | None:
    return _after_steps(job) or (None if job.selectors[0].rule is None else _lsqr)


def _dense(job: Job) -> Route:
    job = job._replace(problem=job.problem.assembled())
    if job.selectors[0].lam == 0 and is_uneven(job.problem):
        return pivoted(job, "The rows or columns of A differ too much in size for an SVD.")
    return spectral(job)


def after_null_space(route: Route) -> Planner | None:
    """A method that judges rank in the caller's units can see a shared null space that is none.

    This gives one that is not misled, or None if that null space is to be believed.
    """
    problem, job = route.job.problem, route.job
    if route.sturdier is no_sturdier or not job.stop.converged or problem.model.rows.split:
        return None
    if not (problem.model.is_assembled or can_rescue(problem)):
        return None
    was_assembled, problem = problem.model.is_assembled, problem.assembled()
    A, L = problem.model.dense(), problem.penalty.dense()
    if not was_assembled and shared_null_space(A, L, problem.epsilon).size:
        return None
    if job.selectors[0].rule is None:
        return pivoted
    return None if problem.epsilon == EPS else _finer_spectral


def _finer_spectral(job: Job) -> Route:
    """Single-precision entries taken as exact. A null space that is still shared is believed."""
    return spectral(job._replace(problem=replace(job.problem, shares=True)), epsilon=EPS)


def for_spectrum(problem: Problem, *, copy: bool = False) -> Problem:
    problem = problem.assembled(copy=copy)
    return replace(problem, model=problem.model.on_numpy())


def decompose(problem: Problem, epsilon: float | None = None) -> Decomposition:
    """The SVD or GSVD of an assembled problem."""
    return Decomposition.of(problem, epsilon, problem.model.n <= limits.MOST_GRADED)


def decompose_anyway(problem: Problem) -> Decomposition:
    """The same where no other method could follow."""
    try:
        return decompose(problem)
    except SharedNullSpace:
        return decompose(replace(problem, shares=True))


def filtering(
    job: Job,
    apply: Callable[[Expansion], Outcome],
    parts: Decomposition | None = None,
    epsilon: float | None = None,
) -> Route:
    """Any filter on the SVD or GSVD, which is made here unless `parts` is given."""
    if parts is None:
        job = job._replace(problem=for_spectrum(job.problem))

    def run(job: Job, check: Check) -> list[Outcome]:
        factors = parts or decompose(job.problem, epsilon)
        return [apply(Expansion(factors, job.problem, c)) for c in range(job.problem.count)]

    reason = "One factorization of a matrix of this size gives every filter exactly."
    return Route(
        Plan("SVD" if job.problem.L is None else "GSVD", reason), job, run, standard_for(job)
    )


def spectral(job: Job, parts: Decomposition | None = None, epsilon: float | None = None) -> Route:
    def sturdier(job: Job) -> Planner | None:
        """QR has more digits only if the scales are uneven, or the SVD took the data as rounded."""
        return pivoted if job.problem.epsilon > EPS or is_uneven(job.problem) else None

    route = filtering(job, lambda data: data.tikhonov(job.selectors[data.c]), parts, epsilon)
    return route._replace(sturdier=sturdier)


def pivoted(job: Job, reason: str = "No scaling of A costs it digits.") -> Route:
    job = job._replace(problem=job.problem.assembled())
    return Route(Plan("pivoted QR", reason), job, householder, standard_for(job))


# Least squares by products


def _after_steps(job: Job) -> Planner | None:
    """What follows a Krylov method on a quadratic."""
    problem = job.problem
    if not job.stop.converged:
        return None
    if can_gather(problem):
        return pivoted if job.selectors[0].rule is None else spectral
    if job.method in ("gmres", "rrgmres") and problem.model.has_adjoint:
        return lambda job: _lsqr(_plain(job)._replace(method="lsqr"))  # GMRES's was for A alone
    if job.ruled and job.settings.preconditioner is not None:
        return _steps
    return widened(job, linear_route)


def _tuning(job: Job, limit: int, reorthogonalize: bool) -> Tuning:
    model, settings, rule = job.problem.model, job.settings, job.selectors[0].rule
    limit = limit if settings.maxiter is None else settings.maxiter
    if settings.reorthogonalize is not None:
        reorthogonalize = settings.reorthogonalize
    asked, rank, earliest = rule or job.stop.rule, min(model.m, model.n), 0
    if rule is not None and rule.scans:
        earliest = min(rank if rank <= limits.FULL_SCAN else PATIENCE, limit // 2)
    probes = probes_for(model.m) if asked is not None and asked.needs_traces else 0
    dear = model.bare.entries is None or model.rows.split  # and so the same on all ranks
    costly = dear or (not reorthogonalize and model.n > limits.COSTLY)
    adapts = settings.reorthogonalize is None and not reorthogonalize and job.stop != COUNT_STEPS
    aim, enough = tolerance_for(job, SINGLE_AIM), probes_for(model.m, limits.ENOUGH_PROBES)
    return Tuning(aim, limit, reorthogonalize, probes, earliest, costly, adapts, dear, enough)


def _steps(job: Job, budget: int = limits.MOST_STEPS) -> Route:
    """A rule needs the spectrum of A itself, so a preconditioner must wait until lam is known."""
    problem, model, lam = job.problem, job.problem.model, job.selectors[0].lam
    if job.settings.preconditioner is None or job.selectors[0].rule is not None:
        return _lsqr(job, budget)
    limit = min(limits.STEPS_FOR_EACH_RANK * model.n + limits.SPARE_STEPS, budget)
    tuning, softest = _tuning(job, limit, model.n <= limits.ALWAYS_ORTHOGONAL), math.inf
    if not lam or problem.L is not None:
        found = recovery(job, tuning._replace(limit=limit)) if lam or model.m >= model.n else None
        if (softest := found or 0.0) == 0:
            route = _lsqr(_plain(job), budget)
            reason = "The preconditioner could change which of several minimizers is found."
            return route._replace(plan=replace(route.plan, reason=reason))
    form = standard_form(problem, limits.WORK_FOR_CHECK) if lam else None
    return Route(
        Plan("preconditioned CG", "A preconditioner is given."),
        job,
        functools.partial(preconditioned, tuning=tuning, softest=softest),
        standard_for(job, form, tuning.reorthogonalize),
        lambda job: _after_steps(job) if can_gather(problem) else _without_preconditioner,
    )


def _without_preconditioner(job: Job) -> Route:
    return linear_route(_plain(job))


def _plain(job: Job) -> Job:
    return job._replace(settings=job.settings._replace(preconditioner=None))


def _lsqr(job: Job, budget: int = limits.MOST_STEPS) -> Route:
    problem, model, selector = job.problem, job.problem.model, job.selectors[0]
    hybrid, undamped = selector.rule is not None, selector.lam == 0
    least_norm = undamped and (job.method != "lsqr" or model.m < model.n)
    if job.stop.converged and (least_norm or problem.shares):
        problem = problem.without_start()  # whose part in the null space of A would stay
        job = job._replace(problem=problem)
    work = limits.WORK_BESIDE_STACKING
    if undamped or not (job.stop.converged or job.stop.rule):
        work = limits.MOST_WORK  # L then shapes the iterates themselves
    elif hybrid:
        work = limits.WORK_BESIDE_POLES * next(
            g for most, g in limits.FEW_DATA_GAINS if model.m <= most
        )
    form = standard_form(problem, work)
    unfactored = problem.L is not None and form is None
    if unfactored and undamped:
        if rescue := _after_steps(job):
            return rescue(job)
        raise ValueError(
            "with lam = 0, L must be a real matrix that is small or banded enough to factor. "
            "Give lam a positive value or a rule."
        )
    warm = problem.data.x0 is not None and problem.L is None and problem.covariance is None
    stacked = not (hybrid or undamped) and (unfactored or warm)

    # The singular values of a transformed problem spread widely, so it always needs its basis.
    dense = model.bare.entries == model.m * model.n and not model.rows.split
    orthogonal = model.n <= limits.ALWAYS_ORTHOGONAL or dense or bool(form or problem.covariance)
    rank = model.n if stacked else min(model.m, model.n)
    most = limits.MOST_RULE_STEPS if hybrid or job.stop.rule else limits.MOST_STEPS
    limit = min(limits.STEPS_FOR_EACH_RANK * rank + limits.SPARE_STEPS, most)
    limit = min(limits.MOST_POLE_STEPS if hybrid and unfactored else limit, budget)
    tuning = _tuning(job, limit, orthogonal)

    run: Method
    if hybrid and unfactored:
        probes = min(tuning.probes, tuning.enough_probes or tuning.probes)
        vector = 4 * 8 * (1 + probes) * (model.n + model.m)  # with room to double, and a copy
        room = min(limits.MOST_RECYCLED, int(job.settings.basis_memory / vector))
        tuning = tuning._replace(probes=probes, recycled=room * tuning.dear)
        plan, run = RATIONAL, functools.partial(rational, tuning=tuning)
    elif stacked:
        plan, run = STACKED if unfactored else WARM, functools.partial(stacked_lsqr, tuning=tuning)
    else:
        run = functools.partial(hybrid_lsqr if hybrid else lsqr, tuning=tuning, form=form)
        name = ("hybrid LSQR" if hybrid else "LSQR") + (" in standard form" if form else "")
        plan = Plan(name, _why_steps(job))
    sturdier = _after_poles if plan is RATIONAL else _after_steps
    return Route(plan, job, run, standard_for(job, form, tuning.reorthogonalize), sturdier)


def _after_poles(job: Job) -> Planner | None:
    """Once lam is known, one long solve gets further than the space's short ones."""
    return _after_steps(job) or (_lsqr if job.ruled and job.stop.converged else None)


RATIONAL = Plan("rational Krylov", "L is too large to factor, and a rule needs many values of lam.")
STACKED = Plan("stacked LSQR", "L is too large to factor, so it stands below A.")
WARM = Plan("stacked LSQR", "With lam I below A, the steps can start from x0.")


def _why_steps(job: Job) -> str:
    if job.method != "auto":
        return "The call asks for it."
    if job.settings.monitor.listens:
        return "A callback needs steps."
    if job.problem.model.bare.entries is None or job.problem.model.rows.split:
        return "Only products with A are at hand."
    return "A is too large to factorize quickly."


def _gmres(job: Job) -> Route:
    problem, model, selector = job.problem, job.problem.model, job.selectors[0]
    asked = selector.rule or job.stop.rule
    vectors = problem.count + (probes_for(model.m) if asked and asked.needs_traces else 0)
    affordable = int(job.settings.basis_memory / (vectors * model.n * model.dtype.itemsize))
    limit = max(limits.FEWEST_GMRES_STEPS, min(affordable, limits.MOST_GMRES_STEPS))
    tuning, damped = _tuning(job, limit, True)._replace(costly=False), selector.lam != 0
    method = hybrid_gmres if damped else gmres
    run = functools.partial(method, tuning=tuning, restricted=job.method == "rrgmres")
    form = (
        standard_form(problem, limits.WORK_FOR_CHECK)
        if model.has_adjoint and job.stop.converged
        else None
    )
    plan = Plan(("hybrid " if damped else "") + job.method.upper(), _why_steps(job))
    return Route(
        plan, job, run, standard_for(job, form, model.n <= limits.ALWAYS_ORTHOGONAL), _after_steps
    )
