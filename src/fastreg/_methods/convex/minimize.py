"""A convex problem at a given lam, or at the one that a rule chooses."""

from __future__ import annotations

import dataclasses
import math

from fastreg._maps.pools import one_pool
from fastreg._methods.convex.path import Path, first_lam, follow_rule
from fastreg._methods.convex.solver import Solver
from fastreg._methods.convex.validation import automatic
from fastreg._result import Choice, Result
from fastreg._rules import classical, lcurve
from fastreg._rules.automatic import Auto
from fastreg._rules.choose import SAME_FOR_ALL, Rule, rescued, rule_name

NEED_SQUARES = (
    classical.GCV,
    classical.UPRE,
    classical.DampedDiscrepancy,
    lcurve.LCurve,
    lcurve.FixedPoint,
)


def minimize(solver: Solver, lam: Rule | float, linear: Choice | None = None) -> Result:
    """`linear` is the automatic choice for the same problem without its bounds, if it has one."""
    with one_pool(solver.problem.model.bare):
        return _choose(solver, lam, linear) if callable(lam) else solver.result(lam, None, None)


def _choose(solver: Solver, lam: Rule, linear: Choice | None) -> Result:
    objective, path = solver.objective, Path(solver, solver.objective)
    if objective.p != 2 and isinstance(lam, NEED_SQUARES):
        raise ValueError(f"lam={rule_name(lam)!r} is defined only for p = 2; use 'auto'")
    if linear is None and not objective.length(objective.rhs):
        choice = Choice(rule=rule_name(lam), value=1.0, message=SAME_FOR_ALL)
    elif isinstance(lam, Auto) or (linear is not None and not len(linear.grid)):
        choice = dataclasses.replace(linear, rule=rule_name(lam)) if linear else automatic(path)
    else:
        choice = follow_rule(path, lam, (linear and linear.value) or first_lam(solver))
        if math.isnan(choice.value):
            choice = rescued(choice, linear or automatic(path))
    return solver.result(choice.value, path.nearest(choice.value), choice)
