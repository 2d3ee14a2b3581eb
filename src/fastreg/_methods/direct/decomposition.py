"""A model in diagonal form, whatever its penalty."""

from __future__ import annotations

import functools
import math
import os
from typing import Any

import numpy as np
import scipy.linalg

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.intake import as_matrix
from fastreg._maps.rows import SplitMatrix, norms
from fastreg._methods.direct.gsvd import generalized_svd
from fastreg._methods.direct.svd import EPS, significant_svd
from fastreg._problem.model import Model
from fastreg._problem.weighting import hermitian_eigen

SHARED_NULL_SPACE = (
    "A and L share a null space, so no lam makes the solution unique. "
    "Add rows to L that hold those directions, such as a small multiple of the identity."
)


class Decomposition:
    """W A X = U diag(s) with U orthonormal, where the penalty of X y is ||y||^2.

    The penalty leaves `free_X` alone, and W A free_X = free_U. Directions that A cannot tell
    from zero are left out. Of the rest, the first `rank` count in a solve with lam = 0.
    """

    def __init__(
        self, A: Array, L: Array | None, root: Array | None, dtype: Any, *, unique: bool = True
    ) -> None:
        epsilon = float(np.finfo(dtype).eps)
        tolerance = max(max(A.shape) * EPS, epsilon)
        self.free_U, self.free_X = np.zeros((len(A), 0)), np.zeros((A.shape[1], 0))
        self.unseen: Array | None = None  # with L: the like of X for what A cannot see
        if L is None:
            self.U, self.s, self.X = significant_svd(A if root is None else A @ root, tolerance)
            if root is not None:
                self.X = root @ self.X
        else:
            U, _, _, c, s, Y = generalized_svd(A, L, epsilon)
            if unique and len(c) < A.shape[1]:
                raise ValueError(SHARED_NULL_SPACE)
            free, seen = s == 0, (s > 0) & (c > 0)
            self.free_U, self.free_X = U[:, free], Y[:, free] / c[free]
            self.U, self.s, self.X = U[:, seen], c[seen] / s[seen], Y[:, seen] / s[seen]
            self.unseen = Y[:, c == 0] / s[c == 0]
        cut = epsilon * math.sqrt(max(A.shape)) * self.s[:1] if L is None else 0
        self.rank = int(np.count_nonzero(self.s > cut))
        self.root, self.euclidean = root, L is None and root is None

    @classmethod
    def of(cls, model: Model) -> Decomposition:
        wide = np.result_type(model.dtype, float)
        L = None if model.L is None else model.L.dense().astype(wide, copy=False)
        root = None if model.covariance is None else covariance_root(model.covariance.dense())
        return cls(model.dense(), L, root, model.dtype)

    @functools.cached_property
    def lengths(self) -> Array:
        return norms(self.X.T)

    def solve(self, rhs: Array, beta: Array, filters: Array) -> Array:
        """x - prior, for data whose coefficients in U are beta."""
        x = self.X @ (filters * beta / self.s)
        return x + self.free_X @ (rhs @ self.free_U.conj()) if self.free_U.size else x

    def tikhonov_filters(self, lam: float) -> Array:
        if lam == 0:
            return (np.arange(len(self.s)) < self.rank).astype(float)
        return (self.s / np.hypot(self.s, lam)) ** 2


def covariance_root(covariance: Array) -> Array:
    """G with G G^H equal to the covariance, and as many columns as its rank."""
    try:
        wide = covariance.astype(np.result_type(covariance, float))
        root = scipy.linalg.cholesky(wide, lower=True)
        if np.allclose(covariance, covariance.conj().T, 1e-6, 1e-6 * abs(covariance).max()):
            return root
    except np.linalg.LinAlgError:
        pass
    values, vectors = hermitian_eigen("prior_covariance", covariance)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def too_large(A: Any, L: Any, covariance: Any) -> str | None:
    """Why the direct path cannot take these, if it cannot. Only shapes are looked at."""
    if isinstance(A, SplitMatrix):
        return "the direct path needs all rows in one place, and A is a RowBlock"
    m, n = shape = tuple(map(int, as_matrix("A", A).shape))
    rows = m + (0 if L is None else max(n, int(as_matrix("L", L).shape[0])))
    entries = max(rows, 0 if covariance is None else n) * n
    if entries > checks.BLAS_LIMIT or 4 * min(rows, n) ** 2 + 7 * n > checks.BLAS_LIMIT:
        return f"A of shape {shape} is beyond the 32-bit sizes of LAPACK's dense factorizations"
    needed = 8 * (4 * entries + 5 * min(rows, n) ** 2)
    if needed > physical_memory():
        return f"factorizing A of shape {shape} takes about {needed / 1e9:.0f} GB of memory"
    return None


def require_direct(A: Any, L: Any, covariance: Any) -> None:
    reason = too_large(A, L, covariance)
    if reason is not None:
        raise ValueError(f"{reason}. Use the Krylov path: tikhonov(method='krylov') or lsqr.")
