"""Least squares by preconditioned conjugate gradients on the normal equations (Björck, 1996).

Minimizes ||W (A x - b)||^2 + lam^2 ||L (x - prior)||^2, with a rough inverse M of the Hessian

    H = A^H W^H W A + lam^2 L^H L.

The iterates depend on M, but their limit does not if H is regular. It stops when x has ceased to
move and passes its check, which takes nothing on trust from M.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import dot, norm, power_of_two
from fastreg._methods.conjugate_gradients import ConjugateGradients
from fastreg._methods.job import Check, Ending, Goal, Job, Outcome, is_falling
from fastreg._methods.krylov.process import Tuning
from fastreg._methods.witness import Ritz
from fastreg._problem.model import white_noise
from fastreg._records.choice import History

PATIENCE = 3  # failed checks without a gain, since the length of one step is a rough estimate
# A random vector has a part of about one along any direction. It counts as found within the first
# number, and as lost once the energy has fallen by the second, which is past rounding.
FOUND, EXHAUSTED = 1e-3, 1e-32


class Steps(ConjugateGradients):
    """For the latest direction p, `image` is W A p and `reach` is ||p||.

    `softest` is the least root of p^H H p / ||p||^2 so far.
    """

    def __init__(self, job: Job, lam: float, rhs: Array, tuning: Tuning) -> None:
        assert job.settings.preconditioner is not None
        self.problem, self.lam, self.softest = job.problem, lam, math.inf
        affordable = int(job.settings.basis_memory / (2 * rhs.nbytes))
        kept = min(len(rhs), affordable) if tuning.reorthogonalize else 0
        super().__init__(self.hessian, job.settings.preconditioner.at(lam), rhs, kept)

    def hessian(self, direction: Array, _: Array) -> Array:
        self.image, product = self.problem.model.curvature(direction)
        product, self.reach = product + self.problem.stiffness(direction, self.lam), norm(direction)
        self.softest = min(self.softest, math.sqrt(abs(dot(direction, product))) / self.reach)
        return product


def recovery(job: Job, tuning: Tuning) -> float | None:
    """The `softest` of steps that recover a random x from H x; None if they do not.

    Then H is singular, and M would pick one of many minimizers; or else M is of no use.
    """
    problem, lam = job.problem, min(selector.lam for selector in job.selectors)
    x = white_noise(1, problem.model.n)[0]
    with np.errstate(all="ignore"):
        steps = Steps(job, lam, problem.model.curvature(x)[1] + problem.stiffness(x, lam), tuning)
        least = EXHAUSTED * steps.energy
        while steps.steps < tuning.limit and steps.energy > least and steps.step():
            if norm(steps.x - x) <= FOUND:
                return steps.softest
    return None


def preconditioned(job: Job, check: Check, tuning: Tuning, softest: float) -> list[Outcome]:
    job.problem.model.A.expect(tuning.limit)
    goals = (
        Goal(tuning.aim, functools.partial(check, c), patience=PATIENCE)
        for c in range(job.problem.count)
    )
    return [_solve(job.select([c]), goal, tuning, softest) for c, goal in enumerate(goals)]


def _solve(job: Job, goal: Goal[Outcome], tuning: Tuning, softest: float) -> Outcome:
    problem, model, lam = job.problem, job.problem.model, job.selectors[0].lam
    unit, monitor = power_of_two(model.rows.norm(problem.rhs[0])), job.settings.monitor
    start, residual = np.zeros(model.n), problem.rhs[0] / unit
    if problem.start is not None:
        start = problem.start[0] / unit
        residual = residual - model.forward(start[None])[0]
    rhs = model.adjoint(residual[None])[0] - problem.stiffness(start, lam)
    steps, record = Steps(job, lam, rhs, tuning), list[tuple[float, float, float]]()

    def outcome(ending: Ending = Ending.FINISHED) -> Outcome:
        history, witness = (
            History(*unit * np.reshape(record, (-1, 3)).T),
            min(softest, steps.softest),
        )
        improving = is_falling([move for *_, move in record])
        x = (start + steps.x) * unit
        return Outcome(x, lam, Ritz(witness), steps.steps, ending, history, improving=improving)

    while steps.steps < tuning.limit:
        with np.errstate(all="ignore"):
            if not steps.step():
                return outcome(Ending.FINISHED if steps.energy == 0 else Ending.BROKE_DOWN)
        x, move, residual = (
            start + steps.x,
            steps.length * steps.reach,
            residual - steps.length * steps.image,
        )
        record.append((model.rows.norm(residual), problem.solution_norm(x), move))
        norms = unit * np.array(record[-1:])
        state = functools.partial(problem.state, steps.steps, [lam], norms, (x[None] * unit).copy)
        if monitor.report(state):
            return outcome(Ending.STOPPED)
        if goal.ends(move / (norm(x) or 1), outcome):
            return outcome(Ending.STAGNATED if goal.stuck else Ending.FINISHED)
    return outcome(Ending.OUT_OF_STEPS)
