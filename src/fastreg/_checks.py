"""Checks of numbers and arrays. Every error names the argument."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastreg._carriers import bare
from fastreg._core.host import usable_memory
from fastreg._core.vectors import sum_of_squares

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

BLAS_LIMIT = 2**31 - 1  # the largest size or index that a 32-bit integer, as in BLAS, can hold
LEAST_BYTES = 4  # of a number in any kernel


def number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """A finite real number in [low, high], or above `low` if strict."""
    if (type(value) is float or type(value) is int) and low < value < high:
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    value = float(value)
    if not (math.isfinite(value) and low <= value <= high) or (strict and value == low):
        limits = [f"{'above' if strict else 'at least'} {low:g}"] if low > -math.inf else []
        limits += [f"at most {high:g}"] if high < math.inf else []
        raise ValueError(f"{name} must be {' and '.join(['finite', *limits])}, not {value:g}")
    return value


def integer(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not low <= value <= high:
        limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {limits}, not {value}")
    return int(value)


def option(name: str, value: object, valid: Iterable[object]) -> None:
    valid = list(valid)
    if not (np.isscalar(value) or value is None) or value not in valid:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, valid))}; got {value!r}")


def function(name: str, value: object, *, optional: bool = True) -> None:
    if not (callable(value) or (optional and value is None)):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")


def affordable(what: str, size: float, advice: str = "") -> None:
    """Refuse what takes at least `size` bytes, if there are fewer. `what` names the argument."""
    if size > (memory := usable_memory()):
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, but the memory holds {memory / 1e9:.3g} GB"
            + (advice and f". {advice}")
        )


def grid_shape(shape: object, name: str = "shape") -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not sizes:
        raise ValueError(f"{name} must have at least one entry")
    sizes = tuple(integer(name, size) for size in sizes)
    affordable(f"one array for {name} {sizes}", LEAST_BYTES * math.prod(sizes))
    return sizes


def grid_axes(axes: object, count: int) -> tuple[int, ...]:
    """Some of `count` axes, in the given order; all of them for None."""
    if axes is None:
        return tuple(range(count))
    given = tuple(axes) if np.iterable(axes) else (axes,)
    chosen = tuple(integer("axes", axis, -count, count - 1) % count for axis in given)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"axes must name at least one axis, and none twice; got {axes!r}")
    return chosen


def cell_spacing(spacing: object, sizes: tuple[int, ...]) -> tuple[float | Array, ...]:
    """For each axis, one distance or those between all neighbours."""
    steps = tuple(spacing) if np.iterable(spacing) else (spacing,) * len(sizes)
    if len(sizes) == 1 and len(steps) > 1:
        steps = (spacing,)
    if len(steps) != len(sizes):
        raise ValueError(f"spacing must be one number or {len(sizes)}, not {len(steps)}")
    return tuple(map(_distances, steps, sizes))


def _distances(step: object, size: int) -> float | Array:
    if not np.iterable(step):
        return number("spacing", step, strict=True)
    distances = finite_array("spacing", step, real=True).astype(float)
    if (
        distances.shape != (size - 1,)
        or (distances < 0).any()
        or not (distances.any() or size == 1)
    ):
        raise ValueError(
            f"spacing along an axis of {size} cells must be one number, or the {size - 1} "
            "distances between neighbours: np.diff of rising positions, which may have ties"
        )
    return distances


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy Generator, not {rng!r}") from None


@functools.cache
def floating(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The kernel type that stands in for a numeric type."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    if dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold numbers, not {dtype}")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def numeric(name: str, value: object) -> Array:
    """A plain array of numbers, of any type and layout; a view where that is possible."""
    if type(value) is not np.ndarray:
        value = bare(name, value)
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; only the data of a solver may")
        if value is None or isinstance(value, str | dict | set) or hasattr(value, "nnz"):
            raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if value.dtype.kind == "O":  # as from pandas' nullable columns
        try:
            value = np.array(value.tolist()) + 0.0
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers") from error
    floating(name, value.dtype)
    return value


def plain(value: Array, dtype: DTypeLike) -> Array:
    """The array as the kernels read it: contiguous, aligned and of the given type."""
    value = np.asarray(value, dtype, order="C")
    return value if value.flags.aligned else value.copy()


def first_nonfinite(value: Array) -> tuple[int, ...] | None:
    if value.flags.c_contiguous and math.isfinite(sum_of_squares(value.reshape(-1))):
        return None
    finite = np.isfinite(value)
    return None if finite.all() else tuple(map(int, np.unravel_index(finite.argmin(), value.shape)))


def refuse_entry(
    name: str, value: complex | np.number[Any], where: tuple[int, ...], hint: str = ""
) -> ValueError:
    kind = "NaN" if np.isnan(value) else "Inf"
    index = where[0] if len(where) == 1 else where
    return ValueError(f"{name} must be finite, but has {kind} at index {index}{hint}")


def finite_array(name: str, value: object, *, real: bool = False, hint: str = "") -> Array:
    """A finite, contiguous array of a kernel type. It may be the caller's own: never write."""
    array = value if type(value) is np.ndarray and value.dtype.kind == "f" else numeric(name, value)
    if real and array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    if not array.flags.forc:  # a view may be far larger than what it views
        affordable(f"a copy of {name}", LEAST_BYTES * array.size)
    array = plain(array, floating(name, array.dtype))
    where = first_nonfinite(array)
    if where is not None:
        raise refuse_entry(name, array[where], where, hint)
    return array


def vector(name: str, value: object, size: int, *, real: bool = False) -> Array:
    """One finite vector of the given length; a scalar is repeated."""
    array = finite_array(name, value, real=real)
    if array.shape not in ((), (size,), (size, 1)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), not {array.shape}")
    return np.full(size, array) if array.ndim == 0 else array.reshape(size)


def vectors(name: str, value: object, size: int, count: int) -> Array:
    """`count` vectors as rows, from a scalar, one vector for all or a column for each."""
    array = finite_array(name, value)
    if array.shape == (size, count):
        return array.T
    return np.broadcast_to(vector(name, array, size), (count, size))


def one_each(name: str, value: object, count: int) -> Array:
    """A non-negative number for each of `count` problems."""
    if type(value) is float or type(value) is int or not np.iterable(value):
        return np.full(count, number(name, value))
    if type(value) is np.ndarray and value.shape == (count,) and value.dtype.kind in "fiu":
        copy = value.astype(float)
        if (np.isfinite(copy) & (copy >= 0)).all():
            return copy
    values = [number(name, item) for item in value]
    if len(values) != count:
        raise ValueError(f"{name} must be one number, or one for each of b's {count} column(s)")
    return np.array(values)


def unrepeated(array: Array, size: int) -> Array:
    """The `size` entries that all columns of b share, if they are repeated for each."""
    repeats = array.ndim > 1 and math.prod(array.shape[:-1]) == size < array.size
    return array[..., 0] if repeats and (array == array[..., :1]).all() else array


def box(bounds: object, size: int) -> tuple[Array, Array] | None:
    """Lower and upper bounds as vectors, or None if nothing is bounded."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # as SciPy's Bounds has
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper)")
    sides = []
    for side, free in zip(bounds, (-np.inf, np.inf)):
        array = unrepeated(numeric("bounds", free if side is None else side), size)
        if array.dtype.kind == "c":
            raise TypeError("bounds must be real, not complex")
        if array.size not in (1, size):
            raise ValueError(f"bounds must be scalars or have {size} entries, not {array.size}")
        if np.isnan(array).any() or (array == -free).any():
            raise ValueError(f"bounds must not hold NaN, or {-free} on that side")
        sides.append(np.broadcast_to(array.ravel(), size).astype(float))
    lower, upper = sides
    if (lower > upper).any():
        index = int(np.argmax(lower > upper))
        raise ValueError(f"bounds are crossed: lower exceeds upper at index {index}")
    return (lower, upper) if np.isfinite(sides).any() else None


def cell_pairs(pairs: object, size: int) -> Array:
    array = numeric("pairs", pairs)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise ValueError(f"pairs must have shape (count, 2) and not be empty; got {array.shape}")
    if array.dtype.kind not in "iu":
        raise TypeError(f"pairs must hold integers, not {array.dtype}")
    if array.min() < 0 or array.max() >= size:
        raise ValueError(f"pairs must hold cell numbers from 0 to {size - 1}")
    if (array[:, 0] == array[:, 1]).any():
        raise ValueError("pairs must not join a cell to itself")
    return array.astype(np.int64)
