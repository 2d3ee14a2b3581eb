"""Resolution, covariance and the other measures of a linear estimator."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._diagnostics.estimate import Estimate
from fastreg._diagnostics.exact import Exact
from fastreg._diagnostics.probed import Probed
from fastreg._docs import documented
from fastreg._maps.intake import as_matrix
from fastreg._maps.rows import collective, norm, rows_of
from fastreg._methods.direct.decomposition import Decomposition, physical_memory, too_large
from fastreg._methods.direct.expansion import Expansion
from fastreg._methods.direct.truncation import truncate
from fastreg._methods.krylov.least_squares import least_squares
from fastreg._methods.krylov.process import Settings
from fastreg._problem.problem import Problem, pose
from fastreg._result import Result, assemble
from fastreg._rules.automatic import Auto
from fastreg._rules.choose import Lam, parse_lam
from fastreg._rules.posterior import Posterior
from fastreg._solvers.tikhonov import MOST_DIRECT_WORK, takes_direct_path

INSTEAD = "Use resolution_diagonal(), point_spread(j), std() or effective_parameters()."


class Diagnostics:
    """The measures of the estimator ``x = prior + H (b - A prior)``, made by `diagnose`.

    Those that return an `Estimate`, and `point_spread` and `expectation`, work at any size.
    The others return full matrices, and refuse when those cannot fit.

    Attributes
    ----------
    lam : float
        0 for truncation.
    """

    def __init__(
        self, problem: Problem, lam: Any, k: Any, direct: bool, obstacle: str | None, probing: Any
    ) -> None:
        self._problem, self._model, self._obstacle = problem, problem.model, obstacle
        self._direct, self._probing, self._kept = direct, probing, None
        if k is not None:
            self.lam, self._kept = 0.0, assemble([truncate(self._data, k)], True).iterations
        elif callable(lam):
            self.lam = self._solve(lam).lam
        else:
            self.lam = float(lam[0])

    def _solve(self, rule: Any) -> Result:
        if self._direct:
            return assemble([self._data.tikhonov(rule)], True)
        settings = Settings(rng=self._probing[1])
        return assemble(least_squares(self._problem, rule, "converged", settings), True)

    @functools.cached_property
    def _data(self) -> Expansion:
        return Expansion(Decomposition.of(self._model), self._problem, 0)

    @functools.cached_property
    def _exact(self) -> Exact:
        parts = self._data.parts
        filters = parts.tikhonov_filters(self.lam)
        if self._kept is not None:
            filters = (np.arange(len(parts.s)) < self._kept).astype(float)
        return Exact(self._model, parts, filters, self.lam)

    @functools.cached_property
    def _measures(self) -> Exact | Probed:
        return self._exact if self._direct else Probed(self._problem, self.lam, *self._probing)

    def _full(self, what: str, size: int) -> Exact:
        gigabytes = 8e-9 * size * size
        if self._obstacle or 3e9 * gigabytes > physical_memory():
            reason = self._obstacle or f"it takes {gigabytes:.0f} GB"
            raise ValueError(f"{what} is a full {size} x {size} matrix, and {reason}. {INSTEAD}")
        return self._exact

    def _typed(self, value: Any) -> Array:
        dtype = self._model.dtype
        return np.asarray(value, dtype if np.iscomplexobj(value) else np.finfo(dtype).dtype)

    def _estimate(self, value: Any, error: Any) -> Estimate:
        return Estimate(self._typed(value), error)

    @functools.cached_property
    def sigma(self) -> float:
        """The standard deviation of the weighted noise: 1 if `sigma` was given, or estimated."""
        stated = self._problem.noise(0)
        if stated is not None:
            return stated / math.sqrt(self._model.m)
        if not any(self._model.rows.gather(bool(self._problem.rhs.any()))):
            raise ValueError("this needs a noise level: give diagnose sigma, noise_norm or b")
        if not self._direct:
            return self._solve(Auto()).choice.sigma
        view = self._data.view
        if view.spectrum.power.any() and (posterior := Posterior(view)).visible:
            return posterior.sigma
        if view.spectrum.spare < 1:
            raise ValueError("b can be fitted exactly, so it shows no noise level: give sigma")
        return self._data.rest / math.sqrt(view.spectrum.spare)

    def resolution(self) -> Array:
        """The n x n matrix ``R = H A``, which maps the true model to the expected estimate."""
        exact = self._full("the resolution", self._model.n)
        return self._typed(exact.left @ exact.right)

    def information_density(self) -> Array:
        """The m x m matrix ``A H``, which maps the data to their fit."""
        exact = self._full("the information density", self._model.length)
        return self._typed(exact.information_density())

    def covariance(self) -> Array:
        """``H C H.T``: how x would scatter if the data were measured again. It ignores bias."""
        root = self._full("the covariance", self._model.n).left * self.sigma
        return self._typed(root @ root.conj().T)

    def posterior_covariance(self) -> Array:
        """``sigma**2 inv(A.T W.T W A + lam**2 L.T L)``: the doubt if the penalty is a prior."""
        exact = self._full("the posterior covariance", self._model.n)
        return self._typed(exact.posterior() * self.sigma**2)

    def filter_factors(self) -> tuple[Array, Array]:
        """The (generalized) singular values, and the share of each component that is kept."""
        exact = self._full("the factorization", min(self._model.m, self._model.n))
        return exact.parts.s.copy(), exact.filters.copy()

    def std(self, *, posterior: bool = False) -> Estimate:
        """The roots of the diagonal of `covariance`, or of `posterior_covariance`."""
        sigma = self.sigma
        variances, error = self._measures.variances(posterior)
        roots = np.sqrt(np.maximum(variances, 0))
        return self._estimate(
            sigma * roots, sigma * error / (2 * np.maximum(roots, error**0.5) + 1e-300)
        )

    def resolution_diagonal(self) -> Estimate:
        """How much of each unknown's estimate comes from its own true value."""
        return self._estimate(*self._measures.resolution_diagonal())

    def effective_parameters(self) -> Estimate:
        """The trace of the resolution: how many numbers the data determine."""
        return self._estimate(*self._measures.parameters())

    def point_spread(self, j: int | ArrayLike) -> Array:
        """Column j of the resolution: the estimate of a unit spike. A list gives columns."""
        n = self._model.n
        cells = [checks.integer("j", cell, -n, n - 1) for cell in np.atleast_1d(j)]
        spikes = np.zeros((len(cells), n))
        spikes[np.arange(len(cells)), cells] = 1
        spreads = self._typed(self._measures.blur(spikes))
        return spreads.T if np.ndim(j) else spreads[0]

    def expectation(self, x_true: ArrayLike) -> Array:
        """The mean of x over the noise: ``prior + R (x_true - prior)``."""
        truth = checks.vector("x_true", x_true, self._model.n, real=self._model.dtype.kind != "c")
        prior = 0 if self._problem.prior is None else self._problem.prior[0]
        return self._typed(prior + self._measures.blur((truth - prior)[None])[0])

    def mean_squared_error(self, x_true: ArrayLike) -> Estimate:
        """The mean of ``||x - x_true||**2``: the trace of the covariance plus the squared bias."""
        variance, error = np.multiply(self.sigma**2, self._measures.total_variance())
        bias = norm(self.expectation(x_true) - checks.vector("x_true", x_true, self._model.n))
        return self._estimate(variance + bias**2, error)


@collective
@documented
def diagnose(
    A: Any,
    lam: Lam | None = None,
    *,
    k: int | str | None = None,
    b: ArrayLike | None = None,
    L: Any = None,
    prior_covariance: Any = None,
    prior: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: float | None = None,
    method: Literal["auto", "direct", "krylov"] = "auto",
    probes: int = 64,
    rng: Seed = 0,
) -> Diagnostics:
    """How far to trust the estimate of `tikhonov` at lam, or of `tsvd` at k.

    Give the keywords that the solver was given. Bounds are not taken into account.

    Parameters
    ----------
    A : array_like, sparse matrix, operator or Result
        The result of `gauss_newton` stands for its final Jacobian, and its lam.
    lam : float, str or rule
        0 gives least squares or the minimum-norm solution. A rule needs `b`.
    k : int or str, optional
        The components that a truncated SVD keeps, in place of `lam`.
    b : array_like of shape (m,), optional
        The data, from which the noise is estimated if neither `sigma` nor `noise_norm` is given.
    {L}
    {prior_covariance}
    {prior}
    {weighting}
    {noise_norm}
    method : {"auto", "direct", "krylov"}
        Exact values from a factorization, or estimates from solves; chosen as in `tikhonov`.
    probes : int
        The random solves behind each estimate. Its error falls like ``1 / sqrt(probes)``.
    {rng}

    Returns
    -------
    Diagnostics

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.diagnose(np.diag([1, 2, 4]), 0, sigma=1).covariance().diagonal()
    array([1.    , 0.25  , 0.0625])
    """
    if isinstance(A, Result):
        if A.jacobian is None or A.x.ndim > 1 or b is not None:
            raise ValueError(
                "A as a result must come from gauss_newton on one vector, and takes no b. "
                "For a linear problem, pass the matrix and result.lam."
            )
        if sigma is None and noise_norm is None and A.choice is not None:
            noise_norm = A.choice.noise_norm
        A, lam = A.jacobian, A.lam if lam is None and k is None else lam
    if (lam is None) == (k is None):
        raise ValueError("give either lam or, for truncation, k")
    if b is None and any(isinstance(given, str) or callable(given) for given in (lam, k)):
        raise ValueError("a rule for lam or k needs the data: give b")
    direct = takes_direct_path("direct" if k is not None else method, A, L, prior_covariance)
    obstacle = None if direct else too_large(A, L, prior_covariance)
    shape = (A.local if rows_of(A).split else as_matrix("A", A)).shape
    if not (direct or obstacle) and math.prod(shape) * min(shape) > MOST_DIRECT_WORK:
        obstacle = "the factorization behind it is too slow to start without method='direct'"
    posed = {"L": L, "prior_covariance": prior_covariance, "sigma": sigma, "weights": weights}
    data = np.zeros(shape[0], np.float32) if b is None else b
    problem = pose(A, data, prior=prior, noise_norm=noise_norm, **posed)[0]
    if problem.data.width > 1:
        raise ValueError("b must be one vector here")
    if b is None:
        problem.rhs = np.zeros_like(problem.rhs)
    seed = rows_of(A).gather(int(checks.generator(rng).integers(2**63)))[0]
    probing = checks.integer("probes", probes, 2), seed
    parsed = None if lam is None else parse_lam(lam, problem)
    return Diagnostics(problem, parsed, k, direct, obstacle, probing)
