"""Tikhonov's objective under bounds: projected steps, each to the minimizer on a face of the box.

A face is the set of unknowns that no bound holds. Its least-squares problem is solved by QR when
small and by LSQR when large, so the answer meets its bounds exactly.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from fastreg._checks import Array
from fastreg._core.golub_kahan import GolubKahan
from fastreg._core.lsqr import Lsqr
from fastreg._maps.maps import Functions, Product
from fastreg._maps.rows import norm
from fastreg._methods.convex.objective import Objective, Solution, Trail
from fastreg._result import Status


class Faces:
    """The stacked matrix [W A; lam L], by products alone."""

    patience = 60  # projected steps before `finish`

    def __init__(self, objective: Objective) -> None:
        self.model = objective.model
        self.matrix = self.model.stacked()
        self.matrix.expect(10_000)

    def pose(self, objective: Objective, lam: float) -> Array:
        """Set lam and the weights, and return the stacked right-hand side."""
        below = np.ones((1, self.model.penalty.shape[0]))
        self.gain = self.model.join(objective.gain, lam * below)
        self.split, self.lam = self.model.A.shape[0], lam
        return self.model.join(objective.rhs[None], 0 * below)[0]

    def forward(self, x: Array) -> Array:
        return self.matrix.forward(x[None], self.gain)[0]

    def adjoint(self, y: Array) -> Array:
        return self.model.rows.sum(self.matrix.adjoint(y[None], self.gain))[0]

    def length(self, y: Array) -> float:
        return float(self.model.rows.norms(y[None])[0])

    def step(self, free: Array, residual: Array, settled: bool) -> Array:
        """Towards the minimizer on a face; further if the face has stopped changing."""
        model, size = self.model, self.length(residual)
        mask = Functions((model.n,) * 2, model.dtype, lambda x: x * free, lambda x: x * free)
        unit = (residual[None] / -size).astype(model.dtype)
        small = settled and model.n <= 1024
        process = GolubKahan(
            Product(self.matrix, mask),
            unit,
            self.gain,
            None,
            model.rows.total,
            small,
            model.n,
            small,
        )
        lsqr = Lsqr(process, np.zeros(1))
        while lsqr.running[0] and process.steps < 2000:
            lsqr.advance(2)
            norms, _, _, errors = lsqr.history[0, 1 : lsqr.lengths[0] + 1].T
            gains = (1 - norms) * (1 + norms)
            if settled and errors[-1] <= 1e-3 * errors[0]:
                break
            if not settled and len(gains) > 4 and gains[len(gains) // 2] >= 0.8 * gains[-1]:
                break
        return lsqr.solutions()[0] * size

    def finish(self, objective: Objective, x: Array, rhs: Array) -> Array | None:
        """Where ill-conditioning makes the steps zigzag, a small problem is solved as an array."""
        if self.model.n > 1000 or self.model.m * self.model.n > 2e7:
            return None
        dense = DenseFaces(objective)
        return dense.finish(objective, x, dense.pose(objective, self.lam))


class DenseFaces(Faces):
    """The same as an array, with A reduced to a triangle."""

    patience = 12

    def __init__(self, objective: Objective) -> None:
        self.model, self.posed = objective.model, None
        self.A, self.L = objective.model.A.dense(), objective.model.penalty.dense()

    def pose(self, objective: Objective, lam: float) -> Array:
        if self.posed is not objective:
            weighted = self.A if objective.gain is None else self.A * objective.gain.T
            block = np.vstack([weighted.T, objective.rhs]).astype(float)
            self.posed, self.reduced = objective, self.model.rows.triangle(block)  # type: ignore[assignment]
        self.split = len(self.reduced)
        self.array = np.vstack([self.reduced[:, :-1], lam * self.L])
        return np.append(self.reduced[:, -1], np.zeros(len(self.L)))

    def forward(self, x: Array) -> Array:
        return self.array @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.array

    def length(self, y: Array) -> float:
        return norm(y)

    def step(self, free: Array, residual: Array, settled: bool) -> Array:
        change = np.zeros(len(free))
        face = self.array[:, free]
        change[free] = scipy.linalg.lstsq(face, -residual, 1e-14, lapack_driver="gelsy")[0]
        return change

    def finish(self, objective: Objective, x: Array, rhs: Array) -> Array | None:
        """SciPy's active-set methods, which change one bound at a time and cannot zigzag."""
        from scipy.optimize import lsq_linear, nnls

        lower, upper = objective.lower, objective.upper
        below, above = np.isfinite(lower), np.isfinite(upper)
        if (below != above).all():
            corner, signs = np.where(below, lower, upper), np.where(below, 1, -1)
            inward = nnls(self.array * signs, rhs - self.array @ corner, maxiter=100 * len(x))[0]
            return corner + signs * inward
        x, loose = x.copy(), lower < upper
        rhs = rhs - self.array[:, ~loose] @ x[~loose]
        bounds = lower[loose], upper[loose]
        x[loose] = lsq_linear(self.array[:, loose], rhs, bounds, "bvls", 1e-15, max_iter=10_000).x
        return objective.clip(x)


def active_set(
    objective: Objective,
    weight: float,
    warm: Solution | None,
    rtol: float,
    limit: int,
    trail: Trail,
    faces: Faces,
) -> Solution:
    rhs = faces.pose(objective, weight**0.5)
    x = objective.first_guess() if warm is None else objective.clip(warm.x)
    residual = faces.forward(x) - rhs
    rounding = 10 * np.finfo(rhs.dtype if isinstance(faces, DenseFaces) else faces.model.dtype).eps
    rounding *= norm(faces.adjoint(rhs)) + norm(faces.adjoint(residual))
    before, settled, error = np.zeros(len(x), bool), False, np.inf
    for steps in range(limit + 1):
        gradient = faces.adjoint(residual)
        free = np.where(gradient > 0, x > objective.lower, x < objective.upper)
        free |= (x > objective.lower) & (x < objective.upper)
        if norm(gradient * free) <= rounding or error <= rtol:
            return Solution(x, steps, Status.CONVERGED, 0.0)
        if steps == limit:
            break
        finished = faces.finish(objective, x, rhs) if steps >= faces.patience else None
        if finished is None:
            settled = bool(np.count_nonzero(free != before) <= 1e-3 * len(x))
            change, before = faces.step(free, residual, settled), free
            trial = _search(objective, faces, x, gradient, change)
            # After a good solve, the length of the step is the distance to the minimizer.
            error = norm(change) / (norm(x) or 1) if settled else np.inf
            if trial is None and error > rtol:
                finished = faces.finish(objective, x, rhs)
                trial = _search(objective, faces, x, gradient, _descent(faces, gradient * free))
        if finished is not None:
            trial, error = finished, 0.0
        if trial is None:
            return Solution(
                x, steps, Status.CONVERGED if error <= rtol**0.5 else Status.STALLED, error
            )
        x, residual = trial, faces.forward(trial) - rhs
        if trail.step(x, faces.length(residual[: faces.split]), objective.penalty.value(x)):
            return Solution(x, steps + 1, Status.STOPPED, error)
    return Solution(x, limit, Status.MAXITER, min(error, 1.0))


def _descent(faces: Faces, gradient: Array) -> Array:
    return -gradient * (norm(gradient) / faces.length(faces.forward(gradient))) ** 2


def _search(
    objective: Objective, faces: Faces, x: Array, gradient: Array, change: Array
) -> Array | None:
    """The first point on the projected path, from its far end, that lowers the objective."""
    for step in 0.4 ** np.arange(16):
        trial = objective.clip(x + step * change)
        slope = float(np.einsum("i,i", gradient, trial - x))
        if slope < 0 and faces.length(faces.forward(trial - x)) ** 2 <= -1.99 * slope:
            return trial
    return None
