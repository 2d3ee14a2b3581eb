from typing import Any

from numpy.typing import NDArray

def sweep(
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
    n: int,
    x: NDArray[Any] | None,
    y: NDArray[Any],
    gain: NDArray[Any] | None,
    z: NDArray[Any] | None,
) -> None: ...
def indices_fit(indices: NDArray[Any], n: int) -> bool: ...
