"""The cells of a mesh, known only by their pairs of neighbours.

With D the differences over the pairs, those of higher order are D^T D, D D^T D and so on (Wang,
Sharpnack, Smola and Tibshirani, 2016). Functions of the Laplacian D^T D are applied as Chebyshev
series (Hammond, Vandergheynst and Gribonval, 2011).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from fastreg._checks import Array
from fastreg._maps.maps import Functions, Map
from fastreg._typing import DType

TERMS = 3  # of the series of a Gaussian, for each of the shortest waves in its width
LINE = 2.5  # neighbours of the mean cell, below which the mesh is more like a line than a surface


class Mesh:
    def __init__(self, differences: scipy.sparse.csr_array) -> None:
        self.D, self.n = differences, differences.shape[1]
        self.laplacian = scipy.sparse.csr_array(differences.T @ differences)
        self.greatest = 2 * float(self.laplacian.diagonal().max())  # a bound on its eigenvalues

    @property
    def dimension(self) -> int:
        return 1 if 2 * self.D.shape[0] < LINE * self.n else 2

    @property
    def extent(self) -> float:
        """About the cells across it."""
        return self.n ** (1 / self.dimension)

    def derivative(self, order: int, lengths: Array) -> scipy.sparse.csr_array:
        D = scipy.sparse.diags_array(1 / lengths) @ self.D
        matrix = scipy.sparse.eye_array(self.n)
        for k in range(order):
            matrix = (D.T if k % 2 else D) @ matrix
        return scipy.sparse.csr_array(matrix)

    def channels(self, count: int) -> Mesh:
        """So many copies of it, one after the other."""
        return self if count == 1 else Mesh(scipy.sparse.block_diag([self.D] * count, "csr"))

    def correlation(self, x: Array) -> float:
        """That of neighbours, about zero."""
        power = self.laplacian.diagonal() @ x**2
        return 1 - float(x @ (self.laplacian @ x)) / (power or math.inf)

    def series(self, function: Callable[[Array], Array], width: float) -> Array:
        """That of a function of the eigenvalues, which reaches about so many cells."""
        degree = math.ceil(TERMS * (1 + width) * math.sqrt(self.greatest))
        nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
        terms = scipy.fft.dct(function((nodes + 1) * (self.greatest / 2)), axis=-1) / degree
        terms[..., 0] /= 2
        return terms

    def polynomials(self, block: Array) -> Iterator[Array]:
        """Chebyshev's, of the Laplacian, times these vectors."""
        latest = block.T.astype(float)
        before = self.laplacian @ latest * (2 / self.greatest) - latest
        while True:
            yield latest.T
            following = self.laplacian @ latest * (4 / self.greatest) - 2 * latest - before
            before, latest = latest, following

    def filtered(self, series: Array, block: Array) -> Array:
        return sum((c * term for c, term in zip(series, self.polynomials(block))), 0.0 * block)

    def blur(self, width: float, dtype: DType) -> Map:
        """Diffusion, which on a square grid is a Gaussian of this width in cells."""
        series = self.series(lambda values: np.exp(-values * (width**2 / 2)), width)
        apply = functools.partial(self.filtered, series)
        return Functions((self.n, self.n), dtype, apply, apply)
