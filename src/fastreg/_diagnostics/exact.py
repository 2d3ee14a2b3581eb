"""The measures of an estimator from its factorization."""

from __future__ import annotations

import functools

import numpy as np

from fastreg._checks import Array
from fastreg._methods.direct.decomposition import Decomposition
from fastreg._problem.model import Model

NO_POSTERIOR = "a posterior covariance needs lam > 0, or lam = 0 with A of full column rank"


class Exact:
    """The estimator is x - prior = `left` U^H W (b - A prior), with U orthonormal.

    The methods that end in a pair give the value and its standard error, here zero.
    """

    def __init__(self, model: Model, parts: Decomposition, filters: Array, lam: float) -> None:
        self.model, self.parts, self.filters, self.lam = model, parts, filters, lam
        self.left = np.hstack([parts.X * (filters / parts.s), parts.free_X])
        self.U = np.hstack([parts.U, parts.free_U])

    @functools.cached_property
    def right(self) -> Array:
        """The resolution matrix is left @ right."""
        return self.U.conj().T @ self.model.dense()

    def information_density(self) -> Array:
        model, weighted = self.model, self.U.conj().T
        if model.W is not None:
            weighted = weighted @ model.W.dense()
        elif model.gain is not None:
            weighted = weighted * model.gain
        return (model.bare.dense() @ self.left) @ weighted

    def posterior(self, *, diagonal: bool = False) -> Array:
        """The inverse of A^H W^H W A + lam^2 L^H L."""
        parts, n = self.parts, self.model.n
        if not self.lam and self.filters.sum() + parts.free_X.shape[1] < n:
            raise ValueError(NO_POSTERIOR)

        def square(root: Array) -> Array:
            return (abs(root) ** 2).sum(axis=1) if diagonal else root @ root.conj().T

        seen = square(parts.X / np.hypot(parts.s, self.lam)) + square(parts.free_X)
        if parts.unseen is not None:
            return seen + square(parts.unseen / self.lam) if parts.unseen.size else seen
        if len(parts.s) == (n if parts.root is None else parts.root.shape[1]):
            return seen
        prior = (
            (np.ones(n) if diagonal else np.eye(n)) if parts.root is None else square(parts.root)
        )
        return seen + (prior - square(parts.X)) / self.lam**2

    def blur(self, x: Array) -> Array:
        return (x @ self.right.T) @ self.left.T

    def resolution_diagonal(self) -> tuple[Array, float]:
        return np.einsum("ij,ji->i", self.left, self.right).real, 0.0

    def parameters(self) -> tuple[float, float]:
        return float(self.filters.sum()) + self.parts.free_X.shape[1], 0.0

    def variances(self, posterior: bool) -> tuple[Array, float]:
        return self.posterior(diagonal=True) if posterior else (abs(self.left) ** 2).sum(
            axis=1
        ), 0.0

    def total_variance(self) -> tuple[float, float]:
        return float(self.variances(False)[0].sum()), 0.0
