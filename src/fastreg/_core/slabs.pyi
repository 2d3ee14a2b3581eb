from typing import Any

from numpy.typing import NDArray

def survey(
    points: NDArray[Any], rows: int, columns: int, edges: list[NDArray[Any]]
) -> tuple[NDArray[Any], int]: ...
def sweep(
    points: NDArray[Any],
    rows: int,
    columns: int,
    edges: list[NDArray[Any]],
    slabs: int,
    width: int,
    spare: list[Any],
    x: NDArray[Any] | None,
    y: NDArray[Any],
    gain: NDArray[Any] | None,
    z: NDArray[Any] | None,
) -> None: ...
