"""Which measure a solution gets, and when rounding excuses a miss. See docs/certificates.md.

x passes if its measure is within the tolerance. Unless the caller has set rtol, a miss that is only
rounding is excused in two stages: at once where no sturdier method could do better, and more
generously when none is left.
"""

from __future__ import annotations

import math

import numpy as np

from fastreg._certify.check import DRIFT, ERROR_ESTIMATE, RESIDUAL, Check, Tolerances
from fastreg._certify.duality import EXACT, Gap, Repair
from fastreg._certify.fixed_point import fixed_point
from fastreg._certify.least_squares import Quadratic
from fastreg._certify.sketch import Sketched, sketch
from fastreg._checks import Array
from fastreg._methods.solver import Solution
from fastreg._methods.witness import Claim, Duals, Factors
from fastreg._problem.job import Job
from fastreg._problem.objective import Objective

USABLE = 1e-3  # the most that rounding may leave of an error in x for that to be worth stating
MOST_CAST = 0.1  # the gap that rounding x may excuse; beyond it, x has lost the fit
MOST_DRIFT = 0.1  # rounding and a roughly matched adjoint stay far below it; a breakdown does not


class Certifier:
    """For the columns of one job, which share what is costly to set up."""

    def __init__(self, job: Job, tolerances: Tolerances) -> None:
        self.job, self.problem, self.tolerances = job, job.problem, tolerances
        self.sketch: tuple[Array, Array] | None = None
        self.repairs: tuple[Objective, list[Repair]] | None = None

    def measure(self, c: int, solution: Solution, thorough: bool = False) -> Check:
        """If `thorough`, a miss is looked into, for rounding and for a sharper estimate."""
        with np.errstate(all="ignore"):  # a wild x must fail its check, and no more
            if isinstance(solution.witness, Duals):
                check = self._duality_gap(c, solution, solution.witness, thorough)
            elif solution.lam:
                check = self._quadratic(c, solution).error(thorough)
            else:  # with its steps rationed, LSQR promises only the backward error
                rationed = solution.steps == self.job.settings.maxiter and self.problem.box is None
                plainly = rationed or self.tolerances.plain_residual
                check = self._quadratic(c, solution).gap(thorough, plainly)
        return check._replace(tolerance=self.tolerances.tolerance)

    def objective_gap(self, c: int, solution: Solution) -> Check:
        """The measure of a quadratic at lam = 0, for a lam that is as good as that."""
        with np.errstate(all="ignore"):
            check = self._quadratic(c, solution).gap(True, False)
        return check._replace(tolerance=self.tolerances.tolerance)

    def drift(self, c: int, x: Array, claim: Claim) -> Check:
        """An iterate or a filtered solution minimizes nothing, but must have the residual claimed.

        Where that residual was read to choose x, the drift is relative to it; else to the data.
        """
        model, rhs = self.problem.model, self.problem.rhs[c]
        residual = model.forward(x[None])[0] - rhs
        size, rounding = model.rows.norm(residual), math.sqrt(model.epsilon) * model.rows.norm(rhs)
        scale = max(claim.residual_norm if self.job.needs else claim.initial, rounding)
        drift = max(size - claim.residual_norm, 0) / scale if scale else 0.0
        return Check(DRIFT, drift, size, residual, tolerance=MOST_DRIFT)

    def of_nothing(self, c: int) -> Check:
        """That of x = prior, where it stands in for an x that has overflowed."""
        rhs, tolerance = self.problem.rhs[c], self.tolerances.tolerance
        size = self.problem.model.rows.norm(rhs)
        return Check(ERROR_ESTIMATE, math.inf, size, -rhs, tolerance=tolerance)

    def at_once(self, solution: Solution, check: Check) -> Check:
        """The first stage. A gap's rounding grows with x, so excuses no iterate that ran wild."""
        bounded = bool(solution.lam) or isinstance(solution.witness, Factors)
        excused = check.cast or (check.is_rounding and bounded and check.value <= USABLE)
        return check.excused() if self.tolerances.settles and check.sure and excused else check

    def once_finished(self, c: int, solution: Solution, check: Check) -> Check:
        """An x that lost its fit to rounding was excused only in the hope of a nearer equal."""
        if not (isinstance(solution.witness, Duals) and check.cast and check.value > MOST_CAST):
            return check
        problem, model = self.problem, self.problem.model
        data = problem.rhs[c] + model.forward(np.full((1, model.n), problem.prior(c)))[0]
        is_lost = check.residual_norm > EXACT * problem.epsilon * model.rows.norm(data)
        return check._replace(tolerance=self.tolerances.tolerance) if is_lost else check

    def is_undetermined(self, solution: Solution, check: Check) -> bool:
        """Whether lam is so small that rounding in A decides x, and no rtol was asked of x."""
        if not solution.lam or self.job.settings.rtol is not None:
            return False
        if check.sure and check.is_rounding:
            return check.value > USABLE
        return not check.sure or isinstance(solution.witness, Factors)

    def at_last(self, c: int, solution: Solution, check: Check) -> Check:
        """The second stage, for a quadratic. The rank that a factorization found now stands."""
        if not solution.lam:
            fit = check.residual_norm / (self.problem.model.rows.norm(self.problem.rhs[c]) or 1)
            if check.is_rounding and fit <= check.tolerance < check.value:
                check = check._replace(kind=RESIDUAL, value=fit)
            check = check._replace(sure=True)
        usable = check.value <= USABLE or isinstance(solution.witness, Factors)
        excused = self.job.settings.rtol is None and check.sure and check.is_rounding and usable
        return check.excused() if excused else check

    def _quadratic(self, c: int, solution: Solution) -> Quadratic:
        if self.problem.model.has_adjoint:
            return Quadratic(self.problem, c, solution, self.tolerances)
        self.sketch = self.sketch or sketch(self.problem)
        return Sketched(self.problem, c, solution, self.tolerances, self.sketch)

    def _duality_gap(self, c: int, solution: Solution, duals: Duals, thorough: bool) -> Check:
        """That of x as the caller gets it, in its type and with the prior added."""
        problem, objective, tolerances = self.problem, duals.objective, self.tolerances
        if self.repairs is None or self.repairs[0] is not objective:
            indices = range(len(problem.terms))
            self.repairs = objective, [Repair(objective, tolerances, i) for i in indices]
        repairs = self.repairs[1]

        def at(z: Array) -> Check:
            gap = Gap(duals, objective.box.clip(objective.scaled(z, solution.w)), solution.lam)
            return fixed_point(gap) if problem.has_own_term else gap.check(tolerances, repairs)

        check = at(problem.solution(solution.x, c).astype(float) - problem.prior(c))
        rounded = problem.epsilon > problem.model.epsilon or problem.data.prior is not None
        if thorough and rounded and at(solution.x).value <= tolerances.tolerance < check.value:
            return check._replace(rounding=check.value, cast=True)
        return check
