"""The seam through which every sum over the data index goes."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from fastreg._checks import Array
from fastreg._core.host import usable_memory
from fastreg._core.vectors import sum_of_squares
from fastreg._maps.unthreaded import triangle

F = TypeVar("F", bound=Callable[..., Any])

SAFE_SQUARE = 1e280  # within this of one, a sum of squares has lost nothing to the range of doubles
TINY = np.finfo(float).tiny  # which keeps a divisor or a logarithm from zero


class Rows:
    """All rows of the problem in this process. `fastreg.distributed` splits them over ranks."""

    split = False
    first = True  # whether this process also holds the rows of the penalty

    def total(self, *arrays: Array) -> None:
        """Add up contiguous arrays over the holders of rows, in place."""

    def gather(self, value: Any) -> list[Any]:
        """One small value from each holder, in the order of their rows."""
        return [value]

    @functools.cached_property
    def memory(self) -> float:
        """The bytes of the holder that has the fewest."""
        return min(self.gather(usable_memory()))

    def offset(self, count: int) -> int:
        """Where this holder's `count` rows start."""
        return 0

    def call(self, solver: Callable[..., Any], args: Any, keywords: dict[str, Any]) -> Any:
        """Run a solver so that an error on one holder is raised by all."""
        return solver(*args, **keywords)

    def sum(self, value: Array) -> Array:
        array = np.array(value, order="C") if self.split else value
        self.total(array)
        return array

    def add(self, value: float | np.integer[Any]) -> float:
        """The sum of one number over the holders of rows."""
        return float(self.sum(np.array([value], float))[0]) if self.split else float(value)

    def norm(self, vector: Array) -> float:
        return float(self.norms(vector[None])[0]) if self.split else norm(vector)

    def norms(self, block: Array) -> Array:
        """The norms of vectors over the data index."""
        return np.hypot.reduce(self.gather(norms(block))) if self.split else norms(block)

    def triangle(self, block: Array, factor: Callable[[Array], Array] = triangle) -> Array:
        """R of the QR factorization whose columns are these vectors over the data index."""
        local = factor(block.T)
        return factor(np.vstack(self.gather(local))) if self.split else local


class SplitMatrix:
    """A matrix of which this process holds only the rows `local`."""

    local: Any
    rows: Rows
    shape: tuple[int, int]


def norm(vector: Array) -> float:
    """The 2-norm of a floating-point vector, safe from overflow and underflow."""
    square = sum_of_squares(np.ascontiguousarray(vector))
    if 1 / SAFE_SQUARE < square < SAFE_SQUARE:
        return math.sqrt(square)
    size = float(np.abs(vector).max(initial=0))
    is_normal = sys.float_info.min < size < math.inf
    return size * float(np.linalg.norm(vector / size)) if is_normal else size


def dot(x: Array, y: Array) -> float:
    """The real inner product, without BLAS, whose threads would spin against the kernels'."""
    if x.dtype.kind == "c" or y.dtype.kind == "c":
        return dot(x.real, y.real) + dot(x.imag, y.imag)
    return float(np.einsum("i,i", x.ravel(), y.ravel(), dtype=float))


def power_of_two(size: float) -> float:
    """A unit near this size, by which division is exact. It is one for a size of zero."""
    return 2.0 ** min(math.frexp(size)[1], sys.float_info.max_exp - 1)


def norms(block: Array) -> Array:
    return np.array([norm(block[c]) for c in range(len(block))])


SERIAL = Rows()


def rows_of(A: object) -> Rows:
    return A.rows if isinstance(A, SplitMatrix) else SERIAL


def collective(solver: F) -> F:
    """Mark a solver whose first argument, A, may be split over ranks."""

    @functools.wraps(solver)
    def call(*args: Any, **keywords: Any) -> Any:
        return rows_of(args[0] if args else keywords.get("A")).call(solver, args, keywords)

    return cast(F, call)


def orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span."""
    return np.linalg.qr(rows.T)[0].T
