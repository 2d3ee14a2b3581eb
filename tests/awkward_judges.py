"""References for `awkward_problems` from NumPy, SciPy and CVXPY alone, and the verdicts."""

import hashlib
import time
import traceback
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import linalg, optimize, sparse

import fastreg as fr

VERDICTS = ("solved", "false", "flagged", "crash", "beyond precision", "no reference")
MARGIN = 10  # a claim of convergence is false beyond this many tolerances
WIDE = np.longdouble  # for residuals, so that refinement gains digits
EPS = np.finfo(float).eps
# The relative residual of data that have no noise but their rounding, by the type of b. In float64
# it has room for the sums that made b.
EXACT_FIT = {"float64": 100 * EPS, "float32": 2 * np.finfo(np.float32).eps}
# The pivots of an equilibrated matrix are rounding below the first, and real above the second.
RANK_GAP = (1e-12, 1e-8)
# CVXPY's optimum must be this near: the tightest tolerance on an objective that it judges.
CONIC_ACCURACY = 1e-6
CHEAP_UNKNOWNS = 150  # beyond this, one well-scaled conic solve is trusted without a second
MEANINGLESS = 0.1  # with this rounding floor, the margin would pass any answer
SETTLED = 1e-13  # the last Gauss-Newton step: far below the tightest tolerance on x
DIVERGED = 1e-6  # a last correction this large is no longer rounding in the long residuals
HEAVY_TIE = 1e3  # against unit columns, this holds an equation well enough to find a face
RATE_SLACK = 1e-6  # of the mean count, by which rounding may put a rate of zero below it
CACHE_VERSION = 1  # raise it when a change here alters the references


class NoReference(Exception):
    """The reference could not be verified."""


class Reference(NamedTuple):
    x: np.ndarray
    sensitivity: float = 0.0  # the relative change of x when the entries move in their last place


@dataclass(frozen=True)
class Judgement:
    """The verdict on a case. With several columns, the numbers are those of the worst."""

    seed: int
    solver: str
    description: str
    verdict: str
    status: str = ""
    message: str = ""
    method: str = "unknown"
    plan: str = ""
    certificate: str = ""
    measure: str = ""
    error: float = np.nan
    tolerance: float = np.nan
    floor: float = np.nan
    understated: bool | None = None  # whether the error is far beyond the certificate
    products: tuple[int, int] | None = None  # as reported, and as the operator counted
    warnings: tuple[str, ...] = ()  # all but ConvergenceWarning
    solver_seconds: float = 0.0
    judge_seconds: float = 0.0

    @property
    def right(self):
        """Whether x is good enough, whatever the solver said of it."""
        return self.error <= MARGIN * max(self.tolerance, self.floor)


@dataclass(frozen=True, eq=False)
class Problem:
    """``sum |A x - b|**p + lam**2 sum (sum_k (L_k (x - prior))**2 + beta)**(q / 2)`` in a box.

    It is one column of a case, widened, with the weights multiplied into A and b. For
    `invert` there may be a `second` term, an equality, a Huber `threshold` or Poisson `counts`,
    an inequality, the `share` of a quantile, and cells that are `pinned` to the prior. The
    coefficients of a nuisance are the last unknowns, and `units` of them make one of c.
    """

    A: sparse.csr_array
    b: np.ndarray
    parts: tuple[sparse.csr_array, ...]
    prior: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lam: float
    p: float
    q: float
    beta: float
    second: tuple | None = None  # its parts, its q and its weight beside the first
    equality: tuple | None = None
    threshold: float | None = None
    counts: np.ndarray | None = None
    inequality: tuple | None = None
    share: float | None = None
    pinned: np.ndarray | None = None  # their indices
    units: np.ndarray | tuple = ()
    is_unique: bool = True

    @property
    def n(self):
        """The length of x without the nuisance."""
        return len(self.prior) - len(self.units)

    @property
    def quadratic(self):
        """Whether it is least squares in a box, with one minimizer if lam is not zero."""
        others = self.second or self.equality or self.inequality or self.threshold
        return self.p == self.q == 2 and self.is_unique and self.pinned is None and not others

    @property
    def terms(self):
        return [(self.parts, self.q, 1), *[self.second] * bool(self.second)]

    def misfit(self, x):
        residual = self.A @ x - self.b
        if self.counts is not None:
            rates, seen = residual + self.counts, self.counts > 0
            if rates.min() < -RATE_SLACK * (self.counts.mean() or 1) or (rates[seen] <= 0).any():
                return np.inf
            return 2 * (
                residual.sum() - self.counts[seen] @ np.log(rates[seen] / self.counts[seen])
            )
        if self.share:
            return np.sum(np.maximum((1 - self.share) * residual, -self.share * residual))
        squared = np.minimum(abs(residual), self.threshold or np.inf)
        return np.sum(
            squared * (2 * abs(residual) - squared) if self.threshold else squared**self.p
        )

    def objective(self, x):
        total = self.misfit(x)
        for parts, q, weight in self.terms:
            squares = sum(abs(part @ (x - self.prior)) ** 2 for part in parts) + self.beta
            total += self.lam**2 * weight * np.sum(squares ** (q / 2))
        return total

    def meets_constraints(self, x, unit):
        for rows, excess in ((self.equality, abs), (self.inequality, np.real)):
            if rows:
                C, d = rows
                terms = abs(C) @ abs(x) + abs(d)
                room = max(1e-8, 10 * unit) * np.maximum(terms, terms.mean())
                if not np.all(excess(C @ x - d) <= room):
                    return False
        return True

    def negligible(self):
        """What is added to the optimum, so that a relative gap has a meaning near zero."""
        if self.counts is not None:
            return EPS * (self.counts.sum() + 1)
        return EPS ** (self.p / 2) * self.misfit(0 * self.prior)

    def relative_residual(self, x):
        return float((self.misfit(x) / self.misfit(0 * self.prior)) ** (1 / self.p))

    def stacked(self):
        """The matrix and right-hand side of the equivalent least-squares problem."""
        if not self.lam:
            return self.A, self.b
        L = self.parts[0] * WIDE(self.lam)
        return sparse.vstack([self.A, L], format="csr"), np.concatenate([self.b, L @ self.prior])


def state_problem(case, column, lam):
    given, (m, n) = case.keywords, case.A.shape
    weights = np.ones(m, WIDE) * given.get("weights", 1) / given.get("sigma", 1)
    parts = case.gradient or (given.get("L", sparse.eye_array(n)),)
    if "prior_covariance" in given and not case.terms:
        covariance = given["prior_covariance"].astype(float)
        if covariance.ndim == 1:
            parts = (sparse.diags_array(covariance**-0.5),)
        else:
            root = linalg.cholesky(covariance, lower=True)
            parts = (linalg.solve_triangular(root, np.eye(n), lower=True),)
    lower, upper = given.get("bounds", (None, None))
    problem = Problem(
        A=sparse.csr_array(sparse.diags_array(weights) @ case.A.astype(WIDE)),
        b=weights * case.b.reshape(m, -1)[:, column],
        parts=tuple(sparse.csr_array(part).astype(WIDE) for part in parts),
        prior=np.zeros(n, WIDE) + given.get("prior", 0),
        lower=np.zeros(n) + (-np.inf if lower is None else lower),
        upper=np.zeros(n) + (np.inf if upper is None else upper),
        lam=float(lam),
        p=given.get("p", 2),
        q=1 if case.gradient else given.get("q", 2),
        beta=given.get("beta", 0.0),
    )
    if case.solver != "invert":
        return problem
    problem = state_inversion(case, problem)
    if case.nuisance:
        problem = with_nuisance(problem, weights[:, None] * case.nuisance[0])
    if problem.quadratic and case.traits:  # most of which can leave a direction free
        return replace(problem, is_unique=has_full_rank(problem.stacked()[0]))
    return problem


def state_inversion(case, problem):
    (parts, q, weight), *others = (
        (tuple(part.astype(WIDE) for part in parts), q, weight) for parts, q, weight in case.terms
    )
    second = (*others[0][:2], others[0][2] / weight) if others else None
    problem = replace(problem, parts=parts, q=q, lam=problem.lam * weight**0.5, second=second)
    misfit, (C, d) = case.keywords["misfit"], case.keywords.get("equality", (None, None))
    if C is not None:
        problem = replace(problem, equality=(sparse.csr_array(C).astype(WIDE), d))
    if "inequality" in case.keywords:  # no row may have so large a unit that it excuses the others
        G, h = case.keywords["inequality"]
        scales = sparse.diags_array(1 / column_norms((G := sparse.csr_array(G).astype(WIDE)).T))
        problem = replace(problem, inequality=(scales @ G, scales @ h.astype(WIDE)))
    if case.pinned is not None:
        problem = replace(problem, pinned=np.flatnonzero(case.pinned))
    if isinstance(misfit, fr.misfits.Quantile):
        return replace(problem, p=1, share=misfit.share)
    if isinstance(misfit, fr.misfits.Poisson):
        return replace(problem, p=1, counts=problem.b, b=problem.b - misfit.background)
    if isinstance(misfit, fr.misfits.Huber):
        return replace(problem, threshold=misfit.threshold)
    return replace(problem, p=1 if misfit == "l1" else 2)


def with_nuisance(problem, B):
    """The problem in x and c. The columns of B are made as long as A, so that c cannot swamp x."""
    count, B = B.shape[1], sparse.csr_array(B)
    units = column_norms(B) / norm(column_norms(problem.A))

    def wider(matrix):
        return sparse.hstack([matrix, sparse.csr_array((matrix.shape[0], count))], format="csr")

    second, rows = problem.second, {"equality": problem.equality, "inequality": problem.inequality}
    return replace(
        problem,
        A=sparse.hstack([problem.A, B @ sparse.diags_array(1 / units.astype(WIDE))], format="csr"),
        parts=tuple(map(wider, problem.parts)),
        second=second and (tuple(map(wider, second[0])), *second[1:]),
        prior=np.pad(problem.prior, (0, count)),
        lower=np.append(problem.lower, [-np.inf] * count),
        upper=np.append(problem.upper, [np.inf] * count),
        units=units,
        **{name: pair and (wider(pair[0]), pair[1]) for name, pair in rows.items()},
    )


def has_full_rank(matrix):
    try:
        return len(independent_columns(matrix)) == matrix.shape[1]
    except NoReference:
        return False


def norm(vector):
    return float(np.sqrt(np.sum(np.square(abs(vector), dtype=WIDE))))


def distance(x, exact):
    return norm(x - exact) / (norm(exact) or np.finfo(float).tiny)


def column_norms(matrix):
    norms = np.sqrt(matrix.multiply(matrix).sum(axis=0)).astype(float)
    return np.where(norms > 0, norms, 1)


def equilibrated(matrix):
    """A dense float64 copy with unit columns, and the norms that they had."""
    norms = column_norms(matrix)
    return matrix.astype(float).toarray() / norms, norms


def jiggled(values, rng, unit=EPS):
    """The values, each moved by up to about a unit in the last place."""
    if sparse.issparse(values):
        data = jiggled(values.data, rng, unit)
        return sparse.csr_array((data, values.indices, values.indptr), values.shape)
    return values * (1 + WIDE(unit) * rng.uniform(-1, 1, values.shape))


def product_unit(case):
    """The rounding unit of the products that the solver can have of A."""
    return np.finfo(np.float32).eps if case.form == "float32 operator" else EPS


def jiggled_problem(case, problem, rng):
    return replace(
        problem,
        A=jiggled(problem.A, rng, product_unit(case)),
        b=jiggled(problem.b, rng),
        parts=tuple(jiggled(part, rng) for part in problem.parts),
    )


class RefinedQR:
    """Least squares by pivoted QR of sorted rows, with Björck's refinement of x and residual."""

    def __init__(self, matrix):
        dense, self.norms = equilibrated(matrix)
        order = np.argsort(-abs(dense).max(axis=1))
        Q, self.R, self.pivots = linalg.qr(dense[order], mode="economic", pivoting=True)
        self.Q = Q[np.argsort(order)]
        if self.R.shape[0] < self.R.shape[1] or not self.R.diagonal().all():
            raise NoReference("the solution is not unique")

    def solve(self, matrix, rhs):
        """x, the residual and the last correction, for the matrix factorized or one near it."""
        x, residual = np.zeros(matrix.shape[1], WIDE), np.zeros(len(rhs), WIDE)
        step, last = np.zeros(len(x)), np.inf
        for count in range(20):
            defect = (rhs - residual - matrix @ x).astype(float)
            slope = (matrix.T @ residual / self.norms).astype(float)[self.pivots]
            within = self.Q.T @ defect + linalg.solve_triangular(self.R, slope, trans="T")
            step[self.pivots] = linalg.solve_triangular(self.R, within)
            x += step / self.norms
            residual += defect - self.Q @ within
            change = norm(step / self.norms)
            if count > 1 and change >= last / 2:
                break
            last = change
        return x, residual, change


def independent_columns(matrix):
    """Columns that span the range, where the rank is beyond doubt."""
    dense, _ = equilibrated(matrix)
    for axis in (1, 0) * 5:
        norms = np.linalg.norm(dense, axis=axis, keepdims=True)
        dense /= np.where(norms > 0, norms, 1)
    R, pivots = linalg.qr(dense, mode="r", pivoting=True)
    sizes = abs(R.diagonal())
    if np.any((sizes > RANK_GAP[0]) & (sizes < RANK_GAP[1])):
        raise NoReference("the rank is unclear")
    return pivots[: np.count_nonzero(sizes >= RANK_GAP[1])]


def guess_in_box(matrix, rhs, lower, upper):
    """A feasible point on about the right face, from SciPy's NNLS."""
    free = np.isinf(lower) & np.isinf(upper)
    if free.any():  # a nuisance, which is projected out
        Q = sparse.csr_array(linalg.orth(equilibrated(matrix[:, free])[0]))
        matrix, rhs = (v - Q @ (Q.T @ v) for v in (matrix[:, ~free], rhs))
        return np.pad(guess_in_box(matrix, rhs, lower[~free], upper[~free]), (0, free.sum()))
    dense, norms = equilibrated(matrix)
    n = len(norms)
    corner, sign = (lower, 1) if np.isfinite(lower).all() else (upper, -1)
    target = (rhs - matrix @ corner.astype(WIDE)).astype(float)
    size = norm(target) or 1.0
    dense, target, widths = sign * dense, target / size, (upper - lower) * norms / size
    if len(target) > n:
        target, dense = linalg.qr_multiply(dense, target)
    two_sided = np.isfinite(widths).all()
    if two_sided:  # a slack for each unknown, tied to it by a heavy row
        tie = HEAVY_TIE * np.eye(n)
        dense = np.block([[dense, 0 * dense], [tie, tie]])
        target = np.concatenate([target, HEAVY_TIE * widths])
    try:
        found, _ = optimize.nnls(dense, target, maxiter=30 * dense.shape[1])
    except RuntimeError as error:
        raise NoReference("NNLS did not finish") from error
    x = np.clip(corner + sign * found[:n] * size / norms, lower, upper)
    return np.where(found[n:] == 0, upper, x) if two_sided else x


def minimize_squares(problem, start=None, neighbours=()):
    """The exact minimizer, by active-set steps that end when every multiplier has its sign.

    Its sensitivity is the most that it moves, on that face, in any of the neighbouring problems.
    """
    (matrix, rhs), lower, upper = problem.stacked(), problem.lower, problem.upper
    if start is None:
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        start = guess_in_box(matrix, rhs, lower, upper) if bounded else np.zeros(len(lower))
    x = start.astype(WIDE)
    free = (x > lower) & (x < upper)
    refused = np.zeros(len(x), bool)  # freed in vain: their multipliers are rounding
    norms = column_norms(matrix)
    for _ in range(max(10, 60_000 // len(x))):  # fewer steps where each is dear
        face = np.flatnonzero(free)
        if face.size and not problem.lam:
            face = face[independent_columns(matrix[:, face])]
        fixed = x.copy()
        fixed[face] = 0
        target, residual, doubt = x[face], rhs - matrix @ fixed, 0.0
        if face.size:
            factors = RefinedQR(matrix[:, face])
            target, residual, doubt = factors.solve(matrix[:, face], residual)
        allowed = np.clip(target, lower[face], upper[face])
        outside = np.flatnonzero(allowed != target)
        if outside.size:
            reach = (allowed - x[face])[outside] / (target - x[face])[outside]
            first = outside[reach.argmin()]
            x[face] += reach.min() * (target - x[face])
            x[face[first]], free[face[first]] = allowed[first], False
            x = np.clip(x, lower, upper)
            if reach.min() > 0:
                refused[:] = False
            else:
                refused[face[first]] = True
            continue
        x[face] = target
        pull = np.where(x == lower, 1, -1) * (matrix.T @ residual)
        wrong = ~free & ~refused & (pull > EPS * (abs(matrix).T @ abs(residual)))
        if not wrong.any() or norm(residual) <= EPS * norm(rhs):
            break
        free[np.argmax(np.where(wrong, pull / norms, 0))] = True
    else:
        raise NoReference("the active set did not settle")
    if problem.lam and doubt > DIVERGED * norm(x):
        raise NoReference("refinement did not converge")
    for neighbour in neighbours if face.size else ():
        matrix, rhs = neighbour.stacked()
        doubt = max(doubt, norm(factors.solve(matrix[:, face], rhs - matrix @ fixed)[0] - target))
    return Reference(x, doubt / (norm(x) or 1))


def truncated_solution(problem, k):
    """The truncated SVD solution by Jacobi's method, which scaling does not disturb."""
    dense = problem.A.astype(float).toarray()
    wide = dense.shape[0] < dense.shape[1]
    # joba=2 pivots rows as well as columns; jobp=0 leaves tiny entries as they are.
    values, U, V, work, _, info = linalg.lapack.dgejsv(dense.T if wide else dense, joba=2, jobp=0)
    if info:
        raise NoReference("the Jacobi SVD did not converge")
    U, V = (V, U) if wide else (U, V)
    data = problem.b - problem.A @ problem.prior
    return problem.prior + V[:, :k] @ (U[:, :k].T @ data / (values[:k] * work[0] / work[1]))


def minimize_nonlinear(case, problem, start, rng):
    """SciPy's local minimizer in scaled variables, polished by exact Gauss-Newton steps."""

    def linearized(x):
        value, slope = case.warp(x.astype(WIDE))
        A = sparse.csr_array(problem.A @ sparse.diags_array(slope))
        return replace(problem, A=A, b=problem.b - problem.A @ (value - slope * x))

    def residual(y):
        matrix, rhs = linearized(start + y * units).stacked()
        return ((matrix @ (start + y * units) - rhs) / size).astype(float)

    def jacobian(y):
        return linearized(start + y * units).stacked()[0].astype(float).toarray() * (units / size)

    box = (problem.lower, problem.upper)
    start = np.clip(start.astype(float), *box)
    matrix, rhs = linearized(start).stacked()
    size = norm(matrix @ start - rhs) or 1.0
    units = size / column_norms(matrix)
    scaled_box = [(side - start) / units for side in box]
    fit = optimize.least_squares(residual, 0 * start, jacobian, scaled_box, max_nfev=10)
    x = minimize_squares(linearized(start + fit.x * units)).x
    for _ in range(50):
        linear = linearized(x)
        found = minimize_squares(linear, x, [jiggled_problem(case, linear, rng)])
        change, x = distance(x, found.x), found.x
        if change <= max(SETTLED, found.sensitivity):
            return Reference(x, max(change, found.sensitivity))
    raise NoReference("Gauss-Newton steps did not settle")


def ordinary_column_norms(matrix):
    """The column norms once no row is longer than the median, so heavy rows do not count."""
    lengths = column_norms((matrix @ sparse.diags_array(1 / column_norms(matrix))).T)
    return column_norms(sparse.diags_array(np.minimum(1, np.median(lengths) / lengths)) @ matrix)


def conic_step(problem, centre, scaling):
    """CLARABEL's minimizer and status, in variables and terms that are of order one at centre."""
    unit = float(problem.objective(centre) + problem.negligible()) / len(problem.b)
    misfit_scale = unit ** (-1 / problem.p)
    terms = [(parts, q, (problem.lam**2 * w / unit) ** (1 / q)) for parts, q, w in problem.terms]
    blocks = [problem.A * misfit_scale, *(L * scale for parts, _, scale in terms for L in parts)]
    if problem.counts is not None:  # the root of the deviance's curvature
        blocks[0] = sparse.diags_array((unit * (problem.counts + 1)) ** -0.5) @ problem.A
    norms = scaling(sparse.vstack(blocks, format="csr"))
    y = cp.Variable(len(centre))

    def affine(matrix, at_centre, scale):
        scaled = matrix.astype(float) @ sparse.diags_array(scale / norms)
        return scaled @ y + (scale * at_centre).astype(float)

    def powers(vector, power):
        if power == 2:
            return cp.sum_squares(vector)
        return cp.norm1(vector) if power == 1 else cp.sum(cp.power(cp.abs(vector), power))

    residual = affine(problem.A, problem.A @ centre - problem.b, misfit_scale)
    if problem.counts is not None:
        counts = (problem.counts * misfit_scale).astype(float)
        seen, total = counts > 0, 2 * cp.sum(residual)
        constraints = [] if seen.all() else [residual[~seen] >= 0]
        total -= 2 * counts[seen] @ cp.log1p(residual[seen] / counts[seen]) if seen.any() else 0
    elif problem.share:
        total, constraints = cp.sum(cp.pos(residual) - problem.share * residual), []
    elif problem.threshold:
        total, constraints = cp.sum(cp.huber(residual, problem.threshold * misfit_scale)), []
    else:
        total, constraints = powers(residual, problem.p), []
    for parts, q, scale in terms if problem.lam else ():
        images = [affine(L, L @ (centre - problem.prior), scale) for L in parts]
        if problem.beta:
            images.append(np.full(images[0].shape, scale * problem.beta**0.5))
        lengths = images[0] if len(images) == 1 else cp.norm(cp.vstack(images), 2, axis=0)
        total += powers(lengths, q) if len(images) == 1 else cp.sum(lengths)
    if problem.equality is not None:
        C, d = problem.equality
        rows = 1 / column_norms((C @ sparse.diags_array(1 / norms)).T)
        constraints.append(affine(sparse.diags_array(rows) @ C, rows * (C @ centre - d), 1) == 0)
    if problem.inequality is not None:
        G, h = problem.inequality
        room = np.maximum(h - G @ centre, 0)  # centre meets it, but for rounding
        rows = 1 / (column_norms((G @ sparse.diags_array(1 / norms)).T) + room)
        constraints.append(affine(sparse.diags_array(rows) @ G, -rows * room, 1) <= 0)
    if problem.pinned is not None:
        constraints.append(y[problem.pinned] == 0)
    n = problem.n
    for bound, sign in ((problem.lower, -1), (problem.upper, 1)):
        if np.isfinite(bound[:n]).all():  # a far bound is divided down, or it would set the scale
            room = (sign * (bound - centre) * norms)[:n].astype(float)
            constraints.append(cp.multiply(sign / (1 + room), y[:n]) <= room / (1 + room))
    program = cp.Problem(cp.Minimize(total), constraints)
    try:
        program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        try:
            program.solve(cp.CLARABEL, equilibrate_enable=False)
        except cp.SolverError as error:
            raise NoReference("CLARABEL failed") from error
    if y.value is None:
        raise NoReference(f"CLARABEL ended {program.status}")
    return np.clip(centre + y.value / norms, problem.lower, problem.upper), program.status


def minimize_convex(problem, truth):
    """CLARABEL, centred and scaled anew at its own answer until the minimum repeats."""
    if not problem.lam:
        x = minimize_squares(replace(problem, p=2)).x
        if problem.relative_residual(x) <= EXACT_FIT["float64"]:
            return Reference(x)
    best = np.clip(truth.astype(WIDE), problem.lower, problem.upper)
    for attempt, scaling in enumerate((ordinary_column_norms, column_norms) * 3):
        try:
            x, status = conic_step(problem, best, scaling)
        except NoReference:  # the other scaling may do
            continue
        before, after = (problem.objective(z) + problem.negligible() for z in (best, x))
        if not (problem.meets_constraints(x, EPS) and after < np.inf):
            continue
        best = x if after < before else best
        repeats = attempt and abs(after - before) <= CONIC_ACCURACY * before
        well_scaled = status == cp.OPTIMAL and before / 10 <= after <= before
        if repeats or (well_scaled and len(x) > CHEAP_UNKNOWNS):
            return Reference(best)
    raise NoReference("CLARABEL's answers disagree, or it failed")


def compute_reference(case, problem, truth):
    rng = np.random.default_rng(case.seed)
    if case.solver == "tsvd":
        k = case.keywords["k"]
        x, moved = (
            truncated_solution(z, k) for z in (problem, jiggled_problem(case, problem, rng))
        )
        return Reference(x, distance(moved, x))
    if case.bend:
        return minimize_nonlinear(case, problem, truth, rng)
    if not problem.quadratic:
        return minimize_convex(problem, truth)
    neighbours = [jiggled_problem(case, problem, rng) for _ in range(2 if problem.lam else 0)]
    return minimize_squares(problem, neighbours=neighbours)


def fingerprint(case, problem):
    numbers = (problem.lam, problem.p, problem.q, problem.beta, case.bend, case.keywords.get("k"))
    numbers += (case.description,) * (case.solver == "invert")
    digest = hashlib.sha256(repr((CACHE_VERSION, case.form, numbers)).encode())
    arrays = [problem.b, problem.prior, problem.lower, problem.upper]
    for matrix in (problem.A, *problem.parts):
        arrays += [matrix.data, matrix.indices, matrix.indptr]
    for array in arrays:  # as float64, since the padding of a long double is arbitrary
        digest.update(array.astype(float).tobytes())
    return digest.hexdigest()[:16]


def find_references(case, lams, cache):
    """A problem and its reference for each column of b."""
    truths = case.truth.reshape(len(case.truth), -1).T
    if not np.isfinite(lams).all():
        raise NoReference("lam is not finite")
    pairs = []
    for column, lam in enumerate(np.broadcast_to(lams, len(truths))):
        problem = state_problem(case, column, lam)
        path = cache and Path(cache) / f"{case.seed}-{fingerprint(case, problem)}.npy"
        if path and path.exists():
            stored = np.load(path)
            reference = Reference(stored[:-1], float(stored[-1]))
        else:
            truth = np.append(
                truths[column], case.nuisance[2] * problem.units if case.nuisance else ()
            )
            reference = compute_reference(case, problem, truth)
            if path:  # renamed into place, so that an interrupted run leaves no half file
                path.parent.mkdir(parents=True, exist_ok=True)
                np.save(path.with_suffix(".part.npy"), np.append(*reference))
                path.with_suffix(".part.npy").replace(path)
        pairs.append((problem, reference))
    return pairs


def judged_by_x(case, problem):
    return case.solver == "tsvd" or (problem.quadratic and problem.lam > 0)


def tolerance_of(case, problem):
    given = case.keywords
    if "rtol" in given:
        return given["rtol"]
    if isinstance(given.get("lam"), str) or not problem.quadratic:
        default = 1e-3
    elif "bounds" in given:
        default = 1e-7
    else:
        default = 1e-8 if judged_by_x(case, problem) else 1e-10
    return max(default, 1e-5) if case.b.dtype == np.float32 else default


class Score(NamedTuple):
    measure: str
    error: float
    tolerance: float
    floor: float

    @property
    def excess(self):
        return self.error / max(self.tolerance, self.floor)


def score(case, problem, reference, x, c=None):
    """How far one column of the answer is from its reference, and how near rounding lets it be."""
    tolerance, exact = tolerance_of(case, problem), reference.x
    n, pinned, given = problem.n, problem.pinned, x
    x = x.astype(np.result_type(x, WIDE))
    if case.nuisance:
        x = np.append(x, problem.units * (case.nuisance[1].astype(WIDE) @ c))
    if not np.all(np.isfinite(x) & (x.real >= problem.lower) & (x.real <= problem.upper)):
        return Score("x not finite or out of bounds", np.inf, tolerance, 0.0)
    if case.nuisance and np.iscomplexobj(c) != np.iscomplexobj(given):
        return Score("only one of x and c is complex", np.inf, tolerance, 0.0)
    if not problem.meets_constraints(x, np.finfo(given.real.dtype).eps):
        return Score("x misses a constraint", np.inf, tolerance, 0.0)
    if pinned is not None:
        moved = norm((x - exact)[pinned]) / (norm(exact[:n]) or 1)
        if moved > MARGIN * tolerance:
            return Score("move of cells without variance", moved, tolerance, 0.0)
    rng = np.random.default_rng(case.seed)
    rounded = exact.astype(given.real.dtype).astype(WIDE)
    if judged_by_x(case, problem):
        floor = max(reference.sensitivity, distance(rounded, exact))
        error = max(distance(x, exact), distance(x[:n], exact[:n]) if exact[:n].any() else 0)
        floor *= norm(exact) / norm(exact[:n]) if exact[:n].any() else 1
        if case.bend and error > MARGIN * max(tolerance, floor):  # it may be another minimum
            error = min(error, distance(x, minimize_nonlinear(case, problem, x, rng).x))
        return Score("error of x", error, tolerance, floor)

    optimum = problem.objective(exact)
    least = min(optimum, problem.objective(x))
    moved = np.clip(jiggled(exact, rng, product_unit(case)), problem.lower, problem.upper)

    def scored(measure, function):
        return Score(measure, function(x), tolerance, max(function(rounded), function(moved)))

    def gap(point):
        return float((problem.objective(point) - least) / (least + problem.negligible()))

    if gap(exact) > tolerance:
        raise NoReference(f"the answer beats the reference by {gap(exact):.1e}")
    by_gap = scored("objective gap", gap)
    if problem.lam:
        return by_gap
    fits = problem.relative_residual(exact) <= EXACT_FIT[case.b.dtype.name]
    if fits or case.solver in ("gmres", "rrgmres"):
        by_residual = scored("relative residual", problem.relative_residual)
        if not fits:  # what cannot be fitted is no rounding
            by_residual = by_residual._replace(floor=0.0)
        usable = [by_residual, by_gap] if by_gap.floor < MEANINGLESS else [by_residual]
        return min(usable, key=lambda candidate: candidate.excess)
    return by_gap


def verdict_on(converged, worst, scores):
    if not converged:
        beyond = any(each.floor > each.tolerance for each in scores)
        return "beyond precision" if beyond else "flagged"
    if worst.excess > MARGIN:
        return "false"
    return (
        "no reference" if worst.floor >= MEANINGLESS and worst.error > worst.tolerance else "solved"
    )


def first_of(value):
    """An attribute that may come as a tuple, one for each column."""
    return value[0] if type(value) is tuple else value


def assess(case, result, pairs):
    """The fields of the judgement that compare x with its references."""
    columns = result.x.reshape(case.A.shape[1], -1).T
    scores = [
        score(case, *pair, x, result.nuisance) for pair, x in zip(pairs, columns, strict=True)
    ]
    worst = max(scores, key=lambda each: each.excess)
    # A doubt about the choice is only voiced once x has passed its check.
    is_claimed = result.converged or result.status is getattr(result.choice, "status", None)
    found = {**worst._asdict(), "verdict": verdict_on(is_claimed, worst, scores)}
    certificate = getattr(result, "certificate", None)
    certificates = certificate if type(certificate) is tuple else (certificate,)
    values = [getattr(each, "value", None) for each in certificates]
    if all(value is not None for value in values):
        claims = np.broadcast_to(np.ravel(values), len(scores))
        found["understated"] = any(
            each.error > MARGIN * max(claim, each.floor, EPS) for each, claim in zip(scores, claims)
        )
    return found


def describe(result, count):
    """The fields of the judgement that repeat what the solver said."""
    plan, products = first_of(getattr(result, "plan", None)), getattr(result, "products", None)
    return {
        "status": result.status.name,
        "message": result.message,
        "method": str(getattr(plan, "method", "unknown")),
        "plan": str(plan),
        "certificate": str(getattr(result, "certificate", None)),
        "products": None if products is None or count is None else (int(np.sum(products)), count),
    }


def judge(case, cache=None):
    """Solve the case and judge the result. References are kept in the folder `cache`, if given."""
    began, lam = time.perf_counter(), case.keywords.get("lam", 0)
    found = {"seed": case.seed, "solver": case.solver, "description": case.description}
    pairs = answer = lack = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # First, if the problem is known by now, since warm starts are made from the answer.
        if not (isinstance(lam, str) or case.has_levels):
            try:
                pairs = find_references(case, lam, cache)
                answer = np.column_stack([each.x[: problem.n] for problem, each in pairs])
                answer = answer.reshape(case.truth.shape)
            except NoReference as error:
                lack = error
        caught.clear()
        called = time.perf_counter()
        try:
            result, count = case.solve(answer)
        except Exception:
            return Judgement(**found, verdict="crash", message=traceback.format_exc(limit=-2))
        seconds = time.perf_counter() - called
        others = [each for each in caught if not issubclass(each.category, fr.ConvergenceWarning)]
        found |= describe(result, count)
        found["warnings"] = tuple(f"{each.category.__name__}: {each.message}" for each in others)
        if case.has_levels and not all(0 < s < np.inf for s in result.choice.sigmas.values()):
            verdict = "false" if result.converged else "flagged"
            found |= {"verdict": verdict, "measure": "a group with data has no level"}
        elif not lack:
            try:
                case = case.as_chosen(result)
                found |= assess(case, result, pairs or find_references(case, result.lam, cache))
            except NoReference as error:
                lack = error
    if lack:
        found |= {"verdict": "no reference", "measure": str(lack)}
    total = time.perf_counter() - began
    return Judgement(**found, solver_seconds=seconds, judge_seconds=total - seconds)
