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
from fastreg._methods.convex.active_set import DenseFaces, Faces
from fastreg._methods.convex.blocks import Block, GridBlock
from fastreg._methods.convex.factored import BandedEquations, DenseEquations, OrthogonalEquations
from fastreg._methods.convex.minimize import minimize
from fastreg._methods.convex.normal_equations import NormalEquations
from fastreg._methods.convex.primal_dual import PrimalDual
from fastreg._methods.convex.reweighted import Reweighted
from fastreg._methods.convex.solver import Effort
from fastreg._methods.convex.state import ConvexMethod
from fastreg._methods.job import Job, Outcome
from fastreg._plan import limits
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
) -> Route:
    """`rescue` is the factored method that follows, and None if this is one."""
    problem, model, settings = job.problem, job.problem.model, job.settings
    small = can_rescue(problem)
    budget = limits.MOST_PRODUCTS if settings.maxiter is None else math.inf
    if rescue and small:
        budget = limits.BUDGET + limits.BUDGET_FOR_EACH_UNKNOWN * model.n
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
        rtol=limits.GUIDE_RTOL, basis_memory=job.settings.basis_memory, rng=job.settings.rng
    )
    automatic = (ByRule(rule),) * problem.count
    return unchecked(
        Job(problem.without_start(), automatic, job.method, settings=quiet), linear_route
    )


def _bounded(job: Job) -> Route:
    problem = job.problem
    most = limits.DENSE_FACES_OF_ARRAY if _is_array(problem) else limits.DENSE_FACES
    if job.method != "krylov" and problem.model.n <= most and can_rescue(problem):
        return _dense_faces(job, "The problem is small enough to factor each face of the box.")
    plan = Plan("projected Newton with LSQR", "A factorization for each face would cost more.")
    method = functools.partial(Faces, reorthogonalize=problem.model.n <= limits.ALWAYS_ORTHOGONAL)
    return _route(job, plan, method, limits.NEWTON_STEPS, limits.FACTORED_TRIAL, _dense_faces)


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

    # A picture's variation is well enough conditioned for first-order steps; a line's is not.
    variation = any(term.longest is not None for term in problem.terms)
    most = (
        limits.DENSE_NEWTON_IF_TIGHT
        if rtol is not None and rtol < limits.TIGHT
        else limits.DENSE_NEWTON
    )
    if _is_array(problem) and (narrow or not variation):
        most = limits.DENSE_NEWTON_OF_ARRAY
    if model.n <= most and model.m * model.n <= limits.LARGEST_NEWTON:
        return _dense_newton(job, "The problem is small enough to factor at each step.")

    if _suits_first_order(problem) and job.selectors[0].lam != 0:
        return first_order(job, limits.FIRST_ORDER_STEPS)
    plan = Plan("reweighted Newton with CG", "A factorization for each step would cost more.")
    method = functools.partial(Reweighted, equations=NormalEquations)
    return _route(job, plan, method, limits.NEWTON_STEPS, limits.TRUNCATED_TRIAL, _dense_newton)


def first_order(job: Job, limit: int) -> Route:
    plan = Plan("primal-dual", "Exact total variation of this size needs cheap steps.")
    steps = functools.partial(PrimalDual, block=_block)
    return _route(job, plan, steps, limit, limits.FIRST_ORDER_TRIAL, _dense_newton)


def _suits_first_order(problem: Problem) -> bool:
    """Those steps keep no rates of counts positive, unless a bound at zero does it for them."""
    misfit, box = problem.misfit, problem.box
    if misfit.noise and (box is None or (box.lower < 0).any()):
        return False
    if problem.layout.paired_b and not misfit.is_squares:
        return False
    losses = [misfit, *(term.loss for term in problem.terms)]
    exact = any(term.is_variation for term in problem.terms)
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
