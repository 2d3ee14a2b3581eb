"""The thresholds by which the plan picks a method, and what a problem can afford by them."""

from __future__ import annotations

import math

import numpy as np

from fastreg._checks import BLAS_LIMIT
from fastreg._core.host import usable_memory
from fastreg._maps.bases import FFT_WORK
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._maps.rows import norm
from fastreg._maps.unthreaded import triangle
from fastreg._methods.direct.equilibration import spread
from fastreg._methods.direct.svd import EPS
from fastreg._problem.job import Job, Stop
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import StandardForm

# Factorizations
MOST_DIRECT_WORK = 2e11  # rows * columns * the lesser of the two, which takes some seconds
INSTANT = 0.05  # seconds within which nothing is gained by giving up an exact factorization
INSTANT_IF_SPARSE = 0.015  # the same where steps are cheap
GSVD_COST = 10  # in SVDs
WIDE = 4  # with L, more unknowns than this many times the data make factors that dwarf A
LARGEST_DENSIFIED = 1_500_000  # entries of a sparse matrix that are worth an array
UNEVEN = 1e3  # rows or columns that differ by more than this cost an SVD digits that QR keeps
MOST_GRADED = 500  # unknowns up to which two more QRs, for an SVD in mixed units, go unnoticed
MOST_FACTOR_WORK = 3e10  # like MOST_DIRECT_WORK, for all the factors of a Kronecker product
MESH_ROW = 16  # the most entries in a row of a 2-D mesh
MESH_SPAN = 6  # times the root of n, within which their columns lie
MOST_MESH = 3e5  # unknowns, at which its sparse factors take some seconds
LADDER_HANDICAP = 10  # times their typical number, which steps may take before a ladder follows
MOST_BAND = 2e8  # entries of a banded factor
SKETCH = 16  # random vectors that show whether A has a low rank
STEEP = 0.03  # the share to which their singular values then fall
MOST_DAMPED = 300  # unknowns of a Jacobian for which a factorization at each damping is cheap

# Sturdier methods
MOST_RESCUED = 3200  # unknowns of a factorization of up to about a minute
LARGEST_RESCUED = 5e7  # its entries
RESCUE_BYTES = 32  # for each entry: the matrix, its copies and its factors
LARGEST_WIDENED = 2e8  # entries of a matrix in single precision that may be copied to double
SMALLEST_NARROWED = 2e6  # and from which a copy in single precision pays for rough solves
MODERATE = 1e6  # the factor within which its sizes must be of one
WELL_DAMPED = 1e-4  # of the Frobenius norm, which its lam must reach

# The operations that factoring L may take
WORK_BESIDE_STACKING = 3e6  # where stacking it below A would also do
WORK_BESIDE_POLES = 2e7  # where a rational Krylov space would
WORK_FOR_CHECK = 3e8  # where it only serves the check
MOST_WORK = 1e11  # where nothing else would
# By the most data, how many times WORK_BESIDE_POLES is worth it: the standard form takes no more
# steps than there are data, whereas a rational Krylov space may take thousands.
FEW_DATA_GAINS = ((500, 500), (1500, 50), (math.inf, 1))

# Krylov methods
ALWAYS_ORTHOGONAL = 1024  # unknowns up to which a stored basis costs less than the steps it saves
COSTLY = 4096  # unknowns beyond which probes cost more than more views do
FULL_SCAN = 700  # the rank up to which a view holds all optima, where that is needed
PROBES = ((2048, 7), (8192, 3), (math.inf, 1))  # by data: large traces need few probes
ENOUGH_PROBES = ((1024, 7), (2048, 3), (math.inf, 1))  # once the traces are seen to be large
STEPS_FOR_EACH_RANK = 20  # that LSQR may need without reorthogonalization
SPARE_STEPS = 100  # on top of those
MOST_STEPS = 20_000
MOST_RULE_STEPS = 2_000  # where each view costs their square
MOST_POLE_STEPS = 5_000  # of all the solves of a rational Krylov space
MOST_RECYCLED = 150  # directions, beyond which their own algebra outweighs an operator's products
FEWEST_GMRES_STEPS = 20  # whatever the memory
MOST_GMRES_STEPS = 1_000  # each stores a vector
SKEW_GMRES_STEPS = 100  # with lam, whose x the powers of a large A only reach if that is symmetric
SKEW = 1e-4  # the share by which A then differs from its adjoint; far above single precision

# Convex methods: the unknowns up to which a factorization at every step beats products
DENSE_FACES = 250  # under bounds
DENSE_FACES_OF_ARRAY = 1000  # the same if the call asks for it
DENSE_NEWTON = 400  # for other losses
DENSE_NEWTON_IF_TIGHT = 2500  # the same under a tight rtol, or beside heavy rows
DENSE_NEWTON_OF_ARRAY = 3000  # the same where products cost an array's
DENSE_NEWTON_BESIDE_FIRST_ORDER = 256  # the same where first-order steps suit
TIGHT = 1e-4  # an rtol that first-order steps take long to reach
LARGEST_NEWTON = 2e7  # entries of A, whose weighted Gram matrix a step may have to make
MOST_WORKING = 3200  # data or unknowns, the fewer, of a lasso that is given working sets
WORKING_AT_ONCE = 4000  # products; if those sets cost fewer, steps are not even tried first
LARGEST_SET = 800  # of those sets; a solution with more entries is left to other methods
NARROW = 32  # columns that a row may span in a banded matrix
MOST_NEWTON_BAND = 2e7  # entries of a wider band, where heavy rows would stall other steps
NEWTON_STEPS = 500
FIRST_ORDER_STEPS = 50_000
DENOISER_STEPS = 5_000  # each is dear, and there may be no fixed point to reach
ROUGH_STEPS = 150  # the same for a solve that only compares penalties
ROUGH_STEPS_IF_LARGE = 40  # where it has to show only a clear lead
LARGE = 5000  # unknowns, from which choices are made by first-order steps alone
MANY_DATA = 3500  # and data, of which one fold is then enough
MOST_PRODUCTS = 2e5  # of one solve, inner steps included, unless maxiter is given
POLISH = 1e-10  # factored steps converge so fast that they go on to here unless rtol is set
FACTORED_TRIAL = (1e-4, 100, 0)  # the aim, the steps and the brief steps of a solve along a path
FIRST_ORDER_TRIAL = (1e-2, 3000, 50)
LARGE_TRIAL = (3e-2, 3000, 50)  # the same on a large problem, for a rule whose optimum is broad
SPARSE_TRIAL = (2e-3, 600, 100)  # tighter, since much of that objective hardly depends on x
DENOISER_TRIAL = (1e-3, 200, 0)  # tight, so that a slow drift shows
TRUNCATED_TRIAL = (5e-3, 100, 0)
FACE_TRIAL = (0.02, 100, 0)  # whose aim is in x
BUDGET = 4000  # products that a method gets before a compression takes over
LEAST_BUDGET = 1000  # and at least before a factorization does
MOST_RANK = 1500  # rows of a compressed A
LARGEST_COMPRESSED = 1e8  # its entries
SMALL_GUARANTEE = 10  # tolerances that a proven gap may be when the estimated one is met
LARGE_GUARANTEE = 100  # the same where no factorization could take over, since it costs steps
WIDEST_GAP = 0.2  # that either may allow, since a proven gap near one proves nothing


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


def is_direct(problem: Problem, method: str) -> bool:
    if method != "auto":
        return method == "direct"
    A, covariance = problem.model.bare, problem.covariance
    if A.entries is None or obstacle_of(problem):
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
    sketch = model.adjoint(model.random_signs(SKETCH, np.random.default_rng(0)))
    s = np.linalg.svd(triangle(sketch.T.astype(np.result_type(sketch, float))), compute_uv=False)
    return bool(s[-1] <= STEEP * s[1:].max(initial=0))  # the first may be a mere mean


def is_skew(problem: Problem) -> bool:
    model = problem.model
    probe = model.random_signs(1, np.random.default_rng(0))
    image = model.forward(probe)[0]
    return norm(image - model.adjoint(probe)[0]) > SKEW * norm(image)


def can_rescue(problem: Problem) -> bool:
    """Whether a factorization is affordable once a quicker method has failed."""
    n, rows = problem.model.n, problem.model.m + sum(term.K.shape[0] for term in problem.terms)
    room = problem.model.rows.memory / RESCUE_BYTES
    return n <= MOST_RESCUED and rows * n <= min(LARGEST_RESCUED, room)


def can_gather(problem: Problem) -> bool:
    """The same for a factorization that needs all rows in one place."""
    return can_rescue(problem) and not problem.model.rows.split


def can_widen(problem: Problem) -> bool:
    """Only a stored matrix: a user's operator is owed vectors of the type that it declares."""
    model = problem.model
    W = model.W if model.nuisance is None else model.nuisance.D
    maps = [model.bare, W, problem.covariance, *(term.K for term in problem.terms)]
    sizes = [math.inf if part.entries is None else part.entries for part in maps if part]
    return model.epsilon > EPS and max(model.rows.gather(sum(sizes))) <= LARGEST_WIDENED


def can_narrow(problem: Problem, lam: float) -> bool:
    """Whether a rough solve would be quicker in single precision, and lose nothing by it."""
    model = problem.model
    stored = model.bare.entries is not None and model.bare.entries >= SMALLEST_NARROWED
    if model.rows.split or not stored or model.dtype != float or model.W or problem.covariance:
        return False
    typical, total, equilibration = model.row_sizes
    sizes = [typical, total, *([] if model.gain is None else [model.gain.max()])]
    moderate = all(1 / MODERATE < size < MODERATE for size in sizes)
    return moderate and equilibration is None and lam >= WELL_DAMPED * total


def steps_can_narrow(problem: Problem) -> bool:
    """The same for first-order steps, whose x is in units of order one. A user's maps cannot."""
    model, work = problem.model, problem.model.bare.entries or problem.model.bare.work or 0
    work = work if model.bare.circulant is None else FFT_WORK * model.n
    plain = model.dtype == float and not (model.rows.split or model.W or problem.is_tied)
    if not (plain and work >= SMALLEST_NARROWED / 10 and problem.has_curvature):
        return False
    typical, total, equilibration = model.row_sizes
    sizes = [typical, total, *([] if model.gain is None else [model.gain.max()])]
    moderate = all(1 / MODERATE < size < MODERATE for size in sizes)
    return moderate and equilibration is None and all(term.K.entries for term in problem.terms)


def probes_for(m: int, table: tuple[tuple[float, int], ...] = PROBES) -> int:
    return next(count for most, count in table if m <= most)


def probes_of(job: Job) -> int:
    chooses = job.is_open or job.stop is Stop.CHOSEN
    return probes_for(job.problem.model.m) if chooses and job.needs and job.needs.traces else 0


def standard_form(problem: Problem, most_work: float) -> StandardForm | None:
    factor = None if problem.L is None else PenaltyFactors(most_work)[problem.L]
    return None if factor is None else StandardForm(problem.model, factor, problem.common_null)
