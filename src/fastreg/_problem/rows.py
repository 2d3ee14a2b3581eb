"""The seam through which every sum over the data index goes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastreg._core.vectors import sum_of_squares
from fastreg._problem.checks import Array
from fastreg._problem.maps import Map


class Rows:
    """All rows of the problem in this process. `fastreg.distributed` splits them over ranks."""

    split = False
    first = True  # whether this process also holds the rows of the penalty

    def total(self, *arrays: Array) -> None:
        """Add up contiguous arrays over the holders of rows, in place."""

    def gather(self, value: Any) -> list[Any]:
        """One small value from each holder, in the order of their rows."""
        return [value]

    def offset(self, count: int) -> int:
        """Where this holder's `count` rows start."""
        return 0

    def together(self) -> contextlib.AbstractContextManager[None]:
        """A stretch of local work whose error, if any, is raised by every holder."""
        return contextlib.nullcontext()

    def guard(self, linear: Map) -> Map:
        """The map, changed so that an error in a product reaches every holder."""
        return linear

    def sum(self, value: Any) -> Array:
        array = np.array(value, order="C") if self.split else value
        self.total(array)
        return array

    def agree(self, ask: Callable[[], Any]) -> bool:
        """Whether any holder answers yes."""
        with self.together():
            answer = bool(ask())
        return any(self.gather(answer))

    def norms(self, block: Array) -> Array:
        """The norms of vectors over the data index."""
        return np.hypot.reduce(self.gather(norms(block))) if self.split else norms(block)

    def triangle(self, block: Array) -> Array:
        """R of the QR factorization whose columns are these vectors over the data index."""
        local = np.linalg.qr(block.T, mode="r") if block.size else block.T
        return np.linalg.qr(np.vstack(self.gather(local)), mode="r") if self.split else local


class SplitMatrix:
    """A matrix of which this process holds only the rows `local`."""

    local: Any
    rows: Rows
    shape: tuple[int, int]


def norm(vector: Array) -> float:
    """The 2-norm of a floating-point vector, safe from overflow and underflow."""
    square = sum_of_squares(np.ascontiguousarray(vector))
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    size = float(np.abs(vector).max(initial=0))
    return size * float(np.linalg.norm(vector / size)) if 0 < size < math.inf else size


def norms(block: Array) -> Array:
    return np.array([norm(vector) for vector in block])


SERIAL = Rows()
