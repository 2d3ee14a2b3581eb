"""Seeded problems on which the penalty matters: smooth, blocky, spiky and natural, in 1-D and 2-D.

The natural ones are cut from the photographs that come with scikit-image.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse as sp

import fastreg as fr

KINDS = ("smooth", "blocky", "spiky", "natural", "textbook")
PHOTOGRAPHS = ("camera", "coins", "moon", "astronaut", "coffee", "chelsea", "text", "cell")
TEXTBOOK = ("shaw", "heat", "gravity", "phillips", "deriv2", "baart", "foxgood", "wing")


class Case(NamedTuple):
    kind: str
    name: str
    A: Any
    b: np.ndarray
    x: np.ndarray  # in the shape of its grid


@functools.cache
def photograph(name: str) -> np.ndarray:
    import skimage.data

    picture = getattr(skimage.data, name)() / 255
    return picture.mean(axis=2) if picture.ndim == 3 else picture


def natural(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    picture = photograph(rng.choice(PHOTOGRAPHS))
    if len(shape) == 1:
        line = picture[rng.integers(len(picture))]
        return np.interp(np.linspace(0, len(line) - 1, shape[0]), np.arange(len(line)), line)
    block = int(rng.integers(2, min(picture.shape) // shape[0] + 1))
    side = block * shape[0]
    top, left = (rng.integers(size - side + 1) for size in picture.shape)
    cut = picture[top : top + side, left : left + side]
    return cut.reshape(shape[0], block, shape[0], block).mean(axis=(1, 3))


def truth(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    places, axes = (np.indices(shape) + 0.5) / shape[0], len(shape)
    style, x = rng.integers(3), np.zeros(shape)

    def offsets() -> np.ndarray:
        return (places.T - rng.uniform(0.15, 0.85, axes)).T

    if kind == "natural":
        return natural(shape, rng)
    if kind == "spiky":
        cells = rng.choice(x.size, rng.integers(3, 4 + x.size // 25), replace=False)
        x.flat[cells] = rng.uniform(0.4, 2, len(cells)) * rng.choice(
            [1, -1 if style else 1], len(cells)
        )
    elif kind == "blocky" and axes == 1 and style:
        x = rng.standard_normal(12)[
            np.searchsorted(np.sort(rng.random(rng.integers(2, 10))), places[0])
        ]
    elif kind == "blocky":
        for _ in range(rng.integers(1, 7)):
            apart = np.linalg.norm(
                (offsets().T / rng.uniform(0.06, 0.35, axes)).T, rng.choice([2, np.inf]), 0
            )
            x += rng.uniform(0.4, 2) * (apart < 1)
    elif style == 0:
        for _ in range(rng.integers(1, 5)):
            x += rng.uniform(0.4, 2) * np.exp(
                -(offsets() ** 2).sum(axis=0) / rng.uniform(0.06, 0.3) ** 2
            )
    elif style == 1:
        for _ in range(rng.integers(1, 4)):
            x += np.sin(places.T @ rng.uniform(-12, 12, axes) + rng.uniform(0, 6)).T
        x += rng.choice([0, 2])
    else:
        x = scipy.ndimage.gaussian_filter(
            rng.standard_normal(shape), rng.uniform(0.03, 0.15) * shape[0]
        )
    return x


def blur(size: int, width: float) -> np.ndarray:
    distance = np.subtract.outer(np.arange(size), np.arange(size)) / width
    return np.exp(-(distance**2) / 2) * (abs(distance) < 6) / width


def line_operator(n: int, rng: np.random.Generator) -> tuple[str, Any]:
    name = str(rng.choice(["blur"] * 4 + ["box", "sum", "random", *TEXTBOOK[:5]]))
    if name == "blur":
        width = rng.choice([1.5, 2, 3, 5, 8])
        return f"blur {width:g}", blur(n, width)
    if name == "box":
        return name, 1.0 * (
            abs(np.subtract.outer(np.arange(n), np.arange(n))) <= rng.integers(2, 9)
        )
    if name == "sum":
        return name, np.tri(n)
    if name == "random":
        return name, rng.standard_normal((n // 2, n))
    return name, getattr(fr.problems, name)(n).A


def picture_operator(side: int, rng: np.random.Generator) -> tuple[str, Any]:
    name = str(rng.choice(["tomo", "views", "views", "blur", "blur", "blur", "gravity"]))
    if name == "tomo":
        return name, fr.problems.tomo(side, rng=rng).A
    if name == "blur":
        width = rng.choice([0.8, 1.2, 2, 3])
        line = sp.csr_array(blur(side, width))
        return f"blur {width:g}", sp.csr_array(sp.kron(line, line))
    if name == "gravity":
        cells = np.indices((side, side)).reshape(2, -1).T
        stations, depth = rng.uniform(0, side, (side**2 // 3, 1, 2)), side / rng.choice([6, 12])
        return name, (((stations - cells) ** 2).sum(axis=2) + depth**2) ** -1.5
    span, count = rng.choice([np.pi, np.pi / 2]), rng.integers(8, 25)
    angles = np.repeat(np.linspace(0, span, count, endpoint=False) + 0.01, side)
    normal = np.column_stack([np.cos(angles), np.sin(angles)])
    feet, along = (
        normal * np.tile(np.arange(side) - (side - 1) / 2, count)[:, None],
        side * normal[:, ::-1] * [-1, 1],
    )
    edges = [np.arange(side + 1) - side / 2] * 2
    return f"{count} views", fr.operators.ray_matrix(feet - along, feet + along, edges)


def draw(seed: int, side: int | None = None) -> Case:
    """Every third seed is a picture. The kinds take turns."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    level = rng.choice([0.002, 0.01, 0.01, 0.01, 0.03])
    if seed % 3 == 0:
        side = side or int(rng.choice([24, 28, 32]))
        name, A = picture_operator(side, rng)
        x = (
            fr.problems.tomo(side).x.reshape(side, side)
            if kind == "textbook"
            else truth(kind, (side, side), rng)
        )
    elif kind == "textbook":
        name = str(rng.choice(TEXTBOOK))
        n, example = int(rng.choice([64, 128, 200])), seed // len(KINDS) % 3 + 1
        varies = name in ("gravity", "deriv2")
        A, _, x = getattr(fr.problems, name)(n, **({"example": example} if varies else {}))
    else:
        name, A = line_operator(n := int(rng.choice([100, 128, 200])), rng)
        x = truth(kind, (n,), rng)
    b = fr.problems.add_noise(A @ x.ravel(), level, rng=rng)
    return Case(kind, f"{name}, {' x '.join(map(str, x.shape))}, {level:.1%}", A, b, x)
