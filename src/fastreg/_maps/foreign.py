"""Users' operators as maps, with a check on everything that they return."""

from __future__ import annotations

import copy
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.maps import Functions, Map, Tally
from fastreg._maps.rows import dot, norm
from fastreg._typing import DType

REAL_LINEAR = 1e-5  # the real part of a dot test that is off by less is matched beyond chance
SAME_PRODUCT = 1e-4  # matmat and matvec may differ by this much, as they do in single precision
MATCHED = 1e-3  # a dot test that is off by less is passed; single precision is off by 1e-6
PAIRS = 8  # of vectors on each side, whose 64 dot tests measure a mismatch to a tenth of it
GRAVE = 0.1  # beyond this mismatch, x is not even roughly the minimizer that was asked for


class Mismatch(NamedTuple):
    """`rmatvec` differs from the adjoint by a `share` of its size, and is `factor` times it."""

    name: str
    share: float
    factor: float

    @property
    def is_grave(self) -> bool:
        return max(self.share, abs(self.factor - 1)) > GRAVE

    def __str__(self) -> str:
        text = f"{self.name}.rmatvec is not the adjoint of {self.name}.matvec"
        if self.factor and abs(self.factor - 1) > self.share / 2:
            return f"{text}: it is about {self.factor:.3g} times the adjoint, so divide it by that."
        return f"{text}: they differ by {self.share:.1%}. The result is no better than the match."


class Foreign(Functions):
    """Anything with `shape` and `matvec`, and with `rmatvec` where the adjoint is needed.

    The dot test finds out whether a complex one is linear only over the reals, and whether its
    unknowns are real, as those of a real Fourier transform are.
    """

    real_linear = real_x = False

    def __init__(self, name: str, operator: Any, shape: tuple[int, int]) -> None:
        if type(operator).__module__ == "astra.optomo" and hasattr(operator, "FP"):
            # It skips the constructor of its base, without which SciPy 1.18 has no matvec.
            products = {"matvec": operator.FP, "rmatvec": operator.BP}
            operator = SimpleNamespace(dtype=operator.dtype, **products)
        self.name, self.operator, self.shape = name, operator, shape
        self.takes_blocks: dict[str, bool] = {}
        self.tally = Tally()
        dtype = getattr(operator, "dtype", None)
        self.typed_by_product = dtype is None
        if dtype is None:
            dtype = np.asarray(operator.matvec(np.zeros(shape[1]))).dtype
        self.dtype = checks.floating(name, np.dtype(dtype))

    def converted(self, dtype: DType) -> Map:
        other = copy.copy(self)
        other.dtype = dtype
        return other

    def counted(self, tally: Tally) -> Map:
        """It counts its own calls, since it makes some that no solver asked for."""
        other = copy.copy(self)
        other.tally = tally
        tally.products += self.typed_by_product
        return other

    def apply(self, x: Array) -> Array:
        return self._products("matvec", "matmat", x.real if self.real_x else x, self.shape[0])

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

    def adjoint_mismatch(self) -> Mismatch | None:
        """A dot test, <A x, y> = <x, A^H y> for random x and y. If it fails, more follow."""
        rng = np.random.default_rng(0)
        y, x = self._noise(rng, 1)
        ay = self.adjoint(y)
        self.real_x = bool(self.dtype.kind == "c" and ay.any() and not ay.imag.any())
        # With a step along A^H y, the two sides cannot be small by chance and hide a wrong factor.
        x = x.real if self.real_x else x
        x = x * (np.sign(dot(x, ay)) or 1) + ay / (norm(ay[0]) or 1)
        ax = self.forward(x)
        typical = max(np.abs(ax).sum() / self.shape[0] ** 0.5, np.abs(ay).sum() / x.size**0.5)
        miss = complex((y.conj() * ax).sum() - (ay.conj() * x).sum()) / float(typical or 1)
        self.real_linear = self.real_x or (
            abs(miss.real) < REAL_LINEAR and abs(miss.imag) > SAME_PRODUCT
        )
        is_off = abs(miss.real if self.real_linear else miss) > MATCHED
        return self._measure(rng) if is_off else None

    def _noise(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """White vectors over the data and over the unknowns."""
        y, x = (rng.standard_normal((count, size)).astype(self.dtype) for size in self.shape)
        if self.dtype.kind == "c":
            y.imag, x.imag = (rng.standard_normal((count, size)) for size in self.shape)
        return y, x

    def _measure(self, rng: np.random.Generator) -> Mismatch:
        """With B for rmatvec, every pair of vectors gives a sample of B - A^H."""
        y, x = self._noise(rng, PAIRS)
        x = x.real if self.real_x else x
        images, pulls = self.forward(x), self.adjoint(y)
        true, given = (
            np.array([[dot(u, v) for u in left] for v in right]).ravel()
            for left, right in ((images, y), (x, pulls))
        )
        # The factor is read where the solution lies, along what both maps amplify.
        smooth = self.forward(pulls[:1] / (norm(pulls[0]) or 1))
        smooth /= norm(smooth[0]) or 1
        back = self.adjoint(smooth)
        size = norm(back[0])
        along = dot(self.forward(back / (size or 1)), smooth)
        share = norm(given - true) / (max(norm(given), norm(true)) or 1)
        return Mismatch(self.name, share, size / along if along else 0.0)

    def _products(self, single: str, several: str, block: Array, size: int) -> Array:
        if len(block) > 1 and several not in self.takes_blocks:
            self.takes_blocks[several] = self._agree(single, several, block, size)
        if len(block) > 1 and self.takes_blocks[several]:
            return self._call(several, block.T, size)
        return np.vstack([self._call(single, vector, size) for vector in block])

    def _agree(self, single: str, several: str, like: Array, size: int) -> bool:
        """Whether the product with a block is that with its vectors.

        SciPy invents a matmat from any matvec. That goes wrong if the matvec mistakes a column
        for a vector, or returns the same buffer every time, which only the last column survives.
        """
        if not hasattr(self.operator, several):
            return False
        pair = np.random.default_rng(0).standard_normal((2, like.shape[1])).astype(like.dtype)
        alone = self._call(single, pair[0], size)[0]
        try:
            together = self._call(several, pair.T, size)[0]
        except Exception:
            return False
        return bool(np.abs(together - alone).max() <= SAME_PRODUCT * np.abs(alone).max())

    def _call(self, method: str, operand: Array, size: int) -> Array:
        count = 1 if operand.ndim == 1 else operand.shape[1]
        product = getattr(self.operator, method)(operand.copy())
        self.tally.products += count
        source = f"{self.name}.{method}"
        array = checks.numeric(source, product)
        if array.size != size * count:
            raise ValueError(f"{source} returned shape {array.shape}; expected {size} rows")
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{source} returned complex values, but {self.name}.dtype is real")
        array = np.array(array.reshape(size, count).T, self.dtype, order="C")
        if checks.first_nonfinite(array) is not None:
            raise ValueError(f"{source} returned NaN or Inf")
        return array
