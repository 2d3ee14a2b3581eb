from typing import Any

from numpy.typing import NDArray

def sweep(
    points: NDArray[Any],
    paths: NDArray[Any],
    shape: tuple[int, ...],
    cell: tuple[float, ...],
    rows: int,
    columns: int,
    heights: tuple[float, float, float],
    vectors: int,
    spare: list[Any],
    x: NDArray[Any] | None,
    y: NDArray[Any],
    gain: NDArray[Any] | None,
    z: NDArray[Any] | None,
) -> None: ...
