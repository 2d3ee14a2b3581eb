"""A general penalty turned into the plain norm (Eldén, 1982).

With a root T of the inverse of L^T L, and a basis F of the null space of L for which A F is
orthonormal, write x = (I - F (A F)^H A) T z + F w. Then ||L x|| = ||z||, and the two parts have
orthogonal images under A. So w is fitted to the data apart, and z is a problem with L = I.
"""

from __future__ import annotations

import functools

import numpy as np

from fastreg._checks import Array
from fastreg._maps.factors import Factor
from fastreg._maps.maps import Functions, Map, Product
from fastreg._maps.rows import norms
from fastreg._problem.model import Model, white_noise
from fastreg._problem.problem import Problem, SharedNullSpace

UNSEEN = 100  # rounding units, below which the image of a null vector is no image at all
ONLY_ROUNDING = 10  # rounding units of the data, below which nothing is left of them


def require_seen_constants(problem: Problem) -> None:
    """Without a factor the null space of L is unknown, but it mostly is the constants."""
    model = problem.model
    if problem.L is None:
        return
    trials = np.vstack([np.ones(model.n), white_noise(1, model.n)])
    sizes = np.array(
        [norms(problem.penalty.forward(trials)), model.rows.norms(model.forward(trials))]
    )
    if (sizes[:, 0] <= ONLY_ROUNDING * model.epsilon * sizes[:, 1]).all():
        raise SharedNullSpace


class StandardForm:
    """`transform` maps z to x. `free_x` holds F and `free_u` A F, one vector a row."""

    def __init__(self, model: Model, factor: Factor) -> None:
        self.model, self.factor = model, factor

    @property
    def free_x(self) -> Array:
        return self._free[0]

    @property
    def free_u(self) -> Array:
        return self._free[1]

    @functools.cached_property
    def _free(self) -> tuple[Array, Array]:
        model = self.model
        null = self.factor.null_vectors().astype(model.dtype)
        if not len(null):
            return null, null
        images = model.forward(np.vstack([null, white_noise(1, model.n) / model.n**0.5]))
        images, typical = images[:-1], model.rows.norm(images[-1])
        _, s, Vh = np.linalg.svd(model.rows.triangle(images))
        if len(s) < len(null) or s[-1] <= UNSEEN * model.epsilon * max(s[0], typical):
            raise SharedNullSpace
        mix = (Vh.conj() / s[:, None]).astype(model.dtype)
        return mix @ null, mix @ images

    @functools.cached_property
    def transform(self) -> Map:
        model, factor, free_x = self.model, self.factor, self.free_x
        square = (model.n, model.n)
        root = Functions(square, np.dtype(float), factor.solve, factor.solve_adjoint)
        if not len(free_x):
            return root.astype(model.dtype)
        seen = model.adjoint(self.free_u)
        projection = Functions(
            square,
            model.dtype,
            lambda x: x - (x @ seen.conj().T) @ free_x,
            lambda x: x - (x @ free_x.conj().T) @ seen,
        )
        return Product(projection, root.astype(model.dtype))

    def coefficients(self, y: Array) -> Array:
        """w for the data y."""
        return self.model.rows.sum(y @ self.free_u.conj().T)

    def remainder(self, y: Array) -> Array:
        """The part of y that the null space cannot fit; zero if that is only rounding."""
        sizes, before = self.model.rows.norms, y
        for _ in range(2):  # twice is enough (Kahan and Parlett)
            y = y - self.coefficients(y) @ self.free_u
        return y * (sizes(y) > ONLY_ROUNDING * self.model.epsilon * sizes(before))[:, None]
