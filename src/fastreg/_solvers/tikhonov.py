"""Tikhonov regularization: the generic estimator, on the path that suits the problem."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastreg._direct.decomposition import Decomposition, require_direct, too_large
from fastreg._direct.expansion import expansions
from fastreg._docs import documented
from fastreg._krylov.least_squares import least_squares
from fastreg._krylov.process import BASIS_MEMORY, Settings
from fastreg._monitor import Callback, Monitor
from fastreg._problem import checks
from fastreg._problem.checks import Array, Seed
from fastreg._problem.intake import as_matrix
from fastreg._problem.model import rows_of
from fastreg._problem.problem import Problem, pose
from fastreg._result import Result, assemble
from fastreg._rules.choose import Lam, Rule, parse_lam

LARGEST_DENSIFIED = 1_500_000  # entries
MOST_DIRECT_WORK = 2e11  # rows * columns * the lesser of the two


@documented
def tikhonov(
    A: Any,
    b: ArrayLike,
    *,
    lam: Lam = "auto",
    method: Literal["auto", "direct", "krylov"] = "auto",
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    L: Any = None,
    prior_covariance: Any = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: ArrayLike | None = None,
    maxiter: int | None = None,
    rtol: float | None = None,
    reorthogonalize: bool | None = None,
    basis_memory: float = BASIS_MEMORY,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Minimize ``||W (A x - b)||**2 + lam**2 ||L (x - prior)||**2``, and choose lam.

    With ``lam=0`` this is least squares, and of its solutions the one with the least penalty.

    Parameters
    ----------
    {A}
    {b}
    {rules}
    method : {"auto", "direct", "krylov"}
        An SVD (GSVD with `L`), or hybrid LSQR, which needs only products. ``"auto"`` factorizes
        dense matrices up to about 6000 x 6000 and sparse ones up to about 1200 x 1200, unless
        a `callback` asks for steps.
    {bounds}
    {L}
    {prior_covariance}
    {prior}
    {x0}
    {weighting}
    {noise_norm}
    maxiter : int, optional
        The most steps to take.
    rtol : float, optional
        The relative error of x at which the steps end: by default 1e-8 with a given lam, and
        1e-3 under a rule.
    reorthogonalize : bool, optional
        As in `lsqr`.
    {basis_memory}
        Past that, x is rebuilt in a second pass.
    {monitor}
    {rng}

    {returns}

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> A, b, x = fr.problems.gravity(100)
    >>> result = fr.tikhonov(A, fr.problems.add_noise(b, 0.01))
    >>> bool(np.linalg.norm(result.x - x) < 0.1 * np.linalg.norm(x))
    True
    """
    direct = takes_direct_path(method, A, L, prior_covariance, callback is not None)
    problems = pose(
        A,
        b,
        L=L,
        prior_covariance=prior_covariance,
        prior=prior,
        x0=x0,
        sigma=sigma,
        weights=weights,
        noise_norm=noise_norm,
    )
    box = checks.box(bounds, problems[0].model.n)
    with Monitor(callback, progress, rows_of(A)) as monitor:
        settings = Settings(maxiter, rtol, reorthogonalize, basis_memory, rng, monitor)
        results = []
        for problem in problems:
            parsed = parse_lam(lam, problem)
            if box is None:
                results += solve_unbounded(problem, parsed, direct, settings)
            else:
                raise NotImplementedError
    return assemble(results, problems[0].data.single)


def solve_unbounded(
    problem: Problem, lam: Rule | Array, direct: bool, settings: Settings
) -> list[Result]:
    if direct:
        return [data.tikhonov(lam) for data in expansions(Decomposition.of(problem.model), problem)]
    return least_squares(problem, lam, "converged", settings)


def takes_direct_path(method: str, A: Any, L: Any, covariance: Any, steps: bool = False) -> bool:
    """Decided from shapes and storage alone, so that a refusal comes before any copy."""
    checks.option("method", method, ("auto", "direct", "krylov"))
    if method == "direct":
        require_direct(A, L, covariance)
    if method != "auto":
        return method == "direct"
    if steps or too_large(A, L, covariance):
        return False
    A = as_matrix("A", A)
    m, n = A.shape
    general = L is not None or covariance is not None
    rows = m + n * general
    if isinstance(A, np.ndarray):
        stored = covariance is None or not hasattr(covariance, "matvec")
        # With L, a wide problem's factors would dwarf A; and a GSVD costs several SVDs.
        if general and (n > 4 * m or not stored):
            return n * n <= LARGEST_DENSIFIED
        return rows * n * min(rows, n) * (10 if general else 1) <= MOST_DIRECT_WORK
    return scipy.sparse.issparse(A) and max(m, n * general) * n <= LARGEST_DENSIFIED
