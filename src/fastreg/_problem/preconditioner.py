"""A rough inverse of the Hessian, which may save steps but has no say in the answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.rows import norm, power_of_two
from fastreg._problem.model import SIZE_PROBES, white_noise


class Preconditioner(NamedTuple):
    """The caller's M, or else Jacobi's, from the norms of the columns of W A and of the penalty."""

    M: Map | None
    data: Array = np.zeros(0)
    penalty: Array = np.zeros(0)

    def at(self, lam: float) -> Callable[[Array], Array]:
        """Its product with a vector."""
        if (M := self.M) is None:
            sizes = np.hypot(self.data, lam * self.penalty)
            sizes[sizes == 0] = sizes.max() or 1
            return lambda vector: vector / sizes / sizes

        def apply(vector: Array) -> Array:
            size = power_of_two(norm(vector))  # so that single precision cannot overflow
            return M.forward(vector[None] / size)[0].astype(np.result_type(vector, float)) * size

        return apply

    def diagonal(self, n: int) -> Array:
        """Roughly, without the penalty: exact for a diagonal M, and else its mean if need be."""
        signs, apply = np.sign(white_noise(SIZE_PROBES, n)), self.at(0.0)
        values = np.mean([vector * apply(vector) for vector in signs], axis=0)
        return values if (values > 0).all() else np.full(n, abs(values.mean()) or 1)
