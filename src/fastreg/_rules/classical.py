"""Rules that meet a target or minimize a function of lam."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._result import Choice
from fastreg._rules import search
from fastreg._rules.base import LamRule
from fastreg._rules.view import View


def stated_noise(view: Any, rule: str) -> float:
    if view.noise_norm is None:
        raise ValueError(f"the {rule} rule needs the noise level: pass sigma or noise_norm")
    return view.noise_norm


@dataclass(frozen=True)
class Discrepancy(LamRule):
    """Morozov's principle: the residual norm equals ``eta * noise_norm``."""

    eta: float = 1.0
    name = "discrepancy"
    needs_noise, needs_traces = True, False

    def __post_init__(self) -> None:
        checks.number("eta", self.eta, strict=True)

    def __call__(self, view: View) -> Choice:
        target = self.eta * stated_noise(view, "discrepancy")
        return search.reach("discrepancy", view, view.residual_norm, target, "residual norm")


@dataclass(frozen=True)
class DampedDiscrepancy(LamRule):
    """The whole objective equals ``noise_norm**2``."""

    name = "damped_discrepancy"
    needs_noise, needs_traces, needs_squares = True, False, True

    def __call__(self, view: View) -> Choice:
        def size(lam: Any) -> Any:
            return np.hypot(view.residual_norm(lam), lam * view.solution_norm(lam))

        target = stated_noise(view, "damped_discrepancy")
        return search.reach("damped_discrepancy", view, size, target, "root of the objective")


@dataclass(frozen=True)
class NormBound(LamRule):
    """The solution norm ``||L (x - prior)||`` equals `bound`."""

    bound: float
    name = "norm_bound"
    needs_traces = False

    def __post_init__(self) -> None:
        checks.number("bound", self.bound, strict=True)

    def __call__(self, view: View) -> Choice:
        function = view.solution_norm
        return search.reach("norm_bound", view, function, self.bound, "solution norm", rising=False)


@dataclass(frozen=True)
class GCV(LamRule):
    """Generalized cross-validation: minimize ``residual_norm**2 / (m - trace)**2``."""

    name = "gcv"
    scans = needs_squares = True

    def curve(self, view: View, lam: ArrayLike) -> Any:
        """The function that is minimized."""
        return self._root(view, lam) ** 2

    def _root(self, view: View, lam: ArrayLike) -> Any:
        return view.residual_norm(lam) / view.freedom(lam)

    def __call__(self, view: View) -> Choice:
        grid = search.log_grid(*view.lam_range(1e3, 1e2))
        return search.minimize(
            self.name, view, lambda lam: self._root(view, lam), grid, shown=np.square
        )


@dataclass(frozen=True)
class RobustGCV(GCV):
    """GCV times ``gamma + (1 - gamma) trace((A H)**2) / m``, which discourages a small lam."""

    gamma: float = 0.1
    name = "robust_gcv"

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, 0, 1, strict=True)

    def _root(self, view: View, lam: ArrayLike) -> Any:
        variance = view.trace_of_square(lam) / view.m
        return super()._root(view, lam) * np.sqrt(self.gamma + (1 - self.gamma) * variance)


@dataclass(frozen=True)
class UPRE(LamRule):
    """The unbiased predictive risk: minimize ``residual_norm**2 + 2 sigma**2 trace``."""

    name = "upre"
    needs_noise = scans = needs_squares = True

    def __call__(self, view: View) -> Choice:
        sigma = stated_noise(view, "upre") / math.sqrt(view.m)

        def root(lam: Any) -> Any:
            return np.hypot(view.residual_norm(lam), sigma * np.sqrt(2 * view.trace(lam)))

        grid = search.log_grid(*view.lam_range(1e3, 1e2))
        return search.minimize("upre", view, root, grid, shown=np.square)


@dataclass(frozen=True)
class NCP(LamRule):
    """The residual whose cumulative periodogram is nearest that of white noise.

    The data are taken as one sequence, in their order in b.
    """

    name = "ncp"
    scans = needs_residuals = True

    def __call__(self, view: View) -> Choice:
        def distance(lam: Any) -> Any:
            residuals = view.residuals(lam) / view.spectrum.unit
            transform = np.fft.fft if np.iscomplexobj(residuals) else np.fft.rfft
            power = np.cumsum(abs(transform(residuals)[:, 1:]) ** 2, axis=1)
            white = np.arange(1, power.shape[1] + 1) / max(power.shape[1], 1)
            return np.linalg.norm(power / (power[:, -1:] + 1e-300) - white, axis=1)

        return search.minimize("ncp", view, distance, search.log_grid(*view.lam_range(), 5))


@dataclass(frozen=True)
class QuasiOptimality(LamRule):
    """The lam at which the solution changes least: the lowest interior minimum of `View.change`."""

    name = "quasi_optimality"
    scans = True

    def __call__(self, view: View) -> Choice:
        grid = search.log_grid(*view.lam_range(1, 1))
        return search.minimize("quasi_optimality", view, view.change, grid)
