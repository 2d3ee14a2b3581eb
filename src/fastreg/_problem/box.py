"""Lower and upper bounds on the unknowns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastreg._checks import Array


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def holds(self, x: Array, gradient: Array) -> Array:
        """Where x is at a bound that keeps it from moving down the gradient."""
        return ((gradient >= 0) & (x <= self.lower)) | ((gradient <= 0) & (x >= self.upper))
