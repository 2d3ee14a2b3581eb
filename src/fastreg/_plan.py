"""The plan: which method solves a problem, how hard it tries, and which takes over if it fails.

Every choice between algorithms is made here, and every threshold on a size stands here. A route
is a method with all that it and its check need. `first_route` gives the quickest one, and each
names a sturdier one for when x fails its check.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from fastreg._certify.finding import Standard
from fastreg._checks import BLAS_LIMIT
from fastreg._maps.factors import Factor, banded_factor
from fastreg._maps.grid import CosineFactor, GridGradient
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense
from fastreg._methods.convex.active_set import DenseFaces, Faces
from fastreg._methods.convex.factored import BandedEquations, DenseEquations, OrthogonalEquations
from fastreg._methods.convex.minimize import minimize
from fastreg._methods.convex.normal_equations import NormalEquations
from fastreg._methods.convex.primal_dual import Differences, GridDifferences, PrimalDual
from fastreg._methods.convex.reweighted import Reweighted
from fastreg._methods.convex.solver import Effort
from fastreg._methods.convex.state import ConvexMethod
from fastreg._methods.convex.validation import FOLDS
from fastreg._methods.direct.decomposition import Decomposition
from fastreg._methods.direct.equilibration import share_null_space, spread
from fastreg._methods.direct.expansion import Expansion
from fastreg._methods.direct.householder import householder
from fastreg._methods.direct.svd import EPS
from fastreg._methods.job import Check, Job, Method, Outcome
from fastreg._methods.krylov.gmres import gmres, hybrid_gmres
from fastreg._methods.krylov.lsqr import hybrid_lsqr, lsqr, stacked_lsqr
from fastreg._methods.krylov.process import PATIENCE, Tuning
from fastreg._methods.krylov.rational import rational
from fastreg._methods.nonlinear.gauss_newton import Care
from fastreg._methods.nonlinear.linearization import LinearSolver
from fastreg._problem.objective import Objective
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._problem.standard_form import StandardForm
from fastreg._problem.terms import Power
from fastreg._records.result import Plan
from fastreg._rules.automatic import Auto
from fastreg._rules.selectors import ByRule, Selector

# The default tolerances. A rule's lam is itself uncertain by more than its x needs to be.
GIVEN_LAM_RTOL, BOUNDED_RTOL, RULE_RTOL, UNDAMPED_RTOL, CONVEX_RTOL = 1e-8, 1e-7, 1e-3, 1e-10, 1e-3
SINGLE_AIM, SINGLE_RTOL = 1e-6, 1e-5  # single precision tries for the first and promises the second
# A residual below half the digits of the data, or below this many rounding units, counts as zero.
EXACT_FIT, EXACT_FIT_UNITS = 1e-8, 100

# The direct path takes some seconds at these sizes, and a Krylov method is then the quicker.
MOST_DIRECT_WORK = 2e11  # rows * columns * the lesser of the two
GSVD_COST = 10  # in SVDs
WIDE = 4  # with L, more unknowns than this many times the data make factors that dwarf A
LARGEST_DENSIFIED = 1_500_000  # entries of a sparse matrix that are worth an array
UNEVEN = 1e3  # rows or columns that differ by more than this cost an SVD digits that QR keeps
MOST_GRADED = 500  # unknowns up to which two more QRs, for an SVD in mixed units, go unnoticed
# A method that has failed gives way to a factorization of up to about a minute.
MOST_RESCUED, LARGEST_RESCUED = 3200, 5e7  # unknowns, and entries
LARGEST_WIDENED = 2e8  # entries of a matrix in single precision that may be copied to double

# Operations that factoring L may take: where stacking it below A would also do, where a rational
# Krylov space would, where it only serves the check, and where nothing else would.
WORK_BESIDE_STACKING, WORK_BESIDE_POLES, WORK_FOR_CHECK, MOST_WORK = 3e6, 2e7, 3e8, 1e11
WORK_FOR_EACH_ROW = 10  # a narrow band is worth factoring at any length
FEW_DATA, FEW_DATA_GAIN = 1500, 50  # the standard form needs no more steps than there are data
MOST_ASSEMBLED = 4096  # columns of an operator L that are worth a product each

ALWAYS_ORTHOGONAL = 1024  # unknowns up to which a stored basis costs less than the steps it saves
COSTLY = 4096  # unknowns beyond which probes cost more than asking a rule more often
FULL_SCAN = 700  # the rank up to which a rule with several optima is shown all of them
PROBES = ((2048, 7), (8192, 3), (math.inf, 1))  # by data: large traces need few probes
# Without reorthogonalization, LSQR may need many times the rank in steps.
STEPS_FOR_EACH_RANK, SPARE_STEPS, MOST_STEPS, MOST_RULE_STEPS = 20, 100, 20_000, 2_000
MOST_POLE_STEPS = 5_000  # of all the solves of a rational Krylov space
FEWEST_GMRES_STEPS, MOST_GMRES_STEPS = 20, 1_000  # each stores a vector

# Unknowns up to which a factorization for every step beats products: for bounds, and otherwise.
DENSE_FACES, DENSE_FACES_OF_ARRAY = 300, 1000
DENSE_NEWTON, DENSE_NEWTON_IF_TIGHT, DENSE_NEWTON_OF_ARRAY = 400, 2500, 3000
TIGHT = 1e-4  # an rtol that first-order steps take long to reach
LARGEST_NEWTON = 2e7  # entries of A, whose weighted Gram matrix a step may have to make
NARROW = 32  # columns that a row may span in a banded matrix
NEWTON_STEPS, FIRST_ORDER_STEPS = 500, 50_000
MOST_PRODUCTS = 200_000  # of one solve, inner steps included, unless maxiter is given
POLISH = 1e-10  # factored steps converge so fast that they go on to here unless rtol is set
# The aims and the steps of the solves that only choose lam.
FACTORED_TRIAL, FIRST_ORDER_TRIAL, TRUNCATED_TRIAL = (1e-4, 100), (1e-3, 3000), (5e-3, 100)
# Products after which the factorization that could take over would have been the cheaper.
BUDGET, BUDGET_FOR_EACH_UNKNOWN = 4000, 10
# How many tolerances the proven gap may be when the estimated one is met. Where a factorization
# could take over, the proof is never off by more than a digit. Beyond, it costs too many steps.
SMALL_GUARANTEE, LARGE_GUARANTEE = 10, 100
GUIDE_RTOL = 0.01  # for a linear solve of which only lam and the residual norm are wanted
FITTED_FOLDS = ((2000, FOLDS), (3500, 2), (math.inf, 1))  # by data: some 700 left out are enough

MOST_DAMPED = (
    300  # unknowns of a nonlinear problem for which several factorizations a step are cheap
)
SOLVE_PRODUCTS = 16  # that even a short Krylov solve takes, with its check


def _none(job: Job) -> None:
    """No method is sturdier."""


class Route(NamedTuple):
    """`job` is in the form that `run` takes. `sturdier` may decline by returning None."""

    plan: Plan
    job: Job
    run: Method
    standard: Standard
    sturdier: Callable[[Job], Planner | None] = _none


Planner: TypeAlias = Callable[[Job], Route]


def first_route(job: Job) -> Route:
    problem = job.problem
    if not problem.is_quadratic:
        return _convex(job)
    if problem.box is not None:
        return _bounded(job)
    if job.method in ("gmres", "rrgmres"):
        return _gmres(job)
    if job.method == "lsqr" or not is_direct(problem, job.method, job.settings.monitor.listens):
        return _lsqr(job)
    job = job._replace(problem=problem.assembled())
    if job.selectors[0].lam == 0 and is_uneven(job.problem):
        return _householder(job, "The rows or columns of A differ too much in size for an SVD.")
    return spectral(job)


def unchecked(route: Route) -> list[Outcome]:
    """The outcomes by the method's own measure, for a solve that only serves another."""
    return route.run(route.job, lambda c, outcome: 0.0)


def after_null_space(route: Route) -> Planner | None:
    """A method that judges rank in the caller's units can see a shared null space that is none."""
    problem = route.job.problem
    if route.sturdier is _none:
        return None
    if not (problem.model.is_assembled or _can_rescue(problem)) or problem.model.rows.split:
        return None
    problem = problem.assembled()
    if share_null_space(problem.model.dense(), problem.penalty.dense(), problem.epsilon):
        return None
    if route.job.selectors[0].rule is None:
        return _householder
    return None if problem.epsilon == EPS else functools.partial(spectral, epsilon=EPS)


# Least squares by a factorization


def obstacle(
    shape: tuple[int, int], penalty_rows: int, covariance: bool, split: bool
) -> str | None:
    """Why the direct path cannot take a problem of these sizes, if it cannot."""
    if split:
        return "the direct path needs all rows in one place, and A is a RowBlock"
    m, n = shape
    rows = m + (penalty_rows and max(n, penalty_rows))
    entries, square = max(rows, n * covariance) * n, min(rows, n) ** 2
    if max(entries, 4 * square + 7 * n) > BLAS_LIMIT:  # the workspace of LAPACK's gesdd
        return f"A of shape {shape} is beyond the 32-bit sizes of LAPACK's dense factorizations"
    needed = 8 * (
        4 * entries + 5 * square
    )  # the matrix, its copies, its factors and that workspace
    if needed > physical_memory():
        return f"factorizing A of shape {shape} takes about {needed / 1e9:.0f} GB of memory"
    return None


def obstacle_of(problem: Problem) -> str | None:
    model, rows = problem.model, 0 if problem.L is None else problem.L.shape[0]
    return obstacle(model.bare.shape, rows, problem.covariance is not None, model.rows.split)


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def is_quick_to_factorize(problem: Problem) -> bool:
    m, n = problem.model.bare.shape
    return m * n * min(m, n) <= MOST_DIRECT_WORK


def is_direct(problem: Problem, method: str, wants_steps: bool = False) -> bool:
    if method != "auto":
        return method == "direct"
    A, covariance = problem.model.bare, problem.covariance
    if wants_steps or A.entries is None or obstacle_of(problem):
        return False
    (m, n), general = A.shape, problem.L is not None or covariance is not None
    if not A.is_array:
        return max(m, n * general) * n <= LARGEST_DENSIFIED
    if general and (n > WIDE * m or (covariance is not None and covariance.entries is None)):
        return n * n <= LARGEST_DENSIFIED
    rows = m + n * general
    return rows * n * min(rows, n) * (GSVD_COST if general else 1) <= MOST_DIRECT_WORK


def for_spectrum(problem: Problem, *, copy: bool = False) -> Problem:
    problem = problem.assembled(copy=copy)
    return replace(problem, model=problem.model.on_numpy())


def decompose(problem: Problem, epsilon: float | None = None) -> Decomposition:
    """The SVD or GSVD of an assembled problem."""
    return Decomposition.of(problem, epsilon, problem.model.n <= MOST_GRADED)


def is_uneven(problem: Problem) -> bool:
    """Whether the rows or columns of an assembled problem differ too much in size for an SVD."""
    return max(spread(part.dense()) for part in (problem.model, problem.L) if part) > UNEVEN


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
    return Route(Plan("SVD" if job.problem.L is None else "GSVD", reason), job, run, _standard(job))


def spectral(job: Job, parts: Decomposition | None = None, epsilon: float | None = None) -> Route:
    def sturdier(job: Job) -> Planner | None:
        """QR has more digits only if the scales are uneven, or the SVD took the data as rounded."""
        return _householder if job.problem.epsilon > EPS or is_uneven(job.problem) else None

    route = filtering(job, lambda data: data.tikhonov(job.selectors[data.c]), parts, epsilon)
    return route._replace(sturdier=sturdier)


def _householder(job: Job, reason: str = "No scaling of A costs it digits.") -> Route:
    job = job._replace(problem=job.problem.assembled())
    return Route(Plan("pivoted QR", reason), job, householder, _standard(job))


def _can_rescue(problem: Problem) -> bool:
    """Whether a factorization is affordable once a quicker method has failed."""
    n, rows = problem.model.n, problem.model.m + sum(term.K.shape[0] for term in problem.terms)
    return n <= MOST_RESCUED and rows * n <= LARGEST_RESCUED


def _can_widen(problem: Problem) -> bool:
    """Only a stored matrix: a user's operator is owed vectors of the type that it declares."""
    model = problem.model
    maps = [model.bare, model.W, problem.covariance, *(term.K for term in problem.terms)]
    sizes = [math.inf if part.entries is None else part.entries for part in maps if part]
    return model.epsilon > EPS and max(model.rows.gather(sum(sizes))) <= LARGEST_WIDENED


def _widened(job: Job) -> Route:
    route = first_route(job._replace(problem=job.problem.widened()))
    return route._replace(plan=replace(route.plan, method=f"{route.plan.method} in float64"))


def _after_steps(job: Job) -> Planner | None:
    """What follows a Krylov method on a quadratic."""
    problem = job.problem
    if not job.stop.converged:
        return None
    if _can_rescue(problem) and not problem.model.rows.split:
        return _householder if job.selectors[0].rule is None else spectral
    if job.method in ("gmres", "rrgmres") and problem.model.has_adjoint:
        return lambda job: _lsqr(job._replace(method="lsqr"))
    return _widened if _can_widen(problem) else None


# Tolerances


def _default_tolerance(job: Job) -> float:
    problem, selector = job.problem, job.selectors[0]
    if not problem.is_quadratic:
        return CONVEX_RTOL
    if problem.box is not None:
        return BOUNDED_RTOL
    if job.ruled or selector.rule is not None:
        return RULE_RTOL
    return GIVEN_LAM_RTOL if selector.lam else UNDAMPED_RTOL


def _tolerance(job: Job, in_single: float) -> float:
    if job.settings.rtol is not None:
        return job.settings.rtol
    return max(_default_tolerance(job), in_single if job.problem.epsilon > EPS else 0)


def _standard(job: Job, form: StandardForm | None = None, kept: bool = False) -> Standard:
    problem, tolerance = job.problem, _tolerance(job, SINGLE_RTOL)
    exact_fit = min(tolerance, max(EXACT_FIT, EXACT_FIT_UNITS * problem.epsilon))
    # In single precision, rounding is only an excuse where no factorization could do better.
    settles = job.settings.rtol is None and (
        problem.model.epsilon == EPS or not _can_rescue(problem)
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
    )


# Least squares by products


def _probes(m: int) -> int:
    return next(count for most, count in PROBES if m <= most)


def _factor(L: Map, most_work: float) -> Factor | None:
    if isinstance(L, GridGradient):
        return CosineFactor(L)
    if L.entries is None and L.shape[1] > MOST_ASSEMBLED:
        return None
    return banded_factor(L, max(most_work, WORK_FOR_EACH_ROW * L.shape[0]))


def _form(problem: Problem, most_work: float) -> StandardForm | None:
    factor = None if problem.L is None else _factor(problem.L, most_work)
    return None if factor is None else StandardForm(problem.model, factor)


def _tuning(job: Job, limit: int, reorthogonalize: bool) -> Tuning:
    model, settings, rule = job.problem.model, job.settings, job.selectors[0].rule
    limit = limit if settings.maxiter is None else settings.maxiter
    if settings.reorthogonalize is not None:
        reorthogonalize = settings.reorthogonalize
    asked, rank, earliest = rule or job.stop.rule, min(model.m, model.n), 0
    if rule is not None and rule.scans:
        earliest = min(rank if rank <= FULL_SCAN else PATIENCE, limit // 2)
    probes = _probes(model.m) if asked is not None and asked.needs_traces else 0
    costly = not reorthogonalize and model.n > COSTLY
    return Tuning(_tolerance(job, SINGLE_AIM), limit, reorthogonalize, probes, earliest, costly)


def _lsqr(job: Job) -> Route:
    problem, model, selector = job.problem, job.problem.model, job.selectors[0]
    hybrid, undamped = selector.rule is not None, selector.lam == 0
    if undamped and job.stop.converged and (job.method != "lsqr" or model.m < model.n):
        problem = problem.without_start()  # whose part in the null space of A would stay
        job = job._replace(problem=problem)
    work = WORK_BESIDE_STACKING
    if undamped or not (job.stop.converged or job.stop.rule):
        work = MOST_WORK  # L then shapes the iterates themselves
    elif hybrid:
        work = WORK_BESIDE_POLES * (FEW_DATA_GAIN if model.m <= FEW_DATA else 1)
    form = _form(problem, work)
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
    orthogonal = model.n <= ALWAYS_ORTHOGONAL or dense or bool(form or problem.covariance)
    rank = model.n if stacked else min(model.m, model.n)
    most = MOST_RULE_STEPS if hybrid or job.stop.rule else MOST_STEPS
    limit = min(STEPS_FOR_EACH_RANK * rank + SPARE_STEPS, most)
    tuning = _tuning(job, MOST_POLE_STEPS if hybrid and unfactored else limit, orthogonal)

    run: Method
    if hybrid and unfactored:
        plan, run = RATIONAL, functools.partial(rational, tuning=tuning)
    elif stacked:
        plan, run = STACKED if unfactored else WARM, functools.partial(stacked_lsqr, tuning=tuning)
    else:
        run = functools.partial(hybrid_lsqr if hybrid else lsqr, tuning=tuning, form=form)
        name = ("hybrid LSQR" if hybrid else "LSQR") + (" in standard form" if form else "")
        plan = Plan(name, _why_steps(job))
    return Route(plan, job, run, _standard(job, form, tuning.reorthogonalize), _after_steps)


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
    vectors = problem.count + (_probes(model.m) if asked and asked.needs_traces else 0)
    affordable = int(job.settings.basis_memory / (vectors * model.n * model.dtype.itemsize))
    limit = max(FEWEST_GMRES_STEPS, min(affordable, MOST_GMRES_STEPS))
    tuning, damped = _tuning(job, limit, True)._replace(costly=False), selector.lam != 0
    method = hybrid_gmres if damped else gmres
    run = functools.partial(method, tuning=tuning, restricted=job.method == "rrgmres")
    form = _form(problem, WORK_FOR_CHECK) if model.has_adjoint and job.stop.converged else None
    plan = Plan(("hybrid " if damped else "") + job.method.upper(), _why_steps(job))
    return Route(plan, job, run, _standard(job, form, model.n <= ALWAYS_ORTHOGONAL), _after_steps)


# Bounds, and other norms


def _is_array(problem: Problem) -> bool:
    model = problem.model
    return all(model.rows.gather(model.bare.is_array or not model.length))


def _convex_route(
    job: Job,
    plan: Plan,
    method: Callable[[Objective], ConvexMethod],
    limit: int,
    trial: tuple[float, int],
    rescue: Planner | None,
) -> Route:
    """`rescue` is the factored method that follows, and None if this is one."""
    problem, model, settings = job.problem, job.problem.model, job.settings
    small = _can_rescue(problem)
    budget = MOST_PRODUCTS if settings.maxiter is None else math.inf
    if rescue and small:
        budget = BUDGET + BUDGET_FOR_EACH_UNKNOWN * model.n
    effort = Effort(
        _tolerance(job, SINGLE_AIM),
        limit if settings.maxiter is None else settings.maxiter,
        *trial,
        budget=budget,
        polish=POLISH if rescue is None and settings.rtol is None else None,
        probes=_probes(model.m),
        folds=next(count for most, count in FITTED_FOLDS if model.m < most),
    )
    form = None
    if problem.is_quadratic and rescue is not None and job.selectors[0].lam != 0:
        form = _form(problem, WORK_FOR_CHECK)
    standard = _standard(job, form, small)._replace(
        factor=functools.cache(lambda: _factor(problem.terms[0].K, WORK_FOR_CHECK)),
        guarantee=SMALL_GUARANTEE if small else LARGE_GUARANTEE,
    )

    def sturdier(job: Job) -> Planner | None:
        return rescue if small else _widened if _can_widen(job.problem) else None

    run = functools.partial(
        minimize, method=method, effort=effort, guide=functools.partial(_guide, job)
    )
    return Route(plan, job, run, standard, sturdier)


def _guide(job: Job, problem: Problem, rule: Auto) -> list[Outcome]:
    """The automatic choice for a related linear problem. Its x need not be exact."""
    quiet = Settings(rtol=GUIDE_RTOL, basis_memory=job.settings.basis_memory, rng=job.settings.rng)
    automatic = (ByRule(rule),) * problem.count
    return unchecked(
        first_route(Job(problem.without_start(), automatic, job.method, settings=quiet))
    )


def _bounded(job: Job) -> Route:
    problem = job.problem
    most = DENSE_FACES_OF_ARRAY if _is_array(problem) else DENSE_FACES
    if job.method != "krylov" and problem.model.n <= most and _can_rescue(problem):
        return _dense_faces(job, "The problem is small enough to factor each face of the box.")
    plan = Plan("projected Newton with LSQR", "A factorization for each face would cost more.")
    method = functools.partial(Faces, reorthogonalize=problem.model.n <= ALWAYS_ORTHOGONAL)
    return _convex_route(job, plan, method, NEWTON_STEPS, FACTORED_TRIAL, _dense_faces)


def _dense_faces(job: Job, reason: str = "It ends in finitely many steps.") -> Route:
    job, plan = job._replace(problem=job.problem.assembled()), Plan("active set with QR", reason)
    return _convex_route(job, plan, DenseFaces, NEWTON_STEPS, FACTORED_TRIAL, None)


def _convex(job: Job) -> Route:
    problem, model, rtol = job.problem, job.problem.model, job.settings.rtol
    first, *others = problem.terms
    narrow = all(term.K.row_span <= NARROW and term.components == 1 for term in problem.terms)
    whole = model.W is None and not model.rows.split
    if model.n > DENSE_NEWTON and narrow and whole and model.bare.row_span <= NARROW:
        plan = Plan("reweighted Newton with banded Cholesky", "A and the penalty are banded.")
        method = functools.partial(Reweighted, equations=BandedEquations)
        job = job._replace(problem=problem.widened())
        route = _convex_route(job, plan, method, NEWTON_STEPS, FACTORED_TRIAL, None)
        return route._replace(sturdier=_after_cholesky)

    # A picture's variation is well enough conditioned for first-order steps; a line's is not.
    variation = first.longest is not None and not others
    most = DENSE_NEWTON_IF_TIGHT if rtol is not None and rtol < TIGHT else DENSE_NEWTON
    if _is_array(problem) and (narrow or not variation):
        most = DENSE_NEWTON_OF_ARRAY
    if model.n <= most and model.m * model.n <= LARGEST_NEWTON:
        return _dense_newton(job, "The problem is small enough to factor at each step.")

    if variation and first.loss == Power(1) and job.selectors[0].lam != 0:
        plan = Plan("primal-dual", "Exact total variation of this size needs cheap steps.")
        kind = GridDifferences if isinstance(first.K, GridGradient) else Differences
        steps = functools.partial(PrimalDual, differences=kind)
        return _convex_route(job, plan, steps, FIRST_ORDER_STEPS, FIRST_ORDER_TRIAL, _dense_newton)
    plan = Plan("reweighted Newton with CG", "A factorization for each step would cost more.")
    method = functools.partial(Reweighted, equations=NormalEquations)
    return _convex_route(job, plan, method, NEWTON_STEPS, TRUNCATED_TRIAL, _dense_newton)


def _dense_newton(job: Job, reason: str = "Ill-conditioning does not slow it down.") -> Route:
    plan = Plan("reweighted Newton with Cholesky", reason)
    method = functools.partial(Reweighted, equations=DenseEquations)
    job = job._replace(problem=job.problem.assembled())
    route = _convex_route(job, plan, method, NEWTON_STEPS, FACTORED_TRIAL, None)
    return route._replace(sturdier=_after_cholesky)


def _after_cholesky(job: Job) -> Planner | None:
    return (
        _orthogonal_newton
        if _can_rescue(job.problem) and not job.problem.model.rows.split
        else None
    )


def _orthogonal_newton(job: Job) -> Route:
    plan = Plan("reweighted Newton with QR", "It does not square the condition number.")
    method = functools.partial(Reweighted, equations=OrthogonalEquations)
    job = job._replace(problem=job.problem.assembled())
    return _convex_route(job, plan, method, NEWTON_STEPS, FACTORED_TRIAL, None)


# Nonlinear problems


def nonlinear_plan(jacobian: Map) -> Plan:
    if _can_damp(jacobian):
        return Plan(
            "Levenberg-Marquardt", "The Jacobian is small enough to factor for each damping."
        )
    return Plan(
        "Gauss-Newton with shortened steps", "A solve for each damping would cost too much."
    )


def _can_damp(jacobian: Map) -> bool:
    return jacobian.is_array and jacobian.shape[1] <= MOST_DAMPED


def nonlinear_care(selector: Selector, method: str, solve: LinearSolver) -> Care:
    def prepare(jacobian: Map) -> Map:
        """As an array, if that takes fewer products than a solve, and is small."""
        (m, n), rule = jacobian.shape, selector.rule
        products = SOLVE_PRODUCTS * (1 + (_probes(m) if rule and rule.needs_traces else 0))
        cheap = n <= MOST_DAMPED if jacobian.entries is not None else min(m, n) <= products
        if method == "krylov" or jacobian.is_array or not cheap or m * n > LARGEST_DENSIFIED:
            return jacobian
        return Dense(np.ascontiguousarray(Map.dense(jacobian)))

    return Care(solve, prepare, _can_damp)


def linear_step(
    problem: Problem, selector: Selector, method: str, outer: Settings, accuracy: float
) -> tuple[Job, Planner]:
    """The job for one linearization. Only a method that takes steps is spared any accuracy."""
    job = Job(problem, (selector,), method, settings=Settings(rng=outer.rng))
    if not is_direct(problem, method):
        rtol: float | None = max(accuracy, min(outer.rtol or 1, GIVEN_LAM_RTOL))
        rtol = None if rtol == GIVEN_LAM_RTOL else rtol
        return job._replace(settings=job.settings._replace(rtol=rtol)), first_route
    return job, _householder if selector.rule is None and problem.box is None else first_route
