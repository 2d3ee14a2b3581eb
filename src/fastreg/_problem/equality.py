"""Linear equalities C x = d, and the nearest point that meets them within a box."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg._checks import Array
from fastreg._maps.rows import TINY, dot
from fastreg._problem.box import Box

Matrix: TypeAlias = Array | scipy.sparse.csr_array

# Of the diagonal of C C^T. It lets rows depend on each other, and later steps remove its effect.
RIDGE = 1e-13
MET = 1e-14  # the share of its terms by which a row may be off
NEARLY_MET = 1e-9  # will do where rounding, or bounds that leave a single point, keep it from that
MOST_STEPS = 100  # Newton's method mostly takes under ten
HALVINGS = 40  # of a step that overshoots, after which it is 1e-12 of its length
OVERSHOOT = 0.5  # of the first slope: a step whose end slopes back by less has gained


class Equality(NamedTuple):
    """The rows of C have unit length."""

    C: Matrix
    d: Array

    def shifted(self, origin: Array | float, unit: float = 1.0) -> Equality:
        """The same for (x - origin) / unit."""
        at_origin = self.C @ np.broadcast_to(origin, self.C.shape[1])
        return Equality(self.C, (self.d - at_origin) / unit)

    def rescaled(self, units: Array) -> Equality:
        """The same for x / units."""
        return Equality(*unit_rows(self.C * units, self.d))

    def violation(self, x: Array, size: float = 0.0) -> float:
        """The worst miss, over the size of the terms in its row or of the given size."""
        terms = abs(self.C) @ abs(x) + abs(self.d)
        terms = np.maximum(terms, max(size, float(np.median(terms)), TINY))
        return float((abs(self.C @ x - self.d) / terms).max())

    def gram_solver(self, weights: Array) -> Callable[[Array], Array]:
        """Solves with C diag(weights) C^T."""
        return ridge_solver(self.C @ (self.C * weights).T)

    def project(self, start: Array, box: Box, size: float = 0.0) -> Array | None:
        """The nearest point of the box that meets the equalities, or None if there is none.

        It is clip(start + C^T nu), and Newton's method finds nu (Qi and Sun, 1993). An unknown
        beyond its bound counts the less, the further it is from coming back.
        """
        free, best, least = start, None, NEARLY_MET
        for _ in range(MOST_STEPS):
            x = box.clip(free)
            miss, violation = self.d - self.C @ x, self.violation(x, size)
            if violation <= least:
                best, least = x, violation
            elif best is not None:
                break
            if violation <= MET:
                break
            reach = abs(miss).max()
            weights = (box.lower < box.upper) * (reach / (reach + abs(free - x)))
            step = self.gram_solver(weights)(miss)
            change, slope = step @ self.C, dot(step, miss)
            for _ in range(HALVINGS):
                if dot(step, self.d - self.C @ box.clip(free + change)) >= -OVERSHOOT * slope:
                    break
                step, change, slope = step / 2, change / 2, slope / 2
            if not abs(change).max() * MET < max(abs(x).max(), reach):  # nu runs off to infinity
                break
            free = free + change
        return best


def unit_rows(matrix: Any, values: Array) -> tuple[Any, Array]:
    """An array or a sparse matrix with no row of zeros, and its values, each row at length one."""
    is_array = isinstance(matrix, np.ndarray)
    sizes = abs(matrix).max(axis=1)
    sizes = sizes if is_array else sizes.toarray().ravel()
    matrix = matrix * (1 / sizes[:, None])  # first, so that no square overflows
    lengths = np.sqrt((matrix * matrix).sum(axis=1))
    matrix = matrix * (1 / lengths[:, None])
    return matrix if is_array else scipy.sparse.csr_array(matrix), values / sizes / lengths


def ridge_solver(gram: Matrix) -> Callable[[Array], Array]:
    """Solves with a positive semidefinite matrix. A zero row gets a zero."""
    diagonal = gram.diagonal()
    scales = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    balanced = gram * scales * scales[:, None]
    if isinstance(balanced, np.ndarray):
        factors = scipy.linalg.lu_factor(balanced + RIDGE * np.eye(len(scales)), check_finite=False)
        return lambda rhs: scales * scipy.linalg.lu_solve(factors, scales * rhs, check_finite=False)
    ridge = RIDGE * scipy.sparse.eye_array(len(scales))
    solve = scipy.sparse.linalg.splu((balanced + ridge).tocsc(), "MMD_AT_PLUS_A").solve
    return lambda rhs: scales * solve(scales * rhs)
