from typing import Any

from numpy.typing import NDArray

def total(t: NDArray[Any], floor: float, q: float) -> float: ...
def reweight(
    t: NDArray[Any], floor: float, q: float, weights: NDArray[Any], radii: NDArray[Any]
) -> None: ...
