"""The linear system of a reweighted step, solved by conjugate gradients."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from fastreg._checks import Array
from fastreg._methods.conjugate_gradients import ConjugateGradients
from fastreg._problem.equality import Matrix
from fastreg._problem.losses.base import Curvature
from fastreg._problem.objective import Objective
from fastreg._problem.preconditioner import Preconditioner
from fastreg._problem.terms import Term

MOST_STEPS = 2000
EARLY_SHARE = 0.85  # a solve ends when its first half has made this much of the decrease
FEWEST_STEPS = 6  # before that is judged
STEP_ACCURACY = 0.1  # the factor by which the residual's energy must have fallen too
EXHAUSTED = 1e-20  # of the energy that was enough: further steps would only follow rounding
CAUTION = 30.0  # a truncated solve understates what a step could gain


class Hessian(NamedTuple):
    """A^T data A + sum of K^T term K + diag(extra), on the unknowns that are not `fixed`."""

    objective: Objective
    data: Curvature
    terms: list[Curvature]
    extra: Array
    fixed: Array

    @property
    def gain(self) -> Array:
        """The factors on the rows of A whose squares make the first part, but for pairs."""
        gain = self.objective.model.gain
        return np.sqrt(self.data.diagonal()).reshape(1, -1) * (1 if gain is None else gain)

    def data_root(self, A: Array) -> Array:
        """R whose R^T R is the first part, from A without its gains."""
        gain = self.objective.model.gain
        return self.data.root(A if gain is None else A * gain.T)


# Solves H d + C^T nu = rhs and C d = target for d and nu, where C is that of the equality, if any.
# It lowers the energy of the residual at least by the given factor.
Solve: TypeAlias = Callable[[Array, Array, float], tuple[Array, Array]]
NONE = np.zeros(0)  # the target and the multipliers, without an equality


@dataclass(frozen=True)
class Restricted:
    """The same equations for a matrix M in place of H, given solves with M and with C M^-1 C^T."""

    inverse: Callable[[Array], Array]
    C: Matrix | None = None
    schur: Callable[[Array], Array] = np.zeros_like

    def __call__(self, rhs: Array, target: Array, accuracy: float = 0.0) -> tuple[Array, Array]:
        change, multipliers = self.inverse(rhs), np.zeros_like(target)
        for _ in range(0 if self.C is None else 2):  # the second round mends what has cancelled
            more = self.schur(self.C @ change - target)
            change, multipliers = change - self.inverse(more @ self.C), multipliers + more
        return change, multipliers


class NormalEquations:
    """Truncated conjugate gradients with a diagonal preconditioner, by products alone.

    The preconditioner keeps the steps on an equality (Gould, Hribar and Nocedal, 2001).
    """

    iterates = True

    def __init__(self, objective: Objective, given: Preconditioner | None = None) -> None:
        objective.model.A.expect(MOST_STEPS)
        self.given = given and _in_units(given, objective)
        self.squares = [_squares(term) for term in objective.terms]
        self.signs = objective.model.random_signs(1, np.random.default_rng(0))

    def prepare(self, hessian: Hessian) -> Solve:
        model, gain = hessian.objective.model, hessian.gain
        diagonal = self._diagonal(hessian, gain)
        inverse = ~hessian.fixed / np.where(diagonal > 0, diagonal, np.inf)

        jacobi = functools.partial(np.multiply, inverse)
        objective, scaled = hessian.objective, Restricted(jacobi)
        if self.given is not None:  # M, scaled on both sides to have that diagonal
            M, roots = self.given[0], np.sqrt(inverse / self.given[1])
            scaled = Restricted(lambda vector: roots * M(roots * vector))
        if (equality := objective.equality) is not None:
            scaled = Restricted(jacobi, equality.C, equality.gram_solver(inverse))

        def product(direction: Array, _: Array = NONE) -> Array:
            if objective.problem.layout.paired_b and not objective.misfit.is_squares:
                pairs = hessian.data.apply(objective.problem.grouped(objective.forward(direction)))
                total = objective.adjoint(pairs.ravel()) + hessian.extra * direction
            else:
                image = np.zeros((1, model.A.shape[0]), model.dtype)
                swept = model.A.sweep(direction[None].astype(model.dtype), image, gain)
                total = model.rows.sum(swept)[0] + hessian.extra * direction
            for term, curvature in zip(objective.terms, hessian.terms):
                total += term.adjoint(curvature.apply(term.apply(direction)))
            return total

        def solve(rhs: Array, target: Array, accuracy: float) -> tuple[Array, Array]:
            start, first = np.zeros_like(rhs), NONE
            if equality is not None:
                start = scaled(start, target)[0]
                rhs = rhs - product(start)
                first = scaled(rhs, 0 * target)[1]
                rhs = rhs - first @ equality.C
            steps = ConjugateGradients(product, lambda left: scaled(left, 0 * target)[0], rhs)
            enough, gains = accuracy * steps.energy, [0.0]
            while steps.steps < MOST_STEPS and steps.step():
                gains.append(steps.decrease)
                early = gains[len(gains) // 2] >= EARLY_SHARE * gains[-1]
                if early and steps.steps >= FEWEST_STEPS and steps.energy < enough:
                    break
                if steps.energy < EXHAUSTED * enough:
                    break
            return start + steps.x, first + scaled(steps.residual, 0 * target)[1]

        return solve

    def _diagonal(self, hessian: Hessian, gain: Array) -> Array:
        """The diagonal of the terms' part, plus that of A's, whose level one probe gives.

        Without the caller's preconditioner to show its shape, that is taken as a constant. But
        the curvatures of counts span many decades, and their A is not negative as a rule. So their
        back projection gives the shape.
        """
        model = hessian.objective.model
        probed = model.rows.sum(model.A.adjoint(self.signs, gain)).astype(float)
        shape = 1.0 if self.given is None else 1 / self.given[1]
        diagonal = np.mean(probed**2 / shape) * shape
        if self.given is None and hessian.objective.misfit.noise:
            spread = model.rows.sum(model.A.adjoint(gain.reshape(1, -1), gain))[0].astype(float)
            if spread.min() > -math.sqrt(model.epsilon) * spread.max():
                diagonal = diagonal * abs(spread) / abs(spread).mean()
        diagonal = diagonal + hessian.extra
        for squares, curvature in zip(self.squares, hessian.terms):
            if squares is not None:
                diagonal = diagonal + squares @ curvature.diagonal().ravel()
        return diagonal


def _in_units(
    given: Preconditioner, objective: Objective
) -> tuple[Callable[[Array], Array], Array]:
    """M and its diagonal, for the objective's unknowns. Those of a nuisance get a typical entry."""
    n, M = objective.given.model.n, given.at(0.0)
    units = np.broadcast_to(objective.units, objective.model.n)[:n]
    diagonal = given.diagonal(n) / units / units
    typical = float(np.median(diagonal))

    def apply(vector: Array) -> Array:
        return np.append(M(vector[:n] / units) / units, typical * vector[n:])

    return apply, np.append(diagonal, np.full(objective.extra, typical))


def _squares(term: Term) -> scipy.sparse.csc_array | None:
    """The squared entries of K^T, unless K is a user's operator."""
    return None if term.K.entries is None else term.K.csr().power(2).T
