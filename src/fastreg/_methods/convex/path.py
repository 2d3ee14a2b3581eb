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
from fastreg._checks import Array
from fastreg._maps.rows import norms
from fastreg._methods.convex.objective import Objective, Solution
from fastreg._methods.convex.solver import Solver
from fastreg._methods.krylov.density import probe_count
from fastreg._result import Choice, Status
from fastreg._rules.choose import Rule, choose
from fastreg._rules.view import View

REACH = 26  # doublings of lam to either side of the first guess


class Path:
    def __init__(self, solver: Solver, objective: Objective) -> None:
        self.solver, self.objective = solver, objective
        self.solutions: dict[float, Solution] = {}

    def nearest(self, lam: float) -> Solution | None:
        if not (self.solutions and lam):
            return None
        return self.solutions[min(self.solutions, key=lambda known: abs(math.log(known / lam)))]

    def at(self, lam: float) -> Solution:
        if lam not in self.solutions:
            self.solutions[lam] = self.solver.try_out(lam, self.nearest(lam), self.objective)
        return self.solutions[lam]


def first_lam(solver: Solver) -> float:
    """The lam at which the penalty of a crude solution equals a misfit of 5 %."""
    objective = solver.objective
    penalty = objective.penalty.value(objective.first_guess()) or 1.0
    weight = objective.misfit(0.05 * objective.rhs) / penalty or 1.0
    return math.sqrt(weight) / solver.unit**solver.exponent


def noise_scale(objective: Objective, residuals: Array, robust: bool) -> float:
    """The standard deviation of residuals; if `robust`, of those within 3.5 of it."""
    sizes = abs(residuals).astype(float)
    if robust:
        half, high = objective.over_data(len(sizes)) / 2, objective.length(sizes)
        low = high * 1e-30
        for _ in range(20):  # the median by bisection, since the rows may be split
            middle = math.sqrt(low * high)
            below = objective.over_data(np.count_nonzero(sizes < middle)) < half
            low, high = (middle, high) if below else (low, middle)
        sizes = sizes[sizes <= 3.5 * 1.4826 * high]
    return objective.length(sizes) / math.sqrt(objective.over_data(len(sizes)))


class PathView(View):
    """Interpolates between the solutions found so far. Traces come from perturbed data.

    With p < 2 the residual norm is that of the robust `noise_scale`.
    """

    def __init__(self, path: Path, probes: Callable[[], list[Path]]) -> None:
        solver, objective = path.solver, path.objective
        self.path, self.probes, self.lams = path, probes, np.array(sorted(path.solutions))
        super().__init__(
            self.lams,
            np.full(len(self.lams), solver.unit),
            0.0,
            objective.model.m,
            noise_norm=solver.problem.noise(0),
            floor=float(self.lams[0]),
        )
        self.xs = np.array([path.at(lam).x for lam in self.lams])
        self.misfits = np.array([objective.residual(x) for x in self.xs])
        counted = objective.model.weighted
        scales = [noise_scale(objective, r[counted], objective.p < 2) for r in self.misfits]
        sizes = np.sqrt([max(objective.penalty.value(x), 0) for x in self.xs])
        self._residual = self._log_curve(np.array(scales) * math.sqrt(self.m) * solver.scales[0])
        self._size = self._log_curve(sizes * solver.scales[1])

    def _curve(self, values: Array) -> Callable[..., Any]:
        from scipy.interpolate import CubicSpline, PchipInterpolator

        kind = CubicSpline if self.path.solver.quadratic else PchipInterpolator
        spline = kind(np.log(self.lams), values)
        return lambda lam, order=0: spline(np.log(np.clip(lam, *self.lam_range())), order)

    def _log_curve(self, values: Array) -> Callable[..., Any]:
        return self._curve(np.log(np.maximum(values, 1e-30 * values.max() + 1e-300)))

    def lam_range(self, below: float = 1.0, above: float = 1.0) -> tuple[float, float]:
        return float(self.lams[0]), float(self.lams[-1])

    def residual_norm(self, lam: ArrayLike) -> Any:
        return np.exp(self._residual(lam))

    def solution_norm(self, lam: ArrayLike) -> Any:
        return np.exp(self._size(lam))

    def slope(self, lam: ArrayLike) -> Any:
        return np.maximum(-self._size(lam, 1), 1e-9)

    def change(self, lam: ArrayLike) -> Any:
        moves = np.gradient(self.xs, np.log(self.lams), axis=0)
        sizes = norms(self.path.objective.penalty.K.forward(moves)) * self.path.solver.unit / 2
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
            sums += objective.model.rows.sum(pair) * (self.m / objective.length(z) ** 2)
        freedom, square = np.clip(sums / len(probes), 1e-3, self.m)
        return self._log_curve(freedom), self._log_curve(square)

    def freedom(self, lam: ArrayLike) -> Any:
        return np.exp(self._traces[0](lam))

    def trace(self, lam: ArrayLike) -> Any:
        return np.maximum(self.m - self.freedom(lam), 0)

    def trace_of_square(self, lam: ArrayLike) -> Any:
        return np.exp(self._traces[1](lam))

    def residuals(self, lam: ArrayLike) -> Array:
        kept = self.misfits[:, self.path.objective.model.weighted] * self.path.solver.unit
        return self._curve(kept)(np.atleast_1d(lam))


def follow_rule(path: Path, rule: Rule, centre: float) -> Choice:
    """Lengthen the path until it holds the rule's answer, then sharpen it there.

    The value is NaN if the rule has none.
    """
    solver, objective = path.solver, path.objective

    @functools.cache
    def probes() -> list[Path]:
        model = objective.model
        signs = model.random_signs(probe_count(model.m), checks.generator(solver.settings.rng))
        nudge = 0.3 * noise_scale(objective, objective.residual(path.at(centre / 2).x), False)
        shifted = objective.rhs + max(nudge, 1e-6 / model.m**0.5) * signs
        return [Path(solver, dataclasses.replace(objective, rhs=rhs)) for rhs in shifted]

    low, high, margin = -1, 1, 4 if getattr(rule, "scans", False) else 1
    for step in (1, 0, -1):
        path.at(centre * 2.0**step)
    while True:
        view = PathView(path, probes)
        choice = choose(rule, view, rescue=False)
        lam, (bottom, top) = choice.value, view.lam_range()
        lowest = path.at(bottom)
        can_fall = low > -REACH and lowest.status is Status.CONVERGED
        if solver.settings.monitor.stopped:
            return choice
        if (lam >= top or (math.isnan(lam) and high < 4)) and high < REACH:
            high += 1
            path.at(centre * 2.0**high)
        elif not lam > bottom * margin and can_fall:
            low -= 1
            path.at(centre * 2.0**low)
        else:
            break
    for _ in range(6):
        if not bottom < lam < top or min(abs(np.log(view.lams / lam))) < 0.003:
            break
        if margin > 1:  # a knot among the others would only ripple the curves
            break
        path.at(lam)
        view = PathView(path, probes)
        sharper = choose(rule, view, rescue=False)
        if math.isnan(lam := sharper.value):
            break
        choice = sharper
    return choice
