from typing import Any

from numpy.typing import NDArray

def orthogonalize(
    vectors: NDArray[Any], duals: NDArray[Any], count: int, w: NDArray[Any], rounds: int = 2
) -> NDArray[Any]: ...
