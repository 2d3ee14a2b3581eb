"""Parallel and cone beams on the kernel that uses their even spacing, and maps made of beams."""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg._checks import Array
from fastreg._core import beams
from fastreg._maps.rays import Bundle, Traced
from fastreg._maps.structured import Structured
from fastreg._typing import DType

MOST_VECTORS = 4  # that share a pass; more leave the cache
PARALLEL = 1e-12  # of the grid: a way along an axis that is shorter than this is only rounding
ROUNDING = 8  # units in the last place of the furthest end, within which that holds too
SPEED = 4  # crossings in the time of one stored entry, roughly


class Beam(Traced):
    """From the bundle of parallel rays in 2-D, or of a cone around the first axis in 3-D.

    The kernel bounds the rise of a ray within the grid by the height of the source. So a cone whose
    source lies below the grid's middle is given to it upside down.
    """

    is_upside_down = False  # also for a pickle that does not say

    def __init__(self, bundle: Bundle, dimsd: tuple[int, ...], dtype: DType) -> None:
        super().__init__(bundle, dimsd, dtype)
        cell = np.array([np.ptp(axis) / (len(axis) - 1) for axis in bundle.edges])
        points, is_cone = bundle.points / cell, len(cell) == 3  # as `_core/beams.pyx` takes them
        points[:, :2] += np.divide(self.dims, 2)
        heights = (points[0, 0, 0], points[0, 1, 0] - points[0, 0, 0], points[0, 5, 0])
        if is_cone and heights[0] < self.dims[0] / 2:
            height, rise, fanning = heights
            heights = (self.dims[0] - height, -rise - (bundle.rows - 1) * fanning, fanning)
            self.is_upside_down = True
        points = np.ascontiguousarray(points[:, :4, -2:])
        columns = np.arange(bundle.columns if is_cone else 1)[:, None]
        ways = points[:, None, 1] - points[:, None, 0] + columns * points[:, None, 3]
        least = np.maximum(PARALLEL * max(self.dims), ROUNDING * np.spacing(abs(points[:, 1:2])))
        paths = np.divide(1, ways, np.zeros_like(ways), where=abs(ways) > least)
        grid = (1, *self.dims)[-3:], (1.0, *cell)[-3:]
        self.geometry = (points, paths, *grid, bundle.rows * is_cone, bundle.columns, heights)
        self.work = self.shape[0] * max(self.dims) / SPEED

    def run(self, x: Array | None, y: Array, gain: Array | None, z: Array | None) -> None:
        vectors = min(len(y), self.affordable, MOST_VECTORS)
        if not self.is_upside_down:
            return beams.sweep(*self.geometry, vectors, self.spare, x, y, gain, z)
        cells = self.dims[0], math.prod(self.dims[1:])
        panel = self.bundle.rows, self.bundle.columns
        x = None if x is None else _flipped(x, *cells)
        gain = None if gain is None else _flipped(gain, *panel)
        data = _flipped(y, *panel)
        beams.sweep(*self.geometry, vectors, self.spare, x, data, gain, z)
        if x is not None:
            y[:] = _flipped(data, *panel)
        if z is not None:
            z[:] = _flipped(z, *cells)


def _flipped(block: Array, rows: int, columns: int) -> Array:
    """A copy in which each run of so many rows is in reverse order."""
    return block.reshape(len(block), -1, rows, columns)[:, :, ::-1].copy().reshape(block.shape)


class Binned(Structured):
    """A detector whose pixels each average `rays` of a finer one's, along each of its axes."""

    def __init__(self, fine: Traced, detector: tuple[int, ...], rays: tuple[int, ...]) -> None:
        super().__init__(fine.dims, (fine.views, *detector), fine.dtype)
        self.fine, self.rays, self.work, self.views = fine, rays, fine.work, fine.views

    def select(self, views: Array) -> Binned:
        return Binned(self.fine.select(views), self.dimsd[1:], self.rays)

    def converted(self, dtype: DType) -> Binned:
        return Binned(self.fine.converted(dtype), self.dimsd[1:], self.rays)

    def parts(self, block: Array) -> list[Array]:
        """For each ray of a pixel, the view of the fine data that holds it for all pixels."""
        down, across = (1, *self.rays)[-2:]
        rays = block.reshape(-1, down, self.dimsd[-1], across)
        return [rays[:, i, :, j] for i, j in np.ndindex(down, across)]

    def apply(self, x: Array) -> Array:
        sums = functools.reduce(np.add, self.parts(self.fine.forward(x)))
        return sums.reshape(len(x), -1) / math.prod(self.rays)

    def apply_adjoint(self, y: Array) -> Array:
        spread = np.empty((len(y), self.fine.shape[0]), self.dtype)
        shares = y.reshape(-1, self.dimsd[-1]) / math.prod(self.rays)
        for part in self.parts(spread):
            part[...] = shares
        return self.fine.adjoint(spread)


class Slices(Structured):
    """The same 2-D rays through each slice of a volume. The data are (view, slice, column)."""

    def __init__(self, plane: Traced | Binned, count: int) -> None:
        views, columns = plane.dimsd
        super().__init__((count, *plane.dims), (views, count, columns), plane.dtype)
        self.plane, self.work, self.views = plane, count * (plane.work or 0), plane.views

    def select(self, views: Array) -> Slices:
        return Slices(self.plane.select(views), self.dims[0])

    def converted(self, dtype: DType) -> Slices:
        return Slices(self.plane.converted(dtype), self.dims[0])

    def run(self, x: Array | None, y: Array, gain: Array | None, z: Array | None) -> None:
        (views, count, columns), (m, n) = self.dimsd, self.plane.shape

        def by_slices(data: Array) -> Array:
            stacks = np.broadcast_to(data, y.shape).reshape(-1, views, count, columns)
            return np.array(stacks.swapaxes(1, 2), order="C").reshape(-1, m)

        stacked = by_slices(y)
        x_slices, z_slices = (None if part is None else part.reshape(-1, n) for part in (x, z))
        self.plane.run(x_slices, stacked, None if gain is None else by_slices(gain), z_slices)
        if x is not None:
            y[:] = stacked.reshape(-1, count, views, columns).swapaxes(1, 2).reshape(y.shape)
