"""Spectral filtering: Tikhonov's method and its relatives on an SVD or GSVD (Hansen, 1998).

With beta = U^H W (b - A prior), every such solution is

    x - prior = sum of f_i beta_i / s_i X_i,  plus the fit of the null space of L.

The filter f = s^2 / (s^2 + lam^2) minimizes ||W (A x - b)||^2 + lam^2 ||L (x - prior)||^2. There
is nothing to stop on.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm, norms
from fastreg._methods.direct.decomposition import Decomposition, Diagonalized
from fastreg._methods.job import Ending, Outcome
from fastreg._methods.witness import Claim
from fastreg._problem.problem import Problem
from fastreg._rules.selectors import Selector
from fastreg._rules.view import View

ROUNDING = 1e-15  # of the data: coefficients below it in all are no signal, and taken as zero


class Expansion:
    """The data of one problem in the basis of a decomposition."""

    def __init__(self, parts: Decomposition, problem: Problem, c: int) -> None:
        self.parts, self.problem, self.c = parts, problem, c
        self.column = int(problem.data.columns[c])  # of the caller's b
        self.rhs = rhs = problem.rhs[c]
        self.beta = (rhs.conj() @ parts.U).conj()
        free = parts.free_U.shape[1]
        self.outside = np.zeros_like(rhs)
        if free + len(parts.s) < problem.model.m:
            self.outside = rhs - parts.U @ self.beta - parts.free_U @ (rhs @ parts.free_U.conj())
        self.rest = norm(self.outside)
        if norm(self.beta) <= ROUNDING * norm(rhs):
            self.beta = np.zeros_like(self.beta)

    @functools.cached_property
    def view(self) -> View:
        parts, model, beta, outside = self.parts, self.problem.model, self.beta, self.outside

        def residuals(lams: Array) -> Array:
            lost = beta * (lams[:, None] / np.hypot(parts.s, lams[:, None])) ** 2
            return -(lost @ parts.U.T + outside)[:, model.weighted]

        def lengths() -> tuple[Array, Array]:
            return parts.s, norms(model.lift.forward(parts.X.T)) if model.lift else parts.lengths

        return View(
            parts.s,
            beta,
            self.rest,
            model.m,
            noise_norm=self.problem.noise(self.c),
            free=parts.free_U.shape[1],
            lengths=None if parts.unseen is None and model.lift is None else lengths,
            residuals=residuals,
            noiseless=self.problem.noiseless(self.c),
        )

    def tikhonov(self, selector: Selector) -> Outcome:
        lam, choice = selector.select(lambda: self.view)
        x = self.parts.solve(self.rhs, self.beta, self.parts.tikhonov_filters(lam))
        return Outcome(
            x,
            lam,
            Diagonalized(self.parts, lam),
            choice=choice,
            note="Solved directly.",
            shares=self.parts.shares,
        )

    def filtered(self, filters: Array, steps: int, note: str, lam: float = 0.0) -> Outcome:
        """The solution for any other filter, which has no objective to be checked against."""
        x = self.parts.solve(self.rhs, self.beta, filters)
        residual = math.hypot(norm((1 - filters) * self.beta), self.rest)
        # The factors are those of a matrix within rounding of A, which a long x brings out.
        rounding = self.parts.epsilon * math.sqrt(max(self.parts.shape)) * self.parts.sizes[0]
        claim = Claim(residual + rounding * norm(x), norm(self.rhs))
        return Outcome(
            x, lam, None, steps, Ending.CHOSEN, claim=claim, note=note, shares=self.parts.shares
        )

    def repeated(self, step: Array, k: int, lam: float) -> Outcome:
        """k steps that each fit this share of what is left: f = 1 - (1 - step)^k."""
        half = 0.5  # below it, the logarithm avoids the cancellation
        small = -np.expm1(k * np.log1p(-np.minimum(step, half)))
        filters = np.where(step < half, small, 1 - (1 - step) ** k)
        return self.filtered(filters, k, f"Took {k} steps.", lam)
