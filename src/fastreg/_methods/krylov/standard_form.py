"""A general penalty turned into the plain norm, by a banded QR factorization of L (Eldén).

With L = Q R, the unknown z = R x has the penalty ||z||^2. The null space of L is fitted to the data
apart, and kept out of everything else by an oblique projection.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg._checks import Array
from fastreg._core.banded import triangularize
from fastreg._maps.maps import Functions, Map, Product
from fastreg._methods.direct.decomposition import SHARED_NULL_SPACE
from fastreg._methods.krylov.system import System
from fastreg._problem.problem import Problem

MOST_FREE = 300  # null vectors, each of which is stored
MOST_ASSEMBLED = 4096  # columns of an operator L that are worth a product each


class BandedFactor:
    """R, with ones on the diagonal where L has dependent columns."""

    def __init__(self, matrix: Any, order: Array, width: int) -> None:
        matrix = matrix[:, order].sorted_indices()
        matrix = matrix[np.argsort(matrix.indices[matrix.indptr[:-1]], kind="stable")]
        self.order, self.size = order, abs(matrix.data).max()
        self.band = np.zeros((len(order), width))
        indices, indptr = (part.astype(np.int64) for part in (matrix.indices, matrix.indptr))
        triangularize(matrix.data / self.size, indices, indptr, self.band, 1e-11)
        self.dependent = self.band[:, 0] == 0
        self.band[self.dependent, 0] = 1

    def _solve(self, z: Array, trans: str) -> Array:
        return scipy.linalg.lapack.dtbtrs(self.band.T, z.T, uplo="L", trans=trans)[0].T

    def solve(self, z: Array) -> Array:
        x = np.empty(z.shape)
        x[:, self.order] = self._solve(np.where(self.dependent, 0, z) / self.size, "T")
        return x

    def solve_adjoint(self, x: Array) -> Array:
        return np.where(self.dependent, 0, self._solve(x[:, self.order], "N")) / self.size

    def null_vectors(self) -> Array:
        units = np.zeros((np.count_nonzero(self.dependent), len(self.order)))
        if not len(units):
            return units
        units[np.arange(len(units)), np.flatnonzero(self.dependent)] = 1
        return np.linalg.qr(self._solve(units, "T")[:, np.argsort(self.order)].T)[0].T

    def is_stable(self) -> bool:
        noise = np.random.default_rng(0).standard_normal((1, len(self.order)))
        return bool(abs(self._solve(noise, "T")).max() < 1e11)


def banded_factor(L: Map, most_work: float) -> BandedFactor | None:
    """The factor of L, unless it takes more than `most_work` operations or would be unstable."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix = _assembled(L)
    if matrix is None or not matrix.nnz:
        return None
    rows, n = matrix.shape
    if n - rows > MOST_FREE or (np.diff(matrix.indptr) ** 2.0).sum() > most_work:
        return None
    pattern = abs(matrix.sign())
    orders = np.arange(n), reverse_cuthill_mckee((pattern.T @ pattern).tocsr(), True)
    width, order = min(((_width(matrix, order), order) for order in orders), key=lambda w: w[0])
    if rows * width**2 > most_work:
        return None
    factor = BandedFactor(matrix, order, width)
    return factor if factor.dependent.sum() <= MOST_FREE and factor.is_stable() else None


def _assembled(L: Map) -> Any:
    """L as a real CSR matrix of our own without empty rows, or None."""
    n, matrix = L.shape[1], L.matrix
    if matrix is None:
        if n > MOST_ASSEMBLED:
            return None
        blocks = (np.eye(min(64, n - j), n, j, L.dtype) for j in range(0, n, 64))
        matrix = scipy.sparse.vstack([scipy.sparse.csr_array(L.forward(e)) for e in blocks]).T
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    if matrix.dtype.kind == "c" and matrix.data.imag.any():
        return None
    matrix = matrix.real.astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix[np.flatnonzero(np.diff(matrix.indptr))]


def _width(matrix: Any, order: Array) -> int:
    columns, starts = np.argsort(order)[matrix.indices], matrix.indptr[:-1]
    spans = np.maximum.reduceat(columns, starts) - np.minimum.reduceat(columns, starts)
    return int(spans.max()) + 1


class StandardForm(System):
    wants_basis = True  # the singular values spread widely

    def __init__(self, problem: Problem, factor: BandedFactor, start: Array | None) -> None:
        super().__init__(problem, start)
        model, n = self.model, problem.model.n
        free_x, self.free_u = self._fit_null_space(factor.null_vectors().astype(model.dtype))
        self.free = len(free_x)
        inverse = Functions((n, n), np.dtype(float), factor.solve, factor.solve_adjoint)
        self.transform = inverse.astype(model.dtype)
        if self.free:
            seen = model.adjoint(self.free_u)
            projection = Functions(
                (n, n),
                model.dtype,
                lambda x: x - (x @ seen.conj().T) @ free_x,
                lambda x: x - (x @ free_x.conj().T) @ seen,
            )
            self.transform = Product(projection, self.transform)
            fit = self._coefficients(self.rhs)
            self.offset = fit @ free_x + (0 if start is None else start)
            self.rhs = self._remainder(self.rhs)
        self.operator = Product(model.A, self.transform)

    def _fit_null_space(self, null: Array) -> tuple[Array, Array]:
        """A basis of the null space of L whose images under A are orthonormal, and those."""
        model = self.model
        if not len(null):
            return null, null
        noise = np.random.default_rng(0).standard_normal((1, model.n)) / model.n**0.5
        typical = model.rows.norms(model.forward(noise))[0]
        images = model.forward(null)
        _, s, Vh = np.linalg.svd(model.rows.triangle(images))
        if len(s) < len(null) or s[-1] <= 100 * np.finfo(model.dtype).eps * max(s[0], typical):
            raise ValueError(SHARED_NULL_SPACE)
        mix = (Vh.conj() / s[:, None]).astype(model.dtype)
        return mix @ null, mix @ images

    def _coefficients(self, y: Array) -> Array:
        return self.model.rows.sum(y @ self.free_u.conj().T)

    def _remainder(self, y: Array) -> Array:
        """The part of y that the null space cannot fit; zero if that is only rounding."""
        norms, before = self.model.rows.norms, y
        for _ in range(2):
            y = y - self._coefficients(y) @ self.free_u
        return y * (norms(y) > 10 * np.finfo(y.dtype).eps * norms(before))[:, None]

    def lift(self, z: Array) -> Array:
        return self.transform.forward(z)

    def probes(self, count: int, rng: np.random.Generator) -> Array:
        signs = super().probes(count, rng)
        return self._remainder(signs) if self.free else signs
