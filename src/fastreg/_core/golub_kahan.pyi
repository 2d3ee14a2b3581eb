from typing import Any

from numpy.typing import NDArray

class GolubKahan:
    covariance: Any
    u: NDArray[Any]
    p: NDArray[Any]
    q: NDArray[Any]
    lengths: NDArray[Any]
    running: NDArray[Any]
    bases: list[NDArray[Any]]
    images: list[NDArray[Any]]
    count: int
    steps: int
    complete: bool
    def __init__(
        self,
        operator: Any,
        u: NDArray[Any],
        gain: NDArray[Any] | None,
        covariance: Any,
        total: Any,
        keep: int,
        capacity: int,
        reorthogonalize: bool,
    ) -> None: ...
    def bidiagonal(self, c: int) -> tuple[NDArray[Any], NDArray[Any]]: ...
    def narrow(self, count: int) -> None: ...
    def advance(self, steps: int) -> None: ...
