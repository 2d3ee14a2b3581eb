"""Linear inequalities G x <= h, and the nearest point that meets all the constraints.

That point minimizes |x - start|^2 / 2. With the bounds as further rows of G, slacks s = h - G x and
multipliers u and nu, a primal-dual interior-point step (Mehrotra, 1992) solves

    [I  G^T     C^T] [dx ]     [x - start + G^T u + C^T nu]
    [G  -s / u   0 ] [du ] = - [G x - h + target / u      ]
    [C   0       0 ] [dnu]     [C x - d                   ]

where the target of each product s u falls to zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastreg._checks import Array
from fastreg._maps.rows import TINY, dot
from fastreg._problem.box import Box
from fastreg._problem.equality import NEARLY_MET, Equality
from fastreg._problem.losses.barrier import longest_step

MET = 1e-12  # the share of its terms by which a row may be over, without being worth a step
MOST_STEPS = 80  # which mostly are under twenty
NEAR = 1e-6  # of the squared distance, by which the point may be further than the nearest
RIDGE = 1e-14  # which lets equalities depend on each other
PIVOT = 1e-3  # of its column, from which the diagonal entry is taken, to keep the factors sparse


class Inequality(NamedTuple):
    """The rows of G have unit length."""

    G: scipy.sparse.csr_array
    h: Array

    def shifted(self, origin: Array | float, unit: float = 1.0) -> Inequality:
        """The same for (x - origin) / unit."""
        return Inequality(*Equality(*self).shifted(origin, unit))

    def rescaled(self, units: Array) -> Inequality:
        """The same for x / units."""
        return Inequality(*Equality(*self).rescaled(units))

    def violation(self, x: Array, size: float = 0.0) -> float:
        """The worst excess, over the size of the terms in its row or of x."""
        terms = np.maximum(abs(self.G) @ abs(x) + abs(self.h), max(size, abs(x).mean(), TINY))
        return float(((self.G @ x - self.h) / terms).max(initial=0))


def nearest_feasible(
    start: Array,
    box: Box,
    equality: Equality | None,
    inequality: Inequality | None,
    size: float = 0.0,
) -> Array | None:
    """None if there is no such point. `size` is that of a shift whose rounding x carries."""
    x = box.clip(start) if equality is None else equality.project(start.astype(float), box, size)
    if x is None or inequality is None or inequality.violation(x, size) <= MET:
        return x
    best, least = None, NEARLY_MET
    for point, is_near in _steps(start.astype(float), box, equality, inequality):
        x = box.clip(point)
        violation = max(part.violation(x, size) for part in (equality, inequality) if part)
        if violation <= max(least, MET):
            best, least = x, violation
            if is_near and violation <= MET:
                break
    return best


def _steps(
    start: Array, box: Box, equality: Equality | None, inequality: Inequality
) -> Iterator[tuple[Array, bool]]:
    """Each x, and whether it is about as near as can be."""
    n, eye = len(start), scipy.sparse.eye_array(len(start), format="csr")
    G = scipy.sparse.vstack([inequality.G, -eye, eye], "csr")
    h = np.concatenate([inequality.h, -box.lower, box.upper])
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    C, d = equality or (np.zeros((0, n)), np.zeros(0))
    rows = scipy.sparse.vstack([G, scipy.sparse.csr_array(C)], "csr")
    ends, p = np.concatenate([h, d]) - rows @ start, len(h)
    unit = max(-ends[:p].min(), abs(ends[p:]).max(initial=0), TINY)  # of the move, which is x here
    ends, x, u = ends / unit, np.zeros(n), np.zeros(len(ends))
    s = np.maximum(ends[:p], 1.0)
    u[:p] = 1 / s
    for _ in range(MOST_STEPS):
        corner = scipy.sparse.diags_array(-np.append(s / u[:p], [RIDGE] * len(d)))
        system = scipy.sparse.block_array([[eye, rows.T], [rows, corner]], format="csc")
        try:
            solve = scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A", PIVOT).solve
        except RuntimeError:  # the slacks of rows that depend on each other are down to rounding
            return
        target, gap = np.zeros(p), dot(s, u[:p])
        for _ in range(2):  # the predictor sets the target of the corrector
            misses = rows @ x - ends + np.pad(target / u[:p], (0, len(d)))
            dx, du = np.split(solve(-np.concatenate([x + u @ rows, misses])), [n])
            ds = (target - s * du[:p]) / u[:p] - s
            step = min(longest_step(s, ds), longest_step(u[:p], du[:p]))
            left = dot(s + step * ds, u[:p] + step * du[:p]) / gap
            target = min(left, 1) ** 3 * gap / p - ds * du[:p] * step**2
        x, s, u = x + step * dx, s + step * ds, u + step * du
        if not (np.isfinite(u).all() and abs(u).max() * RIDGE < 1 and s.min() > 0):
            return  # the multipliers run off to infinity where no point is feasible
        yield start + unit * x, dot(s, u[:p]) <= NEAR * dot(x, x)
