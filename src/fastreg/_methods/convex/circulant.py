"""The data's half of a primal-dual step for a convolution, by its transform.

A is a matrix C that Fourier's or the cosine transform diagonalizes, or the crop of one. With an
unknown w for C x, and y the multiplier of w = C x, the step of y can be scaled for each frequency:

    y' = y + (tau C C^T + rho)^-1 (C x - w),
    w' = the proximal step of rho times the misfit from w + rho (2 y' - y).

Data that are masked or cropped are free in w. This is Douglas and Rachford's splitting (O'Connor
and Vandenberghe, 2014). The number of its steps does not grow with the condition of A, and each
takes the four transforms that A and A^T would. Free data move only as fast as rho lets them, so rho
follows how far w and y have moved. It stays below the geometric mean of tau |C|^2 and the inverse
of the misfit's curvature, beyond which the other data would be the slower ones.
"""

from __future__ import annotations

import math

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core import proximal
from fastreg._maps.maps import Map
from fastreg._maps.rows import norm
from fastreg._methods.convex.subsets import DataDual, retuned, sample
from fastreg._problem.objective import Objective

FIRST_TAU = 0.5  # over the curvature of the terms, which alone limits the steps
FIRST_RHO = 2.0  # over that of the misfit
RHO_BIAS = 2.0  # on the movement of w, which gains more from a long step than that suggests
PACE = 3.0  # plain steps that one of these is worth, at the least


def is_circulant(objective: Objective) -> bool:
    model = objective.problem.model
    if model.rows.split or model.A.circulant is None or objective.problem.has_denoiser:
        return False
    return model.row_sizes.equilibration is None


class CirculantDual(DataDual):
    """`wide` is this method's y. That of the others is `slope`, the misfit's gradient at w'."""

    count, pace, may_stray = 1, PACE, False

    def __init__(self, objective: Objective, A: Map, x: Array, y: Array) -> None:
        model, C = objective.model, A.circulant
        assert C is not None
        self.objective, self.rows, self.A, self.C = objective, model.rows, A, C
        self.grid, self.inside = (1, *C.shape), (slice(None), *map(slice, C.shape))
        self.w = C.from_waves(C.to_waves(x.reshape(self.grid)) * C.transfer)
        self.gain = np.ones(1, x.dtype) if model.gain is None else plain(model.gain[0], x.dtype)
        self.rhs, self.slope = plain(objective.rhs, x.dtype), plain(y * np.sign(self.gain), x.dtype)
        self.wide = np.zeros_like(self.w)
        self.wide[self.inside] = (self.slope * self.gain).reshape(self.grid)
        typical = norm(self.gain) / math.sqrt(np.count_nonzero(self.gain))
        self.rho = self.first_rho = FIRST_RHO / objective.stiffness / typical**2
        self.tau = math.nan
        steady = np.where(self.gain, self.gain, self.gain.max()) ** 2
        self.squares = steady[:1].copy() if steady.min() == steady.max() else steady
        self.size = typical * float(abs(C.transfer).max())

    def first_tau(self, least: float) -> float:
        return FIRST_TAU / least if least else super().first_tau(least)

    def step(self, k: int, x: Array, tau: float, relax: float) -> tuple[Array, float]:
        C, rho = self.C, self.rho
        if tau != self.tau:
            self.tau, self.filter = tau, 1 / (tau * abs(C.transfer) ** 2 + rho)
            self.steps = 1 / (rho * self.squares)
        pull, change = self._change(x)
        proximal.extrapolate(self.w.ravel(), self.wide.ravel(), change.ravel(), 1, 2, relax, -rho)
        trial = change[self.inside].reshape(1, -1) * self.gain
        trial -= self.rhs
        trial *= self.steps
        self.slope = self.objective.misfit.conjugate_step(trial, self.steps, 1.0)[0]
        np.multiply(self.gain, rho, out=trial)
        trial *= self.slope
        change[self.inside] -= trial.reshape(self.grid)
        proximal.approach(self.w.ravel(), change.ravel(), relax)
        return pull, 1.0

    def _change(self, x: Array) -> tuple[Array, Array]:
        """C^T (y' - y), and y' - y."""
        C = self.C
        self.objective.model.tally.products += 2
        waves = C.to_waves(x.reshape(self.grid))
        waves *= C.transfer
        waves -= C.to_waves(self.w)
        waves *= self.filter
        return self._back(waves), C.from_waves(waves)

    def _back(self, waves: Array) -> Array:
        """C^T times the vector that has these waves."""
        return self.C.from_waves(waves * self.C.transfer.conj())[self.inside].ravel()

    def first_pull(self) -> Array:
        self.objective.model.tally.products += 1
        return self._back(self.C.to_waves(self.wide))

    def pull(self, z: Array) -> Array:
        return self.A.adjoint(self.slope[None], self.objective.model.gain)[0]

    def y(self) -> Array:
        return self.slope

    def residual(self, x: Array) -> Array:
        image = self.A.forward(x[None], self.objective.model.gain)[0]
        return np.subtract(image, self.objective.rhs, dtype=float)

    def snapshot(self, z: Array) -> list[Array]:
        return [sample(z), sample(self.w), sample(self.wide)]

    def hear(self, changes: list[Array]) -> float:
        z, w, y = map(norm, changes)
        largest = self.tau * float(abs(self.C.transfer).max()) ** 2
        most = math.sqrt(self.first_rho * max(largest, self.first_rho))
        self.rho, self.tau = min(retuned(self.rho, RHO_BIAS * w, y), most), math.nan
        return z
