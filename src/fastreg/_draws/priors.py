"""Families of Gaussian priors for x, each with a lattice of shapes.

A family has a basis V and the eigenvalues mu of a Laplacian. Its priors have the covariances

    strength * V diag((1 + length^2 mu)^-power) V^T.

With the cosines of a grid these are Matérn's (Whittle, 1954), from white to very smooth. With the
eigenvectors of a mesh, or of the caller's own penalty, they are the same on its graph. A peak or an
edge makes x less certain where it stands, which no such prior knows. So further families are scaled
by the answer itself: by its size, or by that of its differences, as in reweighted least squares.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from fastreg._checks import Array
from fastreg._draws.bands import long_axes, squared_wavenumbers
from fastreg._draws.fit import Fit
from fastreg._maps.mesh import Mesh
from fastreg._maps.rows import TINY
from fastreg._problem.covariance import covariance_root
from fastreg._problem.losses.base import lengths
from fastreg._problem.terms import Term

SMOOTHNESS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # Matérn's nu, which is the number of derivatives
OWN_POWERS = (0.5, 1.0, 1.5)  # of the caller's penalty, which is itself the middle one
LENGTHS = 8  # from less than a cell to the whole grid
BEYOND = 4  # times one over the least mu: a squared length that is as good as infinite
PADDING = 1.6  # times the cells, of a grid around x whose edges do not force its slope to zero
ENVELOPE_WIDTH = 1 / 32  # of the grid, over which the size of x is averaged
ENVELOPE_FLOOR = 0.2  # of the mean variance, which is left where x is zero
FAINT = 0.05  # of the largest entry of x, below which one may be zero in truth
EDGE_FLOOR = 1e-3  # of the mean variance of the differences, which is left where x is flat
NULL = 1e-13  # of the largest eigenvalue, below which one is rounding
FLATTEST = 1e-3  # of the level of x: a prior varies about it by at least this


class Family(NamedTuple):
    """The null vectors of the Laplacian get the variances `levels` too, over the mean variance.

    One that `adapts` to the answer has seen the data. `cost` is the logarithm of the number of ways
    in which it could have placed its edges or spikes.
    """

    basis: Array
    eigenvalues: Array
    powers: tuple[float, ...] = (1.0,)
    lengths: tuple[float, ...] = (1.0,)  # squared
    levels: Array | float = 0.0
    adapts: bool = False
    cost: float = 0.0

    @property
    def first(self) -> int:
        """The shape to try first: a long one, of middling smoothness."""
        return len(self.lengths) * ((len(self.powers) - 1) // 2) + 2 * len(self.lengths) // 3

    def deviations(self) -> Array:
        """Along the basis, a row for each shape. The mean variance of x is one."""
        bases = 1 + np.outer(self.lengths, self.eigenvalues)
        variances = np.vstack([bases**-power for power in self.powers])
        return np.sqrt(variances / variances.mean(axis=1, keepdims=True) + self.levels)


def families(fit: Fit) -> tuple[list[Family], Family | None]:
    """The smooth ones, and the one that follows the edges or spikes of a sharp answer."""
    if (covariance := fit.problem.covariance) is not None:
        root = covariance_root(covariance.dense())
        return [Family(root, np.zeros(root.shape[1]))], None
    smooth, terms = (
        [cosines := _cosines(fit) if fit.mesh is None else _waves(fit, fit.mesh)],
        fit.problem.terms,
    )
    if fit.x.any():
        basis = cosines.basis * envelope(fit)[:, None]
        smooth.append(cosines._replace(basis=basis, levels=0.0, adapts=True))
    if fit.is_sharp:
        known = [term for term in terms if term.loss.has_curvature]
        return smooth, _of_penalty(fit, known, adapts=True) if known and fit.x.any() else None
    if not all(term.K.is_identity for term in terms):
        smooth.append(_of_penalty(fit, list(terms), adapts=False))
    return smooth, None


def _cosines(fit: Fit) -> Family:
    grid, axes = fit.grid, long_axes(fit.grid)
    margin = (PADDING ** (1 / max(len(axes), 1)) - 1) / 2
    margins = [math.ceil(margin * size) * (axis in axes) for axis, size in enumerate(grid)]
    padded = tuple(size + 2 * more for size, more in zip(grid, margins))
    factors = (
        scipy.fft.idct(np.eye(whole), axis=0, norm="ortho")[more:-more] if more else np.eye(whole)
        for whole, more in zip(padded, margins)
    )
    basis, eigenvalues = functools.reduce(np.kron, factors), squared_wavenumbers(padded, axes)
    if not axes:
        return Family(basis, eigenvalues)
    return _matern(fit, basis, eigenvalues, len(axes), max(grid))


def _waves(fit: Fit, mesh: Mesh) -> Family:
    eigenvalues, basis = np.linalg.eigh(mesh.laplacian.toarray())
    eigenvalues[eigenvalues < NULL * eigenvalues[-1]] = 0
    return _matern(fit, basis, eigenvalues, mesh.dimension, mesh.extent)


def _matern(fit: Fit, basis: Array, eigenvalues: Array, dimension: int, extent: float) -> Family:
    powers = tuple(nu + dimension / 2 for nu in SMOOTHNESS)
    squared_lengths = tuple(np.geomspace(0.1, extent / 2, LENGTHS) ** 2)
    return Family(basis, eigenvalues, powers, squared_lengths, _levels(fit.x, basis, eigenvalues))


def _levels(x: Array, basis: Array, eigenvalues: Array) -> Array:
    null, levels, x = eigenvalues == 0, np.zeros(len(eigenvalues)), x / (abs(x).max() or 1)
    amounts = np.linalg.lstsq(basis[:, null], x)[0]
    spread = np.mean((x - basis[:, null] @ amounts) ** 2) + FLATTEST**2 * np.mean(x**2)
    levels[null] = amounts**2 / (spread or 1)
    return levels


def _sizes(fit: Fit) -> Array:
    """Those of the entries of x, on its grid, over the largest. Complex parts share theirs."""
    parts, x = 1 + fit.problem.layout.paired_x, fit.x / (abs(fit.x).max() or 1)
    return np.tile(lengths(x.reshape(parts, -1)), parts).reshape(fit.grid)


def envelope(fit: Fit) -> Array:
    """The factor on the deviations of a prior that is wider where x is large."""
    if (mesh := fit.mesh) is not None:
        blur = mesh.blur(ENVELOPE_WIDTH * mesh.extent, fit.x.dtype)
        squares = blur.forward(_sizes(fit).reshape(1, -1))[0] ** 2
    else:
        axes = long_axes(fit.grid)
        widths = [ENVELOPE_WIDTH * size * (axis in axes) for axis, size in enumerate(fit.grid)]
        squares = scipy.ndimage.gaussian_filter(_sizes(fit), widths).ravel() ** 2
    return np.sqrt((squares / (squares.mean() or 1) + ENVELOPE_FLOOR) / (1 + ENVELOPE_FLOOR))


def support(fit: Fit) -> Array:
    """Under bounds, the cells that are not faint, and their neighbours. Otherwise all."""
    if fit.problem.box is None or not fit.x.any():
        return np.ones(len(fit.x), bool)
    if (mesh := fit.mesh) is not None:
        return abs(mesh.laplacian) @ (_sizes(fit).ravel() >= FAINT) > 0
    widths = [1 + 2 * (axis in long_axes(fit.grid)) for axis in range(len(fit.grid))]
    return scipy.ndimage.maximum_filter(_sizes(fit) >= FAINT, widths).ravel()


def _of_penalty(fit: Fit, terms: list[Term], adapts: bool) -> Family:
    """If it `adapts`, it is the one prior under which K x is about as large as in the answer."""
    unit = abs(fit.x).max() or 1.0
    x, least = fit.x / unit, min(term.loss.degree for term in terms)
    weights = (term.weight * unit ** (term.loss.degree - least) for term in terms)
    eigenvalues, basis = np.linalg.eigh(sum(w * _laplacian(t, x) for w, t in zip(weights, terms)))
    eigenvalues = eigenvalues / (eigenvalues[-1] or 1)
    eigenvalues[eigenvalues < NULL] = 0
    longest = BEYOND / eigenvalues[eigenvalues > 0].min(initial=1)
    family = Family(basis, eigenvalues, levels=_levels(x, basis, eigenvalues), adapts=adapts)
    if adapts:
        return family._replace(lengths=(longest,), cost=sum(_cost(term, x) for term in terms))
    return family._replace(powers=OWN_POWERS, lengths=tuple(np.geomspace(1, longest, LENGTHS)))


def _laplacian(term: Term, x: Array) -> Array:
    """K^T diag(w) K. Half of each row's size is the mean over the rows that share its cells."""
    K = (term.K.dense() if term.K.entries is None else term.K.csr()).astype(float)
    weights, links = np.ones(K.shape[0]), abs(K)
    if not term.loss.is_squares and (sizes := abs(K @ x)).any():
        near = links @ (links.T @ sizes) / (links @ (links.T @ weights) + TINY)
        variances, excess = ((sizes + near) / 2) ** 2, 2 - term.loss.degree
        mean = variances.mean()
        weights = (variances / mean + EDGE_FLOOR) ** -excess * mean ** (-excess / 2)
    product = (K.T * weights) @ K
    return product if isinstance(product, np.ndarray) else product.toarray()


def _cost(term: Term, x: Array) -> float:
    sizes = lengths(term.apply(x))
    if term.loss.is_squares or not sizes.any():
        return 0.0
    share = min(sizes.mean() ** 2 / np.mean(sizes**2), 1)
    return len(sizes) * float(scipy.special.entr([share, 1 - share]).sum())
