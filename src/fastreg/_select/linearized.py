"""The solves of a nonlinear problem's linearizations, each only as exact as its step needs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense
from fastreg._plan import limits
from fastreg._plan.direct import pivoted
from fastreg._plan.first import plan
from fastreg._plan.route import GIVEN_LAM_RTOL, Planner
from fastreg._problem.job import Job, Settings
from fastreg._problem.problem import Problem
from fastreg._run import Answer
from fastreg._select.lam import solve
from fastreg._select.rules.base import LamRule

CONVEX_GAP = 1e-4  # of a convex step, which must resolve gains of a hundredth of the objective
SOLVE_PRODUCTS = 32  # that even short Krylov solves take for one step, with damping and check


class LinearSolves(NamedTuple):
    """With the caller's `method` and `settings`."""

    method: str
    settings: Settings

    def __call__(
        self, problem: Problem, lam: float | LamRule, accuracy: float = 0.0, checked: bool = True
    ) -> Answer:
        """Only a method that takes steps is spared any accuracy."""
        planner: Planner = plan
        method, rtol = self.method, None
        if problem.is_tied or not problem.is_quadratic:  # a factored method goes far beyond rtol
            is_factored = problem.model.n <= limits.DENSE_NEWTON and problem.has_curvature
            rtol = None if is_factored or problem.has_denoiser else CONVEX_GAP
        elif not limits.is_direct(problem, method):
            wanted = max(accuracy, min(self.settings.rtol or 1, GIVEN_LAM_RTOL))
            rtol = None if wanted == GIVEN_LAM_RTOL else wanted
        elif problem.box is None:
            method, planner = "direct", plan if isinstance(lam, LamRule) else pivoted
        rule, given = (lam, math.nan) if isinstance(lam, LamRule) else (None, lam)
        job = Job(problem, (given,), method, self.settings.inner(rtol))
        return solve(job, rule, planner, checked)[0]

    def prepared(self, jacobian: Map, rule: LamRule | None) -> Map:
        """As an array, if that takes fewer products than a solve, and is small."""
        (m, n), traces = jacobian.shape, rule is not None and rule.needs.traces
        products = SOLVE_PRODUCTS * (1 + traces * limits.probes_for(m))
        cheap = min(m, n) <= products if jacobian.entries is None else n <= limits.MOST_DAMPED
        if self.method == "krylov" or not cheap or m * n > limits.LARGEST_DENSIFIED:
            return jacobian
        return jacobian if jacobian.is_array else Dense(np.ascontiguousarray(Map.dense(jacobian)))
