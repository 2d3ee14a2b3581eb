from typing import Any

from numpy.typing import NDArray

def triangularize(
    data: NDArray[Any],
    indices: NDArray[Any],
    indptr: NDArray[Any],
    band: NDArray[Any],
    negligible: float,
) -> None: ...
