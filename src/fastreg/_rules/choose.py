"""The `lam` keyword: numbers, names and rule objects."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._problem.problem import Problem
from fastreg._result import Choice
from fastreg._rules import classical, lcurve, stops
from fastreg._rules.automatic import Auto
from fastreg._rules.view import View

Rule: TypeAlias = Callable[[View], Choice | float]
Lam: TypeAlias = float | ArrayLike | str | Rule

RULES: dict[str, Rule] = {
    "auto": Auto(),
    "gcv": classical.GCV(),
    "robust_gcv": classical.RobustGCV(),
    "lcurve": lcurve.LCurve(),
    "fixed_point": lcurve.FixedPoint(),
    "quasi_optimality": classical.QuasiOptimality(),
    "discrepancy": classical.Discrepancy(),
    "damped_discrepancy": classical.DampedDiscrepancy(),
    "upre": classical.UPRE(),
    "ncp": classical.NCP(),
}
WITHOUT_TRACES = classical.Discrepancy, classical.DampedDiscrepancy, classical.NormBound
SAME_FOR_ALL = "The data give the same x for every lam."


def rule_name(rule: Any, named: dict[str, Any] = RULES) -> str:
    for name, known in named.items():
        if type(rule) is type(known):
            return name
    return str(getattr(rule, "__name__", type(rule).__name__))


def as_rule(keyword: str, value: Any, named: dict[str, Any], problem: Problem) -> Any:
    """The rule object for a name or an object; None for anything else."""
    if isinstance(value, str):
        checks.option(keyword, value, named)
        value = named[value]
    if isinstance(value, type):
        raise TypeError(f"{keyword} must be a rule object, not a class: {value.__name__}()")
    if not callable(value):
        return None
    home = type(value).__module__
    if home.startswith("fastreg.") and (home == stops.__name__) == (keyword == "lam"):
        module = "rules" if keyword == "lam" else "stopping"
        raise TypeError(f"{keyword} takes the rules in fastreg.{module}, not {value!r}")
    if getattr(value, "needs_noise", False):
        classical.stated_noise(problem, rule_name(value, named))
    return value


def parse_lam(lam: Any, problem: Problem) -> Rule | Array:
    """A rule, or one number for each of the problems."""
    rule = as_rule("lam", lam, RULES, problem)
    if rule is None:
        return checks.one_each("lam", lam, problem.data.width)[problem.data.columns]
    if isinstance(rule, classical.NCP) and problem.model.rows.split:
        raise ValueError("lam='ncp' needs whole residual vectors, which a RowBlock splits")
    return rule


def needs_traces(lam: Rule | Array) -> bool:
    """Whether a Krylov process must run probes for this lam."""
    return callable(lam) and not isinstance(lam, WITHOUT_TRACES)


def column_lam(lam: Rule | Array, c: int) -> Rule | float:
    return lam if callable(lam) else float(lam[c])


def choose(rule: Rule, view: View, *, rescue: bool = True) -> Choice:
    """Ask a rule. If it has no answer, the value is the automatic one, or NaN without `rescue`."""
    name = rule_name(rule)
    if not view.spectrum.power.any():
        return Choice(rule=name, value=0.0, message=SAME_FOR_ALL)
    answer = rule(view)
    if not isinstance(answer, Choice):
        return Choice(rule=name, value=checks.number(f"lam from the rule {name}", answer))
    return rescued(answer, Auto()(view)) if math.isnan(answer.value) and rescue else answer


def rescued(failed: Choice, automatic: Choice) -> Choice:
    message = f"{failed.message} The automatic lam was used instead."
    return replace(failed, value=automatic.value, message=message)


def describe(choice: Choice) -> str:
    return choice.message or f"The {choice.rule} rule chose lam = {choice.value:.4g}."
