"""The data's half of a primal-dual step, on one subset of the rows of W A at a time.

    y' = the proximal step of the misfit's conjugate from y + sigma (A x - b), on those rows,

with sigma = 1 / (tau N |A_k|^2) for N subsets A_k (Chambolle, Ehrhardt, Richtárik and Schönlieb,
2018). Heavy rows get shorter steps (Pock and Chambolle, 2011).
"""

from __future__ import annotations

import math
import weakref
from typing import NamedTuple, TypeVar

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core.golub_kahan import GolubKahan
from fastreg._core.lsqr import quadrature
from fastreg._maps.maps import Map
from fastreg._maps.rows import Rows, norm
from fastreg._problem.losses.base import Loss
from fastreg._problem.model import Model
from fastreg._problem.objective import Objective
from fastreg._typing import DType

Block = TypeVar("Block", Array, Array | None)

MOST_SUBSETS = 12  # beyond which a pass gains little
FEWEST_VIEWS = 4  # in a subset, so that it sees every cell from several sides
STEP_WORK = 2  # for each unknown, that a step takes besides its product
CALL_WORK = 1e4  # and that its calls take
GOLDEN = (math.sqrt(5) - 1) / 2  # whose multiples spread the views evenly, whatever their period
LEAST_PASSES = 100  # over A, which any search takes
MOST_WHOLE = 10**5  # entries of a dual that are all watched
SAMPLING = 11  # and otherwise the stride, which few grids have as a factor
MOST_CHANGE = 10  # of the wanted step size, of which one change takes the root
LAGGING = 0.5  # of the gradient's movement, below which that of y shows a lag
NORM_STEPS = 2  # of Golub and Kahan, between two estimates of a norm
NORM_RUNS = 18  # the most such estimates
NORM_SETTLED = 1.01  # the growth below which the norm counts as found
NORM_MARGIN = 1.04  # by which it is raised to be a bound


class Subset(NamedTuple):
    A: Map
    rows: Array | slice


class Subsets(NamedTuple):
    """`size` is the largest of their norms, times the root of their number.

    It is that with the `equilibration`, and so bounds that of any part of the data.
    """

    parts: list[Subset]
    equilibration: Array | None
    size: float


class Part(NamedTuple):
    """One subset in a solve. Its y is the true one over `scales`, which are in `gain` too."""

    A: Map
    rows: Array | slice
    gain: Array | None
    scales: Array | float
    rhs: Array
    y: Array
    misfit: Loss


class DataDual:
    """y, in `count` subsets. A pass is worth `pace` plain ones, at the least."""

    def __init__(self, objective: Objective, x: Array, y: Array, splits: bool) -> None:
        self.objective, self.rows, self.dtype = objective, objective.model.rows, x.dtype
        parts, heavy, size = _subsets(
            objective.problem.model, x.dtype, MOST_SUBSETS if splits else 1
        )
        self.size, self.count = size * (objective.x_unit / objective.b_unit), len(parts)
        self.is_plain = objective.misfit.is_squares and heavy is None
        self.may_stray = not objective.misfit.is_squares  # if relaxed, from the conjugate's domain
        self.pace, self.parts = math.sqrt(self.count), list[Part]()
        for A, rows in parts:
            gain = _rows_of(_equilibrated(objective.model.gain, heavy), rows)
            scales = 1.0 if heavy is None else heavy[rows].astype(x.dtype)
            rhs = objective.rhs[None, rows] if heavy is None else objective.rhs[None, rows] * scales
            own = y[None, rows] / scales * (gain is None or gain != 0)
            rhs, own, misfit = (
                plain(rhs, x.dtype),
                plain(own, x.dtype),
                objective.misfit.on_rows(rows),
            )
            self.parts.append(Part(A, rows, gain, scales, rhs, own, misfit))

    @property
    def is_damped(self) -> bool:
        """Whether a shorter tau calms y.

        A longer sigma does so by the curvature of the conjugate, of which a cusp leaves none. On
        subsets, a shorter tau also lessens the noise of their order.
        """
        return self.count > 1 or not self.objective.misfit.has_cusp

    def first_tau(self, least: float) -> float:
        """1 / sqrt(greatest * least curvature), which is best for a quadratic."""
        greatest = self.objective.stiffness * self.size**2
        return 1 / math.sqrt(greatest) / math.sqrt(least or greatest)

    def step(self, k: int, x: Array, tau: float, relax: float) -> tuple[Array, float]:
        """Move y. Its change, unrelaxed and under A^T, is the product of what is returned."""
        A, _, gain, scales, rhs, y, misfit = self.parts[k]
        sigma = 1 / (tau * self.size) / self.size
        if misfit.is_squares:  # the change of y is linear, so A and A^T share a sweep
            change, scale = y * (-0.5 * scales**2), sigma / (1 + sigma / 2)
            change -= rhs
            pull = A.sweep(x[None], change, gain)
        else:
            trial, scale = y / sigma - rhs, 1.0
            A.run(x[None], trial, gain, None)
            trial *= sigma * scales
            change = plain(misfit.conjugate_step(trial, sigma * scales**2, 1.0) / scales, y.dtype)
            change -= y
            pull = A.adjoint(change, gain)
        change *= relax * scale
        y += change
        return self.rows.sum(pull)[0], scale

    def first_pull(self) -> Array:
        """The z of the steps."""
        total = np.zeros(self.objective.model.n, self.dtype)
        if any(self.rows.gather(any(part.y.any() for part in self.parts))):
            for part in self.parts:
                total += part.A.adjoint(part.y, part.gain)[0]
        return self.rows.sum(total)

    def pull(self, z: Array) -> Array:
        """A^T y."""
        return z

    def y(self) -> Array:
        whole = np.empty(self.objective.rhs.shape, self.dtype)
        for part in self.parts:
            whole[part.rows] = part.y[0] * part.scales
        return whole

    def residual(self, x: Array) -> Array:
        whole = np.empty(self.objective.rhs.shape)
        for part in self.parts:
            whole[part.rows] = (part.A.forward(x[None], part.gain) - part.rhs)[0] / part.scales
        self.gradient = 2 * sample(whole) if self.is_plain else np.zeros(0)
        return whole

    def snapshot(self, z: Array) -> list[Array]:
        return [np.concatenate([sample(part.y) for part in self.parts]), self.gradient]

    def hear(self, changes: list[Array]) -> float:
        """From those between two snapshots, how far y has moved in the norm that goes with tau.

        If tau is too long, x swings and y lags behind the gradient, whose movement then counts.
        """
        y, gradient = map(self.rows.norm, changes)
        return self.size * max(y, LAGGING * gradient)


def sample(values: Array) -> Array:
    """A copy of enough of them to tell how far they move, with about the same norm."""
    stride = SAMPLING if values.size > MOST_WHOLE else 1
    return values.ravel()[::stride] * math.sqrt(stride)


def retuned(step: float, primal: float, dual: float) -> float:
    """Halfway to the ratio of the distances that a variable and its dual have covered."""
    if not (primal and dual):
        return step
    return step * math.sqrt(min(max(primal / dual / step, 1 / MOST_CHANGE), MOST_CHANGE))


_known: weakref.WeakKeyDictionary[Model, dict[tuple[DType, int], Subsets]] = (
    weakref.WeakKeyDictionary()
)


def _subsets(model: Model, dtype: DType, most: int) -> Subsets:
    """They are made once for all the solves on one model."""
    known = _known.setdefault(model, {})
    if (dtype, most) not in known:
        parts, equilibration = _parts(model, dtype, most), model.row_sizes.equilibration
        gain = _equilibrated(model.gain, equilibration)
        start = model.random_rows(1, np.random.default_rng(0)).astype(dtype)
        sizes = [_norm(A, _rows_of(start, at), _rows_of(gain, at), model.rows) for A, at in parts]
        known[dtype, most] = Subsets(
            parts, equilibration, max(sizes) * math.sqrt(len(parts)) or 1.0
        )
    return known[dtype, most]


def _equilibrated(gain: Array | None, equilibration: Array | None) -> Array | None:
    return gain if equilibration is None else equilibration[None] * (1 if gain is None else gain)


def _rows_of(block: Block, rows: Array | slice) -> Block:
    return block if block is None else np.ascontiguousarray(block[..., rows])


def _parts(model: Model, dtype: DType, most: int) -> list[Subset]:
    """As many as make the steps between their products cost about as much as those.

    The rows of a subset must overlap. The squared gain of A on a constant, over that of one row,
    is about how many rows meet in a cell.
    """
    A, parts = model.A, [Subset(model.A, slice(None))]
    affordable = (A.entries or A.work or 0) / (STEP_WORK * model.n + CALL_WORK)
    count = int(min(affordable, A.views / FEWEST_VIEWS, most * (not model.rows.split)))
    if count > 1:
        gain = norm(model.forward(np.ones((1, model.n)))[0]) / (model.row_sizes.total or 1)
        count = int(min(count, gain**2 * (model.m / model.n) / FEWEST_VIEWS))
    if count > 1:
        order = np.argsort(np.arange(A.views) * GOLDEN % 1)
        rows = np.arange(A.shape[0]).reshape(A.views, -1)
        chosen = map(np.sort, np.array_split(order, count))
        parts = [Subset(A.select(views), rows[views].ravel()) for views in chosen]
    parts = [Subset(A.astype(dtype), rows) for A, rows in parts]
    for part in parts:
        part.A.expect(LEAST_PASSES)
    return parts


def _norm(A: Map, start: Array, gain: Array | None, rows: Rows) -> float:
    """A slight overestimate of that of A with these gains."""
    process = GolubKahan(A, start / rows.norm(start[0]), gain, None, rows.total, 0, 1, False)
    size = 0.0
    for _ in range(NORM_RUNS):
        process.advance(NORM_STEPS)
        before, size = size, float(quadrature(*process.bidiagonal(0))[0].max(initial=0))
        if size <= NORM_SETTLED * before:
            break
    return NORM_MARGIN * size
