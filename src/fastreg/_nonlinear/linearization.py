"""The linear problem at one model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.matrices import scaled_columns
from fastreg._maps.rows import dot, norm
from fastreg._methods.direct.rank import Determined
from fastreg._plan.limits import MOST_DAMPED
from fastreg._problem.box import Box
from fastreg._problem.layout import Layout
from fastreg._problem.model import column_norms
from fastreg._problem.nonlinear import Nonlinear, Trial
from fastreg._problem.problem import Problem
from fastreg._run import Answer
from fastreg._select.linearized import LinearSolves
from fastreg._typing import MatrixLike

PROBES = 8  # for the column norms of an operator, which they give to a quarter


class Step(NamedTuple):
    """A change d of u, with W J d. `damping` is Levenberg and Marquardt's."""

    change: Array
    image: Array
    damping: float = 0.0


class Linearization:
    """forward(u + d) is about fit + J d. The Jacobian was `given` as such, for the physical x.

    `precision` is that of its entries, if it is poor.
    """

    def __init__(
        self,
        problem: Nonlinear,
        at: Trial,
        given: MatrixLike,
        jacobian: Map,
        precision: float | None,
        solve: LinearSolves,
    ) -> None:
        self.nonlinear, self.given, self.solve, linear = problem, given, solve, problem.linear
        self.at, self.u, self.fit, self.residual = at, at.u, at.fit, problem.residual(at.fit)
        slope = self.slope = problem.transform.slope(self.u)
        bare = jacobian if slope is None else scaled_columns(jacobian, slope)
        self.model = replace(linear.model, bare=bare, is_assembled=bare.is_array)
        self.template = replace(linear, model=self.model, precision=precision)
        self.shifted = self.u - linear.prior(0)
        self.penalized = linear.penalty.forward(self.shifted[None])[0]

    @functools.cached_property
    def problem(self) -> Problem:
        """The linear problem whose unknown is the next u - prior."""
        template, rhs = self.template, self.model.forward(self.shifted[None]) - self.residual
        start = None if template.is_linear else self.shifted[None]
        data = template.data._replace(b=rhs, weighted=True, prior=None, x0=start)
        return replace(template.centred(0), data=data, layout=Layout())

    @property
    def room(self) -> Box | None:
        """The bounds on a step."""
        box = self.template.box
        return box and Box(box.lower - self.u, box.upper - self.u)

    @functools.cached_property
    def columns(self) -> Array:
        """The norms of the columns of W J."""
        if self.model.bare.is_array:
            return np.hypot.reduce(abs(self.model.dense()), axis=0)
        return column_norms(self.model, PROBES, PROBES)

    def step(self, change: Array, damping: float = 0.0) -> Step:
        return Step(change, self.model.forward(change[None])[0], damping)

    def gain(self, step: Step, lam: float, unit: float) -> float:
        """By how much the linear model's objective falls, over unit^2. Squares do not cancel."""
        if self.template.is_quadratic:
            moved = self.template.penalty.forward(step.change[None])[0]
            parts = (self.residual, step.image, 1 / unit), (self.penalized, moved, lam / unit)
            return -sum(
                dot((2 * now + move) * factor, move * factor) for now, move, factor in parts
            )
        before = self.nonlinear.objective(self.u, lam, self.residual)
        after = self.nonlinear.objective(self.u + step.change, lam, self.residual + step.image)
        return (before / unit) ** 2 - (after / unit) ** 2

    def departure(self, step: Step, trial: Trial) -> float:
        """How far the residual is from the linear model's, over the change that this predicted."""
        if math.isinf(trial.objective):
            return math.inf
        return norm(trial.residual - self.residual - step.image) / (norm(step.image) or math.inf)

    def linear_answer(self, answer: Answer) -> tuple[Answer, Callable[[Array], Array]]:
        """The final answer as that of the linear problem, and the x for any u - prior."""
        nonlinear, solution = self.nonlinear, answer.solution._replace(x=self.shifted)
        problem = replace(self.problem, layout=nonlinear.linear.layout)
        linear = Answer(problem, 0, solution, answer.plan, choice=answer.choice)
        return linear, lambda z: nonlinear.presented(z + nonlinear.linear.prior(0))

    def undetermined(self) -> str:
        """What a plain fit leaves open, in words, if the Jacobian is a small array."""
        box, model = self.template.box, self.model
        if not (model.bare.is_array and model.n <= MOST_DAMPED):
            return ""
        fixed = np.eye(model.n)[box.lower == box.upper if box else []]
        if (equality := self.template.equality) is not None:
            fixed = np.vstack([fixed, equality.C @ np.eye(model.n)])
        fixed *= np.hypot.reduce(fixed * np.where(self.columns > 0, self.columns, 1), 1)[:, None]
        return Determined(np.vstack([model.dense(), fixed]), self.template.rank_epsilon).message

    def unresolved(self, u: Array, lam: float, accuracy: float) -> float:
        """The share of a model that the penalty would take from it, if it were the true one."""
        u = u * self.template.penalized
        problem = self.template.with_rhs(self.model.forward(u[None])).relaxed()
        return norm(self.solve(problem, lam, accuracy).solution.x - u) / norm(u)
