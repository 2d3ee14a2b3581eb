"""Regularized Gauss-Newton: each step is a linear problem for the whole model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._docs import documented
from fastreg._maps.maps import Tally
from fastreg._pose.job import Lam, read_lam, read_settings, warn_idle
from fastreg._pose.nonlinear import Forward, pose_nonlinear
from fastreg._problem.monitor import Callback
from fastreg._records.result import Result
from fastreg._run import solve_nonlinear
from fastreg._typing import BoundsLike, MatrixLike


class _NotGiven(float):
    """A default that can be told from the same number given by the caller."""


RTOL = _NotGiven(1e-7)


@documented
def gauss_newton(
    forward: Callable[[Array], ArrayLike],
    b: ArrayLike,
    x0: ArrayLike,
    *,
    jac: Callable[[Array], MatrixLike] | None = None,
    lam: Lam = "auto",
    bounds: BoundsLike | None = None,
    L: MatrixLike | None = None,
    prior: ArrayLike | None = None,
    sigma: MatrixLike | None = None,
    weights: MatrixLike | None = None,
    noise_norm: ArrayLike | None = None,
    transform: Literal["log", "logit"] | None = None,
    diff_step: ArrayLike | None = None,
    method: Literal["auto", "direct", "krylov"] = "auto",
    maxiter: int = 100,
    rtol: float = RTOL,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Minimize ``||W (forward(x) - b)||**2 + lam**2 ||L (x - prior)||**2``.

    A rule chooses lam anew for each linearized problem, but may lower it only threefold a step.
    With ``lam="discrepancy"`` this is Occam's inversion: the smoothest model that fits the data.

    Parameters
    ----------
    forward : callable
        Maps x of shape (n,) to data of shape (m,). Where it returns NaN or Inf, the step is
        shortened. An exception that it raises passes through unchanged.
    {b}
    x0 : array_like of shape (n,)
        Where to start. The penalty is centred on `prior`, which is zero by default, and not here.
    jac : callable, optional
        Maps x to the Jacobian: an array, a sparse matrix or an operator. By default it is
        found by finite differences, at n calls of `forward`, or 2 n for the last steps.
    {rules}
    {bounds}
    {L}
    {prior}
    {weighting}
    {noise_norm}
    transform : {"log", "logit"}, optional
        Solve for ``log(x)``, or for ``log(x - lower) - log(upper - x)`` between finite `bounds`.
        The penalty acts on that. All else stays in physical units: `forward`, `jac`, `x0`,
        `prior`, `bounds` and the result.
    diff_step : float or array_like, optional
        The step of the differences, relative to each entry of x. By default it is found from the
        precision of `forward`, and from how much each entry moves it.
    method : {"auto", "direct", "krylov"}
        For the linear problems, as in `tikhonov`.
    maxiter : int
        The most steps to take.
    rtol : float
        If given, the relative size of the step at which x has converged. Otherwise the steps end
        when another would change the fit by far less than the noise.
    {monitor}
    {rng}

    {returns}
        ``result.jacobian`` is the Jacobian at x, and `diagnose` takes the result itself.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.gauss_newton(np.exp, [1.0, np.e], [0.5, 0.5], lam=0).x.round(6) + 0
    array([0., 1.])
    """
    checks.option("method", method, ("auto", "direct", "krylov"))
    wanted = None if rtol is RTOL else rtol
    settings = read_settings(
        maxiter=checks.integer("maxiter", maxiter, 0),
        rtol=wanted,
        callback=callback,
        progress=progress,
        rng=rng,
    )
    model, linear = Forward(forward, jac, Tally()), {"L": L, "sigma": sigma, "weights": weights}
    problems, dtype = pose_nonlinear(
        model, b, x0, bounds, prior, transform, diff_step, noise_norm=noise_norm, **linear
    )
    selectors = read_lam(lam, problems[0].linear, len(problems))
    warn_idle("beside jac", diff_step=diff_step is not None and jac is not None)
    warn_idle("at a given lam", noise_norm=noise_norm is not None and selectors[0].rule is None)
    return solve_nonlinear(
        problems, selectors, method, settings, dtype, lambda: (model.calls, model.jacobian_calls)
    )
