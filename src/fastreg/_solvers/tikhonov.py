"""Tikhonov regularization: the generic estimator, on the path that suits the problem."""

from __future__ import annotations

import copy
from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._docs import documented
from fastreg._maps.intake import as_matrix
from fastreg._maps.matrices import Dense
from fastreg._maps.rows import collective, rows_of
from fastreg._methods.convex.minimize import minimize
from fastreg._methods.convex.penalties import Penalty
from fastreg._methods.convex.solver import Solver
from fastreg._methods.direct.decomposition import (
    Decomposition,
    covariance_root,
    require_direct,
    too_large,
)
from fastreg._methods.direct.expansion import expansions
from fastreg._methods.krylov.least_squares import least_squares
from fastreg._methods.krylov.process import BASIS_MEMORY, Settings
from fastreg._monitor import Callback, Monitor
from fastreg._problem.problem import Problem, pose
from fastreg._result import Result, assemble
from fastreg._rules.automatic import Auto
from fastreg._rules.choose import Lam, Rule, column_lam, parse_lam

LARGEST_DENSIFIED = 1_500_000  # entries
MOST_DIRECT_WORK = 2e11  # rows * columns * the lesser of the two


@collective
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
        results = [
            result
            for problem in problems
            for result in solve_linear(problem, parse_lam(lam, problem), box, direct, settings)
        ]
    return assemble(results, problems[0].data.single)


def solve_linear(
    problem: Problem,
    lam: Rule | Array,
    box: tuple[Array, Array] | None,
    direct: bool,
    settings: Settings,
) -> list[Result]:
    model = problem.model
    if box is None and direct:
        return [data.tikhonov(lam) for data in expansions(Decomposition.of(model), problem)]
    if box is None:
        if not callable(lam) and not lam.all():  # a start would keep its part in the null space
            problem = problem.without_start()
        return least_squares(problem, lam, "converged", settings)

    model.require_real("bounds")
    unbounded = [None] * problem.count
    if callable(lam):
        quiet = Settings(basis_memory=settings.basis_memory, rng=settings.rng)
        unbounded = [part.choice for part in solve_linear(problem, Auto(), None, direct, quiet)]
    if model.covariance is not None:
        problem = _with_precision(problem)
    penalty = Penalty(problem.model.penalty, q=2)
    # Past this size even a dense A is served faster by products than by a QR for every face.
    factored = direct and model.n <= (1000 if isinstance(model.bare.matrix, np.ndarray) else 300)
    return [
        minimize(
            Solver(single, 2, penalty, box, settings, factored=factored),
            column_lam(lam, c),
            unbounded[c],
        )
        for c, single in enumerate(problem.each())
    ]


def _with_precision(problem: Problem) -> Problem:
    """The same problem with L in place of the covariance, which bounds cannot work through."""
    model, problem = copy.copy(problem.model), copy.copy(problem)
    assert model.covariance is not None
    root = covariance_root(model.covariance.dense()) if model.n <= 3000 else None
    if root is None or root.shape[1] < model.n:
        raise ValueError("with bounds, prior_covariance must be invertible and n <= 3000; give L")
    model.L, model.covariance = Dense(np.linalg.inv(root).astype(model.dtype)), None
    problem.model = model
    return problem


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
