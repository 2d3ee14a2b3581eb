from typing import Any

from numpy.typing import NDArray

def count_cells(
    starts: NDArray[Any],
    ends: NDArray[Any],
    edges: list[NDArray[Any]],
    counts: NDArray[Any],
    threads: int,
) -> None: ...
def fill_cells(
    starts: NDArray[Any],
    ends: NDArray[Any],
    edges: list[NDArray[Any]],
    indptr: NDArray[Any],
    indices: NDArray[Any],
    data: NDArray[Any],
    threads: int,
) -> None: ...
