"""Convex problems at a given lam, or at the one that a rule chooses."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

from fastreg._checks import Array
from fastreg._methods.convex.guided import Guide, automatic, on_faces
from fastreg._methods.convex.outliers import MOST_ROUNDS, tamed
from fastreg._methods.convex.path import Path, first_lam, follow_rule
from fastreg._methods.convex.solver import Effort, Solver
from fastreg._methods.convex.state import ConvexMethod, Solution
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
    linear: list[Outcome] = []
    if problem.is_quadratic and job.selectors[0].rule is not None:
        linear = guide(problem.relaxed(), Auto())
    outcomes = []
    for c in range(problem.count):

        def solve(job: Job, c: int = c) -> Outcome:
            solver, (selector,) = Solver(job, method, effort), job.selectors
            path, unbounded = Path(solver, solver.objective), linear[c].choice if linear else None
            if linear and solver.start is None:
                solver.start = Solution(path.objective.feasible(path.objective.scaled(linear[c].x)))
            choice = (
                None if selector.rule is None else _choose(path, selector.rule, unbounded, guide)
            )
            lam = selector.lam if choice is None else choice.value
            warm = path.nearest(lam) or solver.start
            outcome = solver.finish(lam, warm, choice, functools.partial(check, c), unseen)
            # A rule that saw unfinished solves around its answer has not really answered.
            return outcome._replace(settled=warm is None or warm.ending is Ending.FINISHED)

        outcomes.append(_past_outliers(job.select([c]), solve, functools.partial(check, c)))
    return outcomes


def _past_outliers(
    job: Job, solve: Callable[[Job], Outcome], check: Callable[[Outcome], float]
) -> Outcome:
    outcome = solve(job)
    for _ in range(MOST_ROUNDS):
        if outcome.ending is Ending.STOPPED or (nearer := tamed(job.problem, outcome.x)) is None:
            break
        later = solve(job := job._replace(problem=nearer))
        if later.ending is not Ending.STOPPED and check(later) > max(check(outcome), 1):
            break  # one of them was no outlier
        outcome = later
    return outcome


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
