"""Rays from their ends, or from the numbers that describe a scanner.

The conventions are those of docs/tomography.md: a picture has the axes (y, x) and a volume the axes
(z, y, x), with their centre at `offset` from the axis of rotation. At angle zero the rays run
towards rising y, and the detector's columns towards rising x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.rays import Bundle
from fastreg._typing import DType

SQUARE = 1e-14  # a sine below this is that of a multiple of 90 degrees, but for rounding
MOST_TURNS = 4  # angles that span more are taken to be in degrees by mistake, unless golden
GOLDEN = (1 + math.sqrt(5)) / 2
TINY_GOLDEN = 20  # the most golden angles that are known; those in use go up to about the tenth
QUOTED = 1e-3  # the error of a golden angle that is quoted to four digits
EXACT = 1e-6  # the error of an even division of the circle, in single precision


def read_dtype(dtype: DTypeLike) -> DType:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def segments(starts: ArrayLike, ends: ArrayLike, edges: Sequence[ArrayLike]) -> Bundle:
    first, last = (
        checks.finite_array(name, points, real=True).astype(float, copy=False)
        for name, points in (("starts", starts), ("ends", ends))
    )
    if first.ndim != 2 or first.shape[1] not in (2, 3):
        raise ValueError(f"starts must have shape (m, 2) or (m, 3), not {first.shape}")
    if last.shape != first.shape:
        raise ValueError(f"ends must have the shape of starts, {first.shape}, not {last.shape}")
    if not np.iterable(edges) or len(edges) != first.shape[1]:
        raise ValueError(f"edges must hold {first.shape[1]} arrays, one for each axis of starts")
    grid = [checks.finite_array("edges", axis, real=True).astype(float) for axis in edges]
    if any(axis.ndim != 1 or len(axis) < 2 or (np.diff(axis) <= 0).any() for axis in grid):
        raise ValueError("edges must rise strictly along each axis, and number at least two")
    return Bundle(np.ascontiguousarray(np.stack([first, last], axis=1)), 1, 1, grid)


def _each(name: str, value: ArrayLike, count: int, *, positive: bool = True) -> Array:
    values = checks.vector(name, value, count, real=True).astype(float)
    if positive and (values <= 0).any():
        raise ValueError(f"{name} must be positive, not {values}")
    return values


def read_offset(offset: ArrayLike, axes: int) -> Array:
    return _each("offset", offset, axes, positive=False)


def _are_golden(angles: Array) -> bool:
    """Whether they are whole steps of pi or 2 pi over GOLDEN + k, for a whole k."""
    gaps = np.diff(np.unique(angles))
    step = np.median(gaps[gaps < GOLDEN * gaps.min()])
    golden = np.outer([math.pi, 2 * math.pi], 1 / (GOLDEN + np.arange(TINY_GOLDEN)))
    return bool(
        np.isclose(step, golden, QUOTED).any()
        and np.allclose(gaps / step, np.round(gaps / step), 10 * QUOTED)
        and not np.isclose(360 / step, np.round(360 / step), EXACT)  # as even degrees are
    )


class Scanner(NamedTuple):
    """`detector`, `pitch` and `centre` have an entry for the rows, in 3-D, and for the columns."""

    shape: tuple[int, ...]
    cell: Array
    ahead: Array  # for each view, the direction of the central ray
    sideways: Array  # and that of the columns
    detector: tuple[int, ...]
    pitch: Array
    centre: Array
    distances: tuple[float, float] | None  # from the axis to the source and to the detector
    offset: Array  # of the grid's centre, from the axis and from the plane of the source

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        angles: ArrayLike,
        detector: int | Sequence[int] | None,
        cell_size: ArrayLike,
        pixel_size: ArrayLike | None,
        center: ArrayLike | None,
        distances: tuple[float, float] | None = None,
        offset: ArrayLike = 0.0,
    ) -> Scanner:
        axes, turns = len(shape), checks.finite_array("angles", angles, real=True).astype(float)
        if turns.ndim != 1 or not turns.size:
            raise ValueError(f"angles must be a vector with an entry or more, not {turns.shape}")
        if np.ptp(turns) > MOST_TURNS * 2 * math.pi and not _are_golden(turns):
            raise ValueError(
                f"angles must be in radians, but span {np.ptp(turns):.4g}: use np.deg2rad, "
                "or if they are radians, pass angles % (2 * np.pi)"
            )
        sines, cosines = (np.where(abs(v) < SQUARE, 0, v) for v in (np.sin(turns), np.cos(turns)))
        ahead, sideways = (
            np.pad(np.column_stack(pair), [(0, 0), (axes - 2, 0)])
            for pair in ((cosines, -sines), (sines, cosines))
        )
        cell, gain = _each("cell_size", cell_size, axes), 1.0
        shift = read_offset(offset, axes)
        if distances is not None:
            source = checks.number("source_distance", distances[0], strict=True)
            distances = source, checks.number("detector_distance", distances[1])
            gain = sum(distances) / source
            # The corners of a grid often hold only air, and so may be passed through.
            nearest = np.hypot(source + ahead @ shift, sideways @ shift).min()
            if nearest <= (radius := max(cell[-2:] * shape[-2:]) / 2):
                where = f" at offset {shift}" if shift.any() else ""
                raise ValueError(
                    f"source_distance is {source:g}, which puts the source inside the grid of "
                    f"radius {radius:g}{where}. It is taken from the axis, in the units of "
                    "cell_size."
                )
        widths = [*shape[:-2], max(shape[-2:])]
        counts = checks.grid_shape(widths if detector is None else detector, "detector")
        if len(counts) != axes - 1:
            wanted = "a number of columns" if axes == 2 else "(rows, columns)"
            raise ValueError(f"detector must be {wanted}, not {detector}")
        pitch = gain * np.append(cell[:-2], cell[-1])
        pitch = pitch if pixel_size is None else _each("pixel_size", pixel_size, axes - 1)
        centre = (np.array(counts) - 1) / 2
        if center is not None:
            given = np.ravel(center) if np.size(center) > 1 else np.append(centre[:-1], center)
            centre = _each("center", given, axes - 1, positive=False)
        scanner = cls(shape, cell, ahead, sideways, counts, pitch, centre, distances, shift)
        reach = scanner.extent * gain / pitch
        if shift.any():
            if not scanner.may_see_grid():
                raise ValueError(
                    f"offset is {shift} and center is {centre}, so that the detector sees no cell "
                    "at any angle. offset is in the units of cell_size."
                )
        elif (abs(centre - np.clip(centre, 0, np.array(counts) - 1)) > reach).any():
            raise ValueError(f"center is {centre}, so far off the detector that it sees no cell")
        return scanner

    @property
    def extent(self) -> Array:
        """The height, in 3-D, and the diameter of the cylinder around the grid."""
        sides = self.cell * self.shape
        return np.append(sides[:-2], np.hypot(*sides[-2:]))

    def may_see_grid(self) -> bool:
        """Whether at some angle the beam meets the box around that cylinder which faces it."""
        half, views = self.extent / 2, len(self.ahead)
        middle = np.column_stack(
            [np.tile(self.offset[:-2], (views, 1)), self.sideways @ self.offset]
        )
        scales = np.ones((2, views, 1))  # of the detector, at the box's front and back
        if self.distances is not None:
            depths = self.distances[0] + self.ahead @ self.offset + [[-half[-1]], [half[-1]]]
            scales = np.maximum(depths, 0)[..., None] / sum(self.distances)
        low = (scales * self.pitch * (-0.5 - self.centre)).min(axis=0)
        high = (scales * self.pitch * (np.array(self.detector) - 0.5 - self.centre)).max(axis=0)
        meets = (scales[1] > 0) & (middle + half >= low) & (middle - half <= high)
        return bool(meets.all(axis=1).any())

    def subdivided(self, rays: tuple[int, ...]) -> Scanner:
        """With each pixel cut into so many equal parts along each axis of the detector."""
        return self._replace(
            detector=tuple(count * k for count, k in zip(self.detector, rays)),
            pitch=self.pitch / rays,
            centre=self.centre * rays + (np.array(rays) - 1) / 2,
        )

    def bundle(self) -> Bundle:
        """The rays, as seen from the grid's centre.

        A ray ends beyond the grid, so the detector's plane may be a virtual one inside it.
        """
        axes = len(self.shape)
        reach = float(np.linalg.norm(self.cell * self.shape)) + math.hypot(*self.offset[-2:])
        column, row = self.pitch[-1] * self.sideways, np.zeros_like(self.sideways)
        if axes == 3:
            row[:, 0] = self.pitch[0]
        corner = -self.centre[-1] * column - self.centre[0] * row
        if self.distances is None:
            starts = [corner - reach * self.ahead, column, row]
            ends = [corner + reach * self.ahead, column, row]
        else:
            source, gain = self.distances[0], (self.distances[0] + reach) / sum(self.distances)
            starts = [-source * self.ahead, 0 * column, 0 * row]
            ends = [gain * corner + reach * self.ahead, gain * column, gain * row]
        points = np.stack([part for pair in zip(starts, ends) for part in pair], axis=1)
        points[:, :2] -= self.offset
        edges = [size * (np.arange(n + 1) - n / 2) for size, n in zip(self.cell, self.shape)]
        return Bundle(points, math.prod(self.detector[:-1]), self.detector[-1], edges)
