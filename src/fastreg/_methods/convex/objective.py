"""What the solvers of this package minimize, and what they hand back."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._core import reweight
from fastreg._core.golub_kahan import GolubKahan
from fastreg._core.lsqr import quadrature
from fastreg._maps.rows import norm
from fastreg._methods.convex.penalties import Penalty
from fastreg._problem.model import Model
from fastreg._result import Status


@dataclass(frozen=True, eq=False)
class Objective:
    """sum |gain * (A x) - rhs|^p + lam^2 penalty(x), for x between `lower` and `upper`."""

    model: Model
    rhs: Array
    gain: Array | None
    p: float
    penalty: Penalty
    lower: Array
    upper: Array

    def residual(self, x: Array) -> Array:
        return self.model.A.forward(x[None], self.gain)[0] - self.rhs

    def adjoint(self, y: Array) -> Array:
        return self.model.rows.sum(self.model.A.adjoint(y[None], self.gain))[0]

    def over_data(self, value: Any) -> float:
        """The sum of a number over the holders of rows."""
        return float(self.model.rows.sum(np.array([value], float))[0])

    def misfit(self, residual: Array, floor: float = 0.0) -> float:
        return self.over_data(reweight.total(checks.plain(residual, float)[None], floor, self.p))

    def length(self, y: Array) -> float:
        return float(self.model.rows.norms(y[None])[0])

    @functools.cached_property
    def size(self) -> float:
        """A slight overestimate of the norm of the weighted A, from a few Golub-Kahan steps."""
        model = self.model
        start = model.random_rows(1, np.random.default_rng(0)).astype(model.dtype)
        unit = start / self.length(start[0])
        process, size = (
            GolubKahan(model.A, unit, self.gain, None, model.rows.total, 0, 1, False),
            0.0,
        )
        for _ in range(12):
            process.advance(3)
            before, size = size, float(quadrature(*process.bidiagonal(0))[0].max(initial=0))
            if size <= 1.002 * before:
                break
        return 1.02 * size or 1.0

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def first_guess(self) -> Array:
        """The least-squares solution along the gradient at zero."""
        direction = self.adjoint(self.rhs).astype(float)
        direction /= abs(direction).max() or 1
        image = self.model.A.forward(direction[None], self.gain)[0]
        size = self.length(image) or 1
        return self.clip(direction * (self.over_data(image @ self.rhs) / size / size))


@dataclass(eq=False)
class Trail:
    """The steps of one solve: their norms go to the history, and x to `listener`."""

    listener: Callable[[Array, Callable[[], tuple[float, float]]], bool]
    entries: list[tuple[float, float, float]] = field(default_factory=list)
    before: Array | None = None

    def record(self, x: Array, residual_norm: float, penalty: float) -> None:
        moved = norm(x if self.before is None else x - self.before)
        self.entries.append((residual_norm, math.sqrt(max(penalty, 0)), moved))
        self.before = x.copy()

    def step(self, x: Array, residual_norm: float, penalty: float) -> bool:
        """Record a step, and say whether the callback wants to stop."""
        self.record(x, residual_norm, penalty)
        return self.listener(x, lambda: self.entries[-1][:2])


@dataclass(eq=False)
class Solution:
    """`error` is the relative optimality measure, and `state` whatever else a restart can use."""

    x: Array
    steps: int
    status: Status
    error: float
    state: Any = None
