"""The types of what users pass, for the public signatures."""

from __future__ import annotations

from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike


class Shaped(Protocol):
    """A sparse matrix, an operator with `matvec` (and mostly `rmatvec`), or a `RowBlock`.

    Libraries type their products too differently for a protocol to ask for more than this.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...


MatrixLike: TypeAlias = ArrayLike | Shaped
BoundsLike: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
