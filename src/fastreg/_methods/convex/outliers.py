"""Outliers so gross that they would hide all else in the objective.

Under an L1 or a Huber misfit, a datum far from the fit counts only by its side. So it may be moved
nearer without moving the minimizer, as long as it stays on that side (Bloomfield and Steiger,
1983). A gap relative to the objective then says something about the other data again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._methods.convex.path import noise_scale
from fastreg._problem.problem import Problem

GROSS, NEARER = 1000, 100  # standard deviations: from where a datum is moved, and to where
HIDDEN = 0.03  # of the misfit: if the others make up less, a tolerance says too little of them
LEAST_NOISE = 1e-3  # of the typical datum, so that exact data do not draw the outliers into the fit
MOST_ROUNDS = 8  # each of which gains at least the digits of one solve


def drawn_in(problem: Problem, residual: Array, fit: Array) -> Array | None:
    """The residual with its gross outliers moved nearer, or None if it has none that matter."""
    straight, model = problem.misfit.straight_from, problem.model
    if straight is None or problem.layout.paired_b:
        return None
    noise, size = (noise_scale(model.rows, v[model.weighted], True) for v in (residual, fit))
    sigma = max(noise, LEAST_NOISE * size, straight)
    gross, sizes = abs(residual) > GROSS * sigma, abs(residual).astype(float)
    if not sigma or model.rows.add(sizes[~gross].sum()) >= HIDDEN * model.rows.add(sizes.sum()):
        return None
    return np.where(gross, np.sign(residual) * NEARER * sigma, residual)


def tamed(problem: Problem, z: Array) -> Problem | None:
    """The one problem with such outliers moved nearer to the fit of x - prior = z."""
    if problem.misfit.straight_from is None:
        return None
    fit = problem.model.forward(z[None])[0]
    residual = fit - problem.rhs[0]
    if (nearer := drawn_in(problem, residual, fit)) is None:
        return None
    rhs = np.where(nearer == residual, problem.rhs[0], fit - nearer)
    return replace(problem, data=problem.data._replace(moved=rhs[None]))
