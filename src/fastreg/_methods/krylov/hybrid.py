"""Hybrid regularization: Tikhonov on a growing Krylov space (O'Leary and Simmons, 1981).

After k steps A V_k = U_(k+1) H_k, and x = V_k y minimizes

    ||H_k y - U^H b||^2 + lam^2 ||L V_k y||^2.

A rule chooses lam anew from time to time. It stops when lam has settled and x passes its check.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg._checks import Array
from fastreg._methods.job import Check, Ending, Goal, Outcome, is_falling
from fastreg._methods.krylov.process import RESIDUAL, SIZE, Process, holds_still
from fastreg._methods.witness import Claim, Ritz
from fastreg._problem.monitor import State
from fastreg._records.choice import Choice, History
from fastreg._rules.selectors import Selector, choose, is_unreachable

SETTLED = 0.02  # the relative change of lam between two looks
MOST_DOUBLINGS = 4  # of that, for a lam that wanders on a flat curve
RESOLVED = 1.2  # times the least lam that the space resolves
NEARLY_RESOLVED = 1 / 3  # the same factor at which that is about to happen
# The factors by which the steps grow between two tests of x, and at least and at most between two
# looks of the rule. Asking the rule costs more than testing x, and that more than a small step.
TEST_GROWTH, LEAST_GROWTH, NEAR_GROWTH, MOST_GROWTH = 1.03, 1.1, 1.2, 1.5
PATIENCE = 2  # failed checks without a gain; without an adjoint, the estimate can be far too low


def has_settled(lam: float, before: float, misses: int = 0) -> bool:
    """A lam that keeps moving after x is accurate lies on a flat curve, and gets more room."""
    return abs(lam - before) <= SETTLED * 2 ** min(misses, MOST_DOUBLINGS) * max(lam, before)


class Column:
    """The search for one right-hand side. Without `settling` it takes all the steps allowed."""

    def __init__(
        self, process: Process, c: int, selector: Selector, settling: bool, check: Check
    ) -> None:
        self.process, self.c, self.settling = process, c, settling
        self.rule, self.lam = selector.rule, selector.lam
        self.goal = Goal(process.tuning.aim, functools.partial(check, c), patience=PATIENCE)
        self.choice: Choice | None = None
        self.ending: Ending | None = None
        self.errors: list[float] = []
        self.growth, self.settled = MOST_GROWTH, self.rule is None
        self.k = self.looked = self.tested = self.misses = 0

    def update(self, last: bool) -> None:
        process, c = self.process, self.c
        self.k = process.length(c)
        probes = range(process.count, len(process.sizes))
        exhausted = process.exhausted(c) and (not self.k or all(map(process.exhausted, probes)))
        final = last or exhausted
        if not (final or self.is_due()):
            return
        before, self.looked = self.lam, process.steps
        if self.rule is not None and not self.ask(final):
            return
        error = self.error() if self.settling and self.is_answered() else math.inf
        accurate = error <= self.goal.aim
        self.errors.append(error)
        steady = has_settled(self.lam, before, self.misses)
        self.settled = self.rule is None or exhausted or (accurate and steady)
        self.misses += accurate
        # Without its basis, building x would take the steps again; it is then checked at the end.
        if exhausted or (accurate and steady and not process.has_basis):
            self.ending = Ending.FINISHED
        elif steady and self.goal.ends(error, self.candidate):
            self.ending = Ending.STAGNATED if self.goal.stuck else Ending.FINISHED
        elif process.settings.monitor.stopped:
            self.ending = Ending.STOPPED
        elif last:
            self.ending = Ending.OUT_OF_STEPS if self.settling else Ending.COUNTED

    def is_due(self) -> bool:
        steps, earliest = self.process.steps, self.process.tuning.earliest
        if steps < max(self.looked * LEAST_GROWTH + 2, self.tested * TEST_GROWTH, earliest):
            return False
        self.tested = steps
        return steps >= self.looked * self.growth + 2 or self.error() <= self.goal.aim

    def ask(self, final: bool) -> bool:
        """Let the rule choose lam, and say whether its answer can be believed yet."""
        process, rule = self.process, self.rule
        assert rule is not None
        view = process.view(self.c, final=final)
        before, self.choice = self.choice, choose(rule, view, rescue=final)
        self.lam, floor = self.choice.value, view.spectrum.floor
        if process.is_hasty(self.c, self.choice) and not final:
            return False
        if process.tuning.costly and rule.flat:
            self.growth = NEAR_GROWTH if self.lam > NEARLY_RESOLVED * floor else MOST_GROWTH
            still = holds_still(self.choice, before, floor, self.k)
            if floor > 0 and (self.lam > RESOLVED * floor or still):
                self.rule = None  # from here on only x needs more steps
        return True

    def is_answered(self) -> bool:
        """A target that is out of reach below may come within it; no step raises a residual."""
        if self.choice is None or not is_unreachable(self.choice):
            return True
        return bool(self.lam > self.process.quadrature(self.c).s.max())

    def error(self) -> float:
        return self.process.damped(self.c, self.lam, self.k)[1] if self.lam >= 0 else math.inf

    def candidate(self) -> Outcome:
        return self.outcome(self.process.solutions([self.c], [self.lam], [self.k])[0], History())

    def outcome(self, z: Array, history: History) -> Outcome:
        process, system = self.process, self.process.system
        preimage = None if system.covariance is None else z
        return Outcome(
            system.shifted(z[None], [self.c])[0],
            self.lam,
            Ritz(process.softest(self.c, self.lam), preimage),
            self.k,
            self.ending or Ending.FINISHED,
            history,
            self.choice,
            settled=self.settled,
            improving=is_falling(self.errors) or not self.settled,
        )


def hybrid(
    process: Process, selectors: tuple[Selector, ...], settling: bool, check: Check
) -> list[Outcome]:
    system, monitor = process.system, process.settings.monitor
    indices = list(range(process.count))
    columns = [Column(process, c, selectors[c], settling, check) for c in indices]

    def snapshot() -> tuple[list[float], list[int]]:
        lams = [0.0 if math.isnan(column.lam) else float(column.lam) for column in columns]
        ks = [column.k if column.ending else process.length(column.c) for column in columns]
        return lams, ks

    def state() -> State:
        lams, ks = snapshot()
        norms = np.array([process.damped_norms(*task) for task in zip(indices, lams, ks)])
        return system.problem.state(
            process.steps,
            lams,
            norms * process.sizes[indices, None],
            lambda: system.shifted(process.solutions(indices, lams, ks)),
        )

    while True:
        for column in columns:
            if column.ending is None:
                column.update(process.steps >= process.tuning.limit or monitor.stopped)
                if column.ending is not None:
                    process.halt(column.c)
        if all(column.ending for column in columns):
            break
        if all(column.ending or column.rule is None for column in columns):
            process.drop_probes()
        process.advance(1)
        monitor.report(state)

    lams, ks = snapshot()
    outcomes = []
    for c, z in enumerate(process.solutions(indices, lams, ks)):
        record = process.damped_record(c, lams[c], ks[c]) * process.sizes[c]
        claim = None if settling else Claim(record[-1, RESIDUAL], record[0, RESIDUAL])
        columns[c].lam = lams[c]
        outcome = columns[c].outcome(z, History(*record[1:].T))
        outcomes.append(outcome._replace(claim=claim, solution_norm=float(record[-1, SIZE])))
    return outcomes
