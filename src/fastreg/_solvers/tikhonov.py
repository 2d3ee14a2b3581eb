"""Tikhonov regularization: the generic estimator, on the path that suits the problem."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Seed
from fastreg._docs import documented
from fastreg._maps.rows import collective, rows_of
from fastreg._pose.job import (
    Lam,
    is_undamped,
    read_jobs,
    read_settings,
    warn_idle,
    warn_idle_noise,
)
from fastreg._pose.problem import pose, require_direct
from fastreg._problem.monitor import Callback
from fastreg._problem.settings import BASIS_MEMORY
from fastreg._records.result import Result
from fastreg._run import solve
from fastreg._typing import BoundsLike, MatrixLike


@collective
@documented
def tikhonov(
    A: MatrixLike,
    b: ArrayLike,
    *,
    lam: Lam = "auto",
    method: Literal["auto", "direct", "krylov"] = "auto",
    bounds: BoundsLike | None = None,
    L: MatrixLike | None = None,
    prior_covariance: MatrixLike | None = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: MatrixLike | None = None,
    weights: MatrixLike | None = None,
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
        The relative error that x may have: by default 1e-8 with a given lam, 1e-3 under a rule
        and 1e-7 with bounds. With ``lam=0`` it is the relative gap in the objective.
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
    checks.option("method", method, ("auto", "direct", "krylov"))
    if method == "direct":
        require_direct(A, L, prior_covariance)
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
        bounds=bounds,
    )
    settings = read_settings(
        rows_of(A), maxiter, rtol, reorthogonalize, basis_memory, callback, progress, rng
    )
    jobs, bounded = read_jobs(problems, lam, method, settings), problems[0].box is not None
    warn_idle_noise(jobs, noise_norm)
    if bounded:
        warn_idle("with bounds", reorthogonalize=reorthogonalize is not None)
    if bounded and is_undamped(jobs):
        penalty = {"L": L, "prior_covariance": prior_covariance}
        warn_idle("with bounds at lam = 0", **{k: v is not None for k, v in penalty.items()})
    if method == "direct" and not bounded:
        warn_idle(
            "with method='direct', which takes no steps",
            maxiter=maxiter is not None,
            reorthogonalize=reorthogonalize is not None,
            basis_memory=basis_memory != BASIS_MEMORY,
            callback=callback is not None,
            progress=progress,
        )
    return solve(jobs)
