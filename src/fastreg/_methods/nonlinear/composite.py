"""Gauss-Newton for losses other than squares (Fletcher, 1982; Burke, 1985).

Minimizes misfit(W (forward(u) - b)) + lam^2 penalty(u - prior). Only the forward model is
linearized, so a step d solves the convex problem

    minimize misfit(r + J d) + lam^2 penalty(u + d - prior)    subject to    max |D d| <= radius,

whose trust region is a box. A rule is asked for lam whenever the steps have caught up with the last
one. It stops when the full step promises no more than the error of its own solve.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm
from fastreg._methods.convex.outliers import drawn_in
from fastreg._methods.convex.path import first_lam
from fastreg._methods.job import Ending, Outcome, is_falling
from fastreg._methods.nonlinear.steering import FASTEST_FALL, SETTLED
from fastreg._methods.nonlinear.survey import Care, Survey
from fastreg._methods.nonlinear.trust_region import MOST_REFUSALS, SUFFICIENT, TrustRegion
from fastreg._methods.witness import Stationarity
from fastreg._problem.box import Box
from fastreg._problem.monitor import State
from fastreg._problem.nonlinear import Nonlinear
from fastreg._problem.objective import Objective
from fastreg._problem.settings import Settings
from fastreg._records.choice import Choice, History
from fastreg._rules.selectors import ByRule, Fixed, Selector

CALM = 0.05  # of the objective: a step that promises less has caught up with lam
FLAT = 0.5  # the relative change within which a flat rule has chosen the same lam again
MOST_LOOKS = 12  # of the rule, each of which costs a whole search
LEAST_GAIN = 1e-9  # of the objective, which is about what a factored solve resolves


class Composite:
    """`check` gives the certificate over its tolerance, and over the aim that is worth a try."""

    def __init__(
        self,
        problem: Nonlinear,
        selector: Selector,
        settings: Settings,
        care: Care,
        check: Callable[[Stationarity], tuple[float, float]],
    ) -> None:
        self.problem, self.settings, self.solve, self.check = problem, settings, care.solve, check
        self.given = problem
        self.rule, self.lam, self.looks = selector.rule, selector.lam, 0
        self.choice: Choice | None = None
        self.survey = Survey(problem, care)
        self.region = TrustRegion(self.survey)
        self.u, self.fit = problem.start, problem.first_fit
        self.record: list[tuple[float, float, float]] = []
        self.gains: list[float] = []

    def run(self) -> Outcome:
        self.linearize()
        due = self.rule is not None
        while True:
            if due:
                self.ask()
            self.propose()
            witness = self.witness()
            shortfall, beyond_aim = self.check(witness)
            near = self.rule is None and shortfall <= 1
            if self.settings.monitor.stopped:
                return self.outcome(Ending.STOPPED, witness)
            if self.rule is not None and self.looks == MOST_LOOKS:
                return self.outcome(Ending.UNSETTLED, witness)
            if near and (beyond_aim <= 1 or self.gains[-1] <= max(self.gap, LEAST_GAIN)):
                return self.outcome(Ending.FINISHED, witness)
            if len(self.record) >= (self.settings.maxiter or 0):
                return self.outcome(Ending.FINISHED if near else Ending.OUT_OF_STEPS, witness)
            if moved := self.advance():
                self.settings.monitor.report(self.state)
                self.linearize()
            elif self.rule is None:
                return self.outcome(Ending.FINISHED if near else Ending.STAGNATED, witness)
            due = self.rule is not None and (self.gains[-1] <= CALM or not moved)

    def linearize(self) -> None:
        """With gross outliers moved nearer to the present fit."""
        problem, linear = self.given, self.given.linear
        residual, gain = problem.residual(self.fit), linear.model.gain
        nearer = drawn_in(linear, residual, problem.weigh(self.fit))
        if nearer is not None and linear.model.W is None:
            b, moved = linear.data.b[0].astype(float), nearer != residual
            b[moved] = self.fit[moved] - nearer[moved] / (1 if gain is None else gain[0, moved])
            problem = replace(problem, linear=replace(linear, data=linear.data._replace(b=b[None])))
        self.problem = self.survey.problem = problem
        self.survey.linearize(self.u, self.fit)

    def ask(self) -> None:
        """Far from the solution a rule takes nonlinearity for signal, so lam falls by stages."""
        assert self.rule is not None
        problem, before = self.survey.here.problem, self.lam
        self.choice = self.solve(problem, ByRule(self.rule), checked=False).outcome.choice
        assert self.choice is not None
        least = before / FASTEST_FALL**2 if self.looks else first_lam(Objective.of(problem))
        self.lam, self.looks = max(self.choice.value, least), self.looks + 1
        if (
            abs(self.choice.value - before)
            <= (FLAT if self.rule.needs_traces else SETTLED) * before
        ):
            self.rule = None
        self.region.release()

    def propose(self) -> None:
        """Find the full step, and the share of the objective that it promises to gain."""
        here = self.survey.here
        start = here.problem.data._replace(x0=here.shifted[None])
        outcome, self.solved, self.gap = self.solve(
            replace(here.problem, data=start), Fixed(self.lam)
        )
        self.full, self.now = (
            outcome.x - here.shifted,
            self.problem.trial(self.u, self.lam, self.fit),
        )
        self.gains.append(max(self.gain(self.full), 0.0))

    def gain(self, change: Array) -> float:
        here, problem = self.survey.here, self.problem
        misfit = problem.misfit_norm(here.residual + here.model.forward(change[None])[0])
        after = math.hypot(misfit, self.lam * problem.solution_norm(self.u + change))
        return 1 - (after / self.now.objective) ** 2 if self.now.objective else 0.0

    def limited(self, scales: Array) -> Array:
        """The best step within the radius."""
        here, reach = self.survey.here, self.region.radius / scales
        if (abs(self.full) <= reach).all():
            return self.full
        outer = here.problem.shifted_box(0)
        box = Box(outer.clip(here.shifted - reach), outer.clip(here.shifted + reach))
        return (
            self.solve(replace(here.problem, box=box), Fixed(self.lam), checked=False).outcome.x
            - here.shifted
        )

    def advance(self) -> bool:
        """Move to a model with a lower objective, if the steps can find one."""
        problem, here, scales = self.problem, self.survey.here, self.survey.scales(0.0)
        scales = np.hypot(scales, scales.mean()) if self.lam else scales
        if not self.record and not self.lam:  # no step far beyond u's own size
            self.region.radius = float(abs(scales * self.u).max()) or math.inf
        for _ in range(MOST_REFUSALS):
            change = self.limited(scales)
            if (promised := self.gain(change)) <= self.survey.precision:
                return False
            trial = problem.trial(self.u + change, self.lam)
            ratio = (1 - min(trial.objective / self.now.objective, 2) ** 2) / promised
            self.region.adjust(
                ratio, float(abs(scales * change).max()), here.departure(here.step(change), trial)
            )
            if ratio > SUFFICIENT:
                moved = norm(problem.physical(trial.u) - problem.physical(self.u))
                self.u, self.fit = trial.u, trial.fit
                self.record.append(
                    (norm(self.given.residual(self.fit)), problem.solution_norm(self.u), moved)
                )
                return True
        return False

    def witness(self) -> Stationarity:
        """The root of the gain stands in for the change of the fit, which under squares it is."""
        survey, here, objective = self.survey, self.survey.here, self.now.objective
        image, misfit = here.model.forward(self.full[None])[0], norm(here.residual)
        rounding = self.problem.misfit_norm(
            np.full(len(image), survey.rounding / len(image) ** 0.5)
        )
        return Stationarity(
            change=objective
            * math.sqrt(self.gains[-1] + self.gap * bool(misfit > survey.rounding)),
            misfit_change=abs(norm(here.residual + image) - misfit),
            objective=objective,
            residual=(residual := self.given.residual(self.fit)),
            residual_norm=norm(residual),
            rounding=rounding,
            relative_step=norm(self.full) / (norm(self.u) or norm(self.problem.start) or 1),
            share=min(here.model.n / here.model.m, 1),
            inexact=False,
            solved=self.solved or misfit <= survey.rounding,
            blind=survey.blind(image, self.lam),
        )

    def state(self) -> State:
        x = self.problem.presented(self.u).copy()
        return State(len(self.record), self.lam, *self.record[-1][:2], lambda: x)

    def outcome(self, ending: Ending, witness: Stationarity) -> Outcome:
        history, size = (
            History(*np.reshape(self.record, (-1, 3)).T),
            self.problem.solution_norm(self.u),
        )
        return Outcome(
            self.u,
            self.lam,
            witness,
            len(self.record),
            ending,
            history,
            self.choice,
            settled=self.rule is None,
            improving=is_falling(self.gains),
            solution_norm=size,
        )
