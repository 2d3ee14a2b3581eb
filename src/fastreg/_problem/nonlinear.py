"""A user's forward model and its Jacobian, checked at every call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.intake import as_map, as_matrix
from fastreg._maps.maps import Map
from fastreg._problem.problem import Data


class Forward:
    """Works in double precision; `dtype` is that of the caller's b and x0."""

    def __init__(
        self, forward: Callable[[Array], Any], jac: Any, b: Any, x0: Any, bounds: Any
    ) -> None:
        checks.function("forward", forward, optional=False)
        checks.function("jac", jac)
        self.forward, self.jac = forward, jac
        start = np.atleast_1d(checks.finite_array("x0", x0, real=True))
        if start.ndim != 1 or not start.size:
            raise ValueError(f"x0 must be a vector that is not empty, not of shape {start.shape}")
        self.box = checks.box(bounds, len(start))
        self.x0 = self.clip(start.astype(float))
        self.m: int | None = None
        self.first_fit = self(self.x0)
        if not np.isfinite(self.first_fit).all():
            raise ValueError("forward(x0) must be finite: choose another x0")
        self.m = len(self.first_fit)
        values = b if np.ndim(b) else [b]
        if np.shape(values)[0] != self.m or not self.m:
            raise ValueError(f"b has shape {np.shape(values)}, but forward returns {self.m} values")
        self.data = Data(values, (self.m, len(start)), None, None, None)
        if self.data.b.dtype.kind == "c":
            raise TypeError("gauss_newton needs real input, but b is complex")
        self.single, self.dtype = self.data.single, np.promote_types(self.data.b.dtype, start.dtype)

    def columns(self) -> list[Array]:
        b = self.data.b.astype(float)
        return list(b if self.data.mask is None else np.ma.array(b, mask=self.data.mask))

    def clip(self, x: Array) -> Array:
        return x if self.box is None else np.clip(x, *self.box)

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):  # a trial step may well leave the model's domain
            returned = self.forward(x.copy())
        fit = checks.numeric("forward(x)", returned)
        if fit.dtype.kind == "c":
            raise TypeError("gauss_newton needs real input, but forward returned complex values")
        if self.m not in (None, fit.size):
            raise ValueError(f"forward returned {fit.size} values, after {self.m} at x0")
        self.rounding = float(np.finfo(checks.floating("forward(x)", fit.dtype)).eps) ** 0.5
        return fit.astype(float).ravel()

    def jacobian(self, x: Array, fit: Array) -> tuple[Any, Map]:
        """The Jacobian as the solvers take it, and as a map."""
        matrix = self._differences(x, fit) if self.jac is None else self.jac(x.copy())
        if np.ndim(matrix) < 2 and not hasattr(matrix, "matvec") and 1 in (self.m, len(x)):
            matrix = np.reshape(matrix, (len(fit), -1))
        matrix = as_matrix("jac(x)", matrix)
        if tuple(matrix.shape) != (self.m, len(x)):
            raise ValueError(f"jac must return shape {(self.m, len(x))}, not {matrix.shape}")
        linear = as_map("jac(x)", matrix)
        if linear.dtype.kind == "c":
            raise TypeError("gauss_newton needs real input, but jac returned complex values")
        return matrix, linear.astype(np.dtype(float))

    def _differences(self, x: Array, fit: Array) -> Array:
        """Forward differences, or backward ones at a bound or at the edge of the domain."""
        # Each unknown has its own scale, unless it happens to be near zero.
        scales = np.maximum(abs(x), abs(self.x0))
        steps = self.rounding * np.where(
            self.x0 != 0, scales, np.maximum(scales, scales.mean() or 1)
        )
        columns = np.zeros((len(x), len(fit)))
        for j, step in enumerate(steps):
            trials = [self.clip(x + sign * step * (np.arange(len(x)) == j)) for sign in (1, -1)]
            for trial in sorted(trials, key=lambda trial: abs(trial[j] - x[j]) < 0.9 * step):
                if trial[j] != x[j]:
                    columns[j] = (self(trial) - fit) / (trial[j] - x[j])
                    if np.isfinite(columns[j]).all():
                        break
            if not np.isfinite(columns[j]).all():
                raise ValueError(f"forward is not finite on either side of x[{j}] = {x[j]:g}")
        return columns.T
