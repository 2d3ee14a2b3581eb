"""Gauss-Newton in a trust region, with continuation in lam. See docs/nonlinear.md.

Minimizes misfit(W (forward(u) - b)) + lam^2 penalty(u - prior). Each round

1. linearizes the model, lets the continuation move lam, and finds the full step;
2. ends if lam has settled and that step would change the fit by far less than the noise;
3. shrinks the radius until a step lowers the objective, and takes it.

The radius follows how well the linear model predicted the objective (Nocedal and Wright, 2006).
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np

from fastreg._certify.check import Check
from fastreg._certify.stationarity import NEGLIGIBLE, Stationarity
from fastreg._maps.rows import norm
from fastreg._methods.solver import Ending, Solution, is_falling
from fastreg._nonlinear.jacobians import Jacobians
from fastreg._nonlinear.linearization import Linearization
from fastreg._nonlinear.steps import BoxSteps, DampedSteps, ProximalSteps
from fastreg._problem.monitor import State
from fastreg._problem.nonlinear import Nonlinear, Trial
from fastreg._records.result import Plan
from fastreg._run import Answer
from fastreg._select.continuation import Continuation, Progress, Visit
from fastreg._select.linearized import LinearSolves
from fastreg._select.rules.base import LamRule

SUFFICIENT = 1e-4  # of the predicted decrease, below which a step is refused
POOR = 0.25  # below which the radius shrinks
GOOD = 0.75  # and above which it grows
SHRINK = 0.5  # of the radius, after a refusal; a faster fall ends in a rough model's local minima
NARROW = 0.8  # and after a poor step
GROW = 2.0  # at least
FASTEST_GROWTH = 1e3  # and at most
LINEAR = 0.1  # the radius grows to where the departure from the linear model would be this share
MOST_REFUSALS = 50  # by which the radius has fallen below the rounding unit
CALM = 0.15  # of the objective's root: a step that changes the fit less has caught up with lam
TRUSTED_SHARE = 0.25  # of the full step, below which one was cut short
WINDOW = 6  # calls of the model, over which the gain of the steps is judged
STAGNANT = 0.3  # of what the certificate allows: a lesser gain over the window is none
PROMISE_KEPT = 0.5  # of what the full step still promises: a greater gain is convergence under way
DEPARTURE = 0.02  # from the linear model, within which a Jacobian is right
PERSISTS = 0.8  # of it, which half the step keeps only if the Jacobian is off
AIM = 1e-5  # of the tolerance, at a given lam: even a poorly determined parameter has five digits
LOST = 0.01  # of the rounding allowed for: an objective below it has nothing left to give
ON_TARGET = 5e-4  # the relative change of the residual norm at which a rule's target is met
SLIDES = 30  # towards the least penalty along the solutions, each of which gains some digits


def minimize(
    problem: Nonlinear, lam: float, rule: LamRule | None, solve: LinearSolves
) -> tuple[Answer, Linearization]:
    """The answer, whose x is the physical one, and the linearization there."""
    descent = GaussNewton(problem, lam, rule, solve)
    answer, here = descent.converge()
    # Where many models fit alike, move towards the one of least penalty and converge again.
    slides = not lam and problem.linear.is_least_squares
    for _ in range(SLIDES if slides and answer.solution.ending is Ending.FINISHED else 0):
        size, jacobians = problem.solution_norm(here.u), descent.jacobians
        slide = solve(here.problem, 0.0).solution.x - here.shifted - descent.steps.full.change
        if problem.linear.L is None and problem.linear.data.prior is None:
            slide *= here.columns > 0  # nothing calls for a parameter without effect to move
        if problem.linear.solution_norm(slide) <= jacobians.precision**0.25 * size:
            break
        if math.isinf((moved := problem.trial(here.u + slide, 0.0)).objective):
            break
        later, there = descent.converge(moved)
        allowed = norm(here.residual) * (1 + SUFFICIENT) + jacobians.rounding
        same_fit = norm(there.residual) <= allowed
        finished = later.solution.ending is Ending.FINISHED
        if not (finished and same_fit and problem.solution_norm(there.u) < size):
            break
        answer, here = later, there
    if not lam and (loose := here.undetermined()):
        note = f"Converged in {answer.solution.steps} steps. {loose}"
        answer = replace(answer, solution=answer.solution._replace(note=note))
    return answer, here


class GaussNewton:
    def __init__(
        self, problem: Nonlinear, lam: float, rule: LamRule | None, solve: LinearSolves
    ) -> None:
        self.problem, self.rule, self.settings = problem, rule, solve.settings
        self.continuation = Continuation(lam, rule, problem.linear, solve)
        self.jacobians = Jacobians(problem, rule, solve)
        convex = ProximalSteps if problem.linear.has_own_term else BoxSteps
        is_damped = problem.linear.is_least_squares
        self.steps = (DampedSteps if is_damped else convex)(self.jacobians)
        self.history: list[tuple[float, float, float]] = []
        self.changes: list[float] = []  # that the full steps promised
        self.gains: deque[float] = deque(maxlen=WINDOW)  # shares of the objective, one a trial
        self.departs = False  # whether the model has been seen to depart from a given Jacobian

    @property
    def here(self) -> Linearization:
        return self.jacobians.here

    @property
    def now(self) -> Trial:
        return self.here.nonlinear.trial(self.here.u, self.steps.lam, self.here.fit)

    def converge(self, start: Trial | None = None) -> tuple[Answer, Linearization]:
        problem, continuation = self.problem, self.continuation
        progress = self.restart(start or problem.trial(problem.start, 0.0, problem.first_fit))
        while True:
            progress, measure = self.propose(progress)
            if (smoother := continuation.plateau()) is not None:
                progress = self.restart(smoother)
                continue
            check = self.check(measure, progress)
            if self.settings.monitor.stopped:
                return self.answer(Ending.STOPPED, check)
            near = continuation.is_settled and check.value <= check.tolerance
            stuck = continuation.is_settled and progress is Progress.STUCK
            if (near or stuck) and (again := self.reconsider(progress)) is not None:
                progress = again
            elif stuck:
                if not near:
                    self.jacobians.allow_for_cancellation()
                    check = self.check(self.measure(), progress)
                return self.answer(Ending.FINISHED if check.passed else Ending.STAGNATED, check)
            elif near and (progress is Progress.STAGNANT or self.meets_aim(measure, check)):
                return self.answer(Ending.FINISHED, check)
            elif len(self.history) >= (self.settings.maxiter or 0):
                return self.answer(Ending.FINISHED if near else Ending.OUT_OF_STEPS, check)
            else:
                progress = self.advance(measure)

    def restart(self, at: Trial) -> Progress:
        self.jacobians.linearize(at)
        self.release()
        return Progress.MOVING

    def release(self) -> None:
        """Forget how the steps have fared, since the problem or its Jacobian is another now."""
        self.radius = math.inf
        self.gains.clear()

    def propose(self, progress: Progress) -> tuple[Progress, Stationarity]:
        """Find lam and the full step. Its solve is checked once the end may be near."""
        here, continuation, steps = self.here, self.continuation, self.steps
        checked = progress >= Progress.CAUGHT_UP or here.model.bare.is_array
        visit = Visit(here.at, *self.norms())
        answer = continuation.ask(here.problem, visit, progress, steps.accuracy, checked)
        steps.propose(continuation.lam, answer, checked)
        waits = progress is Progress.STUCK and not continuation.is_settled
        if waits:
            self.history.append((*self.norms(), 0.0))  # so that maxiter bounds these rounds too
        if waits or continuation.has_moved:
            self.gains.clear()
            self.radius = math.inf if progress is Progress.STUCK else self.radius
            progress = min(progress, Progress.CAUGHT_UP)
        return progress, self.measure()

    def reconsider(self, progress: Progress) -> Progress | None:
        """Take more care before believing an end. None if there is no more to take."""
        here, differences = self.here, self.jacobians.differences
        if self.steps.answer.check is None:
            return max(progress, Progress.CAUGHT_UP)
        misfit, promised = norm(here.residual), norm(here.residual + self.steps.full.image)
        if progress >= Progress.STAGNANT and self.continuation.corrects(misfit, promised):
            self.release()
            return Progress.CAUGHT_UP
        if differences and not differences.central and self.rule is None:
            differences.central = True  # without which the last digits of a plain fit are noise
            return max(self.restart(self.now), Progress.CAUGHT_UP)
        return None

    def measure(self) -> Stationarity:
        """How far the present model is from being stationary."""
        here, steps, jacobians = self.here, self.steps, self.jacobians
        full, objective, rounding = steps.full, self.now.objective, jacobians.rounding
        least = math.sqrt(jacobians.precision) * norm(self.problem.start)  # if u tends to zero
        relative = norm(full.change) / (max(norm(here.u), least) or 1)
        if self.settings.rtol is not None and full.change.any():  # so that no unit hides a change
            scales = steps.scales()
            size = max(norm(scales * here.u), least * scales.min()) or norm(here.residual) or 1
            relative = max(relative, norm(scales * full.change) / size)
        is_exact, m = norm(here.residual) <= rounding, len(here.residual)
        return Stationarity(
            change=steps.change(objective, is_exact),
            objective=objective,
            rounding=self.problem.misfit_norm(np.full(m, rounding / math.sqrt(m))),
            residual=self.problem.residual(here.fit),
            relative_step=relative,
            share=min(here.model.n / here.model.m, 1),
            solved=steps.answer.passed or is_exact,
            blind=jacobians.blind(full.image, steps.lam),
        )

    def check(self, measure: Stationarity, progress: Progress) -> Check:
        is_off = progress >= Progress.STAGNANT and (self.departs or self.is_stagnant(measure))
        return measure.check(self.settings.rtol, is_off, progress is Progress.STUCK)

    def meets_aim(self, measure: Stationarity, check: Check) -> bool:
        """A given lam is worth more digits than the certificate asks, and a target is to be met."""
        if self.settings.rtol is not None or (self.rule is not None and self.rule.needs.traces):
            return True
        here, objective = self.here, measure.objective
        if measure.change**2 <= 2 * self.steps.resolution * objective**2 > 0:
            return True
        if self.rule is None:
            exact = objective < LOST * measure.rounding
            return exact or measure.change <= AIM * check.tolerance * objective
        misfit, promised = norm(here.residual), norm(here.residual + self.steps.full.image)
        return abs(promised - misfit) <= ON_TARGET * misfit + measure.rounding

    def is_stagnant(self, measure: Stationarity) -> bool:
        """Whether the latest trials have gained next to nothing of what the full step promises.

        A plain fit with a true Jacobian may be creeping along a curved valley, and must go on.
        """
        promised = (measure.change / (measure.objective or 1)) ** 2
        least = min(STAGNANT * NEGLIGIBLE**2 * measure.share, PROMISE_KEPT * promised)
        may_be_off = self.departs or self.steps.lam > 0
        return may_be_off and len(self.gains) == WINDOW and sum(self.gains) < least

    def advance(self, measure: Stationarity) -> Progress:
        """Move to a model with a lower objective, if the steps can find one."""
        here, steps, lam, scales = self.here, self.steps, self.steps.lam, self.steps.scales()
        unit, whole = measure.objective or 1.0, steps.length(scales * steps.full.change)
        self.changes.append(measure.change)
        if not whole or measure.change <= self.jacobians.precision * measure.rounding:
            return Progress.STUCK
        if len(self.changes) == 1:
            self.radius = steps.first_radius(scales)
        before = math.inf  # the departure of the last step that was refused
        for _ in range(MOST_REFUSALS):
            step = steps.full if whole <= self.radius else steps.within(self.radius, scales)
            length, promised = steps.length(scales * step.change), here.gain(step, lam, unit)
            trial = here.nonlinear.trial(here.u + step.change, lam)
            if promised <= measure.rounding / unit:
                # Objectives that differ by rounding cannot judge a step; only shrinking steps can.
                shrinking = measure.change < min(self.changes[-2:-1], default=math.inf)
                if step is steps.full and shrinking and trial.objective <= unit + measure.rounding:
                    return self.accept(trial, 1.0, measure)
                return Progress.STUCK
            departure = here.departure(step, trial)
            if departure <= DEPARTURE or PERSISTS * before < departure < math.inf:
                self.departs = departure > DEPARTURE and self.problem.forward.has_jacobian
            if not self.departs:
                wanted = unit * math.sqrt(max(1 - GOOD * promised, 0))
                trial = steps.corrected(step, trial, wanted, scales)
            gained = (1 - (share := min(trial.objective / unit, 2))) * (1 + share)
            self.adjust(gained / promised, length, departure)
            if gained > SUFFICIENT * promised:
                self.gains.append(gained)
                is_slow = measure.change <= CALM * unit and not self.departs
                trial = steps.extrapolated(trial, length / whole, scales, is_slow)
                return self.accept(trial, length / whole, measure)
            self.gains.append(0.0)
            if self.is_stagnant(measure) and measure.check(self.settings.rtol, True).passed:
                break
            before = departure
        return Progress.STUCK

    def adjust(self, ratio: float, length: float, departure: float) -> None:
        """Hear what share of its promise a step of this length has kept."""
        if ratio < POOR:
            self.radius = (SHRINK if ratio < SUFFICIENT else NARROW) * length
        elif ratio >= GOOD:
            growth = np.clip(LINEAR / (departure or 1 / FASTEST_GROWTH), GROW, FASTEST_GROWTH)
            self.radius = max(self.radius, growth * length)

    def accept(self, trial: Trial, share: float, measure: Stationarity) -> Progress:
        """Move to the trial, which is this share of the full step away."""
        problem, x = self.problem, self.problem.presented(trial.u)
        moved = norm(x.ravel() - problem.physical(self.here.u))
        norms = norm(problem.residual(trial.fit)), problem.solution_norm(trial.u)
        self.history.append((*norms, moved))
        self.settings.monitor.report(
            lambda: State(len(self.history), self.steps.lam, *norms, x.copy)
        )
        self.jacobians.linearize(trial)
        if self.is_stagnant(measure):
            return Progress.STAGNANT
        gains_little = len(self.gains) > 1 and self.gains[-1] < CALM**2 / 2
        if measure.change <= CALM * measure.objective or gains_little:
            return Progress.CAUGHT_UP
        return Progress.MOVING if share >= TRUSTED_SHARE else Progress.CUT_SHORT

    def norms(self) -> tuple[float, float]:
        return norm(self.problem.residual(self.here.fit)), self.problem.solution_norm(self.here.u)

    def answer(self, ending: Ending, check: Check) -> tuple[Answer, Linearization]:
        problem, linear = self.problem, self.problem.linear
        history = np.reshape(self.history, (-1, 3))
        solution = Solution(
            problem.physical(self.here.u),
            self.steps.lam,
            steps=len(history),
            ending=ending,
            history=history,
            settled=self.continuation.is_settled,
            improving=is_falling(history[:, 0]) or is_falling(self.changes),
            solution_norm=problem.solution_norm(self.here.u),
        )
        wrong = linear.model.wrong_adjoint or problem.forward.wrong_adjoint
        model = replace(linear.model, wrong_adjoint=wrong)
        physical = replace(linear, model=model, data=linear.data._replace(prior=None), box=None)
        plan = Plan(self.steps.method, self.steps.reason)
        return Answer(physical, 0, solution, plan, check, self.continuation.record()), self.here
