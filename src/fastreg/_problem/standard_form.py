"""A general penalty turned into the plain norm (Eldén, 1982).

With a root T of the inverse of L^T L, and a basis F of the null space of L for which A F is
orthonormal, write x = (I - F (A F)^H A) T z + F w. Then ||L x|| = ||z||, and the two parts have
orthogonal images under A. So w is fitted to the data apart, and z is a problem with L = I.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from fastreg._checks import Array
from fastreg._maps.factors import Factor
from fastreg._maps.maps import Functions, Map, Product
from fastreg._maps.rows import SERIAL, Rows, norm
from fastreg._problem.model import Model, white_noise
from fastreg._problem.problem import CommonNullSpace, Problem

UNSEEN = 100  # rounding units, below which the image of a null vector is no image at all
NEARLY_CONSTANT = 1e-6  # the error of a null vector, within which it is meant to be constant
ONLY_ROUNDING = 10  # rounding units of the data, below which nothing is left of them


def ignores_constants(forward: Callable[[Array], Array], rows: Rows, model: Model) -> bool:
    sizes = rows.norms(forward(np.vstack([np.ones(model.n), white_noise(1, model.n)])))
    return bool(sizes[0] <= ONLY_ROUNDING * model.epsilon * sizes[1])


def has_common_constants(problem: Problem) -> bool:
    """Without a factor the null space of L is unknown, but it mostly is the constants."""
    model, L = problem.model, problem.L
    if L is None or not ignores_constants(L.forward, SERIAL, model):
        return False
    return ignores_constants(model.forward, model.rows, model)


def require_seen_constants(problem: Problem) -> None:
    if not problem.common_null and has_common_constants(problem):
        raise CommonNullSpace


def seen_combinations(
    forward: Callable[[Array], Array], rows: Rows, vectors: Array, epsilon: float
) -> tuple[Array, Array, Array]:
    """The images of orthonormal vectors, and a unitary mix of them whose first rows a map sees.

    The last part holds the lengths of the images of those rows.
    """
    n = vectors.shape[1]
    images = forward(np.vstack([vectors, white_noise(1, n) / n**0.5]))
    images, typical = images[:-1], rows.norm(images[-1])
    _, s, Vh = np.linalg.svd(rows.triangle(images))
    return images, Vh.conj(), s[s > UNSEEN * epsilon * max(s[0], typical)]


def unseen_vectors(problem: Problem, null: Array) -> Array:
    """An orthonormal basis for what neither A nor an equality sees of these vectors."""
    model, equality = problem.model, problem.equality
    maps: list[tuple[Callable[[Array], Array], Rows]] = [(model.forward, model.rows)]
    if equality is not None:
        maps.append((lambda block: block @ equality.C.T, SERIAL))
    return unseen_by(maps, null, model.epsilon)


def unseen_by(
    maps: Sequence[tuple[Callable[[Array], Array], Rows]], null: Array, epsilon: float
) -> Array:
    for forward, rows in maps:
        if len(null):
            _, mix, s = seen_combinations(forward, rows, null, epsilon)
            null = mix[len(s) :] @ null
    return null


def _with_exact_constant(null: Array) -> Array:
    """A factor's null vectors carry its rounding, which an A that ignores constants would see."""
    constant = np.full(null.shape[1], null.shape[1] ** -0.5)
    shares = null.conj() @ constant
    lacking = constant - shares @ null
    return null + np.outer(shares.conj(), lacking) if norm(lacking) < NEARLY_CONSTANT else null


def _less(vectors: Array, duals: Array) -> Callable[[Array], Array]:
    """x less its part along the vectors. BLAS's threads would spin against the sweeps between."""
    duals = duals.conj()
    return lambda x: x - np.einsum("ik,kj->ij", np.einsum("ij,kj->ik", x, duals), vectors)


class StandardForm:
    """`transform` maps z to x. `free_x` holds F and `free_u` A F, one vector a row.

    With `common_null`, null vectors of L that A does not see either are left out of x.
    """

    def __init__(self, model: Model, factor: Factor, common_null: bool = False) -> None:
        self.model, self.factor, self.common_null = model, factor, common_null

    @property
    def free_x(self) -> Array:
        return self._free[0]

    @property
    def free_u(self) -> Array:
        return self._free[1]

    @functools.cached_property
    def _free(self) -> tuple[Array, Array, Array]:
        model = self.model
        null = _with_exact_constant(self.factor.null_vectors()).astype(model.dtype)
        if not len(null):
            return null, null, null
        images, mix, s = seen_combinations(model.forward, model.rows, null, model.epsilon)
        if len(s) < len(null) and not self.common_null:
            raise CommonNullSpace
        seen = (mix[: len(s)] / s[:, None]).astype(model.dtype)
        return seen @ null, seen @ images, mix[len(s) :].astype(model.dtype) @ null

    @functools.cached_property
    def transform(self) -> Map:
        model, factor, free_x = self.model, self.factor, self.free_x
        square = (model.n, model.n)
        root = Functions(square, np.dtype(float), factor.solve, factor.solve_adjoint)
        common = self._free[2]
        if not len(free_x) + len(common):
            return root.astype(model.dtype)
        free_x = np.vstack([free_x, common])
        seen = np.vstack([model.adjoint(self.free_u), common])
        projection = Functions(square, model.dtype, _less(free_x, seen), _less(seen, free_x))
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
