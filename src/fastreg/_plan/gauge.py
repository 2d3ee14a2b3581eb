"""Directions of x that the penalty leaves free, and whose data a nuisance can cancel.

An offset beside a blur does that to the mean of x. After the projection, only rounding is left of
such data, and no method could tell it from a faint signal. So those data are taken out of the
nuisance's basis instead, which gives a regular problem with the same minimum. Of all its equals,
the x nearest the prior is then taken.

Constraints may stop x along such a direction, so the nuisance must keep it, and the convex methods
find the nearest x themselves. In single precision its basis is turned to hold those data exactly.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._maps.rows import orthonormal
from fastreg._methods.convex.finishing import free_directions
from fastreg._methods.direct.svd import EPS
from fastreg._plan.limits import WORK_FOR_CHECK
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import UNSEEN, seen_combinations

CANCELLED = 1e-6  # of a direction's data: if less is left, it may be the error of a null vector


class Gauge(NamedTuple):
    """The regular `problem`, and those directions as orthonormal rows."""

    problem: Problem
    directions: Array

    def nearest(self, z: Array) -> Array:
        return (z - (self.directions.conj() @ z) @ self.directions).astype(z.dtype)


def gauge_of(problem: Problem) -> Gauge | None:
    """None if there is no such direction, or nothing to do about it."""
    model, nuisance = problem.model, problem.model.nuisance
    is_held = problem.box is not None or problem.is_tied
    if nuisance is None or (is_held and problem.epsilon == EPS):
        return None
    directions, images, left = _free(problem)
    if not (is_hidden := left <= cancelled_share(problem)).any():
        return None
    if is_held:
        exact = replace(model, W=nuisance.holding(images[is_hidden]))
        return Gauge(replace(problem, model=exact), directions[:0])
    regular = replace(
        model, W=nuisance.without(images[is_hidden]), m=model.m + int(is_hidden.sum())
    )
    data = problem.data._replace(moved=problem.rhs)
    return Gauge(replace(problem, model=regular, data=data), orthonormal(directions[is_hidden]))


def penalty_free(problem: Problem) -> Array:
    """The directions that the penalty leaves free, as orthonormal rows."""
    return free_directions(problem, PenaltyFactors(WORK_FOR_CHECK))


def cancelled_share(problem: Problem) -> float:
    return max(CANCELLED, UNSEEN * problem.epsilon)


def _free(problem: Problem) -> tuple[Array, Array, Array]:
    """The free directions that A sees, their orthonormal data, and the share left of each."""
    model, nuisance = problem.model, problem.model.nuisance
    assert nuisance is not None
    if not len(free := penalty_free(problem)):
        return free, free, np.zeros(0)

    def forward(block: Array) -> Array:
        return nuisance.D.widest().forward(model.bare.widest().forward(block))

    images, mix, s = seen_combinations(forward, model.rows, free, problem.epsilon)
    seen = mix[: len(s)] / s[:, None]
    U, left, _ = np.linalg.svd(nuisance.projected(seen @ images), full_matrices=False)
    return U.conj().T @ seen @ free, U.conj().T @ seen @ images, left
