"""Convex problems at a given lam, or at the one that a rule chooses."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

from fastreg._checks import Array
from fastreg._methods.convex.guided import Guide, automatic, on_faces
from fastreg._methods.convex.path import Path, first_lam, follow_rule
from fastreg._methods.convex.solver import Effort, Solver
from fastreg._methods.convex.state import ConvexMethod
from fastreg._methods.job import Check, Ending, Job, Outcome
from fastreg._problem.objective import Objective
from fastreg._records.choice import Choice
from fastreg._rules.automatic import Auto
from fastreg._rules.base import LamRule
from fastreg._rules.selectors import SAME_FOR_ALL, rescued


def minimize(
    job: Job,
    check: Check,
    method: Callable[[Objective], ConvexMethod],
    effort: Effort,
    guide: Guide,
    unseen: Callable[[], Array],
) -> list[Outcome]:
    """`unseen` gives the directions along which the objective does not change."""
    problem = job.problem
    linear: list[Choice | None] = [None] * problem.count
    if problem.is_quadratic and job.selectors[0].rule is not None:
        linear = [outcome.choice for outcome in guide(problem.relaxed(), Auto())]
    outcomes = []
    for c, selector in enumerate(job.selectors):
        solver = Solver(job.select([c]), method, effort)
        path = Path(solver, solver.objective)
        choice = None if selector.rule is None else _choose(path, selector.rule, linear[c], guide)
        lam = selector.lam if choice is None else choice.value
        warm = path.nearest(lam) or solver.start
        outcome = solver.finish(lam, warm, choice, functools.partial(check, c), unseen)
        # A rule that saw unfinished solves around its answer has not really answered.
        outcomes.append(outcome._replace(settled=warm is None or warm.ending is Ending.FINISHED))
    return outcomes


def _choose(path: Path, rule: LamRule, linear: Choice | None, guide: Guide) -> Choice:
    objective = path.objective
    if linear is None and not objective.model.rows.norm(objective.rhs):
        return Choice(rule=rule.name, value=1.0, message=SAME_FOR_ALL)
    if linear is not None and not len(linear.grid):
        return dataclasses.replace(linear, rule=rule.name)
    own = None
    if not isinstance(rule, Auto):
        own = follow_rule(path, rule, (linear and linear.value) or first_lam(objective))
        if not math.isnan(own.value):
            return own
    choice = automatic(path, guide) if linear is None else on_faces(path, linear, guide)
    return choice if own is None else rescued(own, choice)
