"""The linear system of a reweighted step, solved by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from fastreg._checks import Array
from fastreg._methods.conjugate_gradients import ConjugateGradients
from fastreg._problem.objective import Objective
from fastreg._problem.terms import Term

LEAST_CURVATURE = 1e-14  # of a group's weight, so that rounding cannot make one negative
MOST_STEPS = 2000
# A step's solve ends when the first half of its steps has made this share of the decrease, once
# there have been a few and the residual's energy has fallen by the given factor.
EARLY_SHARE, FEWEST_STEPS, STEP_ACCURACY = 0.85, 6, 0.1
CAUTION = 30.0  # a truncated solve understates what a step could gain


class Curvature(NamedTuple):
    """For each group, the matrix weight * (I - (bend unit^T + unit bend^T) / 2)."""

    weights: Array
    bend: Array
    unit: Array

    def diagonal(self) -> Array:
        return self.weights * np.maximum(1 - self.bend * self.unit, LEAST_CURVATURE)

    def apply(self, t: Array) -> Array:
        if len(t) == 1:
            return self.diagonal() * t
        turned = self.bend * (self.unit * t).sum(axis=0) + self.unit * (self.bend * t).sum(axis=0)
        return self.weights * (t - turned / 2)

    def matrices(self) -> Array:
        """Entry (a, b, j) is that of group j's matrix."""
        axes = np.eye(len(self.unit))[:, :, None]
        return np.array([self.apply(axis * np.ones_like(self.unit)) for axis in axes])


class Hessian(NamedTuple):
    """A^T data A + sum of K^T term K + diag(extra), on the unknowns that are not `fixed`."""

    objective: Objective
    data: Curvature
    terms: list[Curvature]
    extra: Array
    fixed: Array

    @property
    def gain(self) -> Array:
        """The factors on the rows of A whose squares make the first part."""
        gain = self.objective.model.gain
        return np.sqrt(self.data.diagonal()) * (1 if gain is None else gain)


# Solves for a right-hand side, lowering the energy of the residual at least by the given factor.
Solve: TypeAlias = Callable[[Array, float], Array]


class NormalEquations:
    """Truncated conjugate gradients with a diagonal preconditioner, by products alone."""

    iterates = True

    def __init__(self, objective: Objective) -> None:
        objective.model.A.expect(MOST_STEPS)
        self.squares = [_squares(term) for term in objective.terms]
        self.signs = objective.model.random_signs(1, np.random.default_rng(0))

    def prepare(self, hessian: Hessian) -> Solve:
        model, gain = hessian.objective.model, hessian.gain
        diagonal = self._diagonal(hessian, gain)
        inverse = ~hessian.fixed / np.where(diagonal > 0, diagonal, np.inf)

        def product(direction: Array, _: Array) -> Array:
            image = np.zeros((1, model.A.shape[0]), model.dtype)
            swept = model.A.sweep(direction[None].astype(model.dtype), image, gain)
            total = model.rows.sum(swept)[0] + hessian.extra * direction
            for term, curvature in zip(hessian.objective.terms, hessian.terms):
                total += term.adjoint(curvature.apply(term.apply(direction)))
            return total

        def solve(rhs: Array, accuracy: float) -> Array:
            steps = ConjugateGradients(product, lambda residual: inverse * residual, rhs)
            enough, gains = accuracy * steps.energy, [0.0]
            while steps.steps < MOST_STEPS and steps.step():
                gains.append(steps.decrease)
                early = gains[len(gains) // 2] >= EARLY_SHARE * gains[-1]
                if early and steps.steps >= FEWEST_STEPS and steps.energy < enough:
                    break
            return steps.x

        return solve

    def _diagonal(self, hessian: Hessian, gain: Array) -> Array:
        """The diagonal of the terms' part, plus the mean of that of A's from one probe."""
        model = hessian.objective.model
        probed = model.rows.sum(model.A.adjoint(self.signs, gain)).astype(float)
        diagonal = np.mean(probed**2) + hessian.extra
        for squares, curvature in zip(self.squares, hessian.terms):
            if squares is not None:
                diagonal = diagonal + squares @ curvature.diagonal().ravel()
        return diagonal


def _squares(term: Term) -> scipy.sparse.csc_array | None:
    """The squared entries of K^T, unless K is a user's operator."""
    return None if term.K.entries is None else term.K.csr().power(2).T
