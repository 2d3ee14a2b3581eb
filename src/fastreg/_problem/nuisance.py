"""Terms B c of the data that are fitted, but neither penalized nor bounded.

With weights D and an orthonormal basis Q = D B T, the c that fits best in least squares leaves

    P D (A x - b),    P = I - Q Q^H

(Golub and Pereyra, 1973). So P D takes the place of the weights, and every method and every choice
sees a problem in x alone, whatever the units of B. Under another misfit, the best residual is that
plus Q w, and the convex methods solve for w beside x.
"""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.composite import ScaledRows, unscaled
from fastreg._maps.maps import Functions, Map, Product
from fastreg._maps.matrices import Dense, Sparse
from fastreg._maps.padded import beside
from fastreg._maps.rows import TINY
from fastreg._problem.equality import Matrix
from fastreg._typing import DType

DEPENDENT = 100  # rounding units of the columns, within which one is a combination of the others
DEPENDENT_IF_SPARSE = 1e-11  # the same for their Gram matrix, whose eigenvalues are the squares
GRAM_BYTES = 32  # for each entry of that matrix, with its eigenvectors and their workspace


class Nuisance(Functions):
    """The map P D. A sparse B, such as that of station terms, keeps Q as a product."""

    def __init__(self, B: Matrix, D: Map) -> None:
        self.B, self.D, self.shape, self.dtype = B, D, D.shape, D.dtype
        self.T, self.Q = _sparse_basis(B, self.factors) if self._is_sparse else _basis(B, D)

    @property
    def factors(self) -> Array | None:
        """The diagonal of D, if it has no more."""
        base, scales = unscaled(self.D)
        return np.broadcast_to(scales, self.shape[0]) if base.is_identity else None

    @property
    def _is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.B) and self.factors is not None

    @property
    def rank(self) -> int:
        return self.Q.shape[1]

    def projected(self, data: Array) -> Array:
        """P times weighted vectors over the data. It is taken in double precision."""
        return (data - self.Q.forward(self.Q.adjoint(data))).astype(data.dtype, copy=False)

    def apply(self, x: Array) -> Array:
        return self.projected(self.D.forward(x))

    def apply_adjoint(self, y: Array) -> Array:
        return self.D.adjoint(self.projected(y))

    def coefficients(self, misses: Array, w: Array | float = 0.0) -> Array:
        """c for each row of b - A x. Of several that fit alike, that with the least terms."""
        return (self.Q.adjoint(self.D.forward(misses)) + w) @ self.T.T

    def leaders(self, most: int) -> Array:
        """For each datum, the first one of its shortest column, if that has no more entries."""
        own = np.arange(self.shape[0])
        if self.factors is None:
            return own
        columns = scipy.sparse.csc_array(self.B != 0)
        sizes = np.diff(columns.indptr)
        for j in np.argsort(-sizes, kind="stable")[(sizes > most).sum() :]:
            rows = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
            own[rows] = rows[:1]
        return own

    def without(self, images: Array) -> Map:
        """The weights if these orthonormal data in its range are left to x. It then gives no c."""
        return self.D if (rest := self._beside(images)) is None else self._on(rest)

    def holding(self, images: Array) -> Nuisance:
        """The same with these, which are nearly in its range, as a part of its basis."""
        own, rest = Dense(np.ascontiguousarray(images.T, self.Q.dtype)), self._beside(images)
        return self._on(own if rest is None else beside(own, rest, 1.0))

    def _beside(self, images: Array) -> Map | None:
        rest = np.linalg.svd(self.Q.adjoint(images))[2][len(images) :]
        return Product(self.Q, Dense(np.ascontiguousarray(rest.T))) if len(rest) else None

    def _on(self, Q: Map) -> Nuisance:
        twin = copy.copy(self)
        twin.Q = Q
        return twin

    def scaled(self, factors: Array) -> Nuisance:
        return Nuisance(self.B, ScaledRows(self.D, factors))

    def astype(self, dtype: DType) -> Nuisance:
        twin = copy.copy(self)
        twin.D, twin.dtype = self.D.astype(dtype), dtype
        return twin


def _basis(B: Matrix, D: Map) -> tuple[Array, Map]:
    """T and Q, from the SVD of the weighted columns, each scaled to length one."""
    columns = B if isinstance(B, np.ndarray) else B.toarray()
    images = D.widest().forward(columns.T).T.astype(np.result_type(D.dtype, float))
    lengths = np.maximum(np.hypot.reduce(abs(images), axis=0), TINY)
    U, s, Vh = np.linalg.svd(images / lengths, full_matrices=False)
    kept = s > DEPENDENT * np.finfo(B.dtype).eps * s[0]
    T = Vh[kept].conj().T / s[kept] * (abs(images).any(axis=0) / lengths)[:, None]
    return T, Dense(np.ascontiguousarray(U[:, kept]))


def _sparse_basis(B: scipy.sparse.csr_array, factors: Array | None) -> tuple[Matrix, Map]:
    """The same from their Gram matrix, which is diagonal if no two share a datum."""
    images = scipy.sparse.csr_array(scipy.sparse.diags_array(factors) @ B.astype(float))
    sizes = abs(images).max(axis=0).toarray().ravel()
    T = scipy.sparse.diags_array(1 / np.maximum(sizes, TINY), format="csc")[:, sizes > 0]
    T = scipy.sparse.csr_array(T / np.sqrt((images @ T).power(2).sum(axis=0)))
    units = scipy.sparse.csr_array(images @ T)
    if np.diff(units.indptr).max() <= 1:
        return T, Sparse(units)
    checks.affordable(f"the {T.shape[1]} columns of nuisance", GRAM_BYTES * T.shape[1] ** 2)
    values, vectors = np.linalg.eigh((units.T @ units).toarray())
    kept = values > DEPENDENT_IF_SPARSE * values[-1]
    root = np.ascontiguousarray(vectors[:, kept] / np.sqrt(values[kept]))
    return T @ root, Product(Sparse(units), Dense(root))
