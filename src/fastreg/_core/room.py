"""Work space for the kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

LINE = 64  # bytes of a cache line


def aligned_zeros(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start a cache line."""
    room = np.zeros(size + LINE, dtype)
    skip = -room.ctypes.data % LINE // room.itemsize
    return room[skip : skip + size]


def borrow(spare: list[Any], kind: object, size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Zeros, or what a call of the same `kind` has left in `spare` as (kind, room).

    Fresh pages cost as much as a small product. No two threads get the same room.
    """
    try:
        earlier, room = spare.pop()
    except IndexError:
        return aligned_zeros(size, dtype)
    return room if earlier == kind and len(room) >= size else aligned_zeros(size, dtype)
