"""One factorization for many data and many filters, and the truncated SVD on top of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._docs import documented
from fastreg._methods.direct.decomposition import Decomposition, require_direct
from fastreg._methods.direct.expansion import Expansion, expansions
from fastreg._methods.direct.picard import Picard, picard
from fastreg._methods.direct.truncation import truncate
from fastreg._problem.model import Model
from fastreg._problem.problem import Data, Problem, pose
from fastreg._result import Result, assemble
from fastreg._rules.choose import Lam, parse_lam
from fastreg._rules.stops import StopRule
from fastreg._rules.view import View


class Factorization:
    """The SVD or GSVD of a problem, made by `factorize`.

    Its methods take `b`, `prior` and `noise_norm` as the solvers do. It refers to A, which must
    not change if a `prior` is to be used.
    """

    def __init__(self, model: Model, prior: ArrayLike | None) -> None:
        self._models, self._prior = {model.dtype: model}, prior
        self._dtype, self._parts = model.dtype, Decomposition.of(model)

    @property
    def singular_values(self) -> Array:
        """The finite (generalized) singular values of W A above rounding, falling."""
        return self._parts.s.copy()

    def _problem(self, b: Any, prior: Any = None, noise_norm: Any = None) -> Problem:
        model = self._models[self._dtype]
        prior = self._prior if prior is None else prior
        data = Data(b, (model.length, model.n), prior, None, noise_norm)
        if data.mask is not None:
            raise ValueError("b is masked, but the factorization is made: give factorize weights")
        dtype = np.promote_types(model.dtype, data.b.dtype)
        if data.prior is not None and np.iscomplexobj(data.prior):
            dtype = np.promote_types(dtype, np.complex64)
        if dtype not in self._models:
            self._models[dtype] = model.astype(dtype)
        return Problem(self._models[dtype], data)

    def _solve(self, problem: Problem, solve: Callable[[Expansion], Result]) -> Result:
        return assemble(list(map(solve, expansions(self._parts, problem))), problem.data.single)

    def _one(self, b: Any, prior: Any, noise_norm: Any) -> Expansion:
        problem = self._problem(b, prior, noise_norm)
        if problem.count > 1:
            raise ValueError(f"b must be one vector here, not {problem.count}")
        return Expansion(self._parts, problem, 0)

    def tikhonov(
        self,
        b: ArrayLike,
        *,
        lam: Lam = "auto",
        prior: ArrayLike | None = None,
        noise_norm: ArrayLike | None = None,
    ) -> Result:
        """As `fastreg.tikhonov`: the filter ``s**2 / (s**2 + lam**2)``."""
        problem = self._problem(b, prior, noise_norm)
        parsed = parse_lam(lam, problem)
        return self._solve(problem, lambda data: data.tikhonov(parsed))

    def tsvd(
        self,
        b: ArrayLike,
        *,
        k: int | ArrayLike | str | StopRule = "auto",
        prior: ArrayLike | None = None,
        noise_norm: ArrayLike | None = None,
    ) -> Result:
        """As `fastreg.tsvd`: keep the k largest components."""
        return self._solve(self._problem(b, prior, noise_norm), lambda data: truncate(data, k))

    def iterated_tikhonov(
        self, b: ArrayLike, *, lam: float, k: int, prior: ArrayLike | None = None
    ) -> Result:
        """k Tikhonov solves, each centred on the last: ``1 - (lam**2 / (s**2 + lam**2))**k``."""
        lam = checks.number("lam", lam, strict=True)
        return self._repeated(b, prior, self._parts.tikhonov_filters(lam), k, lam)

    def landweber(
        self, b: ArrayLike, *, k: int, omega: float | None = None, prior: ArrayLike | None = None
    ) -> Result:
        """k gradient steps of length `omega`: the filter ``1 - (1 - omega s**2)**k``.

        `omega` must be below ``2 / s[0]**2``, and is half of that by default.
        """
        s = self._parts.s
        step = (s / s[:1]) ** 2 if omega is None else checks.number("omega", omega) * s * s
        if len(s) and not 0 < step[0] < 2:
            raise ValueError(f"omega must be above 0 and below 2 / s[0]**2 = {2 / s[0] ** 2:.6g}")
        return self._repeated(b, prior, step, k, 0.0)

    def _repeated(self, b: Any, prior: Any, step: Array, k: int, lam: float) -> Result:
        k = checks.integer("k", k, 0)
        small = -np.expm1(k * np.log1p(-np.minimum(step, 0.5)))
        filters = np.where(step < 0.5, small, 1 - (1 - step) ** k)
        return self._solve(
            self._problem(b, prior),
            lambda data: data.result(filters, f"Took {k} steps.", None, lam=lam, iterations=k),
        )

    def picard(
        self, b: ArrayLike, *, prior: ArrayLike | None = None, noise_norm: float | None = None
    ) -> Picard:
        """The coefficients of one b, and whether they meet the discrete Picard condition."""
        return picard(self._one(b, prior, noise_norm).view)

    def view(
        self, b: ArrayLike, *, prior: ArrayLike | None = None, noise_norm: float | None = None
    ) -> View:
        """The norms and traces for one b as functions of lam, as the rules see them."""
        return self._one(b, prior, noise_norm).view


@documented
def factorize(
    A: Any,
    *,
    L: Any = None,
    prior_covariance: Any = None,
    prior: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
) -> Factorization:
    """Factorize once, for many b and lam. The factors are dense, whatever A is.

    Parameters
    ----------
    {A}
    {L}
    {prior_covariance}
    {prior}
    {weighting}

    Returns
    -------
    Factorization

    Examples
    --------
    >>> import fastreg as fr
    >>> factors = fr.factorize([[1, 0], [0, 2]])
    >>> factors.tikhonov([2, 5], lam=1).x
    array([1., 2.])
    >>> factors.tsvd([2, 5], k=1).x
    array([0. , 2.5])
    """
    require_direct(A, L, prior_covariance)
    model = Model(A, L=L, prior_covariance=prior_covariance, sigma=sigma, weights=weights)
    return Factorization(model, None if prior is None else checks.finite_array("prior", prior))


@documented
def tsvd(
    A: Any,
    b: ArrayLike,
    *,
    k: int | ArrayLike | str | StopRule = "auto",
    L: Any = None,
    prior_covariance: Any = None,
    prior: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: ArrayLike | None = None,
) -> Result:
    """Solve with the k largest singular values of W A; with `L`, the k largest generalized ones.

    The null space of L is always kept, and does not count. ``result.iterations`` is k.

    Parameters
    ----------
    {A}
    {b}
    k : int, str or rule
        A number (or one a column), ``"auto"``, ``"gcv"``, ``"lcurve"``, ``"discrepancy"``, or a
        rule from `fastreg.stopping`.
    {L}
    {prior_covariance}
    {prior}
    {weighting}
    {noise_norm}

    {returns}

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.tsvd([[2, 0], [0, 1e-9]], [4, 1], k=1).x
    array([2., 0.])
    """
    posed = {name: value for name, value in locals().items() if name != "k"}
    require_direct(A, L, prior_covariance)
    problems = pose(**posed)
    results = [
        truncate(data, k)
        for problem in problems
        for data in expansions(Decomposition.of(problem.model), problem)
    ]
    return assemble(results, problems[0].data.single)
