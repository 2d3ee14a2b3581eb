"""Draws for a large problem, each from one rough solve with the caller's own penalty and lam.

A sum of squares is solved with new noise in the data, and with its centre moved by a random field
(Oliver, He and Reynolds, 1996). That leaves in x the noise, and the part of the field that the data
cannot see. `fields.py` makes those.

Edges and spikes would not survive such a field. The answer is shifted, turned and shrunk instead,
which gives it detail that the data cannot see, and is taken for the truth. Its error, when solved
for from simulated data, is moved back onto the answer: the equivariant bootstrap of Tachella and
Pereyra (2024).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from fastreg import _run
from fastreg._checks import Array
from fastreg._draws.bands import long_axes
from fastreg._draws.errors import Errors
from fastreg._draws.fields import Response, like_answer, of_covariance
from fastreg._draws.fit import Fit
from fastreg._problem.job import Job, Settings
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.problem import Data, Problem

RTOL = 0.01  # of each solve, whose own error is then small beside that of a draw
OBJECTIVE_RTOL = 1e-4  # the same for squares that are judged by their objective, and not by x
BLOCK = 16  # draws of a linear problem, which share their passes over A
MOST_SHIFT = 4  # cells
MOST_TURN = 0.3  # radians, which brings edges into a wedge of missing angles
MOST_SHRINK = 2.0  # which brings detail an octave beyond what the answer has
RESTORING = 6  # rounds, which take from the neighbourhood what a bound has added to a cell
NEIGHBOURHOOD = 4  # along each axis of the grid


class Resampler:
    """`rng` is the same on all ranks, and `own_rng` makes the noise of this one's rows."""

    def __init__(
        self, fit: Fit, errors: Errors, settings: Settings, rng: np.random.Generator
    ) -> None:
        self.fit, self.errors, self.settings, self.rng = fit, errors, settings, rng
        self.problem, self.model = fit.problem, fit.problem.model
        first = self.model.rows.offset(len(fit.residual))
        self.own_rng = np.random.default_rng([int(rng.integers(2**63)), first])

    def drawn(self, count: int) -> Iterator[Array]:
        """Blocks of draws, which have `count` rows in all."""
        fit, problem = self.fit, self.problem
        block = BLOCK if problem.is_linear else 1
        sizes = [min(left, block) for left in range(count, 0, -block)]
        if fit.is_sharp:
            return (self.bootstrapped()[None] for _ in range(count))
        if fit.is_stated and problem.covariance is None:
            return map(self.posterior, sizes)
        if fit.lam:  # a rough centre would fight the inequalities, so they are met afterwards
            self.problem = replace(problem, inequality=None)
        if problem.covariance is None:
            fields = like_answer(fit, self.response(), self.rng)
        else:
            strength = self.sigma / fit.lam if fit.lam else 0.0
            fields = of_covariance(problem.covariance, strength, self.rng)
        return (self.solved(0.0, np.array([next(fields) for _ in range(k)]), fit.x) for k in sizes)

    @property
    def sigma(self) -> float:
        return self.model.rows.norm(self.errors.sizes) / self.model.m**0.5

    def noise(self, count: int) -> Array:
        return np.array([self.errors.simulated(self.own_rng) for _ in range(count)])

    def solutions(self, problem: Problem, lam: float) -> Array:
        by_objective = not lam or (problem.is_tied and problem.is_quadratic)
        settings = self.settings.inner(OBJECTIVE_RTOL if by_objective else RTOL)
        answers = _run.solve(Job(problem, (lam,) * problem.count, settings=settings), checked=False)
        return np.array([answer.problem.lifted(answer.solution.x) for answer in answers], float)

    def solved(self, change: Array | float, centres: Array, start: Array) -> Array:
        """For the data plus this change and new noise, once for each centre of the penalty."""
        problem, misfit, count = self.problem, self.problem.misfit, len(centres)
        if isinstance(misfit, Poisson):
            unit = np.where(misfit.kept, self.model.factors, 1)
            counts = unit * self.own_rng.poisson((misfit.counts + change).clip(0) / unit)
            rhs, misfit = problem.rhs + (counts - misfit.counts), replace(misfit, counts=counts)
        else:
            rhs = problem.rhs + change + self.noise(count)
        rhs, prior = rhs - self.model.forward(centres) if centres.any() else rhs, problem.prior(0)
        x0 = np.tile(start + prior, (count, 1))
        data = Data(rhs, np.arange(count), False, centres + prior, x0, weighted=True, moved=rhs)
        return centres + self.solutions(replace(problem, data=data, misfit=misfit), self.fit.lam)

    def posterior(self, count: int) -> Array:
        """Noise in the penalty's rows too gives exact draws for the prior that those state."""
        problem = self.problem
        below = self.sigma * self.rng.standard_normal((count, problem.penalty.shape[0]))
        rhs = problem.rhs + self.noise(count)
        return self.solutions(problem.centred(0).stacked(self.fit.lam, rhs, below), 0)

    def response(self) -> Response:
        """That of the nearest linear problem."""
        problem, model, sigma, sizes = self.problem, self.model, self.sigma, self.errors.sizes
        weights = sigma / np.where(sizes > 0, sizes, np.inf)
        weighted = model.scaled(weights)
        cost = 1.0 if problem.misfit.noise else problem.misfit.score(np.array([sigma]))

        def respond(probe: Array) -> Array:
            rhs = np.vstack([problem.rhs, model.forward(probe[None]), self.noise(1)]) * weights
            linear = replace(problem.relaxed().with_rhs(rhs), model=weighted, misfit=SQUARES)
            return self.solutions(linear, self.fit.lam * sigma / cost**0.5)

        return respond

    def bootstrapped(self) -> Array:
        fit, grid, (matrix, offset, order) = self.fit, self.fit.grid, self.transformation()
        truth = fit.feasible(_transformed(fit.x, grid, matrix, offset, order))
        change = self.model.forward((truth - fit.x)[None])[0] + fit.residual
        error, back = self.solved(change, 0 * truth[None], truth)[0] - truth, np.linalg.inv(matrix)
        z = wanted = fit.x + self.rng.choice([-1, 1]) * _transformed(
            error, grid, back, -back @ offset, 0
        )
        widths = [
            n // NEIGHBOURHOOD if axis in long_axes(grid) else 1 for axis, n in enumerate(grid)
        ]
        for _ in range(0 if self.problem.box is None else RESTORING):
            added = self.problem.shifted_box(0).clip(z) - wanted
            z = z - scipy.ndimage.uniform_filter(added.reshape(grid), widths).ravel()
        return z

    def transformation(self) -> tuple[Array, Array, int]:
        """An affine map of the cells' indices, and the order of its interpolation.

        Spikes are only shifted, and the cells of a mesh stay where they are.
        """
        problem, rng, sizes = self.problem, self.rng, np.array(self.fit.grid)
        axes = long_axes(self.fit.grid) if problem.grid or problem.layout.x_shape else []
        matrix, shift = np.eye(len(sizes)), np.zeros(len(sizes))
        shift[axes] = rng.uniform(-MOST_SHIFT, MOST_SHIFT, len(axes))
        if not axes or any(term.makes_zeros for term in problem.terms):
            return matrix, shift.round(), 0
        angles = np.triu(rng.uniform(-MOST_TURN, MOST_TURN, (len(axes), len(axes))), 1)
        turn = scipy.linalg.expm(angles - angles.T) * sizes[axes, None] / sizes[axes]
        matrix[np.ix_(axes, axes)] = rng.uniform(1, MOST_SHRINK) * turn
        return matrix, shift + (sizes - 1) / 2 - matrix @ (sizes - 1) / 2, 1


def _transformed(
    x: Array, grid: tuple[int, ...], matrix: Array, offset: Array, order: int
) -> Array:
    moved = scipy.ndimage.affine_transform(
        x.reshape(grid), matrix, offset, order=order, mode="nearest"
    )
    return moved.ravel()
