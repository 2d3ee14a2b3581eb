from typing import Any

from numpy.typing import NDArray

def sweep(
    columns: NDArray[Any],
    squares: NDArray[Any],
    ridge: NDArray[Any],
    lasso: NDArray[Any],
    lower: NDArray[Any],
    upper: NDArray[Any],
    x: NDArray[Any],
    residual: NDArray[Any],
) -> float: ...
