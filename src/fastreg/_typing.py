"""The types of what users pass, for the public signatures, and of the kernels' numbers."""

from __future__ import annotations

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class Shaped(Protocol):
    """A sparse matrix, an operator with `matvec` (and mostly `rmatvec`), or a `RowBlock`.

    Libraries type their products too differently for a protocol to ask for more than this.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...


DType: TypeAlias = np.dtype[Any]
MatrixLike: TypeAlias = ArrayLike | Shaped
BoundsLike: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
