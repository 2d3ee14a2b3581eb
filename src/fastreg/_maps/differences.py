"""Derivatives on a grid, as the blocks of `stencils.py`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Map
from fastreg._maps.stencils import Block, Stencils, stacked
from fastreg._typing import DType

MOST_STORED = 4096  # cells, up to which a matrix is small, and as quick as a stencil
TIE_WEIGHT = 1e4  # times the largest entry of the other rows, which holds tied cells together


def on_grid(grid: tuple[int, ...], blocks: Sequence[Block], dtype: DType) -> Map:
    """A line's stencil would be as large as its matrix."""
    if math.prod(grid) <= max(MOST_STORED, *grid):
        return as_map("L", stacked(grid, blocks))
    return Stencils(grid, blocks, dtype)


def differences(grid: tuple[int, ...], order: int, axes: object, spacing: object) -> list[Block]:
    """Those of one order along each of the axes that is long enough."""
    chosen = checks.grid_axes(axes, len(grid))
    steps = checks.cell_spacing(spacing, tuple(grid[axis] for axis in chosen))
    rows = sum(math.prod(grid) // grid[a] * max(grid[a] - order, 0) for a in chosen)
    checks.affordable(f"order {order} on shape {grid}", 8 * rows * (order + 1))
    if order == 0:
        return [{}]
    if not rows:
        raise ValueError(f"shape {grid} has no axis long enough for order {order}")
    lines = ((axis, step) for axis, step in zip(chosen, steps) if grid[axis] > order)
    return [{axis: _derivative(grid[axis], step, order)} for axis, step in lines]


def hessian(grid: tuple[int, ...], steps: Sequence[float | Array], mixed: float) -> list[Block]:
    """Its distinct entries at each cell, with those off the diagonal times `mixed`.

    Second differences are centred and mixed ones forward. One that would leave the grid is zero.
    """

    def padded(axis: int, order: int) -> scipy.sparse.csr_array:
        size = grid[axis]
        place = scipy.sparse.eye_array(size, size - order, k=1 - order, format="csr")
        return place @ _derivative(size, steps[axis], order)

    axes = [axis for axis, size in enumerate(grid) if size > 1]
    blocks: list[Block] = [{axis: padded(axis, 2)} for axis in axes if grid[axis] > 2]
    blocks += [
        {a: mixed * padded(a, 1), b: padded(b, 1)} for a, b in itertools.combinations(axes, 2)
    ]
    if not blocks:
        raise ValueError(f"shape {grid} has no axis long enough for order 2")
    return blocks


def without_ties(distances: Array) -> Array:
    """For first differences: a distance of zero becomes a very short one."""
    return np.where(distances > 0, distances, distances[distances > 0].min() / TIE_WEIGHT)


def _derivative(size: int, step: float | Array, order: int) -> scipy.sparse.csr_array:
    """Cells at one position count as one, and heavy rows make them equal."""
    distances = np.broadcast_to(step, size - 1)
    if distances.all():
        return _divided(distances, order)
    tied, eye = np.flatnonzero(distances == 0), scipy.sparse.eye_array(size, format="csr")
    if size - len(tied) <= order:
        raise ValueError(f"spacing must leave more than {order} distinct positions")
    firsts = np.append(0, np.flatnonzero(distances) + 1)
    between = _divided(distances[distances > 0], order) @ eye[firsts]
    within = TIE_WEIGHT * abs(between).max() * (eye[tied + 1] - eye[tied])
    rows = scipy.sparse.vstack([between, within], "csr")
    return rows[np.argsort(np.append(firsts[:-order], tied), kind="stable")]


def _divided(distances: Array, order: int) -> scipy.sparse.csr_array:
    """Newton's divided differences, times order factorial. Row k of the stencil is a diagonal."""
    size = len(distances) + 1
    binomial = math.lgamma(order + 1) - 2 * math.lgamma(order / 2 + 1)  # the largest, as a log
    if binomial - order * math.log(distances.max()) > math.log(np.finfo(float).max):
        raise ValueError(f"order {order} is too high: at this spacing the differences overflow")
    spans, stencil = np.zeros(size), np.ones((1, size))
    for k in range(1, order + 1):
        spans = spans[:-1] + distances[k - 1 :]
        later = np.pad(stencil[:, 1:], [(1, 0), (0, 0)])
        earlier = np.pad(stencil[:, :-1], [(0, 1), (0, 0)])
        stencil = (later - earlier) / (spans / k)
    offsets, shape = range(order + 1), (size - order, size)
    return scipy.sparse.diags_array(list(stencil), offsets=offsets, shape=shape, format="csr")
