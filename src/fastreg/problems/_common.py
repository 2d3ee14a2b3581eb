"""The type of a test problem, and noise for its data."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._maps.rows import norms

Matrix = TypeVar("Matrix")


class TestProblem(NamedTuple, Generic[Matrix]):
    """A matrix or operator `A`, exact data `b` and the true solution `x`."""

    A: Matrix
    b: Array
    x: Array


TestProblem.__test__ = False  # type: ignore[attr-defined]


def add_noise(b: ArrayLike, level: float, *, rng: Seed = 0) -> Array:
    """b plus white Gaussian noise of norm exactly ``level * ||b||``, column by column.

    Parameters
    ----------
    b : array_like of shape (m,) or (m, k)
    level : float
        0.01 is 1 % noise.
    rng : int or numpy.random.Generator
        The seed. The default gives the same noise on every call.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> noisy = fr.problems.add_noise([3.0, 4.0], 0.01, rng=1)
    >>> print(f"{np.linalg.norm(noisy - [3, 4]):.3f}")
    0.050
    """
    data, level = checks.finite_array("b", b), checks.number("level", level)
    if data.ndim not in (1, 2) or not data.size:
        raise ValueError(f"b must have shape (m,) or (m, k) and not be empty; got {data.shape}")
    random = checks.generator(rng)
    noise: Array = random.standard_normal(data.shape)
    if data.dtype.kind == "c":
        noise = noise + 1j * random.standard_normal(data.shape)
    noise *= level * norms(np.atleast_2d(data.T)) / norms(np.atleast_2d(noise.T))
    return (data + noise).astype(data.dtype, copy=False)
