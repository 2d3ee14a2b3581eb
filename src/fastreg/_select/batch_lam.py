"""lam for a block of small problems at once: the automatic one, or that of the discrepancy.

The automatic choice is that of `guided.py`. It is made without the constraints, and then again on
the face of the box, for as long as that lowers it.
"""

from __future__ import annotations

import math

import numpy as np

from fastreg._certify.batch import lengths
from fastreg._checks import Array
from fastreg._methods.direct.batch import BatchSolver, Block
from fastreg._methods.direct.svd import EPS
from fastreg._select import guided
from fastreg._select.rules import stacked
from fastreg._select.rules.lattice import HEAVY_DATA, HEAVY_GAP
from fastreg._select.rules.stacked import Found, Spectra

STACK = 128  # spectra that the rule takes at once, whose tables then stay in the cache
RIDGE = 1e-13  # of L^T L. Its null vectors then have huge singular values, and are known by length
SOME_POWER = 1e-13  # of the data: coefficients below it in all are rounding
LOWEST_LAM = 1e-9  # over ||A|| / ||L||: the residual is at its least, as far as a solve can tell
HIGHEST_LAM = 1e6  # and here at its greatest
ROOT_TOLERANCE = 1e-6  # of the squared residual norm's excess over its least
MOST_ROOT_STEPS = 60  # about ten are usual


class Chooser:
    """`stated` is the norm of each problem's noise, or NaN."""

    def __init__(self, solver: BatchSolver, block: Block, m: Array, stated: Array) -> None:
        self.solver, self.block, self.m, self.stated = solver, block, m, stated

    def spectra(self, rows: Array, free: Array, x: Array, noiseless: Array) -> Spectra:
        """Those of the `free` unknowns, with the others held at x. Like faces share one SVD."""
        solver, block = self.solver, self.block.select(rows)
        prior = 0 if block.prior is None else block.prior
        rhs = -solver.residual(block, np.where(free, prior, x))
        shape, sizes = (len(rows), min(solver.A.shape)), free.sum(axis=1)
        s, beta, long, rest = np.zeros(shape), np.zeros(shape), np.ones(shape), np.zeros(len(rows))
        is_free = np.zeros(shape, bool)
        for size in np.unique(sizes):
            own = np.flatnonzero(sizes == size)
            key = free[own] if block.gain is None else np.hstack([free[own], block.gain[own]])
            key = np.ascontiguousarray(key).view(f"V{key[0].nbytes}")[:, 0]
            _, first, alike = np.unique(key, return_index=True, return_inverse=True)
            face = np.nonzero(free[own[first]])[1].reshape(-1, size)
            M = solver.A.T[face] * (1 if block.gain is None else block.gain[own[first], None])
            if not solver.is_plain:
                gram = solver.L.T @ solver.L
                ridge = RIDGE * abs(gram).sum(axis=1).max()
                pull = np.take_along_axis(((x - prior) * ~free)[own] @ gram, face[alike], 1)
                gram = gram[face[..., None], face[:, None]] + ridge * np.eye(size)
                inverse = np.linalg.inv(np.linalg.cholesky(gram))
                M = inverse @ M
                if pull.any():  # x is counted from that of least penalty beside the held ones
                    rhs[own] += (pull[:, None] @ inverse[alike].swapaxes(1, 2) @ M[alike])[:, 0]
            U, values, Vt = np.linalg.svd(M.transpose(0, 2, 1), full_matrices=False)
            U, at = U[alike], (own, slice(values.shape[1]))
            s[at] = np.where(values > max(M.shape[1:]) * EPS * values[:, :1], values, 0)[alike]
            beta[at] = (rhs[own, None] @ U)[:, 0] * (s[at] > 0)
            rest[own] = lengths(rhs[own] - (U @ beta[at][..., None])[..., 0])
            if not solver.is_plain:
                long[at] = np.linalg.norm(Vt @ inverse, axis=2)[alike]
                is_free[at] = (2 * ridge * long[at] ** 2 > 1) & (s[at] > 0)
        live, m, whole = (s > 0) & ~is_free, self.m[rows], lengths(rhs)
        rest[(s > 0).sum(axis=1) >= m] = 0
        beta *= live & (lengths(beta * live) > SOME_POWER * whole)[:, None]
        unit, width = np.hypot(lengths(beta), rest), slice(max((s > 0).sum(axis=1).max(), 1))
        parts = (
            np.where(live, s, 1)[:, width],
            live[:, width],
            (beta[:, width] / unit[:, None]) ** 2,
        )
        return Spectra(
            *parts,
            None if solver.is_plain else long[:, width],
            (rest / unit) ** 2,
            unit,
            (unit / whole) ** 2,
            is_free.sum(axis=1),
            m,
            noiseless[rows],
            self.stated[rows],
        )

    def noiseless(self) -> Array:
        """As `Problem.noiseless`: copies of a row with its datum, and zeros beyond the unknowns."""
        A, (b, _, _, gain) = self.solver.A, self.block
        first = self.solver.originals
        distinct = ((b != b[:, first]) | (first == np.arange(len(A)))) & (gain is None or gain != 0)
        lit, live = (
            (distinct & (b != 0)).sum(axis=1),
            (distinct & ((b != 0) | A.any(1))).sum(axis=1),
        )
        return np.maximum(self.m - np.maximum(lit, np.minimum(live, A.shape[1])), 0)

    def automatic(self) -> tuple[Array, Found | None, Array | None]:
        """lam, what the whole spectrum showed, and a start. NaN leaves a problem to `Auto`."""
        solver, count, (lower, upper) = self.solver, len(self.m), self.solver.box
        x, noiseless = np.tile(solver.origin, (count, 1)), self.noiseless()
        spectra = self.spectra(np.arange(count), np.ones(x.shape, bool), x, noiseless)
        s, power = spectra.s, spectra.power
        below = np.maximum.accumulate(power[:, :0:-1], axis=1)[:, ::-1].clip(spectra.rest[:, None])
        gaps = (s[:, :-1] > HEAVY_GAP * s[:, 1:]) & spectra.live[:, 1:]
        is_heavy = (gaps & (power[:, :-1] > HEAVY_DATA**2 * below)).any(axis=1)
        lam, found = _choose(spectra, np.zeros(count, bool), ~is_heavy)
        lam[~(power > 0).any(axis=1) & ~self.block.b.any(axis=1) & (self.block.prior is None)] = 0
        if found is None or not np.isfinite(solver.box).any():
            return lam, found, None
        is_white = found.unfitted <= guided.TOO_GOOD * found.sigma * np.sqrt(self.m)
        is_coloured = found.kind == stacked.KINDS.index("coloured")
        is_coloured |= (found.kind == stacked.KINDS.index("white")) & ~is_white
        rows = np.flatnonzero(lam > 0)
        for turn in range(guided.MOST_FACES):
            if not len(rows):
                break
            block = self.block._replace(lam=lam).select(rows)
            x[rows] = own = solver.solve(block, x[rows] if turn else None).x
            margin = guided.BARRED * abs(own).max(axis=1, keepdims=True) * bool(len(solver.d))
            free = (own > lower + margin) & (own < upper - margin)
            some = free.any(axis=1) & ~free.all(axis=1)
            if not len(rows := rows[some]):
                break
            spectra = self.spectra(rows, free[some], own[some], noiseless)
            new, face = _choose(spectra, ~is_coloured[rows], np.ones(len(rows), bool))
            if face is None:
                break
            missed = is_coloured[rows] & (face.kind != stacked.KINDS.index("coloured"))
            before, falls = lam[rows], (new < lam[rows]) & ~missed
            lam[rows] = np.where(falls, np.maximum(new, before / guided.LONGEST_FALL), before)
            rows = rows[lam[rows] * guided.SETTLED <= before]
        return lam, found, x

    def discrepancy(self, target: Array) -> tuple[Array, Array, Array]:
        """lam, the limit of the residual norm if that keeps it from the target or else NaN, and x.

        The log of the squared norm's excess over its least is nearly straight in log lam. Its root
        is found by false position, in the form of Anderson and Björck (1973).
        """
        solver, block, every = self.solver, self.block, np.arange(len(target))
        A, L = (s[0] for s in solver.singular_values)
        scale = A / L * (np.ones(len(target)) if block.gain is None else block.gain.max(axis=1))

        def at(rows: Array, lam: Array, start: Array | None) -> tuple[Array, Array]:
            part = block.select(rows)._replace(lam=lam)
            x = solver.solve(part, start).x
            return lengths(solver.residual(part, x)), x

        most, (least, x) = (
            at(every, HIGHEST_LAM * scale, None)[0],
            at(every, LOWEST_LAM * scale, None),
        )
        limit = np.select([least >= target, most <= target], [least, most], np.nan)
        lam = scale * np.where(least >= target, LOWEST_LAM, HIGHEST_LAM)

        def excess(rows: Array, norms: Array) -> Array:
            share = (norms**2 - least[rows] ** 2) / (target[rows] ** 2 - least[rows] ** 2)
            return np.log(np.maximum(share, EPS))

        rows = np.flatnonzero(np.isnan(limit))
        old, new = (np.full(len(rows), math.log(end)) for end in (LOWEST_LAM, HIGHEST_LAM))
        was, now = excess(rows, least[rows]), excess(rows, most[rows])
        for step in range(MOST_ROOT_STEPS):
            if not len(rows):
                break
            place = (old * now - new * was) / (now - was) if step > 2 else (old + new) / 2
            lam[rows] = scale[rows] * np.exp(place)
            norms, x[rows] = at(rows, lam[rows], x[rows])
            value = excess(rows, norms)
            crossed, shrink = value * now < 0, 1 - value / now
            was = np.where(crossed, now, was * np.where(shrink > 0, shrink, 1 / 2))
            state: list[Array] = [rows, np.where(crossed, new, old), place, was, value]
            rows, old, new, was, now = (part[abs(value) > ROOT_TOLERANCE] for part in state)
        lam[rows] = np.nan
        return lam, limit, x


def _choose(spectra: Spectra, is_white: Array, wanted: Array) -> tuple[Array, Found | None]:
    """The rule on stacks of like noise, and so of like tables. lam is NaN where not asked."""
    rows = np.flatnonzero(wanted & (spectra.power > 0).any(axis=1) & np.isfinite(spectra.share))
    if not len(rows):
        return np.full(len(wanted), np.nan), None
    rows = rows[np.argsort(spectra.level()[rows], kind="stable")]
    is_broad = spectra.is_broad()[rows]
    kinds = (rows[is_broad], STACK), (rows[~is_broad], STACK // stacked.WHITE_THINNING)
    parts = [own[first : first + size] for own, size in kinds for first in range(0, len(own), size)]
    rows = np.concatenate(parts)
    fields = map(
        np.concatenate, zip(*(stacked.choose(spectra.select(p), is_white[p]) for p in parts))
    )
    places = np.zeros(len(wanted), int)
    places[rows] = np.arange(len(rows))
    found, asked = Found._make(field[places] for field in fields), np.zeros(len(wanted), bool)
    asked[rows] = True
    return np.where(asked, found.lam, np.nan), found
