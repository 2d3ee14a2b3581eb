"""Kronecker products and convolutions, which are never stored and may know their own SVD."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fastreg._checks import Array
from fastreg._maps.bases import Basis, Cosines, Separable, Waves, along_axes
from fastreg._maps.blurs import Blur, Cosine, Direct, Fourier, transfer
from fastreg._maps.maps import Functions, Map
from fastreg._maps.rows import norm
from fastreg._typing import DType

# Of the sum of its taps' sizes. A kernel this near to a symmetric or a separable one is that, but
# for the rounding in its making.
WIDE_KERNEL = 0.3  # a kernel whose norm is below this share of its sum spreads over ten cells
SAME_KERNEL = 1e-14
ROUNDED_KERNEL = 4  # rounding units: the same for products in single precision


class Structured(Functions):
    """`dims` and `dimsd` are the shapes of its unknowns and of its data."""

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...], dtype: DType) -> None:
        self.dims, self.dimsd, self.dtype = dims, dimsd, dtype
        self.shape = (math.prod(dimsd), math.prod(dims))
        self.bases: dict[bool, Basis] = {}  # by whether the vectors are real

    def converted(self, dtype: DType) -> Self:
        other = copy.copy(self)
        other.dtype = dtype
        return other


class Adjoint(Structured):
    def __init__(self, linear: Map, dims: tuple[int, ...], dimsd: tuple[int, ...]) -> None:
        super().__init__(dims, dimsd, linear.dtype)
        self.linear, self.apply, self.apply_adjoint = linear, linear.adjoint, linear.forward

    def converted(self, dtype: DType) -> Adjoint:
        return Adjoint(self.linear.astype(dtype), self.dims, self.dimsd)


class Kronecker(Structured):
    def __init__(self, factors: Sequence[Array]) -> None:
        dimsd, dims = zip(*(factor.shape for factor in factors))
        super().__init__(dims, dimsd, np.result_type(*factors))
        self.factors, self.adjoints = factors, [factor.conj().T for factor in factors]

    def apply(self, x: Array) -> Array:
        return along_axes(self.factors, x)

    def apply_adjoint(self, y: Array) -> Array:
        return along_axes(self.adjoints, y)

    def dense(self) -> Array:
        return functools.reduce(np.kron, self.factors).astype(self.dtype)

    @property
    def basis_work(self) -> float:
        return 0 if self.bases else sum(float(f.size) * min(f.shape) for f in self.factors)

    def basis(self, real: bool) -> Basis:
        if not self.bases:
            self.bases.update(dict.fromkeys((True, False), Separable(self.factors)))
        return self.bases[real]


class Convolution(Structured):
    """x is extended beyond its edges, and the part of the convolution that is then whole is kept.

    All that it holds is in its own precision. Only a solve by its basis works in double.
    """

    def __init__(self, psf: Array, shape: tuple[int, ...], boundary: str) -> None:
        wider = tuple(size + k - 1 for size, k in zip(shape, psf.shape))
        super().__init__(wider if boundary == "unknown" else shape, shape, psf.dtype)
        self.psf, self.boundary = psf if boundary == "unknown" else _trimmed(psf), boundary

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("psf", "dimsd", "boundary", "dtype")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        psf = state["psf"].astype(state["dtype"], copy=False)
        Convolution.__init__(self, psf, state["dimsd"], state["boundary"])

    def converted(self, dtype: DType) -> Convolution:
        return Convolution(self.psf.astype(dtype), self.dimsd, self.boundary)

    @functools.cached_property
    def blurs(self) -> Sequence[Blur]:
        """Those that make up the quickest way to apply it, one after the other."""
        psf, shape, boundary, rounding = self.psf, self.dimsd, self.boundary, self.rounding
        ways: list[Sequence[Blur]] = [[way(psf, shape, boundary)] for way in (Direct, Fourier)]
        if self.is_mirrored(rounding):
            ways.append([Cosine(psf, shape)])
        if lines := self.lines(rounding):
            shapes = (shape[: axis + 1] + self.dims[axis + 1 :] for axis in range(len(shape)))
            parts = enumerate(zip(np.meshgrid(*lines, indexing="ij", sparse=True), shapes))
            # The first line holds the scale. Any other of one tap is the identity.
            ways.append([Direct(*part, boundary) for a, part in parts if not a or part[0].size > 1])
        return min(ways, key=lambda way: sum(blur.work for blur in way))

    @functools.cached_property
    def circulant(self) -> Fourier | Cosine | None:
        psf, own = self.psf, self.blurs[0]
        if psf.dtype.kind == "c" or not norm(psf.ravel()) < WIDE_KERNEL * abs(psf.sum(dtype=float)):
            return None
        if self.is_mirrored(self.rounding):
            return Cosine(psf, self.dims)
        if isinstance(own, Fourier) and self.boundary in ("periodic", "zero"):
            return own
        return Fourier(psf, self.dims, self.boundary) if self.boundary == "periodic" else None

    @property
    def rounding(self) -> float:
        """The share by which a kernel may differ from a symmetric or a separable one."""
        return max(SAME_KERNEL, ROUNDED_KERNEL * float(np.finfo(self.dtype).eps))

    def run(self, x: Array | None, y: Array, gain: Array | None, z: Array | None) -> None:
        data = y.reshape(len(y), *self.dimsd)  # a view, since each row of y is contiguous
        gain = None if gain is None else gain.reshape(-1, *self.dimsd)
        if x is not None:
            grids = x.reshape(len(x), *self.dims)
            for blur in self.blurs:
                grids = blur.apply(grids, False)
            data += grids if gain is None else np.multiply(grids, gain, out=grids)
        if z is not None:
            grids = data if gain is None else np.multiply(data, gain, out=np.empty_like(data))
            for blur in reversed(self.blurs):
                grids = blur.apply(grids, True)
            z.reshape(grids.shape)[...] = grids

    def is_mirrored(self, rounding: float) -> bool:
        """Whether the edges reflect, and the kernel is symmetric along each axis."""
        if self.boundary != "reflecting":
            return False
        odd = np.pad(self.psf, [(0, 1 - k % 2) for k in self.psf.shape])
        return all(_is_near(odd, np.flip(odd, axis), rounding) for axis in range(odd.ndim))

    def lines(self, rounding: float) -> list[Array]:
        """The kernels of one axis whose product this one is, if there are such."""
        psf = self.psf
        peak = tuple(map(int, np.unravel_index(abs(psf).argmax(), psf.shape)))
        lines = [
            np.moveaxis(psf, a, -1)[peak[:a] + peak[a + 1 :]] / (psf[peak] if a else 1)
            for a in range(psf.ndim)
        ]
        product = functools.reduce(np.multiply.outer, lines)
        return lines if psf.ndim > 1 and _is_near(psf, product, rounding) else []

    @functools.cached_property
    def _basis_work(self) -> float:
        if self.boundary == "periodic" or self.is_mirrored(SAME_KERNEL):
            return 0
        return sum(float(size) ** 3 for size in self.dims) if self.lines(SAME_KERNEL) else math.inf

    @property
    def basis_work(self) -> float:
        return 0 if self.bases else self._basis_work

    def basis(self, real: bool) -> Basis:
        if (basis := self.bases.get(real)) is not None:
            return basis
        wide = self.converted(np.result_type(self.dtype, float))
        if self.boundary == "periodic":
            sides = [(a, n, k // 2) for a, (n, k) in enumerate(zip(self.dims, wide.psf.shape))]
            halved = real and self.dtype.kind != "c"
            basis = Waves(self.dims, transfer(wide.psf, sides, halved), halved)
        elif not self._basis_work:
            values = Cosine(wide.psf, self.dims).transfer
            basis = Cosines(self.dims, np.broadcast_to(values, self.dims))
        else:
            lines = zip(wide.lines(math.inf), self.dimsd)
            basis = Separable([Convolution(line, (n,), self.boundary).dense() for line, n in lines])
        if self._basis_work or wide.dtype == self.dtype:  # else it is large, and soon made again
            self.bases[real] = basis
        return basis


def _is_near(psf: Array, other: Array, rounding: float) -> bool:
    return bool(abs(psf - other).sum() <= rounding * abs(psf).sum())


def centred(psf: Array, origin: Sequence[int]) -> Array:
    """A copy with the fewest zeros added that bring the tap `k // 2 + origin` to the centre."""
    places = ((k, k // 2 + shift) for k, shift in zip(psf.shape, origin))
    return np.pad(psf, [(max(k - 1 - 2 * c, 0), max(2 * c - k, 0)) for k, c in places])


def _trimmed(psf: Array) -> Array:
    """Without as many zeros at both ends of each axis, which leaves its centre where it is."""
    for axis, k in enumerate(psf.shape):
        used = np.flatnonzero(psf.any(axis=tuple(a for a in range(psf.ndim) if a != axis)))
        if len(used) and (cut := min(used[0], k - 1 - used[-1])):
            psf = psf.take(range(cut, k - cut), axis)
    return psf
