"""Total variation, which keeps edges sharp."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._core import reweight
from fastreg._docs import documented
from fastreg._maps.rows import collective
from fastreg._methods.convex.minimize import minimize
from fastreg._methods.convex.penalties import variation_penalty
from fastreg._methods.convex.solver import Solver
from fastreg._methods.krylov.process import Settings
from fastreg._monitor import Callback, Monitor
from fastreg._problem.problem import pose
from fastreg._result import Result, assemble
from fastreg._rules.choose import Lam, column_lam, parse_lam


@collective
@documented
def total_variation(
    A: Any,
    b: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    lam: Lam = "auto",
    isotropic: bool = True,
    spacing: ArrayLike = 1,
    beta: float = 0,
    p: float = 2,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    pairs: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: ArrayLike | None = None,
    maxiter: int | None = None,
    rtol: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Minimize ``sum |W (A x - b)|**p + lam**2 TV(x - prior)``.

    Parameters
    ----------
    A : array_like, sparse matrix, operator or None
        None denoises b. If b then has the grid's shape, so has x.
    {b}
    {variation}
    {convex_lam}
    p : {2, 1}
        1 ignores outliers in the data.
    {bounds}
    {prior}
    {x0}
    {weighting}
    {noise_norm}
    {convex_limits}
    {monitor}
    {rng}

    {returns}

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.total_variation(None, [0, 1], 2, lam=0.2**0.5).x.round(6)
    array([0.1, 0.9])
    """
    picture = None
    if A is None:
        A, b, picture = _denoising(b, shape, pairs)
        shape = picture if shape is None and pairs is None else shape
    noise = {"sigma": sigma, "weights": weights, "noise_norm": noise_norm}
    posed = {"prior": prior, "x0": x0, **noise}
    if picture is not None:
        posed = {k: np.ravel(v) if np.shape(v) == picture else v for k, v in posed.items()}
    problems = pose(A, b, **posed)
    model = problems[0].model
    model.require_real("total_variation")
    checks.option("p", p, (1, 2))
    penalty = variation_penalty(model.n, shape, pairs, spacing, isotropic, beta, model.dtype)
    box = checks.box(bounds, model.n)
    with Monitor(callback, progress, model.rows) as monitor:
        settings = Settings(maxiter, rtol, rng=rng, monitor=monitor)
        results = [
            minimize(
                Solver(single, p, penalty, box, settings, variation=True),
                column_lam(parse_lam(lam, problem), c),
            )
            for problem in problems
            for c, single in enumerate(problem.each())
        ]
    result = assemble(results, problems[0].data.single)
    return result if picture is None else dataclasses.replace(result, x=result.x.reshape(picture))


def _denoising(b: Any, shape: Any, pairs: Any) -> tuple[Any, Any, tuple[int, ...] | None]:
    """The identity, b with one datum a row, and the shape of b if it is a picture."""
    values = b if np.ma.isMaskedArray(b) else checks.numeric("b", b)
    if not values.size or not values.ndim:
        raise ValueError(f"b must be an array that is not empty; its shape is {values.shape}")
    picture = None
    if pairs is None and (shape is None or values.shape == checks.grid_shape(shape)):
        values, picture = values.ravel(), values.shape
    return scipy.sparse.eye_array(len(values), format="csr", dtype=np.float32), values, picture


@documented
def smoothed_variation(
    x: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    beta: float = 0,
    isotropic: bool = True,
    spacing: ArrayLike = 1,
    pairs: ArrayLike | None = None,
) -> tuple[float, Array]:
    """The penalty of `total_variation` and its gradient, for use in another optimizer.

    Parameters
    ----------
    x : array_like
        Its own shape is the grid's, unless `shape` or `pairs` is given.
    {variation}

    Returns
    -------
    value : float
    gradient : ndarray
        Of the shape of x. With ``beta=0`` it is a subgradient.

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.smoothed_variation([0, 3], beta=16, isotropic=False)
    (5.0, array([-0.6,  0.6]))
    """
    values = checks.finite_array("x", x, real=True)
    shape = values.shape if shape is None and pairs is None else shape
    penalty = variation_penalty(values.size, shape, pairs, spacing, isotropic, beta, values.dtype)
    groups = penalty.groups(penalty.apply(values.ravel()))
    factors, radii = np.empty((2, groups.shape[1]))
    reweight.reweight(groups, math.sqrt(penalty.beta), 1, factors, radii)
    return penalty.value(values.ravel()), penalty.adjoint(factors * groups).reshape(values.shape)
