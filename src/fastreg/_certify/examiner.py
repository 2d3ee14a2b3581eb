"""Which check an outcome gets, and whether it has passed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastreg._certify.duality import Gap, Repair
from fastreg._certify.finding import DRIFT, ERROR_ESTIMATE, RESIDUAL, Finding, Standard
from fastreg._certify.least_squares import Quadratic
from fastreg._certify.sketch import Sketched, sketch
from fastreg._checks import Array, first_nonfinite
from fastreg._methods.job import Ending, Job, Outcome
from fastreg._methods.witness import Duals, Factors
from fastreg._problem.objective import Objective

REFINEMENTS = 4  # each gains the digits that the check's own step has, so a few reach rounding
USABLE = 1e-3  # the most that rounding may leave of an error in x for that to be worth stating
MOST_DRIFT = 0.1  # rounding and a roughly matched adjoint stay far below it; a breakdown does not


class Verdict(NamedTuple):
    """An outcome, perhaps refined, with its finding and the tolerance that was applied."""

    outcome: Outcome
    finding: Finding
    tolerance: float
    passed: bool


class Examiner:
    """Checks the outcomes of one job: cheaply while a method runs, and thoroughly at its end."""

    def __init__(self, job: Job, standard: Standard) -> None:
        self.job, self.problem, self.standard = job, job.problem, standard
        self.passes: dict[int, tuple[Outcome, Finding]] = {}
        self.sketch: tuple[Array, Array] | None = None
        self.repairs: dict[Objective, list[Repair]] = {}

    def check(self, c: int, outcome: Outcome) -> float:
        """The certificate over its tolerance."""
        if self.earlier_pass(c, outcome):
            return 0.0
        finding, tolerance = self.examine(c, outcome, False), self.standard.tolerance
        if finding.sure and finding.value <= tolerance:
            self.passes[c] = outcome, finding
            return 0.0
        return finding.value / tolerance if finding.sure and tolerance else math.inf

    def earlier_pass(self, c: int, outcome: Outcome) -> Finding | None:
        earlier, finding = self.passes.get(c, (outcome, None))
        same = finding and earlier.lam == outcome.lam and np.array_equal(earlier.x, outcome.x)
        return finding if same else None

    def verdict(self, c: int, outcome: Outcome, last_resort: Callable[[], bool]) -> Verdict:
        """`last_resort` says whether no sturdier method could follow."""
        standard, tolerance = self.standard, self.standard.tolerance
        if first_nonfinite(np.ascontiguousarray(outcome.x)) is not None:
            outcome = outcome._replace(x=np.zeros_like(outcome.x), ending=Ending.DIVERGED)
            rhs = self.problem.rhs[c]
            finding = Finding(ERROR_ESTIMATE, math.inf, self.problem.model.rows.norm(rhs), -rhs)
            return Verdict(outcome, finding, tolerance, False)
        if outcome.claim is not None:
            return self.follow_claim(c, outcome)
        if earlier := self.earlier_pass(c, outcome):
            return Verdict(outcome, earlier, tolerance, True)
        thorough = outcome.ending not in (Ending.STOPPED, Ending.OUT_OF_STEPS, Ending.DIVERGED)
        outcome, finding = self.refine(outcome, lambda each: self.examine(c, each, thorough))
        if finding.sure and finding.value <= tolerance:
            return Verdict(outcome, finding, tolerance, True)
        # The rounding in a gap grows with x, so it is no excuse for an iterate that has run wild.
        excused = finding.is_rounding and (
            bool(outcome.lam) or isinstance(outcome.witness, Factors)
        )
        if (
            standard.settles
            and finding.sure
            and (finding.cast or (excused and finding.value <= USABLE))
        ):
            return Verdict(outcome, finding, finding.value, True)
        if thorough and not isinstance(outcome.witness, Duals) and last_resort():
            outcome, finding = self.last_word(c, outcome, finding)
            usable = finding.value <= USABLE or isinstance(outcome.witness, Factors)
            settled = self.job.settings.rtol is None and finding.is_rounding and usable
            if finding.sure and (finding.value <= tolerance or settled):
                return Verdict(outcome, finding, max(tolerance, finding.value), True)
        return Verdict(outcome, finding, tolerance, False)

    def refine(
        self, outcome: Outcome, examine: Callable[[Outcome], Finding]
    ) -> tuple[Outcome, Finding]:
        """Take the check's own steps for as long as they help."""
        finding = examine(outcome)
        for _ in range(REFINEMENTS):
            if finding.better is None:
                break
            again = examine(finding.better)
            if not (again.value, again.residual_norm) < (finding.value, finding.residual_norm):
                break
            outcome, finding = finding.better, again
        return outcome, finding

    def last_word(self, c: int, outcome: Outcome, finding: Finding) -> tuple[Outcome, Finding]:
        """The finding on a quadratic that no other method could solve better.

        The rank that a factorization found then stands. And a lam so small that rounding in A
        decides x is as good as zero, unless the caller has asked for x to a given rtol.
        """
        if not outcome.lam:
            fit = finding.residual_norm / (self.problem.model.rows.norm(self.problem.rhs[c]) or 1)
            if finding.is_rounding and fit <= self.standard.tolerance < finding.value:
                return outcome, Finding(RESIDUAL, fit, finding.residual_norm, finding.residual)
            return outcome, finding._replace(sure=True)
        undetermined = not finding.sure or (finding.is_rounding and finding.value > USABLE)
        if isinstance(outcome.witness, Factors):
            undetermined = undetermined or not finding.is_rounding
        if undetermined and self.job.settings.rtol is None:
            note = "lam is below the rounding in A, so x was checked by its objective alone."
            outcome = outcome._replace(note=note)
            with np.errstate(all="ignore"):
                return self.refine(outcome, lambda each: self.quadratic(c, each).gap(True, False))
        return outcome, finding

    def quadratic(self, c: int, outcome: Outcome) -> Quadratic:
        if self.problem.model.has_adjoint:
            return Quadratic(self.problem, c, outcome, self.standard)
        self.sketch = self.sketch or sketch(self.problem)
        return Sketched(self.problem, c, outcome, self.standard, self.sketch)

    def examine(self, c: int, outcome: Outcome, thorough: bool) -> Finding:
        witness, problem, standard = outcome.witness, self.problem, self.standard
        with np.errstate(all="ignore"):  # a wild x must fail its check, and no more
            if isinstance(witness, Duals):
                return self.gap(c, outcome, witness, thorough)
            if outcome.lam:
                return self.quadratic(c, outcome).error(thorough)
            # With its steps rationed, LSQR promises only the backward error.
            rationed = outcome.steps == self.job.settings.maxiter and problem.box is None
            return self.quadratic(c, outcome).gap(thorough, rationed or standard.plain_residual)

    def gap(self, c: int, outcome: Outcome, duals: Duals, thorough: bool) -> Finding:
        problem, objective = self.problem, duals.objective
        if objective not in self.repairs:
            indices = range(len(objective.terms))
            self.repairs[objective] = [Repair(objective, self.standard, i) for i in indices]

        def at(z: Array) -> Finding:
            gap = Gap(duals, objective.box.clip(objective.scaled(z)), outcome.lam)
            finding = gap.finding(self.standard, self.repairs[objective])
            if objective.problem.data.moved is None:
                return finding
            # Outliers that were moved nearer must still lie beyond the fit.
            moved, rows = objective.problem.rhs[0] - problem.rhs[c], problem.model.rows
            beyond = finding.residual * np.sign(moved) > (problem.misfit.straight_from or 0)
            value = math.inf if rows.add((~beyond & (moved != 0)).sum()) else finding.value
            residual = finding.residual + moved
            return finding._replace(
                value=value, residual=residual, residual_norm=rows.norm(residual)
            )

        finding = at(problem.solution(outcome.x, c).astype(float) - problem.prior(c))
        rounded = problem.epsilon > problem.model.epsilon or problem.data.prior is not None
        if thorough and rounded and at(outcome.x).value <= self.standard.tolerance < finding.value:
            return finding._replace(rounding=finding.value, cast=True)
        return finding

    def follow_claim(self, c: int, outcome: Outcome) -> Verdict:
        """An iterate or a filtered solution minimizes nothing, but must have the residual claimed.

        A rule has read that residual, so there the drift is relative to it; otherwise to the data.
        """
        assert outcome.claim is not None
        model, (claimed, initial) = self.problem.model, outcome.claim
        if outcome.ending is Ending.FINISHED:  # the space ran out before the steps did
            if not self.check(c, outcome):
                return Verdict(outcome, self.passes[c][1], self.standard.tolerance, True)
            outcome = outcome._replace(ending=Ending.COUNTED)
        rhs = self.problem.rhs[c]
        misfits = model.forward(outcome.x[None])[0] - rhs
        residual = model.rows.norm(misfits)
        rounding = math.sqrt(model.epsilon) * model.rows.norm(rhs)
        scale = max(initial if outcome.choice is None else claimed, rounding)
        drift = max(residual - claimed, 0) / scale if scale else 0.0
        if not drift <= MOST_DRIFT and outcome.ending is not Ending.STOPPED:
            outcome = outcome._replace(ending=Ending.BROKE_DOWN)
        finding = Finding(DRIFT, drift, residual, misfits)
        return Verdict(outcome, finding, MOST_DRIFT, drift <= MOST_DRIFT)
