"""Among the x that pass the check, the one that a user expects.

Under an L1 penalty it has exact zeros. Where the objective is flat, it is nearest the prior.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._maps.composite import unscaled
from fastreg._maps.padded import extended
from fastreg._maps.penalty_factors import PenaltyFactors
from fastreg._maps.rows import SERIAL, norm
from fastreg._methods.witness import Duals
from fastreg._problem.box import Box
from fastreg._problem.losses.base import lengths
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.losses.proximal import Proximal
from fastreg._problem.objective import Objective
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import unseen_by, unseen_vectors

# A method leaves the zeros at about a floor, far below the other entries. The cut is first tried
# halfway between the two in the logarithm, and then at these shares of that.
CUTS = (1.0, 0.1, 0.01)


def with_zeros(
    objective: Objective,
    x: Array,
    lam: float,
    gap: float,
    solve: Callable[[Objective, Array], Array],
) -> Iterator[Array]:
    """Candidates with their least entries at zero, for an x whose objective is off by `gap`.

    Each comes first as it is, and then with the other entries solved for again.
    """
    weighted = zip(objective.terms, objective.weights(lam))
    term, weight = next(((t, w) for t, w in weighted if w and t.makes_zeros), (None, 0.0))
    if term is None:
        return
    sizes, (lower, upper) = lengths(term.apply(x)), objective.box
    floor, before = (gap / (weight * len(sizes))) ** (1 / term.loss.degree), -1
    middle = math.sqrt(floor) * math.sqrt(sizes.max())
    for cut in [math.inf] * bool(sizes.max() <= floor * len(sizes)) + [middle * c for c in CUTS]:
        zero = extended(np.tile(sizes <= cut, term.components), objective.extra)
        zero &= (lower <= 0) & (upper >= 0)
        if zero.sum() == before or not x[zero].any():
            continue
        box, before = Box(np.where(zero, 0, lower), np.where(zero, 0, upper)), int(zero.sum())
        face = replace(objective, box=box)
        if (start := face.nearest(x)) is None:
            continue
        yield start
        if not zero.all():
            yield solve(_without_dark(face, start), start)


def _without_dark(face: Objective, x: Array) -> Objective:
    """Counts that no free unknown reaches keep a rate of zero, where a barrier has no room."""
    if not isinstance(misfit := face.misfit, Poisson):
        return face
    return face.without(misfit.rates(face.residual(x)) <= misfit.rounding * misfit.mean)


def through_prox(duals: Duals, x: Array, lam: float) -> Iterator[Array]:
    """What a user's prox returns beside x, which alone has that term's zeros, rank or domain."""
    objective, step = duals.objective, duals.objective.denoising_step
    for term, u, weight in zip(objective.terms, duals.candidates[0].u, objective.weights(lam)):
        if isinstance(term.loss, Proximal):
            nearest = term.loss.nearest(term.apply(x) + step * u, step * weight)
            yield objective.feasible(np.append(nearest, x[nearest.size :]))


def unseen_directions(problem: Problem, factors: PenaltyFactors) -> Array:
    """Those along which the objective does not change."""
    return unseen_vectors(problem, free_directions(problem, factors))


def free_directions(problem: Problem, factors: PenaltyFactors) -> Array:
    """Those along which the penalty does not change, as far as one term's can be had."""
    maps = [unscaled(term.K)[0] for term in problem.terms]
    if not any(K.is_identity for K in maps):
        for own in maps:
            if (factor := factors[own]) is not None:
                others = [(K.forward, SERIAL) for K in maps if K is not own]
                return unseen_by(others, factor.null_vectors(), problem.model.epsilon)
    return np.zeros((0, problem.model.n))


def nearest_prior(objective: Objective, x: Array, unseen: Array) -> Array:
    """x, moved along these orthonormal rows to the least distance from the prior in the box.

    With bounds that is a problem of least distance, which NNLS solves (Lawson and Hanson, 1974).
    """
    from scipy.optimize import nnls

    least, (lower, upper) = x - (unseen @ (x + objective.origin)) @ unseen, objective.box
    needed, rows = np.concatenate([lower - least, least - upper]), np.hstack([unseen, -unseen])
    if objective.inequality is not None:
        G, h = objective.inequality
        needed, rows = np.append(needed, G @ least - h), np.hstack([rows, -unseen @ G.T])
    if (size := needed.max()) <= 0:
        return least
    finite = np.isfinite(needed)
    size = max(size, norm(least - x))
    system = np.vstack([rows, needed / size])[:, finite]
    last = np.eye(len(system))[-1]
    residual = system @ nnls(system, last)[0] - last
    if not residual[-1] < 0:  # the bounds leave no room at all
        return x
    return objective.box.clip(least - (size * residual[:-1] / residual[-1]) @ unseen)
