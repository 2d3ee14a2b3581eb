"""Routes for bounds, and for losses other than squares."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

from fastreg._maps.maps import row_span
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._methods.convex.active_set import DenseFaces, Faces, PreconditionedFaces
from fastreg._methods.convex.compressed import Compressed
from fastreg._methods.convex.factored import (
    BandedEquations,
    DenseEquations,
    OrthogonalEquations,
    RotatedEquations,
)
from fastreg._methods.convex.finishing import unseen_directions
from fastreg._methods.convex.interior_point import InteriorPoint
from fastreg._methods.convex.normal_equations import NormalEquations
from fastreg._methods.convex.path import paths
from fastreg._methods.convex.primal_dual import PrimalDual
from fastreg._methods.convex.state import Method
from fastreg._methods.convex.working_set import WorkingSet
from fastreg._methods.solver import Effort
from fastreg._plan import costs, limits
from fastreg._plan.limits import can_gather, can_rescue, probes_for, standard_form
from fastreg._plan.route import SINGLE_AIM, Route, Routes, tolerance_for, tolerances_for, widened
from fastreg._plan.structured import basis_of
from fastreg._problem.job import Job
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term


def convex_routes(job: Job) -> Routes:
    return _bounded(job) if job.problem.is_least_squares else _convex(job)


def _route(
    job: Job,
    named: tuple[str, str],
    method: Method,
    trial: tuple[float, int, int],
    budget: float | None = None,
    limit: int = limits.NEWTON_STEPS,
    trials: Method | None = None,
) -> Route:
    """A method by products has a `budget` of them, and a factored one None.

    The solves that choose lam are by the same method, unless `trials` is another.
    """
    problem, settings, small = job.problem, job.settings, can_rescue(job.problem)
    most = min(budget or math.inf, limits.MOST_PRODUCTS if settings.maxiter is None else math.inf)
    if budget and small and problem.has_curvature:  # a factorization follows
        most = min(most, max(costs.rescue(problem) / costs.sweep(problem), limits.LEAST_BUDGET))
    squares = problem.is_least_squares
    polishes = not (budget or squares) and settings.rtol is None
    effort = Effort(
        tolerance_for(job, SINGLE_AIM),
        limit if settings.maxiter is None else settings.maxiter,
        probes_for(problem.model.m),
        trial_aim=trial[0],
        trial_limit=trial[1],
        brief_limit=trial[2],
        budget=most,
        polish=limits.POLISH if polishes else None,
    )
    factors, form = PenaltyFactors(limits.WORK_FOR_CHECK), None
    by_faces = squares and budget and job.is_damped
    if by_faces and not len(unseen_directions(problem, factors)):
        form = standard_form(replace(problem, common_null=True), limits.WORK_FOR_CHECK)
    guarantee: float = limits.SMALL_GUARANTEE if small else limits.LARGE_GUARANTEE
    guarantee = min(guarantee, max(limits.WIDEST_GAP / (effort.aim or 1), 1))
    tolerances = tolerances_for(job, form, small)._replace(factors=factors, guarantee=guarantee)
    start = functools.partial(paths, methods=(method, trials or method), factors=factors)
    return Route(*named, job, start, tolerances, effort)


def _sturdier(job: Job) -> Routes:
    """What follows a method by products."""
    if not can_rescue(job.problem):
        yield from widened(job, convex_routes)
    elif job.problem.is_least_squares:
        yield from _dense_faces(job, "It ends in finitely many steps.")
    elif job.problem.has_curvature:
        yield from _dense_newton(job, "Ill-conditioning does not slow it down.")


# Least squares between bounds


def _bounded(job: Job) -> Routes:
    problem, n, small = job.problem, job.problem.model.n, can_rescue(job.problem)
    if job.method != "krylov" and n <= limits.DENSE_FACES and small:
        yield from _dense_faces(job, "The problem is small enough to factor each face of the box.")
        return
    compressible = job.is_damped and limits.most_rank(problem) > 0
    compressible = compressible and all(term.is_diagonal for term in problem.terms)
    if compressible and limits.has_low_rank(problem):
        yield _compressed(job)  # products follow if the rank proves too high
    elif job.method == "direct" and n <= limits.DENSE_FACES_OF_ARRAY and small:
        yield from _dense_faces(job, "The call asks for it.")
        return
    elif compressible and not small:
        yield _faces(job, limits.BUDGET)
        yield _compressed(job)
    yield _faces(job, math.inf)
    yield from _sturdier(job)


def _faces(job: Job, budget: float) -> Route:
    if (given := job.settings.preconditioner) is not None:
        named = "projected Newton with preconditioned CG", "A preconditioner is given."
        method = functools.partial(PreconditionedFaces, preconditioner=given)
        return _route(job, named, method, limits.FACE_TRIAL, budget)
    named = "projected Newton with LSQR", "A factorization for each face would cost more."
    orthogonal = job.problem.model.n <= limits.ALWAYS_ORTHOGONAL
    plain = functools.partial(Faces, reorthogonalize=orthogonal)
    return _route(job, named, plain, limits.FACE_TRIAL, budget)


def _compressed(job: Job) -> Route:
    named = "dual Newton on a compressed A", "Few singular values of A are not far below lam."
    basis = basis_of(job.problem)
    basis = basis if basis is not None and basis.counts is None else None
    method = functools.partial(Compressed, basis=basis, most_rank=limits.most_rank(job.problem))
    return _route(job, named, method, limits.FACE_TRIAL)


def _dense_faces(job: Job, reason: str) -> Routes:
    job = job._replace(problem=job.problem.assembled())
    yield _route(job, ("active set with QR", reason), DenseFaces, limits.FACTORED_TRIAL)


# Other losses, and equalities


def _convex(job: Job) -> Routes:
    problem, model, rtol = job.problem, job.problem.model, job.settings.rtol
    if not problem.has_curvature:
        return first_order(job)
    # Steps crawl beside heavy rows, as at tied times, so those are worth a wider band.
    is_stiff = any(t.unevenness > limits.UNEVEN and t.K.matrix is not None for t in problem.terms)
    span = max(limits.NARROW, is_stiff * min(limits.MOST_NEWTON_BAND / model.n, model.n / 4))
    narrow = all(t.K.row_span <= span and t.components == 1 for t in problem.terms)
    narrow &= problem.inequality is None or row_span(problem.inequality.G) <= span
    whole = not (model.W or model.rows.split or problem.equality or problem.layout.paired_b)
    is_banded = narrow and whole and model.bare.row_span <= span
    if is_banded and model.n > limits.DENSE_NEWTON_BESIDE_FIRST_ORDER:
        is_thin = max(term.K.row_span for term in problem.terms) <= limits.NARROW
        name, kind = ("QR", RotatedEquations) if is_thin else ("Cholesky", BandedEquations)
        named = f"reweighted Newton with banded {name}", "A and the penalty are banded."
        return _factored(job._replace(problem=problem.widened()), named, kind)
    if _is_lasso(job):
        return _working_set(job)
    # A picture's variation is well enough conditioned for first-order steps; a line's is not.
    is_sparse = any(term.makes_zeros for term in problem.terms)
    variation = is_sparse or any(t.longest is not None or _is_transform(t) for t in problem.terms)
    cheap_steps, most = _suits_first_order(problem) and job.is_damped, limits.DENSE_NEWTON
    if is_stiff or (rtol is not None and rtol < limits.TIGHT):
        most = limits.DENSE_NEWTON_IF_TIGHT
    elif cheap_steps and not (variation and narrow):
        most = limits.DENSE_NEWTON_BESIDE_FIRST_ORDER
    if all(model.rows.gather(model.bare.is_array or not model.length)) and (
        narrow or not variation
    ):
        most = limits.DENSE_NEWTON_OF_ARRAY
    if model.n <= most and model.m * model.n <= limits.LARGEST_NEWTON:
        return _dense_newton(job, "The problem is small enough to factor at each step.")
    # Only Newton's equations can use a preconditioner.
    return first_order(job) if cheap_steps and not job.settings.preconditioner else _truncated(job)


def _is_lasso(job: Job) -> bool:
    problem, model, terms = job.problem, job.problem.model, job.problem.terms
    if problem.is_tied or problem.layout.paired_x or model.rows.split or not job.is_damped:
        return False
    absolute = [term.loss.is_absolute for term in terms if not term.loss.is_squares]
    if not (problem.misfit.is_squares and absolute and all(absolute)):
        return False
    affordable = model.bare.is_array or model.m * model.n <= limits.LARGEST_RESCUED
    affordable = affordable and min(model.m, model.n) <= limits.MOST_WORKING
    return affordable and all(term.is_diagonal for term in terms)


def _working_set(job: Job) -> Routes:
    """Steps on a sparse matrix or an operator may be over before a working set has formed."""
    budget = costs.working_set(job.problem) / costs.sweep(job.problem)
    if not job.problem.model.bare.is_array and budget >= limits.WORKING_AT_ONCE:
        yield next(_truncated(job, budget))
    named = "working sets with dual Newton", "Under an L1 penalty, few columns of A matter."
    job = job._replace(problem=job.problem.assembled())
    method = functools.partial(WorkingSet, largest=limits.LARGEST_SET)
    yield _route(job, named, method, limits.FACTORED_TRIAL)
    yield from _sturdier(job) if can_rescue(job.problem) else _truncated(job)


def _truncated(job: Job, budget: float = math.inf) -> Routes:
    named = "reweighted Newton with CG", "A factorization for each step would cost more."
    equations = functools.partial(NormalEquations, given=job.settings.preconditioner)
    method = functools.partial(InteriorPoint, equations=equations)
    problem = job.problem
    is_sparse = any(term.makes_zeros for term in problem.terms) and not job.settings.preconditioner
    if is_sparse and can_step(problem) and keeps_rates(problem):
        # A search visits lams at which x is not sparse at all, and where CG crawls.
        yield _route(job, named, method, limits.SPARSE_TRIAL, budget, trials=_steps(problem))
    else:
        yield _route(job, named, method, limits.TRUNCATED_TRIAL, budget)
    yield from _sturdier(job)


def _steps(problem: Problem) -> Method:
    return functools.partial(
        PrimalDual, narrows=limits.steps_can_narrow(problem), thrifty=is_large(problem)
    )


def first_order(job: Job) -> Routes:
    named = "primal-dual", "At this size, cusps or counts need cheap steps."
    problem = job.problem
    method = _steps(problem)
    if problem.has_own_term:
        named = "primal-dual", "A term is known only by its proximal step."
    if problem.has_denoiser:  # which no other method, and no wider type, would settle
        yield _route(job, named, method, limits.DENOISER_TRIAL, math.inf, limits.DENOISER_STEPS)
        return
    is_rough = is_large(problem) and (job.needs is None or job.needs.roughly)
    trial = limits.LARGE_TRIAL if is_rough else limits.FIRST_ORDER_TRIAL
    yield _route(job, named, method, trial, math.inf, limits.FIRST_ORDER_STEPS)
    # These steps can crawl, where Newton's do not: near a vertex of an L1 misfit, or near a rate
    # of zero that a nuisance reaches in spite of the bound.
    is_edgy = problem.misfit.is_absolute or (problem.misfit.noise and problem.model.nuisance)
    crawls = is_edgy and problem.has_curvature
    yield from _truncated(job) if crawls and not can_rescue(problem) else _sturdier(job)


def can_step(problem: Problem) -> bool:
    is_by_entries = problem.misfit.is_squares or not problem.layout.paired_b
    return is_by_entries and all(loss.has_prox for loss in problem.losses)


def keeps_rates(problem: Problem) -> bool:
    """Those steps keep no rates of counts positive, unless a bound at zero does it for them."""
    box = problem.box
    return not problem.misfit.noise or (box is not None and box.lower.min() >= 0)


def is_large(problem: Problem) -> bool:
    """Whether a few first-order solves cost less than the automatic lam of a linear problem."""
    model = problem.model
    is_plain = can_step(problem) and not (problem.is_tied or problem.misfit.is_robust)
    return model.n >= limits.LARGE and model.m >= limits.MANY_DATA and is_plain and model.mixes


def _is_transform(term: Term) -> bool:
    """Whether it makes x sparse in a basis, such as wavelets, whose rows reach far."""
    return term.loss.has_cusp and not term.is_diagonal and term.K.row_span > limits.NARROW


def _suits_first_order(problem: Problem) -> bool:
    misfit, terms = problem.misfit, problem.terms
    # Under an L1 misfit, Newton's equations are so uneven that CG takes longer than such steps.
    exact = misfit.is_absolute or any(term.is_variation or _is_transform(term) for term in terms)
    # The same holds for many counts, unless x is sparse, which Newton's method makes far sharper.
    many = misfit.noise and is_large(problem) and not any(term.makes_zeros for term in terms)
    return bool(exact or many) and can_step(problem) and keeps_rates(problem)


def _dense_newton(job: Job, reason: str) -> Routes:
    named = "reweighted Newton with Cholesky", reason
    return _factored(job._replace(problem=job.problem.assembled()), named, DenseEquations)


def _factored(job: Job, named: tuple[str, str], equations: type[NormalEquations]) -> Routes:
    """Newton's method with a factorization at each step. QR follows where Cholesky's fails."""
    method = functools.partial(InteriorPoint, equations=equations)
    yield _route(job, named, method, limits.FACTORED_TRIAL)
    if equations is not OrthogonalEquations and can_gather(job.problem):
        named = "reweighted Newton with QR", "It does not square the condition number."
        job = job._replace(problem=job.problem.assembled())
        yield from _factored(job, named, OrthogonalEquations)
