"""Regularized Gauss-Newton: each step is a linear problem for the whole model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._docs import documented
from fastreg._methods.gauss_newton import Descent
from fastreg._methods.krylov.process import Settings
from fastreg._monitor import Callback, Monitor
from fastreg._problem.nonlinear import Forward
from fastreg._result import Result, assemble
from fastreg._rules.choose import Lam


@documented
def gauss_newton(
    forward: Callable[[Array], ArrayLike],
    b: ArrayLike,
    x0: ArrayLike,
    *,
    jac: Callable[[Array], Any] | None = None,
    lam: Lam = "auto",
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    L: Any = None,
    prior: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: float | None = None,
    method: Literal["auto", "direct", "krylov"] = "auto",
    maxiter: int = 100,
    rtol: float = 1e-7,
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
        Where to start. The penalty is centred on `prior`, not here.
    jac : callable, optional
        Maps x to the Jacobian: an array, a sparse matrix or an operator. By default it is
        found by finite differences, at n calls of `forward`.
    {rules}
    {bounds}
    {L}
    {prior}
    {weighting}
    {noise_norm}
    method : {"auto", "direct", "krylov"}
        For the linear problems, as in `tikhonov`.
    maxiter : int
        The most steps to take.
    rtol : float
        The relative size of the step at which x has converged.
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
    model = Forward(forward, jac, b, x0, bounds)
    posed = {"L": L, "prior": prior, "sigma": sigma, "weights": weights, "noise_norm": noise_norm}
    count = model.data.width
    shared = isinstance(lam, str) or callable(lam)
    lams: Any = [lam] * count if shared else checks.one_each("lam", lam, count)
    with Monitor(callback, progress) as monitor:
        outer = Settings(maxiter, rtol, rng=rng, monitor=monitor)
        results = [
            Descent(model, data, posed, own, method, outer).run()
            for data, own in zip(model.columns(), lams)
        ]
    return assemble(results, model.single)
