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
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense
from fastreg._maps.rows import norm
from fastreg._methods.job import Ending, Outcome, is_falling
from fastreg._methods.nonlinear.differences import Differences
from fastreg._methods.nonlinear.linearization import Linearization, LinearSolver, Step
from fastreg._methods.nonlinear.steering import Steering, Visit
from fastreg._methods.witness import Stationarity
from fastreg._problem.monitor import State
from fastreg._problem.nonlinear import Nonlinear
from fastreg._problem.settings import Settings
from fastreg._records.choice import History
from fastreg._rules.selectors import ByRule, Fixed, Selector
from fastreg._typing import MatrixLike

# Shares of the predicted decrease: below the first a step is refused, below the second the radius
# shrinks, and above the third it grows. They are the customary ones (Nocedal and Wright, 2006).
SUFFICIENT, POOR, GOOD = 1e-4, 0.25, 0.75
SHRINK, GROW, FASTEST_GROWTH = 0.3, 2.0, 1e3  # of the radius
LINEAR = 0.1  # the radius grows to where the departure from the linear model would be this share
CORRECTIONS = 4  # of one step, each at one call of the model
MOST_REFUSALS = 30  # by which the radius has fallen below the rounding unit
# Curvature makes a departure from the linear model that falls with the step. If one above the first
# share keeps the second share of itself while the step shrinks by the third, the Jacobian is off.
DEPARTURE, PERSISTS, SHORTER = 0.02, 0.6, 2.5
REFUSALS_IF_OFF = 8  # by which the step has shrunk ten thousandfold
CREEPING = 0.03  # of the objective: a gain that is not worth another call, if the Jacobian is off
ROUNDING_UNITS = 10  # of the fit, within which objectives cannot be compared
CALM = 0.15  # of the objective's root: a step that changes the fit less has caught up with lam
TRUSTED_SHARE = 0.25  # of the full step, which x must take for lam to fall further
INNER_SHARE, LOOSEST_INNER = 0.1, 0.03  # of the latest step, and of u: the error of a linear solve
VANISHED = 1e-9  # of its largest norm, a column no longer moves the fit
RANK_DIGITS = 3  # times the error of a difference quotient, a pivot is no more than that error
# Steps that shrink by less than the first factor are extrapolated, from so many of the latest whose
# lam is within this share, leaving out those that depend on the others to half the digits.
SLOW, MEMORY, SAME_LAM, DEPENDENT = 0.3, 8, 0.01, 1e-8
SLIDES = 30  # towards the least penalty along the solutions, each of which gains some digits


class Care(NamedTuple):
    """What the plan has decided."""

    solve: LinearSolver
    prepare: Callable[[Map], Map]  # may assemble a Jacobian
    can_damp: Callable[[Map], bool]  # whether damped steps are affordable, or steps only shorten


class Trial(NamedTuple):
    u: Array
    fit: Array
    residual: Array
    objective: float  # its root, or infinity where the model is not finite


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
        self.differences = None if problem.forward.has_jacobian else Differences(problem)
        self.u, self.fit = problem.start, problem.first_fit
        self.largest = np.zeros(len(self.u))  # the norms of the columns
        self.radius, self.damping, self.accuracy = math.inf, 0.0, LOOSEST_INNER
        self.trusted, self.calm, self.inexact, self.creeping = True, False, False, False
        self.tried: deque[tuple[int, float, float]] = deque(
            maxlen=MEMORY
        )  # step, length, departure
        self.careful = False  # whether the linear solves are checked
        self.record: list[tuple[float, float, float]] = []
        self.memory: deque[tuple[float, Array, Array]] = deque(maxlen=MEMORY)  # lam, u and its step
        self.changes: list[float] = []
        self.jacobian: MatrixLike | None = None

    @property
    def lam(self) -> float:
        return self.steering.lam if self.steering.lam < math.inf else 0.0

    @property
    def precision(self) -> float:
        return self.differences.precision if self.differences else self.problem.forward.epsilon

    def run(self) -> Outcome:
        outcome = self.converge()
        if self.lam or self.ruled or outcome.ending is not Ending.FINISHED:
            return outcome
        # Where many models fit alike, move towards the one of least penalty and converge again.
        for _ in range(SLIDES):
            least = self.care.solve(self.here.problem, Fixed(0.0)).outcome.x
            before, jacobian = self.trial(self.u, self.fit), self.jacobian
            size = self.problem.solution_norm(self.u)
            slide = least - self.here.shifted - self.full.change
            if self.problem.linear.solution_norm(slide) <= math.sqrt(self.precision) ** 0.5 * size:
                break
            moved = self.trial(self.u + slide)
            if math.isinf(moved.objective):
                break
            self.u, self.fit, self.radius = moved.u, moved.fit, math.inf
            later, after = self.converge(), self.trial(self.u, self.fit)
            same_fit = after.objective <= before.objective * (1 + SUFFICIENT) + self.rounding
            if not (
                later.ending is Ending.FINISHED
                and same_fit
                and self.problem.solution_norm(self.u) < size
            ):
                self.jacobian = jacobian
                break
            outcome = later
        return outcome

    def converge(self) -> Outcome:
        limit, steering = self.settings.maxiter or 0, self.steering
        self.linearize()
        while True:
            self.propose()
            if (smoother := steering.give_up()) is not None:
                self.u, self.fit, self.radius = smoother.u, smoother.fit, math.inf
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
            elif not (
                steering.steady or (self.inexact and not steering.held)
            ):  # x can do no better at this lam, which is free to move on
                self.trusted, self.calm, self.radius = True, True, math.inf
                self.record.append((*self.norms(), 0.0))
            elif not (self.sharpen() or self.press()):
                if shortfall > 1:
                    self.allow_for_cancellation()
                passed = self.check(self.witness())[0] <= 1
                return self.outcome(Ending.FINISHED if passed else Ending.STAGNATED)

    def press(self) -> bool:
        misfit, promised = norm(self.here.residual), norm(self.here.residual + self.full.image)
        if not (self.inexact and self.steering.press(misfit, promised)):
            return False
        self.creeping, self.radius = False, math.inf
        return True

    def sharpen(self) -> bool:
        """Take more care before believing an end, and say whether there was more to take.

        That is to check the linear solves, and then to change to central differences, without
        which the last digits of a plain fit are noise.
        """
        if not self.checked:
            self.careful = True
            return True
        if self.differences is None or self.differences.central or self.ruled:
            return False
        self.differences.central, self.radius = True, math.inf
        self.memory.clear()
        self.linearize()
        return True

    def linearize(self) -> None:
        problem, precision = self.problem, None
        x = problem.physical(self.u)
        if self.differences is None:
            self.jacobian, linear = problem.forward.jacobian(x)
        else:
            self.jacobian = array = self.differences(x, self.fit)
            linear = Dense(array).counted(problem.linear.model.tally)
            precision = self.precision ** (2 / 3 if self.differences.central else 1 / 2)
            precision *= RANK_DIGITS
        linear = self.care.prepare(linear)
        self.here = Linearization(problem, self.u, self.fit, linear, precision, self.care.solve)
        # Where the data are zero too, a fit this far below the first one is as good as exact.
        least = self.precision * norm(problem.weigh(problem.first_fit))
        self.rounding = ROUNDING_UNITS * self.precision * max(norm(problem.weigh(self.fit)), least)
        if linear.is_array:  # others' columns cost products, which only a last doubt is worth
            self.largest = np.maximum(self.largest, self.here.columns)
            self.allow_for_cancellation()

    def allow_for_cancellation(self) -> None:
        """The terms of the fit may be far larger than their sum."""
        terms = norm(self.here.columns * self.u)
        self.rounding = max(self.rounding, ROUNDING_UNITS * self.precision * terms)

    @property
    def scales(self) -> Array:
        """D. A column that has never moved the fit gets no step, whatever its scale."""
        scales = np.maximum(self.largest, self.here.scales(self.lam))
        return np.where(scales > 0, scales, scales.max() or 1)

    def propose(self) -> None:
        """Find lam, and the full step for it."""
        here, steering = self.here, self.steering
        self.checked = self.careful = self.careful or self.calm or here.model.bare.is_array
        solve = functools.partial(self.care.solve, accuracy=self.accuracy, checked=self.checked)
        if steering.rule is None and not self.lam:
            solved = solve(here.shortest(self.scales), Fixed(0.0), accuracy=LOOSEST_INNER)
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
        vague = size < self.accuracy and self.accuracy > self.precision
        self.accuracy = min(INNER_SHARE * size, LOOSEST_INNER)
        if vague and solved.outcome.steps and not self.ruled:
            self.propose()

    def witness(self) -> Stationarity:
        here, step, model = self.here, self.full, self.here.model
        misfit, size = self.norms()
        least = math.sqrt(self.precision) * norm(self.problem.start)  # for a u that tends to zero
        relative = norm(step.change) / (max(norm(self.u), least) or 1)
        if self.settings.rtol is not None and step.change.any():  # so that no unit hides a change
            scales = self.scales
            relative = max(
                relative,
                norm(scales * step.change)
                / (max(norm(scales * self.u), least * scales.min()) or misfit or 1),
            )
        blind: tuple[int, ...] = ()
        box = self.problem.linear.box
        movable = np.flatnonzero(np.ones(model.n) if box is None else box.lower < box.upper)
        if not step.image.any() and misfit > self.rounding and not here.columns.any():
            blind = tuple(movable.tolist())
        elif not self.lam and model.bare.is_array and misfit > self.rounding:
            reach = np.maximum(abs(self.u), abs(self.problem.start))
            lost = (here.columns < VANISHED * self.largest) & (
                here.columns * reach <= self.rounding
            )
            blind = tuple(np.flatnonzero(lost).tolist())
        return Stationarity(
            change=math.hypot(norm(step.image), self.lam * norm(step.penalized)),
            misfit_change=abs(norm(here.residual + step.image) - misfit),
            objective=math.hypot(misfit, self.lam * size),
            residual=here.residual,
            residual_norm=misfit,
            relative_step=relative,
            rounding=self.rounding,
            share=min(model.n / model.m, 1),
            inexact=self.inexact,
            solved=self.solved,
            blind=blind,
        )

    def norms(self) -> tuple[float, float]:
        return norm(self.problem.residual(self.fit)), self.problem.solution_norm(self.u)

    def trial(self, u: Array, fit: Array | None = None) -> Trial:
        problem, box = self.problem, self.problem.linear.box
        u = u if box is None else box.clip(u)
        if fit is None:
            x = problem.physical(u)
            fit = problem.forward(x) if np.isfinite(x).all() else np.full(len(self.fit), np.nan)
        residual = problem.residual(fit)
        if not np.isfinite(residual).all():
            return Trial(u, fit, residual, math.inf)
        return Trial(
            u, fit, residual, math.hypot(norm(residual), self.lam * problem.solution_norm(u))
        )

    def length(self, step: Step) -> float:
        """In the trust region's norm. A step that can only be shortened needs no scales."""
        if self.care.can_damp(self.here.model.bare):
            return norm(self.scales * step.change)
        return math.hypot(norm(step.image), self.lam * norm(step.penalized))

    def limited(self) -> Step:
        """The best step within the radius."""
        here, length = self.here, self.length(self.full)
        if length <= self.radius:
            return self.full
        if not self.care.can_damp(here.model.bare):
            return self.full.shortened(self.radius / length)
        step = here.within(self.radius, self.lam, self.scales, self.full, self.damping)
        self.damping = step.damping
        return step

    def advance(self) -> bool:
        """Move to a model with a lower objective, if the steps can find one."""
        here, now = self.here, self.trial(self.u, self.fit)
        change = self.witness().change
        self.changes.append(change)
        if not self.record and not self.lam and self.care.can_damp(here.model.bare):
            self.radius = norm(self.scales * self.u) or math.inf  # no step far beyond u's own size
        unit, refusals = now.objective or 1.0, 0
        # Objectives that differ by rounding cannot judge a step; only shrinking steps can.
        resolution = self.rounding / unit
        for _ in range(MOST_REFUSALS):
            step = self.limited()
            length, promised = self.length(step), here.decrease(step, self.lam, unit)
            if not length or change <= self.precision * self.rounding:
                return False
            trial = self.trial(self.u + step.change)
            departure = self.departure(step, trial)
            if promised <= resolution:
                shrinking = len(self.changes) < 2 or change < self.changes[-2]
                if step is not self.full or not shrinking or trial.objective > unit + self.rounding:
                    return False
                return self.accept(trial, 1.0, change / unit)
            wanted = unit * math.sqrt(max(1 - GOOD * promised, 0))
            if trial.objective > wanted and not self.inexact:
                trial = self.corrected(step, trial, wanted)
            share = trial.objective / unit
            ratio = (1 - share) * (1 + share) / promised
            self.adjust(ratio, length, departure)
            if ratio > SUFFICIENT:
                self.creeping = self.inexact and ratio * promised < CREEPING and ratio < GOOD
                share = length / self.length(self.full)
                return self.accept(self.extrapolated(trial, share), share, change / unit)
            refusals += self.inexact
            if refusals >= REFUSALS_IF_OFF or (self.inexact and self.check(self.witness())[0] <= 1):
                return False
        return False

    def departure(self, step: Step, trial: Trial) -> float:
        """How far the residual is from the linear model's, over the change that this predicted."""
        if math.isinf(trial.objective):
            return math.inf
        return norm(trial.residual - self.here.residual - step.image) / (
            norm(step.image) or math.inf
        )

    def adjust(self, ratio: float, length: float, departure: float) -> None:
        """Set the radius, and judge the Jacobian, after a trial."""
        if ratio < POOR:
            self.radius = SHRINK * length
        elif ratio >= GOOD:
            growth = np.clip(LINEAR / (departure or 1 / FASTEST_GROWTH), GROW, FASTEST_GROWTH)
            self.radius = max(self.radius, growth * length)
        longer = [
            earlier for step, size, earlier in self.tried if size > self.shorter(step) * length
        ]
        if departure <= DEPARTURE:
            self.inexact = False
        elif longer and self.differences is None and departure < math.inf:
            self.inexact |= departure > PERSISTS * longer[-1]
        self.tried.append((len(self.record), length, departure))

    def shorter(self, step: int) -> float:
        """How much shorter than a trial of that step another must be to compare their departures.

        The bend differs from model to model too, which matters the more, the more exact u must be.
        """
        if self.ruled or step == len(self.record):
            return SHORTER
        return SHORTER**2 if self.lam else math.inf

    def corrected(self, step: Step, trial: Trial, wanted: float) -> Trial:
        """Follow the bend of the valley. That is worth calls where a Jacobian costs many."""
        here = self.here
        if (self.lam and self.differences is None) or not self.care.can_damp(here.model.bare):
            return trial
        latest, scales = step, self.scales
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
            or self.inexact
            or self.changes[-1] < SLOW * self.changes[-2]
        ):
            return trial
        moves, changes = np.diff(same, axis=0).transpose(1, 2, 0)
        scales = self.scales if self.care.can_damp(self.here.model.bare) else np.ones(len(self.u))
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
        x = self.problem.physical(self.u).copy()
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
