from typing import Any

from numpy.typing import NDArray

def list_segments(
    indices: NDArray[Any],
    indptr: NDArray[Any],
    place: NDArray[Any],
    shift: int,
    counts: NDArray[Any],
    tiles: NDArray[Any],
    sizes: NDArray[Any],
    firsts: NDArray[Any],
) -> None: ...
def fill(
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
    place: NDArray[Any],
    shift: int,
    tiles: NDArray[Any],
    starts: NDArray[Any],
    firsts: NDArray[Any],
    cursors: NDArray[Any],
    values: NDArray[Any],
    places: NDArray[Any],
) -> None: ...
def sweep(
    values: NDArray[Any],
    places: NDArray[Any],
    rows: NDArray[Any],
    quads: NDArray[Any],
    cuts: NDArray[Any],
    place: NDArray[Any],
    shift: int,
    blocks: int,
    m: int,
    spare: list[Any],
    lines: int,
    x: NDArray[Any] | None,
    y: NDArray[Any],
    gain: NDArray[Any] | None,
    z: NDArray[Any] | None,
) -> None: ...
