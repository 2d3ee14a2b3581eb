"""Outliers so gross that they would hide all else in the objective.

Under an L1 or a Huber misfit, a datum far from the fit counts only by its side. So it may be moved
nearer without moving the minimizer, as long as it stays on that side (Bloomfield and Steiger,
1983). A gap relative to the objective then says something about the other data again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._methods.solver import Ending
from fastreg._problem.job import Job
from fastreg._problem.noise import noise_scale
from fastreg._problem.problem import Problem
from fastreg._run import Answer

GROSS = 1000  # standard deviations, from which a datum is moved
NEARER = 100  # and to which
HIDDEN = 0.03  # of the misfit: if the others make up less, a tolerance says too little of them
LEAST_NOISE = 1e-3  # of the typical datum, so that exact data do not draw the outliers into the fit
MOST_ROUNDS = 8  # each of which gains at least the digits of one solve


def winsorized(problem: Problem, residual: Array, fit: Array) -> Array | None:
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


def past_outliers(job: Job, answer: Answer, solve: Callable[[Job], list[Answer]]) -> Answer:
    """The answer to a job of one column, solved again for as long as it shows such outliers."""
    given = answer.problem.select([answer.c])
    rows, rhs, nuisance, later = given.model.rows, given.rhs[0], given.model.nuisance, answer
    for _ in range(MOST_ROUNDS):
        fit = rhs + later.residual if nuisance else given.model.forward(later.solution.x[None])[0]
        nearer = winsorized(given, residual := fit - rhs, fit)
        if nearer is None or answer.solution.ending is Ending.STOPPED:
            break
        rhs = np.where(nearer == residual, rhs, fit - nearer)
        moved = replace(given, data=given.data._replace(moved=rhs[None]))
        (later,), shift = solve(job._replace(problem=moved)), rhs - given.rhs[0]
        beyond = later.residual * np.sign(shift) > (given.misfit.straight_from or 0)
        was_outlier = not rows.add((~beyond & (shift != 0)).sum())
        if later.solution.ending is not Ending.STOPPED and not (
            was_outlier and later.passed >= answer.passed
        ):
            break
        residual = later.residual + shift
        check = later.check and later.check._replace(
            residual=residual, residual_norm=rows.norm(residual)
        )
        solution = later.solution
        if nuisance is not None and solution.w is not None:  # which has fitted some of the shift
            solution = solution._replace(w=solution.w + nuisance.Q.adjoint(shift[None])[0])
        answer = replace(later, problem=given, solution=solution, check=check)
    return answer
