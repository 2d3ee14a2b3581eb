"""Gauss-Newton in a scaled trust region (Levenberg, 1944; Marquardt, 1963; Moré, 1978).

Minimizes ||W (forward(u) - b)||^2 + lam^2 ||L (u - prior)||^2. With r the weighted residual and J
its Jacobian, a step d minimizes

    ||r + J d||^2 + lam^2 ||L (u + d - prior)||^2    subject to    ||D d|| <= radius,

so the penalty is on the model, and only the radius limits the step. D holds the largest norm that
each column has had, which makes the steps independent of the units of u. The radius follows how
well the linear model predicted the objective. Where a valley bends, the step is solved again with
the residual's own departure from that model added (Fletcher's second-order correction, 1982).

It stops when the full step would change the fit by far less than the noise, or u by less than rtol.
"""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm
from fastreg._methods.job import Ending, Outcome, is_falling
from fastreg._methods.nonlinear.linearization import Linearization, Step
from fastreg._methods.nonlinear.steering import Steering, Visit
from fastreg._methods.nonlinear.survey import Care, Survey
from fastreg._methods.nonlinear.trust_region import (
    GOOD,
    MOST_REFUSALS,
    SUFFICIENT,
    JacobianWatch,
    TrustRegion,
)
from fastreg._methods.witness import Stationarity
from fastreg._problem.monitor import State
from fastreg._problem.nonlinear import Nonlinear, Trial
from fastreg._problem.settings import Settings
from fastreg._records.choice import History
from fastreg._rules.selectors import ByRule, Fixed, Selector

CORRECTIONS = 4  # of one step, each at one call of the model
REFUSALS_IF_OFF = 8  # by which the step has shrunk ten thousandfold
CREEPING = 0.03  # of the objective: a gain that is not worth another call, if the Jacobian is off
CALM = 0.15  # of the objective's root: a step that changes the fit less has caught up with lam
TRUSTED_SHARE = 0.25  # of the full step, which x must take for lam to fall further
INNER_SHARE, LOOSEST_INNER = 0.1, 0.03  # of the latest step, and of u: the error of a linear solve
# Steps that shrink by less than the first factor are extrapolated, from so many of the latest whose
# lam is within this share, leaving out those that depend on the others to half the digits.
SLOW, MEMORY, SAME_LAM, DEPENDENT = 0.3, 8, 0.01, 1e-8
SLIDES = 30  # towards the least penalty along the solutions, each of which gains some digits


class Descent:
    """`check` gives the certificate over its tolerance, and over the aim that is worth a try."""

    def __init__(
        self,
        problem: Nonlinear,
        selector: Selector,
        settings: Settings,
        care: Care,
        check: Callable[[Stationarity], tuple[float, float]],
    ) -> None:
        self.problem, self.settings, self.care, self.check = problem, settings, care, check
        linear, self.ruled = problem.linear, selector.rule is not None
        self.steering = Steering(selector.rule, selector.lam, linear.noise(0), linear.model.m)
        self.survey = Survey(problem, care)
        self.region = TrustRegion(self.survey)
        self.watch = JacobianWatch(problem.forward.has_jacobian, self.ruled)
        self.u, self.fit, self.accuracy = problem.start, problem.first_fit, LOOSEST_INNER
        self.trusted, self.calm, self.creeping = True, False, False
        self.careful = False  # whether the linear solves are checked
        self.record: list[tuple[float, float, float]] = []
        self.memory: deque[tuple[float, Array, Array]] = deque(maxlen=MEMORY)  # lam, u and its step
        self.changes: list[float] = []

    @property
    def lam(self) -> float:
        return self.steering.lam if self.steering.lam < math.inf else 0.0

    @property
    def here(self) -> Linearization:
        return self.survey.here

    def run(self) -> Outcome:
        outcome = self.converge()
        if self.lam or self.ruled or outcome.ending is not Ending.FINISHED:
            return outcome
        # Where many models fit alike, move towards the one of least penalty and converge again.
        for _ in range(SLIDES):
            least = self.care.solve(self.here.problem, Fixed(0.0)).outcome.x
            before, jacobian = self.trial(self.u, self.fit), self.survey.jacobian
            size = self.problem.solution_norm(self.u)
            slide = least - self.here.shifted - self.full.change
            if (
                self.problem.linear.solution_norm(slide)
                <= math.sqrt(self.survey.precision) ** 0.5 * size
            ):
                break
            moved = self.trial(self.u + slide)
            if math.isinf(moved.objective):
                break
            self.u, self.fit = moved.u, moved.fit
            self.region.release()
            later, after = self.converge(), self.trial(self.u, self.fit)
            same_fit = after.objective <= before.objective * (1 + SUFFICIENT) + self.survey.rounding
            if not (
                later.ending is Ending.FINISHED
                and same_fit
                and self.problem.solution_norm(self.u) < size
            ):
                self.survey.jacobian = jacobian
                break
            outcome = later
        return outcome

    def converge(self) -> Outcome:
        limit, steering = self.settings.maxiter or 0, self.steering
        self.linearize()
        while True:
            self.propose()
            if (smoother := steering.give_up()) is not None:
                self.u, self.fit = smoother.u, smoother.fit
                self.region.release()
                self.linearize()
                continue
            shortfall, beyond_aim = self.check(self.witness())
            self.creeping |= bool(steering.presses) and steering.is_pressed_home(self.norms()[0])
            near = (steering.steady or (self.creeping and not steering.held)) and shortfall <= 1
            if near and self.sharpen():
                continue
            if near and self.creeping and self.press():
                continue
            if near and (beyond_aim <= 1 or self.creeping):
                return self.outcome(Ending.FINISHED)
            if len(self.record) >= limit:
                return self.outcome(Ending.FINISHED if near else Ending.OUT_OF_STEPS)
            if self.advance():
                if self.settings.monitor.report(self.state):
                    self.linearize()
                    self.propose()
                    return self.outcome(Ending.STOPPED)
                self.linearize()
            elif not (steering.steady or (self.watch.inexact and not steering.held)):
                # x can do no better at this lam, which is free to move on.
                self.trusted, self.calm = True, True
                self.region.release()
                self.record.append((*self.norms(), 0.0))
            elif not (self.sharpen() or self.press()):
                if shortfall > 1:
                    self.survey.allow_for_cancellation()
                passed = self.check(self.witness())[0] <= 1
                return self.outcome(Ending.FINISHED if passed else Ending.STAGNATED)

    def press(self) -> bool:
        misfit, promised = norm(self.here.residual), norm(self.here.residual + self.full.image)
        if not (self.watch.inexact and self.steering.press(misfit, promised)):
            return False
        self.creeping = False
        self.region.release()
        return True

    def sharpen(self) -> bool:
        """Take more care before believing an end, and say whether there was more to take.

        That is to check the linear solves, and then to change to central differences, without
        which the last digits of a plain fit are noise.
        """
        if not self.checked:
            self.careful = True
            return True
        if self.survey.differences is None or self.survey.differences.central or self.ruled:
            return False
        self.survey.differences.central = True
        self.region.release()
        self.memory.clear()
        self.linearize()
        return True

    def linearize(self) -> None:
        self.survey.linearize(self.u, self.fit)

    def propose(self) -> None:
        """Find lam, and the full step for it."""
        here, steering = self.here, self.steering
        self.checked = self.careful = self.careful or self.calm or here.model.bare.is_array
        solve = functools.partial(self.care.solve, accuracy=self.accuracy, checked=self.checked)
        if steering.rule is None and not self.lam:
            solved = solve(
                here.shortest(self.survey.scales(self.lam)), Fixed(0.0), accuracy=LOOSEST_INNER
            )
            self.full, self.solved = here.step(solved.outcome.x), solved.passed
            return
        if steering.rule is None:
            solved = solve(here.problem, Fixed(self.lam))
        else:
            misfit = norm(here.residual)
            limited = steering.limited(misfit, self.trusted, self.calm)
            if here.problem.box is None:
                solved = solve(here.problem, ByRule(limited))
            else:  # the rule sees the bounded problem, and the limits the spectrum
                limited.given = solve(here.problem, ByRule(steering.rule)).outcome.choice
                lam = solve(replace(here.problem, box=None), ByRule(limited)).outcome.lam
                solved = solve(here.problem, Fixed(lam))
            visit = Visit(steering.lam, misfit, self.u, self.fit)
            steering.take(solved.outcome.lam, limited.wanted, visit, self.calm)
        self.full, self.solved = here.step(solved.outcome.x - here.shifted), solved.passed
        size = norm(self.full.change) / (norm(solved.outcome.x) or 1)
        # A step that is lost in the error of its own solve says nothing of how near u is.
        vague = size < self.accuracy and self.accuracy > self.survey.precision
        self.accuracy = min(INNER_SHARE * size, LOOSEST_INNER)
        if vague and solved.outcome.steps and not self.ruled:
            self.propose()

    def witness(self) -> Stationarity:
        here, step, model = self.here, self.full, self.here.model
        misfit, size = self.norms()
        least = math.sqrt(self.survey.precision) * norm(
            self.problem.start
        )  # for a u that tends to zero
        relative = norm(step.change) / (max(norm(self.u), least) or 1)
        if self.settings.rtol is not None and step.change.any():  # so that no unit hides a change
            scales = self.survey.scales(self.lam)
            relative = max(
                relative,
                norm(scales * step.change)
                / (max(norm(scales * self.u), least * scales.min()) or misfit or 1),
            )
        return Stationarity(
            change=math.hypot(norm(step.image), self.lam * norm(step.penalized)),
            misfit_change=abs(norm(here.residual + step.image) - misfit),
            objective=math.hypot(misfit, self.lam * size),
            residual=here.residual,
            residual_norm=misfit,
            relative_step=relative,
            rounding=self.survey.rounding,
            share=min(model.n / model.m, 1),
            inexact=self.watch.inexact,
            solved=self.solved,
            blind=self.survey.blind(step.image, self.lam),
        )

    def norms(self) -> tuple[float, float]:
        return norm(self.problem.residual(self.fit)), self.problem.solution_norm(self.u)

    def trial(self, u: Array, fit: Array | None = None) -> Trial:
        return self.problem.trial(u, self.lam, fit)

    def advance(self) -> bool:
        """Move to a model with a lower objective, if the steps can find one."""
        here, now = self.here, self.trial(self.u, self.fit)
        change = self.witness().change
        self.changes.append(change)
        if not self.record and not self.lam and self.survey.can_damp:
            self.region.radius = (
                norm(self.survey.scales(self.lam) * self.u) or math.inf
            )  # no step far beyond u's own size
        unit, refusals = now.objective or 1.0, 0
        # Objectives that differ by rounding cannot judge a step; only shrinking steps can.
        resolution = self.survey.rounding / unit
        for _ in range(MOST_REFUSALS):
            step = self.region.limited(self.full, self.lam)
            length, promised = (
                self.region.length(step, self.lam),
                here.decrease(step, self.lam, unit),
            )
            if not length or change <= self.survey.precision * self.survey.rounding:
                return False
            trial = self.trial(self.u + step.change)
            departure = here.departure(step, trial)
            if promised <= resolution:
                shrinking = len(self.changes) < 2 or change < self.changes[-2]
                if (
                    step is not self.full
                    or not shrinking
                    or trial.objective > unit + self.survey.rounding
                ):
                    return False
                return self.accept(trial, 1.0, change / unit)
            wanted = unit * math.sqrt(max(1 - GOOD * promised, 0))
            if trial.objective > wanted and not self.watch.inexact:
                trial = self.corrected(step, trial, wanted)
            share = trial.objective / unit
            ratio = (1 - share) * (1 + share) / promised
            self.region.adjust(ratio, length, departure)
            self.watch.hear(len(self.record), self.lam, length, departure)
            if ratio > SUFFICIENT:
                self.creeping = self.watch.inexact and ratio * promised < CREEPING and ratio < GOOD
                share = length / self.region.length(self.full, self.lam)
                return self.accept(self.extrapolated(trial, share), share, change / unit)
            refusals += self.watch.inexact
            if refusals >= REFUSALS_IF_OFF or (
                self.watch.inexact and self.check(self.witness())[0] <= 1
            ):
                return False
        return False

    def corrected(self, step: Step, trial: Trial, wanted: float) -> Trial:
        """Follow the bend of the valley. That is worth calls where a Jacobian costs many."""
        here = self.here
        if (self.lam and self.survey.differences is None) or not self.survey.can_damp:
            return trial
        latest, scales = step, self.survey.scales(self.lam)
        for _ in range(CORRECTIONS):
            if not wanted < trial.objective < math.inf:
                break
            change = here.damped(self.lam, scales, step.damping, trial.residual - latest.image)
            if norm(scales * (change - step.change)) > norm(scales * step.change):
                break  # no correction, but another step altogether
            latest = here.step(change)
            better = self.trial(self.u + change)
            if better.objective >= trial.objective:
                break
            trial = better
        return trial

    def extrapolated(self, trial: Trial, share: float) -> Trial:
        """The better of a trial and Anderson's (1965) guess from the latest steps at this lam.

        The guess supplies the curvature that Gauss-Newton leaves out, without which a large
        residual makes the steps zigzag.
        """
        self.memory.append((self.lam, self.u, self.full.change))
        same = [pair for lam, *pair in self.memory if abs(lam - self.lam) <= SAME_LAM * lam]
        if (
            len(same) <= 2
            or not self.calm
            or self.watch.inexact
            or self.changes[-1] < SLOW * self.changes[-2]
        ):
            return trial
        moves, changes = np.diff(same, axis=0).transpose(1, 2, 0)
        scales = self.survey.scales(self.lam) if self.survey.can_damp else np.ones(len(self.u))
        mix = np.linalg.lstsq(changes * scales[:, None], self.full.change * scales, DEPENDENT)[0]
        guess = self.trial(self.u + share * self.full.change - (moves + share * changes) @ mix)
        return min(trial, guess, key=lambda each: each.objective)

    def accept(self, trial: Trial, share: float, change: float) -> bool:
        moved = norm(self.problem.physical(trial.u) - self.problem.physical(self.u))
        self.u, self.fit, self.calm = trial.u, trial.fit, change <= CALM
        self.trusted = share >= TRUSTED_SHARE or self.calm
        self.record.append((*self.norms(), moved))
        return True

    def state(self) -> State:
        x = self.problem.presented(self.u).copy()
        return State(len(self.record), self.lam, *self.record[-1][:2], lambda: x)

    def outcome(self, ending: Ending) -> Outcome:
        return Outcome(
            self.u,
            self.lam,
            self.witness(),
            len(self.record),
            ending,
            History(*np.reshape(self.record, (-1, 3)).T),
            self.steering.final_choice(self.norms()[0]),
            settled=self.steering.steady or ending is Ending.FINISHED,
            improving=is_falling([residual for residual, *_ in self.record])
            or is_falling(self.changes),
            solution_norm=self.problem.solution_norm(self.u),
        )
