"""Convex problems at a given lam, or at the one that a rule chooses."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

from fastreg._methods.convex.path import Path, first_lam, follow_rule
from fastreg._methods.convex.solver import Effort, Solver
from fastreg._methods.convex.state import ConvexMethod
from fastreg._methods.convex.validation import automatic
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
    unbounded: Callable[[], list[Outcome]] | None = None,
) -> list[Outcome]:
    """`unbounded` makes the automatic choice for a quadratic problem without its bounds."""
    linear = [None] * job.problem.count if unbounded is None else [x.choice for x in unbounded()]
    outcomes = []
    for c, selector in enumerate(job.selectors):
        solver = Solver(job.select([c]), method, effort)
        path = Path(solver, solver.objective)
        choice = None if selector.rule is None else _choose(path, selector.rule, linear[c])
        lam = selector.lam if choice is None else choice.value
        warm = path.nearest(lam) or solver.start
        outcome = solver.finish(lam, warm, choice, functools.partial(check, c))
        # A rule that saw unfinished solves around its answer has not really answered.
        outcomes.append(outcome._replace(settled=warm is None or warm.ending is Ending.FINISHED))
    return outcomes


def _choose(path: Path, rule: LamRule, linear: Choice | None) -> Choice:
    objective = path.objective
    if linear is None and not objective.model.rows.norm(objective.rhs):
        return Choice(rule=rule.name, value=1.0, message=SAME_FOR_ALL)
    if isinstance(rule, Auto) or (linear is not None and not len(linear.grid)):
        return dataclasses.replace(linear, rule=rule.name) if linear else automatic(path)
    choice = follow_rule(path, rule, (linear and linear.value) or first_lam(objective))
    return rescued(choice, linear or automatic(path)) if math.isnan(choice.value) else choice
