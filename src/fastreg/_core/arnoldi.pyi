from typing import Any

from numpy.typing import NDArray

class Arnoldi:
    basis: NDArray[Any]
    hessenberg: NDArray[Any]
    projection: NDArray[Any]
    steps: int
    running: bool
    outside: float
    def __init__(
        self, start: NDArray[Any], b: NDArray[Any] | None, capacity: int, rounds: int
    ) -> None: ...
    def extend(self, product: NDArray[Any]) -> None: ...
    @property
    def exhausted(self) -> bool: ...
    def residual_norm(self) -> float: ...
    def coefficients(self, k: int) -> NDArray[Any]: ...
