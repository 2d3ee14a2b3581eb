"""The linear system of a reweighted step: factored when small, else by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg._checks import Array
from fastreg._methods.convex.objective import Objective
from fastreg._methods.convex.penalties import row_span


class Curvature(NamedTuple):
    """For each group, the matrix weight * (I - (bend unit^T + unit bend^T) / 2)."""

    weights: Array
    bend: Array
    unit: Array

    def diagonal(self) -> Array:
        return self.weights * np.maximum(1 - self.bend * self.unit, 1e-14)

    def apply(self, t: Array) -> Array:
        if len(t) == 1:
            return self.diagonal() * t
        turned = self.bend * (self.unit * t).sum(axis=0) + self.unit * (self.bend * t).sum(axis=0)
        return self.weights * (t - turned / 2)

    def matrices(self) -> Array:
        """Entry (a, b, j) is that of group j's matrix."""
        axes = np.eye(len(self.unit))[:, :, None]
        return np.array([self.apply(axis * np.ones_like(self.unit)) for axis in axes])


class NormalEquations:
    """Solves (A^T data A + K^T prior K + diag(extra)) x = rhs, with x zero where `fixed`.

    This class takes truncated steps of preconditioned CG, with the weights inside the products.
    """

    caution = 30.0  # a truncated solve understates what a step could gain
    most_steps = 2000

    def __init__(self, objective: Objective) -> None:
        objective.model.A.expect(10_000)
        matrix = objective.penalty.K.matrix
        self.squares = None if matrix is None else scipy.sparse.csr_array(matrix.copy()).power(2)
        self.signs = objective.model.random_signs(1, np.random.default_rng(0))

    def solve(
        self,
        objective: Objective,
        data: Curvature,
        prior: Curvature,
        extra: Array,
        fixed: Array,
        rhs: Array,
    ) -> Array:
        model, penalty = objective.model, objective.penalty
        gain = _gain(objective, data)
        inverse = ~fixed / (self._diagonal(objective, gain, prior) + extra + 1e-300)
        x, residual = np.zeros(model.n), rhs.copy()
        direction = inverse * residual
        energy = first = _dot(residual, direction)
        gains = [0.0]
        while energy > 0 and len(gains) <= self.most_steps:
            image = np.zeros((1, model.A.shape[0]), model.dtype)
            product = model.rows.sum(
                model.A.sweep(direction[None].astype(model.dtype), image, gain)
            )
            bent = prior.apply(penalty.groups(penalty.apply(direction)))
            product = product[0] + penalty.adjoint(bent) + extra * direction
            curvature = _dot(direction, product)
            if curvature <= 0:
                break
            x += energy / curvature * direction
            residual -= energy / curvature * product
            # Stop when the latter half of the steps has added little to the decrease.
            gains.append(gains[-1] + energy * energy / curvature)
            if (
                len(gains) > 6
                and gains[len(gains) // 2] >= 0.85 * gains[-1]
                and energy < 0.1 * first
            ):
                break
            before, energy = energy, _dot(residual, inverse * residual)
            direction = inverse * residual + energy / before * direction
        return x

    def _diagonal(self, objective: Objective, gain: Array, prior: Curvature) -> Array | float:
        """The diagonal of the penalty's part, plus the mean of that of A's from one probe."""
        model = objective.model
        mean = float(np.mean(model.rows.sum(model.A.adjoint(self.signs, gain)).astype(float) ** 2))
        if self.squares is not None:
            return mean + self.squares.T @ prior.diagonal().ravel()
        return mean + (prior.diagonal()[0] if model.L is None else 0)


class DenseEquations(NormalEquations):
    """The same by Cholesky factorization, which no ill-conditioning slows down."""

    caution = 1.0

    def __init__(self, objective: Objective) -> None:
        self.A = objective.model.A.dense().astype(float, copy=False)
        K = objective.penalty.K
        matrix = scipy.sparse.csr_array(K.dense() if K.matrix is None else K.matrix, copy=True)
        self.gram: tuple[Any, Array] = (None, self.A)
        sizes, n = np.diff(matrix.indptr), K.shape[1]
        self.K = K.dense() if sizes.max() > 16 else None
        if self.K is None:  # list the products of entries within each group, and where they go
            present = np.arange(sizes.max()) < sizes[:, None]
            columns, values = np.zeros(present.shape, int), np.zeros(present.shape)
            columns[present], values[present] = matrix.indices, matrix.data
            shape = objective.penalty.components, len(sizes) // objective.penalty.components, -1
            left, right = np.s_[:, None, :, :, None], np.s_[None, :, :, None, :]
            columns, values = columns.reshape(shape), values.reshape(shape)
            self.places = (columns[left] * n + columns[right]).ravel()
            self.products = values[left] * values[right]

    def _penalty_hessian(self, prior: Curvature, n: int) -> Array:
        if self.K is not None:
            return self.K.T @ (prior.diagonal().T * self.K)
        terms = prior.matrices()[..., None, None] * self.products
        return np.bincount(self.places, terms.ravel(), n * n).reshape(n, n)

    def solve(
        self,
        objective: Objective,
        data: Curvature,
        prior: Curvature,
        extra: Array,
        fixed: Array,
        rhs: Array,
    ) -> Array:
        if self.gram[0] is not objective or objective.p != 2:
            gain = _gain(objective, data)
            gram = scipy.linalg.blas.dsyrk(1.0, (self.A * gain.T).T) if len(self.A) else 0
            self.gram = objective, objective.model.rows.sum(gram + np.zeros((len(rhs),) * 2))
        hessian = self._penalty_hessian(prior, len(rhs)) + self.gram[1]
        hessian[fixed], hessian[:, fixed] = 0, 0
        diagonal = _positive(hessian.diagonal() + extra)

        def factor(shift: float) -> tuple[Array, int]:
            np.fill_diagonal(hessian, diagonal * (1 + shift))
            return scipy.linalg.lapack.dpotrf(hessian)

        return scipy.linalg.lapack.dpotrs(_mended(factor), rhs * ~fixed)[0]


def is_banded(objective: Objective) -> bool:
    """Whether the equations have a narrow band, as those of a long 1-D signal do."""
    model = objective.model
    return not model.rows.split and objective.penalty.span <= 32 and row_span(model.A) <= 32


class BandedEquations(NormalEquations):
    """The same by Cholesky factorization of the band."""

    caution = 1.0

    def __init__(self, objective: Objective) -> None:
        matrices = objective.model.A.matrix, objective.penalty.K.matrix
        self.stack = scipy.sparse.vstack([part.copy() for part in matrices], "csr", float)

    def solve(
        self,
        objective: Objective,
        data: Curvature,
        prior: Curvature,
        extra: Array,
        fixed: Array,
        rhs: Array,
    ) -> Array:
        weights = np.append(_gain(objective, data) ** 2, prior.diagonal())
        hessian = (self.stack.T @ (scipy.sparse.diags_array(weights) @ self.stack)).tocoo()
        kept = (hessian.row >= hessian.col) & ~fixed[hessian.row] & ~fixed[hessian.col]
        below, columns = (hessian.row - hessian.col)[kept], hessian.col[kept]
        band = np.zeros((below.max(initial=0) + 1, len(rhs)))
        band[below, columns] = hessian.data[kept]
        diagonal = _positive(band[0] + extra)

        def factor(shift: float) -> tuple[Array, int]:
            band[0] = diagonal * (1 + shift)
            return scipy.linalg.lapack.dpbtrf(band, lower=True)

        return scipy.linalg.lapack.dpbtrs(_mended(factor), rhs * ~fixed, lower=True)[0]


def _gain(objective: Objective, data: Curvature) -> Array:
    return np.sqrt(data.diagonal()) * (1 if objective.gain is None else objective.gain)


def _positive(diagonal: Array) -> Array:
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1)


def _mended(factor: Callable[[float], tuple[Array, int]]) -> Array:
    """Rounding can make the matrix indefinite; the least shift that mends it is taken."""
    for shift in 10.0 ** np.arange(-15, 1):
        triangle, failed = factor(shift)
        if not failed:
            break
    return triangle


def _dot(x: Array, y: Array) -> float:
    """Without BLAS, whose threads would spin against those of the products."""
    return float(np.einsum("i,i", x, y))
