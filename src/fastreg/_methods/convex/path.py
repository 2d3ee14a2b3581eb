"""Solutions along lam, each started from its neighbour, and the rules' view of them."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, plain
from fastreg._maps.rows import TINY, Rows, norms
from fastreg._methods.convex.solver import Solver
from fastreg._methods.convex.state import Solution
from fastreg._methods.job import Ending
from fastreg._problem.objective import Objective
from fastreg._records.choice import Choice
from fastreg._rules.base import LamRule
from fastreg._rules.selectors import choose
from fastreg._rules.view import View

REACH = 26  # doublings of lam to either side of the first guess, which span eight decades
FIRST_RISES = 4  # doublings that are tried above it while the rule has no answer
SCAN_MARGIN = 4  # a rule that scans must see the path to this factor below its answer
SHARPENINGS, SHARP = 6, 0.003  # more solves at the answer, until one lies this near in log(lam)
MEDIAN_TO_SIGMA = 1.4826  # for the sizes of Gaussian errors
OUTLIER = 3.5  # standard deviations
RANGE, BISECTIONS = 1e-60, 21  # a median is sought down to this share, and then known to 1e-4
# A probe moves the data by this share of the residual, so that it feels more than one face of a
# piecewise linear estimator; and by at least the second share of the data.
NUDGE, LEAST_NUDGE = 0.3, 1e-6
TIE = 1e-6  # in log(lam)
LEAST_TRACE, LEAST_SLOPE = 1e-3, 1e-9  # both are positive, whatever a probe or a spline says


class Path:
    def __init__(self, solver: Solver, objective: Objective) -> None:
        self.solver, self.objective = solver, objective
        self.solutions: dict[float, Solution] = {}

    def nearest(self, lam: float) -> Solution | None:
        if not (self.solutions and lam):
            return None
        # Of two that are equally near, it is the larger, whatever rounding says.
        return self.solutions[min(self.solutions, key=lambda k: abs(math.log(k / lam) - TIE))]

    def at(self, lam: float) -> Solution:
        if lam not in self.solutions:
            self.solutions[lam] = self.solver.try_out(lam, self.nearest(lam), self.objective)
        return self.solutions[lam]


def first_lam(objective: Objective) -> float:
    """The lam at which the penalty of a crude solution equals a typical misfit."""
    x = objective.first_guess
    penalty = objective.penalty_of([term.apply(x) for term in objective.terms], 1.0)
    misfit = objective.model.rows.add(objective.misfit.typical(plain(objective.rhs, float))) or 1.0
    return math.sqrt(misfit / (penalty if penalty > 0 else objective.weights(1.0)[0]))


def noise_scale(rows: Rows, residuals: Array, robust: bool, fitted: int = 0) -> float:
    """The standard deviation of residuals; if `robust`, of those that are no outliers.

    So many of them as are `fitted` exactly do not count.
    """
    sizes = abs(residuals).astype(float)
    if robust:
        half, high = (rows.add(len(sizes)) + fitted) / 2, rows.norm(sizes)
        low = high * RANGE
        for _ in range(BISECTIONS):  # and no sorting, since the rows may be split
            middle = math.sqrt(low) * math.sqrt(high)
            below = rows.add(int((sizes < middle).sum())) < half
            low, high = (middle, high) if below else (low, middle)
        sizes = sizes[sizes <= OUTLIER * MEDIAN_TO_SIGMA * high]
    return rows.norm(sizes) / math.sqrt(max(rows.add(len(sizes)) - fitted, 1))


class PathView(View):
    """Interpolates between the solutions found so far. Traces come from perturbed data.

    The residual norm is that of the misfit's errors, without the outliers that it leaves.
    """

    def __init__(self, path: Path, probes: Callable[[], list[Path]]) -> None:
        solver, objective = path.solver, path.objective
        self.path, self.probes, self.lams = path, probes, np.array(sorted(path.solutions))
        super().__init__(
            self.lams,
            np.full(len(self.lams), objective.b_unit),
            0.0,
            objective.model.m,
            noise_norm=solver.problem.noise(0),
            floor=float(self.lams[0]),
        )
        self.xs = np.array([path.at(lam).x for lam in self.lams])
        self.misfits = np.array([objective.residual(x) for x in self.xs])
        self.errors = np.array([objective.misfit.errors(misfits) for misfits in self.misfits])
        model, robust = objective.model, objective.misfit.is_robust
        scales = np.array([noise_scale(model.rows, r[model.weighted], robust) for r in self.errors])
        self._residual = self._log_curve(scales * math.sqrt(self.m) * objective.b_unit)
        self._size = self._log_curve(np.array([objective.solution_norm(x) for x in self.xs]))

    def _curve(self, values: Array) -> Callable[..., Any]:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        kind = CubicSpline if self.path.solver.problem.is_quadratic else PchipInterpolator
        spline = kind(np.log(self.lams), values)
        return lambda lam, order=0: spline(np.log(np.clip(lam, *self.lam_range())), order)

    def _log_curve(self, values: Array) -> Callable[..., Any]:
        return self._curve(np.log(np.maximum(values, RANGE * values.max() + TINY)))

    def lam_range(self, below: float = 1.0, above: float = 1.0) -> tuple[float, float]:
        return float(self.lams[0]), float(self.lams[-1])

    def residual_norm(self, lam: ArrayLike) -> Any:
        return np.exp(self._residual(lam))

    def solution_norm(self, lam: ArrayLike) -> Any:
        return np.exp(self._size(lam))

    def slope(self, lam: ArrayLike) -> Any:
        return np.maximum(-self._size(lam, 1), LEAST_SLOPE)

    def change(self, lam: ArrayLike) -> Any:
        objective, moves = self.path.objective, np.gradient(self.xs, np.log(self.lams), axis=0)
        sizes = norms(objective.problem.penalty.forward(moves)) * objective.x_unit / 2
        return np.exp(self._log_curve(sizes)(lam))

    @functools.cached_property
    def _traces(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """z^T (I - A H) z and ||A H z||^2, for a perturbation z of the data."""
        objective, probes = self.path.objective, self.probes()
        sums = np.zeros((2, len(self.lams)))
        for probe in probes:
            z = probe.objective.rhs - objective.rhs
            moved = [probe.objective.residual(probe.at(lam).x) for lam in self.lams] - self.misfits
            pair = np.array([-moved @ z, ((moved + z) ** 2).sum(axis=1)], float)
            sums += objective.model.rows.sum(pair) * (self.m / objective.model.rows.norm(z) ** 2)
        freedom, square = np.clip(sums / len(probes), LEAST_TRACE, self.m)
        return self._log_curve(freedom), self._log_curve(square)

    def freedom(self, lam: ArrayLike) -> Any:
        return np.exp(self._traces[0](lam))

    def trace(self, lam: ArrayLike) -> Any:
        return np.maximum(self.m - self.freedom(lam), 0)

    def trace_of_square(self, lam: ArrayLike) -> Any:
        return np.exp(self._traces[1](lam))

    def residuals(self, lam: ArrayLike) -> Array:
        kept = self.errors[:, self.path.objective.model.weighted] * self.path.objective.b_unit
        return self._curve(kept)(np.atleast_1d(lam))


def follow_rule(path: Path, rule: LamRule, centre: float) -> Choice:
    """Lengthen the path until it holds the rule's answer, then sharpen it there.

    The value is NaN if the rule has none.
    """
    solver, objective = path.solver, path.objective

    @functools.cache
    def probes() -> list[Path]:
        model = objective.model
        signs = model.random_signs(solver.effort.probes, checks.generator(solver.settings.rng))
        nudge = NUDGE * noise_scale(model.rows, objective.residual(path.at(centre / 2).x), False)
        shifted = objective.rhs + max(nudge, LEAST_NUDGE / model.m**0.5) * signs
        return [Path(solver, dataclasses.replace(objective, rhs=rhs)) for rhs in shifted]

    low, high, margin = -1, 1, SCAN_MARGIN if rule.scans else 1
    for step in (1, 0, -1):
        path.at(centre * 2.0**step)
    while True:
        view = PathView(path, probes)
        choice = choose(rule, view, rescue=False)
        lam, (bottom, top) = choice.value, view.lam_range()
        lowest = path.at(bottom)
        can_fall = low > -REACH and lowest.ending is Ending.FINISHED
        if solver.settings.monitor.stopped:
            return choice
        if (lam >= top or (math.isnan(lam) and high < FIRST_RISES)) and high < REACH:
            high += 1
            path.at(centre * 2.0**high)
        elif not lam > bottom * margin and can_fall:
            low -= 1
            path.at(centre * 2.0**low)
        else:
            break
    for _ in range(SHARPENINGS):
        if not bottom < lam < top or min(abs(np.log(view.lams / lam))) < SHARP:
            break
        if rule.scans:  # a knot among the others would only ripple the curves
            break
        path.at(lam)
        view = PathView(path, probes)
        sharper = choose(rule, view, rescue=False)
        if math.isnan(lam := sharper.value):
            break
        choice = sharper
    return choice
