"""The measures of an estimator from solves with random right-hand sides, many in one pass."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fastreg._checks import Array
from fastreg._diagnostics.estimate import sample_mean
from fastreg._diagnostics.exact import NO_POSTERIOR
from fastreg._methods.krylov.bidiagonal import Bidiagonal
from fastreg._methods.krylov.iterate import Iteration
from fastreg._methods.krylov.least_squares import least_squares
from fastreg._methods.krylov.process import Settings
from fastreg._methods.krylov.system import Stacked
from fastreg._problem.problem import Problem
from fastreg._result import Result, assemble

BLOCK = 16  # right-hand sides that are solved together


class Probed:
    """The same methods as `Exact`, with standard errors from the spread over the probes."""

    def __init__(self, problem: Problem, lam: float, probes: int, seed: int) -> None:
        self.problem, self.model = problem, problem.model
        self.lam, self.probes, self.seed = lam, probes, seed
        # Far below the sampling error. With L or without lam, this is only a backward error.
        self.rough = Settings(rtol=3e-3 if self.model.L is None and lam else 1e-6)

    def _solve(self, rhs: Array, settings: Settings) -> Array:
        lams = np.full(len(rhs), self.lam)
        return _solutions(least_squares(self.problem.with_rhs(rhs), lams, "converged", settings))

    def _sample(self, draw: Callable[[int, np.random.Generator], Array]) -> Array:
        rng = np.random.default_rng(self.seed)
        counts = np.diff(np.append(np.arange(0, self.probes, BLOCK), self.probes))
        return np.vstack([draw(int(count), rng) for count in counts])

    def _signs(self, count: int, size: int, rng: np.random.Generator) -> Array:
        return rng.choice([-1, 1], (count, size)).astype(self.model.dtype)

    def blur(self, x: Array) -> Array:
        return self._solve(self.model.forward(x), Settings())

    @functools.cached_property
    def _resolution_samples(self) -> Array:
        """z * (R z) for random signs z, whose mean is the diagonal of R."""

        def draw(count: int, rng: np.random.Generator) -> Array:
            z = self._signs(count, self.model.n, rng)
            return (z * self._solve(self.model.forward(z), self.rough)).real

        return self._sample(draw)

    @functools.cached_property
    def _noise_samples(self) -> Array:
        """The squared solutions for white noise."""
        return self._sample(
            lambda count, rng: (
                abs(self._solve(self.model.random_signs(count, rng), self.rough)) ** 2
            )
        )

    def _posterior_draw(self, count: int, rng: np.random.Generator) -> Array:
        model = self.model
        if model.covariance is not None:  # the posterior is (I - R) C / lam^2
            z = self._signs(count, model.n, rng)
            spread = model.covariance.forward(z)
            unresolved = spread - self._solve(model.forward(spread), self.rough)
            return (z * unresolved).real / self.lam**2
        # White noise in the data and in the penalty's rows gives a draw from the posterior.
        lams = np.full(count, self.lam)
        system = Stacked(self.problem.with_rhs(model.random_signs(count, rng)), lams, None)
        below = self._signs(count, model.penalty.shape[0], rng)
        system.rhs = model.join(system.problem.rhs, below)
        process = Bidiagonal(system, Settings(rtol=1e-6), 0 * lams, converging=True)
        return abs(_solutions(Iteration(process, lams, "converged").run())) ** 2

    def resolution_diagonal(self) -> tuple[Array, Array]:
        return sample_mean(self._resolution_samples)

    def parameters(self) -> tuple[Array, Array]:
        return sample_mean(self._resolution_samples.sum(axis=1))

    def variances(self, posterior: bool) -> tuple[Array, Array]:
        if posterior and not self.lam:
            raise ValueError(f"{NO_POSTERIOR}; there it equals the plain one")
        return sample_mean(self._sample(self._posterior_draw) if posterior else self._noise_samples)

    def total_variance(self) -> tuple[Array, Array]:
        return sample_mean(self._noise_samples.sum(axis=1))


def _solutions(results: list[Result]) -> Array:
    return assemble(results, single=False).x.T
