from typing import Any

from numpy.typing import NDArray

def plan(
    indices: NDArray[Any],
    indptr: NDArray[Any],
    rows: NDArray[Any],
    layouts: NDArray[Any],
    chosen: NDArray[Any],
    counts: NDArray[Any],
) -> None: ...
def fill(
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
    rows: NDArray[Any],
    layout: NDArray[Any],
    packed_indptr: NDArray[Any],
    starts: NDArray[Any],
    values: NDArray[Any],
) -> None: ...
def sweep(
    values: NDArray[Any],
    starts: NDArray[Any],
    indptr: NDArray[Any],
    rows: NDArray[Any],
    layouts: NDArray[Any],
    bounds: NDArray[Any],
    pitch: int,
    spare: list[Any],
    n: int,
    x: NDArray[Any] | None,
    y: NDArray[Any],
    gain: NDArray[Any] | None,
    z: NDArray[Any] | None,
) -> None: ...
