from typing import Any

from numpy.typing import NDArray

def triangularize(
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
    band: NDArray[Any],
    negligible: float,
) -> None: ...
def row_extents(indices: NDArray[Any], indptr: NDArray[Any]) -> tuple[NDArray[Any], int]: ...
def least_squares(
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
    first: NDArray[Any],
    order: NDArray[Any],
    scales: NDArray[Any],
    rhs: NDArray[Any],
    band: NDArray[Any],
    left: NDArray[Any],
) -> None: ...
