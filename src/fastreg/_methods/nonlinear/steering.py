"""A rule's lam from one linearization to the next (Constable, Parker and Constable, 1987).

Far from the solution a rule takes nonlinearity for noise, and a small lam sends the model where the
linearization means nothing. So lam starts large, falls by at most a fixed factor a step, and may
rise only once x has nearly converged.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from fastreg._checks import Array
from fastreg._records.choice import Choice
from fastreg._rules.base import LamRule
from fastreg._rules.search import reach
from fastreg._rules.selectors import choose, is_unreachable, unreachable
from fastreg._rules.view import View

FASTEST_FALL = 3.0  # of lam in one step
MILD = 30  # a lam this far below the largest singular value damps only mildly
LONG_FALL, IRRELEVANT = 100, 1e-3  # a fall this long is skipped if it changes the model this little
REBOUND, MOST_REBOUNDS = 2, 3  # a rule that turns back by this factor this often would cycle
# lam has settled when it changes by less than the first share. After so many steps that doubles
# with each one, up to the last share, since a rule on a flat curve may never hold still.
SETTLED, PATIENCE, LOOSEST = 0.02, 10, 0.2
PLATEAU = 3  # fastest falls without a significant gain, after which a target is out of reach
OFF_TARGET = 1.05  # times the stated noise: a nearer fit is as good as on target
STIFF, MOST_PRESSES = 3, 3  # near the noise, lam must change by about this power of the misfit


class Visit(NamedTuple):
    """A model, with the lam that led to it."""

    lam: float
    misfit: float
    u: Array
    fit: Array


class Limited(LamRule):
    """A rule's answer, kept within limits. Without a previous lam, it finds its own."""

    def __init__(self, rule: LamRule, least: float, most: float, misfit: float) -> None:
        self.rule, self.limits, self.misfit = rule, (least, most), misfit
        self.wanted = Choice(rule=rule.name, value=0.0)
        self.given: Choice | None = None  # the rule's answer, if it has been asked already
        # The declarations are constants of a class elsewhere, and here those of the inner rule.
        vars(self).update(
            name=rule.name,
            scans=rule.scans,
            needs_traces=rule.needs_traces,
            needs_residuals=rule.needs_residuals,
        )

    def __call__(self, view: View) -> Choice:
        wanted = self.wanted = self.given or choose(self.rule, view)
        least, most = self.opening(view) if math.isinf(self.limits[0]) else self.limits
        lam = min(max(wanted.value, least), most)
        if lam / LONG_FALL > wanted.value >= view.spectrum.floor and _is_same(
            view, lam, wanted.value
        ):
            lam = wanted.value
        if lam == wanted.value:
            return wanted
        return Choice(rule=wanted.rule, value=lam, noise_norm=wanted.noise_norm, sigma=wanted.sigma)

    def opening(self, view: View) -> tuple[float, float]:
        """The first lam aims for half the gain that seems possible, or else damps only mildly."""
        target, top = (self.misfit + view.residual_norm(0.0)) / 2, view.lam_range(above=1)[1]
        least = min(reach("", view, view.residual_norm, target, "").value, top)
        return least, max(least, top / MILD)


def _is_same(view: View, lam: float, smaller: float) -> bool:
    return view.solution_norm(lam) >= (1 - IRRELEVANT) * view.solution_norm(smaller)


class Steering:
    """`rule` becomes None once lam has settled."""

    def __init__(self, rule: LamRule | None, lam: float, noise: float | None, m: int) -> None:
        self.rule, self.lam, self.noise = rule, math.inf if rule else lam, noise
        self.choice: Choice | None = None
        self.visits: list[Visit] = []  # along the latest run of fastest falls
        self.looks = self.rebounds = self.presses = 0
        self.cap, self.target = math.inf, 0.0  # once pressed: the most lam, and the rule's misfit
        self.steady, self.held = rule is None, False  # held: above what the rule wants
        # Misfits count as equal if their squares are within one deviation of chi-squared.
        self.significant = math.sqrt(1 + math.sqrt(2 / m))

    def limited(self, misfit: float, trusted: bool, calm: bool) -> Limited:
        """`trusted` is false while x has yet to catch up with lam, and `calm` true once it has."""
        assert self.rule is not None
        least = self.lam / FASTEST_FALL if trusted else self.lam
        most = math.inf if calm and self.rebounds < MOST_REBOUNDS else self.lam
        return Limited(self.rule, min(least, self.cap), min(most, self.cap), misfit)

    def press(self, misfit: float, promised: float) -> bool:
        """Lower lam by the true misfit, where a Jacobian that is off keeps promising the target."""
        target = self.target or promised
        if self.rule is None or self.rule.needs_traces or misfit <= OFF_TARGET * target:
            return False
        if self.presses == MOST_PRESSES or not target:
            return False
        self.presses, self.target = self.presses + 1, target
        self.cap = self.lam / min((misfit / target) ** STIFF, FASTEST_FALL)
        return True

    def is_pressed_home(self, misfit: float) -> bool:
        return misfit <= OFF_TARGET * self.target

    def final_choice(self, misfit: float) -> Choice | None:
        """The rule's answer, unless the true misfit has stayed above the one that it promised."""
        if self.choice is None or not self.presses or self.is_pressed_home(misfit):
            return self.choice
        message = (
            f"The residual norm levels off at {misfit:.4g}, above the rule's {self.target:.4g}. "
            "Check the noise level, the model and jac."
        )
        return unreachable(self.choice, message)

    def take(self, lam: float, wanted: Choice, here: Visit, calm: bool) -> None:
        """Hear the lam of the next step, and what the rule had wanted."""
        before, self.lam, self.choice = self.lam, lam, wanted
        self.looks += 1
        self.rebounds += lam > REBOUND * before
        held = self.held = lam > wanted.value
        room = min(SETTLED * 2.0 ** min(max(self.looks - PATIENCE, 0), PATIENCE), LOOSEST)
        close = abs(wanted.value - before) <= room * wanted.value
        self.steady = not held and (lam == wanted.value or close or calm)
        if close and self.looks > PATIENCE:
            self.rule = None
        if not held:
            self.visits = []
        elif lam < before < math.inf:
            self.visits.append(here)

    def give_up(self) -> Visit | None:
        """If lam keeps falling and the fit does not, the smoothest model that fits as well."""
        choice, noise, visits = self.choice, self.noise, self.visits
        if choice is None or noise is None or len(visits) <= PLATEAU:
            return None
        best = min(visit.misfit for visit in visits)
        equal = [visit for visit in visits if visit.misfit <= self.significant * best]
        # At the start lam is so large that it does not matter yet: that is no plateau.
        begun = len(equal) < len(visits) or is_unreachable(choice)
        if len(equal) <= PLATEAU or best < OFF_TARGET * noise or not begun:
            return None
        message = (
            f"No model fits the data to the stated noise: the residual norm levels off at "
            f"{best:.4g}, not {noise:.4g}. Check the data, the noise level and the model."
        )
        self.lam, self.rule, self.steady, self.visits = equal[0].lam, None, True, []
        self.held = False
        self.choice = replace(unreachable(choice, message), value=self.lam)
        return equal[0]
