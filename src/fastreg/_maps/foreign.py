"""Users' operators as maps, with a check on everything that they return."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.maps import Functions, Map


class Foreign(Functions):
    """Anything with `shape` and `matvec`, and with `rmatvec` where the adjoint is needed."""

    def __init__(self, name: str, operator: Any, shape: tuple[int, int]) -> None:
        self.name, self.operator, self.shape = name, operator, shape
        self.takes_blocks: dict[str, bool] = {}
        dtype = getattr(operator, "dtype", None)
        if dtype is None:
            dtype = np.asarray(operator.matvec(np.zeros(shape[1]))).dtype
        self.dtype = checks.floating(name, np.dtype(dtype))

    def converted(self, dtype: np.dtype[Any]) -> Map:
        other = copy.copy(self)
        other.dtype = dtype
        return other

    def apply(self, x: Array) -> Array:
        return self._products("matvec", "matmat", x, self.shape[0])

    def apply_adjoint(self, y: Array) -> Array:
        try:
            if getattr(self.operator, "rmatvec", None) is None:
                raise NotImplementedError
            return self._products("rmatvec", "rmatmat", y, self.shape[1])
        except NotImplementedError as error:
            raise TypeError(
                f"{self.name} has no adjoint: give it an rmatvec. "
                "Only gmres and rrgmres work without the adjoint of A."
            ) from error

    def dense(self) -> Array:
        return self.forward(np.eye(self.shape[1], dtype=self.dtype)).T

    def adjoint_mismatch(self) -> float:
        """The relative failure of <A x, y> = <x, A^H y> for random x and y."""
        rng = np.random.default_rng(0)
        y, x = (rng.standard_normal((1, size)).astype(self.dtype) for size in self.shape)
        ax, ay = self.forward(x), self.adjoint(y)
        typical = max(np.abs(ax).sum() / self.shape[0] ** 0.5, np.abs(ay).sum() / x.size**0.5)
        return float(abs(np.vdot(y, ax) - np.vdot(ay, x)) / typical) if typical else 0.0

    def _products(self, single: str, several: str, block: Array, size: int) -> Array:
        def one(vector: Array) -> Array:
            return self._checked(single, getattr(self.operator, single)(vector.copy()), size, 1)

        if len(block) > 1 and self.takes_blocks.get(several, hasattr(self.operator, several)):
            try:
                product = getattr(self.operator, several)(block.T.copy())
            except Exception:
                if several in self.takes_blocks:
                    raise
                self.takes_blocks[several] = False
            else:
                products = self._checked(several, product, size, len(block))
                # SciPy invents matmat from a matvec that may mistake columns: try it once.
                if several not in self.takes_blocks:
                    last = one(block[-1])
                    error = np.abs(last - products[-1]).max()
                    self.takes_blocks[several] = bool(error <= 1e-4 * np.abs(last).max())
                if self.takes_blocks[several]:
                    return products
        return np.vstack([one(vector) for vector in block])

    def _checked(self, method: str, product: Any, size: int, count: int) -> Array:
        source, array = f"{self.name}.{method}", np.asarray(product)
        if array.size != size * count:
            raise ValueError(f"{source} returned shape {array.shape}; expected {size} rows")
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{source} returned complex values, but {self.name}.dtype is real")
        array = np.array(array.reshape(size, count).T, self.dtype, order="C")
        if checks.first_nonfinite(array) is not None:
            raise ValueError(f"{source} returned NaN or Inf")
        return array
