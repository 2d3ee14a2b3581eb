"""Total variation, which keeps edges sharp."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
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
from fastreg._pose.penalties import read_variation
from fastreg._pose.problem import pose
from fastreg._problem.monitor import Callback
from fastreg._problem.terms import Power
from fastreg._records.result import Result
from fastreg._run import solve
from fastreg._typing import BoundsLike, MatrixLike


@collective
@documented
def total_variation(
    A: MatrixLike | None,
    b: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    lam: Lam = "auto",
    isotropic: bool = True,
    spacing: ArrayLike = 1,
    beta: float = 0,
    p: float = 2,
    bounds: BoundsLike | None = None,
    pairs: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: MatrixLike | None = None,
    weights: MatrixLike | None = None,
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
    checks.option("p", p, (1, 2))
    picture, denoising = None, A is None
    if A is None:
        A, b, picture = _denoising(b, shape, pairs)
        shape = picture if shape is None and pairs is None else shape

    def flat(value: ArrayLike | MatrixLike | None) -> object:
        return np.ravel(value) if np.shape(value) == picture else value  # type: ignore[arg-type]

    problems = pose(
        A,
        b,
        prior=flat(prior),
        x0=flat(x0),
        sigma=flat(sigma),
        weights=flat(weights),
        noise_norm=noise_norm,
        bounds=bounds,
        misfit=Power(p),
        term=functools.partial(
            read_variation,
            shape=shape,
            pairs=pairs,
            spacing=spacing,
            isotropic=isotropic,
            beta=beta,
        ),
        real_for="total_variation",
        samples_x=denoising,
    )
    settings = read_settings(
        rows_of(A), maxiter, rtol, callback=callback, progress=progress, rng=rng
    )
    jobs = read_jobs(problems, lam, "auto", settings)
    warn_idle_noise(jobs, noise_norm)
    if is_undamped(jobs):
        uneven = bool(np.not_equal(spacing, 1).any())
        warn_idle(
            "at lam = 0",
            isotropic=not isotropic,
            spacing=uneven,
            beta=beta > 0,
            prior=prior is not None,
        )
    result = solve(jobs)
    return result if picture is None else dataclasses.replace(result, x=result.x.reshape(picture))


def _denoising(
    b: ArrayLike, shape: object, pairs: object
) -> tuple[MatrixLike, Array, tuple[int, ...] | None]:
    """The identity, b with one datum a row, and the shape of b if it is a picture."""
    values = b if isinstance(b, np.ma.MaskedArray) else checks.numeric("b", b)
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
    term = read_variation(values.size, values.dtype, shape, pairs, spacing, isotropic, beta)
    differences = term.apply(values.ravel())
    gradient = term.adjoint(term.loss.weights(differences)[0] * differences)
    return term.value_at(differences), gradient.reshape(values.shape)
