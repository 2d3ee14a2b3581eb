"""Routes for bounds, and for losses other than squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._maps.composite import unscaled
from fastreg._maps.grid import GridGradient
from fastreg._methods.convex.active_set import DenseFaces, Faces, PreconditionedFaces
from fastreg._methods.convex.blocks import Block, GridBlock
from fastreg._methods.convex.compressed import Compressed
from fastreg._methods.convex.factored import BandedEquations, DenseEquations, OrthogonalEquations
from fastreg._methods.convex.minimize import minimize
from fastreg._methods.convex.normal_equations import NormalEquations
from fastreg._methods.convex.primal_dual import PrimalDual
from fastreg._methods.convex.reweighted import Reweighted
from fastreg._methods.convex.solver import Effort
from fastreg._methods.convex.state import ConvexMethod
from fastreg._methods.convex.working_set import WorkingSet
from fastreg._methods.job import Job, Outcome
from fastreg._plan import costs, limits
from fastreg._plan.limits import (
    can_gather,
    can_rescue,
    factor_of,
    probes_for,
    standard_form,
)
from fastreg._plan.linear import linear_route
from fastreg._plan.route import (
    SINGLE_AIM,
    Planner,
    Route,
    standard_for,
    tolerance_for,
    unchecked,
    widened,
)
from fastreg._plan.structured import basis_of
from fastreg._problem.losses.power import ABSOLUTE, SQUARES
from fastreg._problem.objective import Objective
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._problem.standard_form import unseen_vectors
from fastreg._problem.terms import Term
from fastreg._records.result import Plan
from fastreg._rules.automatic import Auto
from fastreg._rules.selectors import ByRule

KERNEL_AXES = 3  # the most that the compiled steps take


def convex_route(job: Job) -> Route:
    return _bounded(job) if _is_bounded_squares(job.problem) else _convex(job)


def _is_bounded_squares(problem: Problem) -> bool:
    return problem.is_quadratic and problem.equality is None


def _is_array(problem: Problem) -> bool:
    model = problem.model
    return all(model.rows.gather(model.bare.is_array or not model.length))


def _route(
    job: Job,
    plan: Plan,
    method: Callable[[Objective], ConvexMethod],
    limit: int,
    trial: tuple[float, int],
    rescue: Planner | None,
    budget: float = math.inf,
) -> Route:
    """`rescue` is the factored method that follows, and None if this is one."""
    problem, model, settings = job.problem, job.problem.model, job.settings
    small = can_rescue(problem)
    budget = min(budget, limits.MOST_PRODUCTS if settings.maxiter is None else math.inf)
    if rescue and small:
        budget = min(budget, max(costs.rescue(problem) / costs.sweep(problem), limits.LEAST_BUDGET))
    effort = Effort(
        tolerance_for(job, SINGLE_AIM),
        limit if settings.maxiter is None else settings.maxiter,
        *trial,
        budget=budget,
        polish=limits.POLISH if rescue is None and settings.rtol is None else None,
        probes=probes_for(model.m),
        folds=next(count for most, count in limits.FITTED_FOLDS if model.m < most),
    )
    factor = functools.cache(lambda K: factor_of(K, limits.WORK_FOR_CHECK))

    @functools.cache
    def unseen() -> Array:
        """The null space that all parts share, as far as one term's can be had."""
        maps, nothing = [unscaled(term.K)[0] for term in problem.terms], np.zeros((0, model.n))
        if any(K.is_identity for K in maps):
            return nothing
        known = next(filter(None, map(factor, maps)), None)
        return nothing if known is None else unseen_vectors(problem, known.null_vectors())

    form = None
    if _is_bounded_squares(problem) and rescue and job.selectors[0].lam != 0 and not len(unseen()):
        form = standard_form(replace(problem, shares=True), limits.WORK_FOR_CHECK)
    guarantee = limits.SMALL_GUARANTEE if small else limits.LARGE_GUARANTEE
    standard = standard_for(job, form, small)._replace(
        factor=factor,
        guarantee=min(guarantee, max(limits.WIDEST_GAP / (effort.aim or 1), 1)),
    )

    def sturdier(job: Job) -> Planner | None:
        return rescue if small else widened(job, convex_route)

    run = functools.partial(
        minimize, method=method, effort=effort, guide=functools.partial(_guide, job), unseen=unseen
    )
    return Route(plan, job, run, standard, sturdier)


def _guide(job: Job, problem: Problem, rule: Auto) -> list[Outcome]:
    """The automatic choice for a related linear problem. Its x need not be exact."""
    quiet = Settings(
        rtol=limits.GUIDE_RTOL,
        basis_memory=job.settings.basis_memory,
        rng=job.settings.rng,
        monitor=job.settings.monitor.muted(),
    )
    automatic = (ByRule(rule),) * problem.count
    return unchecked(
        Job(problem.without_start(), automatic, job.method, settings=quiet), linear_route
    )


def _bounded(job: Job) -> Route:
    problem, n = job.problem, job.problem.model.n
    if job.method != "krylov" and n <= limits.DENSE_FACES and can_rescue(problem):
        return _dense_faces(job, "The problem is small enough to factor each face of the box.")
    if _can_compress(job) and limits.has_low_rank(problem):
        return _compressed(job)
    if job.method == "direct" and n <= limits.DENSE_FACES_OF_ARRAY and can_rescue(problem):
        return _dense_faces(job, "The call asks for it.")
    return _faces(job, _can_compress(job))


def _faces(job: Job, compress: bool = False) -> Route:
    plan = Plan("projected Newton with LSQR", "A factorization for each face would cost more.")
    method: Callable[[Objective], ConvexMethod] = functools.partial(
        Faces, reorthogonalize=job.problem.model.n <= limits.ALWAYS_ORTHOGONAL
    )
    if (given := job.settings.preconditioner) is not None:
        plan = Plan("projected Newton with preconditioned CG", "A preconditioner is given.")
        method = functools.partial(PreconditionedFaces, preconditioner=given)
    steps = job, plan, method, limits.NEWTON_STEPS, limits.FACE_TRIAL, _dense_faces
    if not compress or can_rescue(job.problem):
        return _route(*steps)
    route = _route(*steps, limits.BUDGET)
    return route._replace(sturdier=lambda job: _compressed)


def _can_compress(job: Job) -> bool:
    problem = job.problem
    return (
        job.selectors[0].lam != 0
        and limits.most_rank(problem) > 0
        and all(t.is_diagonal for t in problem.terms)
    )


def _compressed(job: Job) -> Route:
    """Products follow if the rank proves too high."""
    plan = Plan("dual Newton on a compressed A", "Few singular values of A are not far below lam.")
    basis = basis_of(job.problem)
    basis = basis if basis is not None and basis.counts is None else None
    method = functools.partial(Compressed, basis=basis, most_rank=limits.most_rank(job.problem))
    route = _route(job, plan, method, limits.NEWTON_STEPS, limits.FACE_TRIAL, None)
    return route._replace(sturdier=lambda job: _faces)


def _is_lasso(job: Job) -> bool:
    problem, model = job.problem, job.problem.model
    losses = {term.loss for term in problem.terms}
    if not problem.misfit.is_squares or ABSOLUTE not in losses or losses - {ABSOLUTE, SQUARES}:
        return False
    if problem.equality or problem.layout.paired_x or model.rows.split or job.selectors[0].lam == 0:
        return False
    affordable = min(model.m, model.n) <= limits.MOST_WORKING and (
        model.bare.is_array or model.m * model.n <= limits.LARGEST_RESCUED
    )
    return affordable and all(term.is_diagonal for term in problem.terms)


def _working_set(job: Job) -> Route:
    plan = Plan("working sets with dual Newton", "Under an L1 penalty, few columns of A matter.")
    job = job._replace(problem=job.problem.assembled())
    method = functools.partial(WorkingSet, largest=limits.LARGEST_SET)
    route = _route(job, plan, method, limits.NEWTON_STEPS, limits.FACTORED_TRIAL, None)
    return route._replace(
        sturdier=lambda job: _dense_newton if can_rescue(job.problem) else _truncated
    )


def _dense_faces(job: Job, reason: str = "It ends in finitely many steps.") -> Route:
    job, plan = job._replace(problem=job.problem.assembled()), Plan("active set with QR", reason)
    return _route(job, plan, DenseFaces, limits.NEWTON_STEPS, limits.FACTORED_TRIAL, None)


def _convex(job: Job) -> Route:
    problem, model, rtol = job.problem, job.problem.model, job.settings.rtol
    narrow = all(
        term.K.row_span <= limits.NARROW and term.components == 1 for term in problem.terms
    )
    whole = model.W is None and not (
        model.rows.split or problem.equality or problem.layout.paired_b
    )
    if model.n > limits.DENSE_NEWTON and narrow and whole and model.bare.row_span <= limits.NARROW:
        plan = Plan("reweighted Newton with banded Cholesky", "A and the penalty are banded.")
        return _factored(job._replace(problem=problem.widened()), plan, BandedEquations)

    if _is_lasso(job):
        # Steps on a sparse matrix or an operator may be over before a working set has formed.
        budget = costs.working_set(problem) / costs.sweep(problem)
        if model.bare.is_array or budget < limits.WORKING_AT_ONCE:
            return _working_set(job)
        return _truncated(job, budget)._replace(sturdier=lambda job: _working_set)

    # A picture's variation is well enough conditioned for first-order steps; a line's is not.
    variation = any(term.longest is not None for term in problem.terms)
    most = limits.DENSE_NEWTON
    if rtol is not None and rtol < limits.TIGHT:
        most = limits.DENSE_NEWTON_IF_TIGHT
    elif _suits_first_order(problem) and not (variation and narrow) and job.selectors[0].lam != 0:
        most = limits.DENSE_NEWTON_BESIDE_FIRST_ORDER
    if _is_array(problem) and (narrow or not variation):
        most = limits.DENSE_NEWTON_OF_ARRAY
    if model.n <= most and model.m * model.n <= limits.LARGEST_NEWTON:
        return _dense_newton(job, "The problem is small enough to factor at each step.")

    given = job.settings.preconditioner is not None  # which only Newton's equations can use
    if _suits_first_order(problem) and job.selectors[0].lam != 0 and not given:
        return first_order(job, limits.FIRST_ORDER_STEPS)
    return _truncated(job)


def _truncated(job: Job, budget: float = math.inf) -> Route:
    plan = Plan("reweighted Newton with CG", "A factorization for each step would cost more.")
    equations = functools.partial(NormalEquations, given=job.settings.preconditioner)
    method = functools.partial(Reweighted, equations=equations)
    return _route(
        job, plan, method, limits.NEWTON_STEPS, limits.TRUNCATED_TRIAL, _dense_newton, budget
    )


def first_order(job: Job, limit: int) -> Route:
    plan = Plan("primal-dual", "An exact L1 norm of this size needs cheap steps.")
    steps = functools.partial(PrimalDual, block=_block)
    route = _route(job, plan, steps, limit, limits.FIRST_ORDER_TRIAL, _dense_newton)
    # Under an L1 misfit these steps can crawl near a vertex, where Newton's do not.
    crawls = job.problem.misfit == ABSOLUTE and not can_rescue(job.problem)
    return route._replace(sturdier=lambda job: _truncated) if crawls else route


def _suits_first_order(problem: Problem) -> bool:
    """Those steps keep no rates of counts positive, unless a bound at zero does it for them."""
    misfit, box = problem.misfit, problem.box
    if misfit.noise and (box is None or (box.lower < 0).any()):
        return False
    if problem.layout.paired_b and not misfit.is_squares:
        return False
    losses = [misfit, *(term.loss for term in problem.terms)]
    # Under an L1 misfit, Newton's equations are so uneven that CG takes longer than such steps.
    exact = misfit == ABSOLUTE or any(term.is_variation for term in problem.terms)
    return exact and all(loss.has_conjugate_step for loss in losses)


def _block(term: Term) -> Block:
    compiled = isinstance(term.K, GridGradient) and len(term.K.grid) <= KERNEL_AXES
    return GridBlock(term) if compiled and term.is_variation else Block(term)


def _factored(job: Job, plan: Plan, equations: type[NormalEquations]) -> Route:
    """Newton's method with a factorization at each step. QR follows where Cholesky's fails."""

    def sturdier(job: Job) -> Planner | None:
        follows = equations is not OrthogonalEquations and can_gather(job.problem)
        return _orthogonal_newton if follows else None

    method = functools.partial(Reweighted, equations=equations)
    route = _route(job, plan, method, limits.NEWTON_STEPS, limits.FACTORED_TRIAL, None)
    return route._replace(sturdier=sturdier)


def _dense_newton(job: Job, reason: str = "Ill-conditioning does not slow it down.") -> Route:
    plan = Plan("reweighted Newton with Cholesky", reason)
    return _factored(job._replace(problem=job.problem.assembled()), plan, DenseEquations)


def _orthogonal_newton(job: Job) -> Route:
    plan = Plan("reweighted Newton with QR", "It does not square the condition number.")
    return _factored(job._replace(problem=job.problem.assembled()), plan, OrthogonalEquations)
