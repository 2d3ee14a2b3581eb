"""The certificate of a nonlinear problem: what one more full Gauss-Newton step would still change.

It rests on a Jacobian taken at the returned x, and a linear solve that has passed its own check. It
says that x is a local minimum, as far as that Jacobian can tell.
"""

from __future__ import annotations

import math

from fastreg._certify.examiner import Verdict
from fastreg._certify.finding import Finding
from fastreg._methods.job import Ending, Outcome
from fastreg._methods.witness import Stationarity
from fastreg._rules.base import LamRule

FIT_CHANGE, STEP_SIZE = "estimated change of the fit", "estimated error"

# The change of the fit that will do, in standard deviations of the noise for each parameter. A
# Jacobian that is off by half, as a ray tracer's can be, promises that much even at the minimum.
NEGLIGIBLE, NEGLIGIBLE_IF_OFF = 0.1, 0.5
# At a given lam, and while they keep their promises, the steps go on to this share of it, which
# gives even a poorly determined parameter its fifth digit. A rule's lam is too vague for that.
AIM = 1e-5
ON_TARGET = 5e-4  # the relative change of the residual norm at which a rule's target is met
LOST = 0.01  # of the rounding allowed for: an objective below it has nothing left to give
HALF_DIGITS = 1e-4  # a last step of this relative size is what differences and rounding leave


class Criterion:
    def __init__(self, rtol: float | None, rule: LamRule | None) -> None:
        self.rtol, self.rule = rtol, rule

    def measure(self, witness: Stationarity) -> tuple[Finding, float]:
        """The finding, and its tolerance."""
        sure, misfit = (
            witness.solved and not witness.blind,
            (witness.residual_norm, witness.residual),
        )
        if self.rtol is not None:
            return Finding(STEP_SIZE, witness.relative_step, *misfit, sure=sure), self.rtol
        tolerance = (NEGLIGIBLE_IF_OFF if witness.inexact else NEGLIGIBLE) * math.sqrt(
            witness.share
        )
        noise = max(witness.objective, witness.rounding / tolerance)
        return Finding(FIT_CHANGE, witness.change / (noise or 1), *misfit, sure=sure), tolerance

    def check(self, witness: Stationarity) -> tuple[float, float]:
        """The certificate over its tolerance, and over the aim."""
        finding, tolerance = self.measure(witness)
        shortfall = finding.value / tolerance if tolerance else math.inf * bool(finding.value)
        if self.rtol is not None:
            return shortfall, shortfall
        if self.rule is None:
            exact = witness.objective < LOST * witness.rounding
            return shortfall, 0 if exact else witness.change / (
                AIM * tolerance * witness.objective or 1
            )
        if self.rule.needs_traces:  # it weighs a risk, and has no target to meet
            return shortfall, shortfall
        slack = ON_TARGET * witness.residual_norm + witness.rounding or 1
        return shortfall, max(shortfall, witness.misfit_change / slack)

    def verdict(self, outcome: Outcome) -> tuple[Verdict, str]:
        """The verdict, and the advice if it is bad."""
        witness = outcome.witness
        assert isinstance(witness, Stationarity)
        finding, tolerance = self.measure(witness)
        # A step that promises no more than the objective's own rounding cannot be judged.
        rounding = math.sqrt(witness.rounding) * math.sqrt(witness.objective + witness.rounding)
        if outcome.ending is Ending.STAGNATED and witness.change <= rounding:
            tolerance = max(tolerance, min(finding.value, HALF_DIGITS))
        advice = (
            "Check jac, or try another x0." if witness.inexact else "Try another x0, or raise lam."
        )
        if witness.blind:
            advice = (
                f"The Jacobian is zero for x{list(witness.blind[:5])}, so the fit cannot tell "
                "where to go. Try another x0; if forward is coarse, pass jac or a larger diff_step."
            )
        elif not witness.solved:
            advice = "The last linear problem was not solved. Raise lam."
        passed = finding.sure and finding.value <= tolerance
        return Verdict(outcome, finding, tolerance, passed), advice
