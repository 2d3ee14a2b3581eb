"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952).

Minimizes x^H H x - 2 Re(rhs^H x) for a positive semidefinite H. With the preconditioner P,

    energy = r^H P r,    p = P r + (energy / previous energy) p,
    x += (energy / p^H H p) p,    r -= (energy / p^H H p) H p.

It never stops by itself while there is a step to take: its caller decides.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import dot


class ConjugateGradients:
    """`product(p, v)` is H p. It also gets the v with p = P v, for an H that holds P's inverse.

    `preimage` is the like of v for x. The first `kept` residuals are stored, and later ones are
    made orthogonal to them, which saves most steps where the eigenvalues spread widely.
    """

    def __init__(
        self,
        product: Callable[[Array, Array], Array],
        precondition: Callable[[Array], Array],
        rhs: Array,
        kept: int = 0,
    ) -> None:
        self.product, self.precondition = product, precondition
        self.residual = rhs.astype(np.result_type(rhs, float))
        self.x, self.preimage = np.zeros_like(self.residual), np.zeros_like(self.residual)
        self.direction = self.preconditioned = precondition(self.residual)
        self.source = self.residual.copy()
        self.energy = dot(self.residual, self.direction)
        self.steps, self.decrease, self.curvature, self.length = 0, 0.0, 0.0, 0.0
        self.residuals, self.images = np.empty((2, kept, len(rhs)), self.residual.dtype)

    def step(self) -> bool:
        """Take a step, or say that there is none. `curvature` is p^H H p / p^H P^-1 p."""
        if not 0 < self.energy < np.inf:
            return False
        image = self.product(self.direction, self.source)
        curvature = dot(self.direction, image)
        if not 0 < curvature < np.inf:
            return False
        if self.steps < len(self.residuals):
            self.residuals[self.steps] = self.residual / self.energy**0.5
            self.images[self.steps] = self.preconditioned / self.energy**0.5
        length = self.length = self.energy / curvature
        self.steps += 1
        self.curvature = curvature / (dot(self.direction, self.source) or np.inf)
        self.x += length * self.direction
        self.preimage += length * self.source
        self.decrease += length * self.energy
        self.residual = self.residual - length * image
        if known := min(self.steps, len(self.residuals)):
            self.residual -= (self.images[:known].conj() @ self.residual) @ self.residuals[:known]
        self.preconditioned, before = self.precondition(self.residual), self.energy
        self.energy = max(dot(self.residual, self.preconditioned), 0.0)
        self.direction = self.preconditioned + self.energy / before * self.direction
        self.source = self.residual + self.energy / before * self.source
        if not np.isfinite(self.direction).all():  # an overflow, which no operator should be given
            self.energy = np.inf
        return True
