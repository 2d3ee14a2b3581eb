"""The keywords that steer a solve without changing the problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastreg._problem.monitor import Monitor
from fastreg._problem.preconditioner import Preconditioner

BASIS_MEMORY = 2**29  # bytes


class Settings(NamedTuple):
    """None leaves a choice to the plan."""

    maxiter: int | None = None
    rtol: float | None = None
    reorthogonalize: bool | None = None
    basis_memory: float = BASIS_MEMORY
    rng: int | np.random.Generator = 0
    monitor: Monitor = Monitor()  # silent, and so without state
    preconditioner: Preconditioner | None = None
