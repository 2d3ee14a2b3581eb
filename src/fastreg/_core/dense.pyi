from typing import Any

from numpy.typing import NDArray

def sweep(
    a: NDArray[Any],
    x: NDArray[Any] | None,
    y: NDArray[Any],
    gain: NDArray[Any] | None,
    z: NDArray[Any] | None,
) -> None: ...
