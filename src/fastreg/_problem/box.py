"""Lower and upper bounds on the unknowns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastreg._checks import Array


class Box(NamedTuple):
    lower: Array
    upper: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> Box:
        """A side that is the same for all unknowns is kept as one number, in a read-only view."""
        even = (side.min() == side.max() for side in (lower, upper))
        sides = zip((lower, upper), even)
        return cls(*(np.broadcast_to(s[0], s.shape) if is_even else s for s, is_even in sides))

    @classmethod
    def unbounded(cls, n: int) -> Box:
        return cls(np.full(n, -np.inf), np.full(n, np.inf))

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def holds(self, x: Array, gradient: Array) -> Array:
        """Where x is at a bound that keeps it from moving down the gradient."""
        return ((gradient >= 0) & (x <= self.lower)) | ((gradient <= 0) & (x >= self.upper))
