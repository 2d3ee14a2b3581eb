"""Linear fits, with the share of each datum that they leave to the residual.

That share is the diagonal of I - H. With R^H R = A^H A + lam^2 L^H L, that of H holds the squared
norms of the rows of A R^-1. A large problem gets z * (I - H) z instead, as a mean over random signs
z (Hutchinson, 1990), of which only sums over many data mean anything.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from fastreg import _checks as checks
from fastreg import _run
from fastreg._checks import Array
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._maps.rows import norm
from fastreg._methods.convex.factored import mended
from fastreg._plan.limits import WORK_FOR_CHECK
from fastreg._problem.job import Job, Settings
from fastreg._problem.model import white_noise
from fastreg._problem.problem import Problem

FIRST_LAM = 0.1  # of the ratio of the norms of A and L
MOST_FACTORED = 2e10  # multiply-adds of a round by Cholesky's method, which take about a second
RIDGE = 1e-13  # of the diagonal, which keeps rounding out of the traces
PROBE_ENTRIES = 20_000  # of all probes, whose traces are then good to a few units
FEWEST_PROBES = 2
MOST_PROBES = 32
RTOL = 1e-3  # of the solves for the probes
MOST_STEPS = 40  # that they may take in one round, each of which goes on from the last


class Fits:
    """Those of one problem under changing weights. The penalty leaves `free` parameters."""

    def __init__(self, problem: Problem, damped: bool, settings: Settings) -> None:
        (m, n), self.damped, self.settings = problem.model.A.shape, damped, settings
        self.is_small = n * n * (2 * m + n) <= MOST_FACTORED
        self.problem = problem = problem.assembled() if self.is_small else problem
        factor = None if problem.L is None else PenaltyFactors(WORK_FOR_CHECK)[problem.L]
        self.free = 0 if factor is None else len(factor.null_vectors())
        self.seed = int(checks.generator(settings.rng).integers(2**62))
        self.starts: Array | None = None
        if self.is_small:
            L = problem.penalty.csr()
            self.gram = (L.conj().T @ L).toarray()

    def first_lam(self, problem: Problem) -> float:
        probe, covariance = white_noise(1, problem.model.n), problem.covariance
        size, below = (norm(each.forward(probe)[0]) for each in (problem.model, problem.penalty))
        if covariance is not None:
            size *= math.sqrt(norm(covariance.forward(probe)[0]) / below)
        return self.damped * (FIRST_LAM * size / below or 1.0)

    def __call__(self, problem: Problem, lam: float) -> tuple[Array, Array, float]:
        """The residual, the diagonal of I - H or a guess of it, and |L x|."""
        return self._factored(problem, lam) if self.is_small else self._probed(problem, lam)

    def _factored(self, problem: Problem, lam: float) -> tuple[Array, Array, float]:
        model, (rhs,) = problem.model, problem.rhs
        A = model.dense()
        matrix = A.conj().T @ A + lam * lam * self.gram
        diagonal = matrix.diagonal().real + (matrix.diagonal() == 0)
        (potrf,) = scipy.linalg.get_lapack_funcs(["potrf"], [matrix])

        def factor(shift: float) -> tuple[Array, int]:
            np.fill_diagonal(matrix, diagonal * (1 + shift + RIDGE))
            return potrf(matrix)

        R = mended(factor)
        Uh = scipy.linalg.solve_triangular(R, A.conj().T, trans="C", check_finite=False)
        x = scipy.linalg.solve_triangular(R, Uh @ rhs, check_finite=False)
        shares = (1.0 if model.gain is None else model.gain[0] != 0) - (abs(Uh) ** 2).sum(axis=0)
        if model.nuisance is not None:
            shares -= (abs(model.nuisance.Q.dense()) ** 2).sum(axis=1)
        return A @ x - rhs, shares, problem.solution_norm(x)

    def _probed(self, problem: Problem, lam: float) -> tuple[Array, Array, float]:
        count = min(max(PROBE_ENTRIES // problem.model.m, FEWEST_PROBES), MOST_PROBES)
        signs = problem.model.random_signs(count, np.random.default_rng(self.seed))
        probed = problem.with_rhs(np.vstack([problem.rhs, signs]))
        probed = replace(probed, data=probed.data._replace(x0=self.starts))
        settings = self.settings.inner(RTOL if lam else None, MOST_STEPS)
        job = Job(probed, (lam,) * probed.count, settings=settings)
        fit, *probes = _run.solve(job, checked=False)
        shares = -(np.array([probe.residual for probe in probes]) * signs.conj()).real.mean(axis=0)
        self.starts = np.array([each.solution.x for each in (fit, *probes)])
        size = fit.solution.solution_norm
        return fit.residual, shares, problem.solution_norm(fit.solution.x) if size is None else size
