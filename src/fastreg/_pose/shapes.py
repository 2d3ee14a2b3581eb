"""Pictures and sinograms in place of vectors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastreg import _checks as checks

Shape = tuple[int, ...]


class Shapes(NamedTuple):
    """Those of x and of the data, where the operator or the caller states them."""

    x: Shape | None = None
    b: Shape | None = None

    @classmethod
    def of(cls, operator: object, m: int, n: int, shape: object = None) -> Shapes:
        """PyLops calls them dims and dimsd, and ASTRA vshape and sshape."""
        x, b = _stated(operator, n, "dims", "vshape"), _stated(operator, m, "dimsd", "sshape")
        if shape is not None and math.prod(x := checks.grid_shape(shape)) != n:
            raise ValueError(f"shape {x} must hold the {n} unknowns")
        return cls(x, b)

    def with_data(self, b: object, m: int, samples_x: bool) -> Shapes:
        """Once x is a picture, any b with just one entry a datum stands for its own shape."""
        if self.b is not None or self.x is None:
            return self
        shape = shape_of_array(b)
        if (
            math.prod(self.x) == m
            and self.x in (shape, shape[:-1])
            and (is_picture(self.x) or samples_x)
        ):
            return self._replace(b=self.x)
        return self._replace(b=shape) if math.prod(shape) == m and is_picture(shape) else self


def _stated(operator: object, size: int, *names: str) -> Shape | None:
    for name in names if hasattr(operator, "matvec") else ():
        shape = getattr(operator, name, None)
        if (
            isinstance(shape, tuple | list)
            and is_picture(tuple(shape))
            and math.prod(shape) == size
        ):
            return tuple(map(int, shape))
    return None


def is_picture(shape: Shape) -> bool:
    """Whether it cannot be taken for a vector or a column."""
    return len(shape) > 2 or (len(shape) == 2 and shape[1] > 1)


def shape_of_array(value: object) -> Shape:
    """The empty shape for whatever is no rectangular array."""
    if hasattr(value, "matvec") or hasattr(value, "nnz"):
        return ()
    try:
        return np.shape(value)  # type: ignore[call-overload]
    except ValueError:
        return ()


def flattened(value: object, shape: Shape | None, *, stacks: bool = True) -> object:
    """A picture as a vector, and pictures along a last axis as columns. All else is left alone."""
    if value is None or shape is None or len(shape) == 1:
        return value
    given = shape_of_array(value)
    if given == shape or (stacks and given[:-1] == shape):
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        return array.reshape(math.prod(shape), *given[len(shape) :])
    return value
