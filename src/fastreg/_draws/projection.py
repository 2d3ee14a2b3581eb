"""Draws from a Gaussian, moved to where the constraints hold.

Each goes to the nearest such point in the norm of the inverse covariance, which is where its own
perturbed problem has its minimum (Bardsley and Fox, 2012). So it still fits the data, and may lie
on a bound. Few unknowns take the compiled pivots. More take steps of ADMM, all draws at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastreg._checks import Array, plain
from fastreg._core import pivots
from fastreg._draws.fit import Fit
from fastreg._maps.padded import extended
from fastreg._plan.limits import DENSE_FACES
from fastreg._problem.box import Box

LEAST_SPREAD = 1e-12  # of the greatest, in any direction, so that the inverse exists
PULL = 10.0  # of ADMM towards the box, in units of each unknown's own precision
RELAX = 1.7  # of its steps
STEPS = 60


class Gaussian(NamedTuple):
    """Its covariance is root root^T."""

    mean: Array
    root: Array

    def noise(self, count: int, freedom: float, rng: np.random.Generator) -> Array:
        """Deviations from the mean, one a row. An uncertain noise level makes them Student's."""
        levels = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
        return levels * rng.standard_normal((count, self.root.shape[1])) @ self.root.T


def constrained(fit: Fit, gaussian: Gaussian, draws: Array) -> Array:
    """One a row. An unknown without spread stays at its mean, as far as it may."""
    problem, box, n = fit.problem.centred(0), fit.problem.shifted_box(0), len(gaussian.mean)
    C, d = problem.equality or (np.zeros((0, n)), np.zeros(0))
    C = C.toarray() if isinstance(C, scipy.sparse.csr_array) else C
    if problem.inequality is None:
        return _within(gaussian, draws, box, C, d)
    G, h = problem.inequality  # G x joins the unknowns, and has bounds
    wider = Gaussian(*(np.concatenate([part, G @ part]) for part in gaussian))
    box = Box(np.append(box.lower, np.full(len(h), -np.inf)), np.append(box.upper, h))
    return _within(wider, np.hstack([draws, draws @ G.T]), box, extended(C, len(h)), d)[:, :n]


def _within(gaussian: Gaussian, draws: Array, box: Box, C: Array, d: Array) -> Array:
    root = gaussian.root
    if len(d):
        inverse = np.linalg.pinv(C @ root)
        draws = draws + (d - draws @ C.T) @ (root @ inverse).T
    scales, outside = np.hypot.reduce(root, axis=1), (box.clip(draws) != draws).any(axis=1)
    if not (outside.any() and (free := scales > 0).any()):
        return draws
    fixed = box.clip(gaussian.mean)[~free]
    draws[:, ~free], scales = fixed, scales[free]
    unit_box = Box(*(side[free] / scales for side in box))
    starts, root = draws[np.ix_(outside, free)] / scales, root[free] / scales[:, None]
    C, d = C[:, free] * scales, d - C[:, ~free] @ fixed
    if len(root) <= DENSE_FACES:
        nearest = _by_pivots(starts, root, unit_box, C, d)
    else:
        on_plane = root - root @ inverse @ (C @ root) if len(d) else root
        nearest = _by_steps(starts, on_plane, unit_box)
    held = [nearest <= unit_box.lower, nearest >= unit_box.upper]
    draws[np.ix_(outside, free)] = np.select(held, [side[free] for side in box], nearest * scales)
    return draws


def _by_pivots(starts: Array, root: Array, box: Box, C: Array, d: Array) -> Array:
    U, s, _ = np.linalg.svd(root, full_matrices=root.shape[1] < len(root))
    R = (U / np.maximum(np.pad(s, (0, len(U) - len(s))), LEAST_SPREAD * s[0])).T
    sizes = np.where(C.any(axis=1), np.hypot.reduce(C, axis=1), np.inf)
    columns, x = np.vstack([C / sizes[:, None], R]).T, box.clip(np.zeros_like(starts))
    pivots.solve(plain(columns, float), *box, plain(starts @ R.T, float), x, d / sizes)
    return x


def _by_steps(starts: Array, root: Array, box: Box) -> Array:
    """About the nearest points of the box, and in single precision, which is enough for moves."""
    eye, first = np.eye(len(root)), box.clip(starts)
    share = (eye - np.linalg.inv(eye + PULL * (root @ root.T))).astype(np.float32)
    lower, upper, offset = ((part - first).astype(np.float32) for part in (*box, starts))
    move, multipliers = np.zeros((2, *starts.shape), np.float32)
    for _ in range(STEPS):
        free = offset + (move - multipliers - offset) @ share
        ahead = RELAX * free + (1 - RELAX) * move + multipliers
        move = np.clip(ahead, lower, upper)
        multipliers = ahead - move
    return np.select([move <= lower, move >= upper], box, first + move)
