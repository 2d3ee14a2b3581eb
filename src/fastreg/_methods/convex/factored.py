"""The linear system of a reweighted step by a factorization, which no conditioning slows down."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg._checks import Array
from fastreg._core import banded
from fastreg._methods.convex.normal_equations import Hessian, NormalEquations, Restricted, Solve
from fastreg._methods.direct.equilibration import largest
from fastreg._methods.direct.householder import SortedQR
from fastreg._problem.equality import Equality, ridge_solver
from fastreg._problem.losses.base import Curvature
from fastreg._problem.objective import Objective
from fastreg._problem.terms import Term

LONGEST_LISTED = 16  # entries in a group of K; beyond it, listing their pairs is slower than BLAS
RIDGE = 1e-13  # of each column, which keeps R regular and is still near rounding
SHIFTS = 10.0 ** np.arange(-15, 1)  # of the diagonal, from a few rounding units to all of it

Inverse: TypeAlias = Callable[[Array], Array]


class Gram:
    """An array with the upper triangle of K^T C K, for any curvature C of one term."""

    def __init__(self, term: Term) -> None:
        matrix = term.K.csr()
        sizes, self.n = np.diff(matrix.indptr), matrix.shape[1]
        self.K = matrix.toarray() if sizes.max() * term.components > LONGEST_LISTED else None
        if self.K is None:  # list the products of entries within each group, and where they go
            present = np.arange(sizes.max()) < sizes[:, None]
            columns, values = np.zeros(present.shape, int), np.zeros(present.shape)
            columns[present], values[present] = matrix.indices, matrix.data
            shape = term.components, len(sizes) // term.components, present.shape[1]
            left, right = np.s_[:, None, :, :, None], np.s_[None, :, :, None, :]
            columns, values = columns.reshape(shape), values.reshape(shape)
            self.places = (columns[left] * self.n + columns[right]).ravel()
            self.products = values[left] * values[right]

    def __call__(self, curvature: Curvature) -> Array:
        if self.K is not None:
            # By the BLAS that factorizes, since the threads of NumPy's would spin against its own.
            return scipy.linalg.blas.dsyrk(1.0, curvature.root(self.K).T)
        terms = curvature.matrices()[..., None, None] * self.products
        return np.bincount(self.places, terms.ravel(), self.n**2).reshape(self.n, self.n)


class DenseEquations(NormalEquations):
    """For an assembled problem."""

    iterates = False

    def __init__(self, objective: Objective) -> None:
        self.A = replace(objective.model, gain=None).dense()
        self.grams = [Gram(term) for term in objective.terms]
        self.posed: Objective | None = None  # whose `gram` this is: under squares it never changes

    def prepare(self, hessian: Hessian) -> Solve:
        objective, fixed, n = hessian.objective, hessian.fixed, self.A.shape[1]
        if self.posed is not objective or not objective.misfit.is_squares:
            gram = scipy.linalg.blas.dsyrk(1.0, hessian.data_root(self.A).T) if len(self.A) else 0
            self.posed, self.gram = objective, objective.model.rows.sum(gram + np.zeros((n, n)))
        matrix = sum((gram(part) for gram, part in zip(self.grams, hessian.terms)), self.gram)
        if len(ties := _ties(objective, matrix.diagonal())):
            matrix = matrix + ties.T @ ties
        matrix[fixed], matrix[:, fixed] = 0, 0
        diagonal = _positive(matrix.diagonal() + hessian.extra)

        def factor(shift: float) -> tuple[Array, int]:
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            return scipy.linalg.lapack.dpotrf(matrix)

        triangle = mended(factor)
        return _restricted(hessian, lambda rhs: scipy.linalg.lapack.dpotrs(triangle, rhs)[0])


class BandedEquations(NormalEquations):
    """For matrices whose rows are all short, with groups of one."""

    iterates = False

    def __init__(self, objective: Objective) -> None:
        maps = [objective.model.bare, *(term.K for term in objective.terms)]
        self.stack = scipy.sparse.vstack([part.csr() for part in maps], "csr", float)
        self.squares = self.stack.power(2)

    def prepare(self, hessian: Hessian) -> Solve:
        weights = np.hstack([hessian.gain**2, *(part.diagonal() for part in hessian.terms)])[0]
        diagonal = _positive(weights @ self.squares + hessian.extra)
        return _restricted(hessian, self.inverse(weights, diagonal, hessian))

    def inverse(self, weights: Array, diagonal: Array, hessian: Hessian) -> Inverse:
        fixed = hessian.fixed
        matrix = (self.stack.T @ (scipy.sparse.diags_array(weights) @ self.stack)).tocoo()
        kept = (matrix.row >= matrix.col) & ~fixed[matrix.row] & ~fixed[matrix.col]
        below, columns = (matrix.row - matrix.col)[kept], matrix.col[kept]
        band = np.zeros((below.max(initial=0) + 1, len(fixed)))
        band[below, columns] = matrix.data[kept]

        def factor(shift: float) -> tuple[Array, int]:
            band[0] = diagonal * (1 + shift)
            return scipy.linalg.lapack.dpbtrf(band, lower=True)

        return _banded_inverse(mended(factor))


class RotatedEquations(BandedEquations):
    """By Givens rotations, which keep the data's digits beside a stiff penalty."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        eye = scipy.sparse.eye_array(objective.model.n)
        self.rows = rows = scipy.sparse.vstack([self.stack, eye], "csr")
        self.first, self.width = banded.row_extents(rows.indices, rows.indptr)
        self.order = np.argsort(self.first, kind="stable")

    def inverse(self, weights: Array, diagonal: Array, hessian: Hessian) -> Inverse:
        rows, fixed, band = self.rows, hessian.fixed, np.zeros((len(diagonal), self.width))
        scales = np.sqrt(np.append(weights, hessian.extra + RIDGE**2 * diagonal))
        data = rows.data * ~fixed[rows.indices] if fixed.any() else rows.data
        matrix = data, rows.indices, rows.indptr, self.first, self.order, scales
        banded.least_squares(*matrix, np.zeros((0, 0)), band, np.zeros(0))
        band[fixed, 0] = 1
        return _banded_inverse(band.T)


def _banded_inverse(triangle: Array) -> Inverse:
    return lambda rhs: scipy.linalg.lapack.dpbtrs(triangle, rhs, lower=True)[0]


class OrthogonalEquations(NormalEquations):
    """For an assembled problem, from R of the matrix whose square the equations' is.

    That costs several times as much as Cholesky's method, and loses half as many digits.
    """

    iterates = False

    def __init__(self, objective: Objective) -> None:
        self.A = replace(objective.model, gain=None).dense()
        self.K = [term.K.csr().toarray() for term in objective.terms]

    def prepare(self, hessian: Hessian) -> Solve:
        roots = (curvature.root(K) for K, curvature in zip(self.K, hessian.terms))
        stack = np.vstack([hessian.data_root(self.A), *roots])
        ties = _ties(hessian.objective, np.einsum("ij,ij->j", stack, stack))
        stack = np.vstack([stack, ties]) * ~hessian.fixed
        ridge = np.hypot(np.sqrt(hessian.extra), RIDGE * largest(stack, 0))
        factors = SortedQR(np.vstack([stack[stack.any(axis=1)], np.diag(ridge)]))
        return _restricted(hessian, lambda rhs: factors.back(factors.forward(rhs)))


def _dense(equality: Equality) -> Array:
    return equality.C if isinstance(equality.C, np.ndarray) else equality.C.toarray()


def _ties(objective: Objective, diagonal: Array) -> Array:
    """The rows of an equality, at the scale of the Hessian.

    Adding their squares changes no step that keeps to the equality, and makes the matrix regular
    where only the equality decides x.
    """
    if objective.equality is None:
        return np.zeros((0, len(diagonal)))
    C = _dense(objective.equality)
    return C / np.sqrt(C**2 @ (1 / _positive(diagonal)))[:, None]


def _restricted(hessian: Hessian, solve: Inverse) -> Solve:
    """From a solve for a vector, or for columns, that knows of no equality or fixed unknown."""
    free, equality = ~hessian.fixed, hessian.objective.equality

    def inverse(rhs: Array) -> Array:
        return (solve((rhs.T * free).T).T * free).T

    if equality is None:
        return Restricted(inverse)
    return Restricted(inverse, equality.C, ridge_solver(equality.C @ inverse(_dense(equality).T)))


def _positive(diagonal: Array) -> Array:
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1)


def mended(factor: Callable[[float], tuple[Array, int]]) -> Array:
    """Rounding can make the matrix indefinite; the least shift that mends it is taken."""
    for shift in SHIFTS:
        triangle, failed = factor(shift)
        if not failed:
            break
    return triangle
