"""Spectra on a grid or a mesh, averaged in bands of the wavenumber."""

from __future__ import annotations

import functools
import itertools

import numpy as np
import scipy

from fastreg._checks import Array
from fastreg._maps.mesh import Mesh
from fastreg._maps.rows import dot
from fastreg._pose.penalties import MOST_CHANNELS
from fastreg._problem.model import white_noise

PER_OCTAVE = 2  # bands
FEWEST = 8  # cosines in the first and the last, whose mean power is then known to a half
EDGE_POWER = 4  # of the eigenvalue, with which a band of a mesh falls off, so that little leaks
REACH = 8  # times one over its least wavenumber, within which such a filter has died away
COUNTING_PROBES = 8  # which count the waves in each


def long_axes(grid: tuple[int, ...]) -> list[int]:
    """Those along which cells are neighbours. The others hold channels."""
    return [axis for axis, size in enumerate(grid) if size > MOST_CHANNELS]


def squared_wavenumbers(grid: tuple[int, ...], axes: list[int]) -> Array:
    """In radians a cell, for each cosine along these axes."""
    along = ((np.pi * np.arange(n) / n * (axis in axes)) ** 2 for axis, n in enumerate(grid))
    return functools.reduce(np.add.outer, along).ravel()


class Bands:
    """They rise in wavenumber. `index` is each cosine's."""

    def __init__(self, grid: tuple[int, ...]) -> None:
        self.grid, self.axes = grid, long_axes(grid)
        self.dimension, self.extent = len(self.axes), float(max(grid))
        squares = squared_wavenumbers(grid, self.axes)
        least = (np.pi / max(grid) / 2) ** 2  # which stands in for zero
        steps = (np.log2(np.maximum(squares / least, 1)) * (PER_OCTAVE / 2)).astype(int)
        counts = np.bincount(steps)
        # The sparse bands at either end are joined to their neighbours.
        first, last = np.searchsorted(np.cumsum(counts), [FEWEST, len(steps) - FEWEST + 1])
        steps = steps.clip(first, None).clip(None, max(first, last))
        self.index = np.unique(steps, return_inverse=True)[1]
        self.counts = np.bincount(self.index)
        self.squares = np.maximum(self.means(squares), least)

    def means(self, values: Array) -> Array:
        return np.bincount(self.index, values) / self.counts

    def analyze(self, block: Array) -> Array:
        return self._transformed(block, "dctn")

    def synthesize(self, block: Array) -> Array:
        return self._transformed(block, "idctn")

    def _transformed(self, block: Array, name: str) -> Array:
        axes = [axis - len(self.grid) for axis in self.axes]
        grids = block.reshape(-1, *self.grid)
        return getattr(scipy.fft, name)(grids, axes=axes, norm="ortho").reshape(block.shape)

    def power(self, vector: Array) -> Array:
        return self.means(self.analyze(vector) ** 2)

    def field(self, power: Array, rng: np.random.Generator) -> Array:
        """A random one with this power in each band."""
        return self.synthesize(rng.standard_normal(len(self.index)) * np.sqrt(power)[self.index])


class MeshBands:
    """The same on a mesh, where each band is an octave, and a smooth filter of the Laplacian."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.dimension, self.extent = mesh, mesh.dimension, mesh.extent
        least = (np.pi * FEWEST ** (1 / mesh.dimension) / mesh.extent) ** 2
        self.edges = least * 4.0 ** np.arange(max(np.log(mesh.greatest / least) / np.log(4) - 1, 1))
        self.width = REACH / np.sqrt(least)
        self.squares = np.append(self.edges, 4 * self.edges[-1]) / 2
        self.series = mesh.series(self._shares, self.width)
        self.counts = np.maximum(self._energies(white_noise(COUNTING_PROBES, mesh.n)), 1)

    def _shares(self, eigenvalues: Array) -> Array:
        """Those of each band in these waves, which add up to one."""
        below = np.exp(-((eigenvalues / self.edges[:, None]) ** EDGE_POWER))
        return np.diff(below, axis=0, prepend=0, append=1)

    def _energies(self, block: Array) -> Array:
        terms = itertools.islice(self.mesh.polynomials(block), self.series.shape[1])
        return self.series @ [dot(block, term) / len(block) for term in terms]

    def power(self, vector: Array) -> Array:
        return abs(self._energies(vector[None])) / self.counts

    def field(self, power: Array, rng: np.random.Generator) -> Array:
        series = self.mesh.series(lambda values: np.sqrt(power @ self._shares(values)), self.width)
        return self.mesh.filtered(series, rng.standard_normal((1, self.mesh.n)))[0]
