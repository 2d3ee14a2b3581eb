from typing import Any

from numpy.typing import NDArray

def gradient(
    factors: NDArray[Any], strides: NDArray[Any], x: NDArray[Any], field: NDArray[Any]
) -> None: ...
def add_divergence(
    factors: NDArray[Any], strides: NDArray[Any], field: NDArray[Any], out: NDArray[Any]
) -> None: ...
def primal_step(
    factors: NDArray[Any],
    strides: NDArray[Any],
    field: NDArray[Any],
    z: NDArray[Any],
    x: NDArray[Any],
    lower: NDArray[Any],
    upper: NDArray[Any],
    tau: float,
    relax: float,
) -> None: ...
def dual_step(
    factors: NDArray[Any],
    strides: NDArray[Any],
    x: NDArray[Any],
    field: NDArray[Any],
    sigma: float,
    radius: float,
    relax: float,
    isotropic: bool,
) -> None: ...
