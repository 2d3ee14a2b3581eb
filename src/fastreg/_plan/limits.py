"""Every threshold on a size, and what a problem can afford by them."""

from __future__ import annotations

import math

import numpy as np

from fastreg._checks import BLAS_LIMIT
from fastreg._core.host import usable_memory
from fastreg._maps.composite import ChannelFactor, Channels
from fastreg._maps.factors import MOST_FREE, Factor, banded_factor
from fastreg._maps.grid import CosineFactor, GridGradient
from fastreg._maps.maps import Map
from fastreg._maps.unthreaded import triangle
from fastreg._methods.convex.validation import FOLDS
from fastreg._methods.direct.equilibration import spread
from fastreg._methods.direct.svd import EPS
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import StandardForm

# The direct path takes some seconds at these sizes, and a Krylov method is then the quicker.
MOST_DIRECT_WORK = 2e11  # rows * columns * the lesser of the two
# Seconds within which nothing is gained by giving up an exact dense factorization.
INSTANT, INSTANT_IF_SPARSE = 0.05, 0.015
GSVD_COST = 10  # in SVDs
WIDE = 4  # with L, more unknowns than this many times the data make factors that dwarf A
LARGEST_DENSIFIED = 1_500_000  # entries of a sparse matrix that are worth an array
UNEVEN = 1e3  # rows or columns that differ by more than this cost an SVD digits that QR keeps
MOST_GRADED = 500  # unknowns up to which two more QRs, for an SVD in mixed units, go unnoticed
MOST_FACTOR_WORK = 3e10  # the same, for all the factors of a Kronecker product
# A 2-D mesh has at most so many entries a row, within so many times the root of n columns. Its
# sparse factors take some seconds at the last number of unknowns.
MESH_ROW, MESH_SPAN, MOST_MESH = 16, 6, 3e5
LADDER_HANDICAP = 10  # times their typical number, which steps may take before a ladder follows
MOST_BAND = 2e8  # entries of a banded factor
# The singular values of a sketch of this many vectors fall to this share if A has a low rank.
SKETCH, STEEP = 16, 0.03
# A method that has failed gives way to a factorization of up to about a minute.
MOST_RESCUED, LARGEST_RESCUED = 3200, 5e7  # unknowns, and entries
RESCUE_BYTES = 32  # for each entry: the matrix, its copies and its factors
LARGEST_WIDENED = 2e8  # entries of a matrix in single precision that may be copied to double
SMALLEST_NARROWED = 2e6  # and from which a copy in single precision pays for rough solves
# That needs sizes within this factor of one, and a lam of this share of the Frobenius norm.
MODERATE, WELL_DAMPED = 1e6, 1e-4

# Operations that factoring L may take: where stacking it below A would also do, where a rational
# Krylov space would, where it only serves the check, and where nothing else would.
WORK_BESIDE_STACKING, WORK_BESIDE_POLES, WORK_FOR_CHECK, MOST_WORK = 3e6, 2e7, 3e8, 1e11
WORK_FOR_EACH_ROW = 10  # a narrow band is worth factoring at any length
# By the most data, how many times that work is worth it: the standard form takes no more steps
# than there are data, whereas a rational Krylov space may take thousands.
FEW_DATA_GAINS = ((500, 500), (1500, 50), (math.inf, 1))
MOST_ROWS_READ, COLUMN_PROBES = 2048, 512  # for an operator's column norms: exact, or to 3 %
MOST_ASSEMBLED = 4096  # columns of an operator L that are worth a product each

ALWAYS_ORTHOGONAL = 1024  # unknowns up to which a stored basis costs less than the steps it saves
COSTLY = 4096  # unknowns beyond which probes cost more than asking a rule more often
FULL_SCAN = 700  # the rank up to which a rule with several optima is shown all of them
PROBES = ((2048, 7), (8192, 3), (math.inf, 1))  # by data: large traces need few probes
ENOUGH_PROBES = ((1024, 7), (2048, 3), (math.inf, 1))  # once the traces are seen to be large
# Without reorthogonalization, LSQR may need many times the rank in steps.
STEPS_FOR_EACH_RANK, SPARE_STEPS, MOST_STEPS, MOST_RULE_STEPS = 20, 100, 20_000, 2_000
MOST_POLE_STEPS = 5_000  # of all the solves of a rational Krylov space
MOST_RECYCLED = 150  # directions, beyond which their own algebra outweighs an operator's products
FEWEST_GMRES_STEPS, MOST_GMRES_STEPS = 20, 1_000  # each stores a vector

# Unknowns up to which a factorization for every step beats products: for bounds, and otherwise.
DENSE_FACES, DENSE_FACES_OF_ARRAY = 250, 1000
DENSE_NEWTON, DENSE_NEWTON_IF_TIGHT, DENSE_NEWTON_OF_ARRAY = 400, 2500, 3000
DENSE_NEWTON_BESIDE_FIRST_ORDER = 256
TIGHT = 1e-4  # an rtol that first-order steps take long to reach
LARGEST_NEWTON = 2e7  # entries of A, whose weighted Gram matrix a step may have to make
MOST_WORKING = 3200  # data or unknowns, the fewer, of a lasso that is given working sets
WORKING_AT_ONCE = 4000  # products; if those sets cost fewer, steps are not even tried first
LARGEST_SET = 800  # of those sets; a solution with more entries is left to other methods
NARROW = 32  # columns that a row may span in a banded matrix
NEWTON_STEPS, FIRST_ORDER_STEPS = 500, 50_000
MOST_PRODUCTS = 200_000  # of one solve, inner steps included, unless maxiter is given
POLISH = 1e-10  # factored steps converge so fast that they go on to here unless rtol is set
# The aims and the steps of the solves that only choose lam.
FACTORED_TRIAL, FIRST_ORDER_TRIAL, TRUNCATED_TRIAL = (1e-4, 100), (1e-2, 3000), (5e-3, 100)
FACE_TRIAL = (0.02, 100)  # in x
# Products that a method gets before a compression takes over, and at least before a factorization.
BUDGET, LEAST_BUDGET = 4000, 1000
MOST_RANK, LARGEST_COMPRESSED = 1500, 1e8  # rows of a compressed A, and its entries
# How many tolerances the proven gap may be when the estimated one is met. Where a factorization
# could take over, the proof is never off by more than a digit. Beyond, it costs too many steps.
SMALL_GUARANTEE, LARGE_GUARANTEE = 10, 100
WIDEST_GAP = 0.2  # that either may allow, since a proven gap near one proves nothing
GUIDE_RTOL = 0.05  # for a linear solve of which only lam and the residual norm are wanted
# The solves that compare penalties: their gap, their first-order steps.
PILOT_ERROR = 0.01  # of a linear one
PILOT_RTOL, PILOT_STEPS = 2e-3, 400
RIVAL_STEPS, FEWEST_RIVAL_STEPS = 3, 400  # times the steps of the first such solve, and at least
FITTED_FOLDS = ((2000, FOLDS), (3500, 2), (math.inf, 1))  # by data: some 700 left out are enough

MOST_DAMPED = 300  # unknowns of a nonlinear problem for which several factorizations are cheap
NONLINEAR_GAP = 1e-4  # of a convex step, which must resolve gains of a hundredth of the objective
SOLVE_PRODUCTS = 16  # that even a short Krylov solve takes, with its check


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
    needed = 8 * (4 * entries + 5 * square)  # the matrix, its copies, factors and workspace
    if needed > usable_memory():
        return f"factorizing A of shape {shape} takes about {needed / 1e9:.0f} GB of memory"
    return None


def obstacle_of(problem: Problem) -> str | None:
    model, rows = problem.model, 0 if problem.L is None else problem.L.shape[0]
    return obstacle(model.bare.shape, rows, problem.covariance is not None, model.rows.split)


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


def is_uneven(problem: Problem) -> bool:
    """Whether the rows or columns of an assembled problem differ too much in size for an SVD."""
    return max(spread(part.dense()) for part in (problem.model, problem.L) if part) > UNEVEN


def most_rank(problem: Problem) -> int:
    """The rows that a compression may have, with their images; zero if too few to be of use."""
    model = problem.model
    rank = int(min(MOST_RANK, LARGEST_COMPRESSED / (model.n + model.m)))
    return rank if rank >= 2 * SKETCH else 0


def has_low_rank(problem: Problem) -> bool:
    model = problem.model.on_numpy() if problem.model.bare.is_array else problem.model
    sketch = model.adjoint(model.random_signs(SKETCH, np.random.default_rng(0))).astype(
        np.result_type(model.dtype, float)
    )
    s = np.linalg.svd(triangle(sketch.T), compute_uv=False)
    return bool(s[-1] <= STEEP * s[1:].max(initial=0))  # the first may be a mere mean


def can_rescue(problem: Problem) -> bool:
    """Whether a factorization is affordable once a quicker method has failed."""
    n, rows = problem.model.n, problem.model.m + sum(term.K.shape[0] for term in problem.terms)
    room = min(problem.model.rows.gather(usable_memory())) / RESCUE_BYTES
    return n <= MOST_RESCUED and rows * n <= min(LARGEST_RESCUED, room)


def can_gather(problem: Problem) -> bool:
    """The same for a factorization that needs all rows in one place."""
    return can_rescue(problem) and not problem.model.rows.split


def can_widen(problem: Problem) -> bool:
    """Only a stored matrix: a user's operator is owed vectors of the type that it declares."""
    model = problem.model
    maps = [model.bare, model.W, problem.covariance, *(term.K for term in problem.terms)]
    sizes = [math.inf if part.entries is None else part.entries for part in maps if part]
    return model.epsilon > EPS and max(model.rows.gather(sum(sizes))) <= LARGEST_WIDENED


def can_narrow(problem: Problem, lam: float) -> bool:
    """Whether a rough solve would be quicker in single precision, and lose nothing by it."""
    model = problem.model
    stored = model.bare.entries is not None and model.bare.entries >= SMALLEST_NARROWED
    if model.rows.split or not stored or model.dtype != float or model.W or problem.covariance:
        return False
    typical, total, taming = model.row_sizes
    sizes = [typical, total, *([] if model.gain is None else [model.gain.max()])]
    moderate = all(1 / MODERATE < size < MODERATE for size in sizes)
    return moderate and taming is None and lam >= WELL_DAMPED * total


def probes_for(m: int, table: tuple[tuple[float, int], ...] = PROBES) -> int:
    return next(count for most, count in table if m <= most)


def factor_of(L: Map, most_work: float) -> Factor | None:
    if isinstance(L, GridGradient):
        return CosineFactor(L)
    if isinstance(L, Channels) and len(L.cells) <= MOST_FREE:
        return (base := factor_of(L.base, most_work)) and ChannelFactor(L, base)
    if L.entries is None and L.shape[1] > MOST_ASSEMBLED:
        return None
    return banded_factor(L, max(most_work, WORK_FOR_EACH_ROW * L.shape[0]))


def standard_form(problem: Problem, most_work: float) -> StandardForm | None:
    factor = None if problem.L is None else factor_of(problem.L, most_work)
    return None if factor is None else StandardForm(problem.model, factor, problem.shares)
