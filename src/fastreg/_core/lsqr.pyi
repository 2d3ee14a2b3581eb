from typing import Any

from numpy.typing import NDArray

from fastreg._core.golub_kahan import GolubKahan

def solve_bidiagonal(
    alpha: NDArray[Any], beta: NDArray[Any], lam: float
) -> tuple[NDArray[Any], float]: ...
def quadrature(alpha: NDArray[Any], beta: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]: ...

class Lsqr:
    history: NDArray[Any]
    running: NDArray[Any]
    lengths: NDArray[Any]
    def __init__(self, process: GolubKahan, lam: NDArray[Any]) -> None: ...
    def solutions(self) -> NDArray[Any]: ...
    def advance(self, steps: int) -> None: ...
