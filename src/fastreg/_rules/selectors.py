"""Where lam and the last step come from: a fixed value, a built-in rule or a user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from fastreg import _checks as checks
from fastreg._records.choice import Choice
from fastreg._records.status import Status
from fastreg._rules.automatic import Auto
from fastreg._rules.base import LamRule, StepRule
from fastreg._rules.stops import Steps
from fastreg._rules.view import View

SAME_FOR_ALL = "The data give the same x for every lam."


class Selector:
    """The source of lam for one problem. `lam` is NaN if a `rule` is to find it."""

    lam: float = math.nan
    rule: LamRule | None = None

    def select(self, view: Callable[[], View]) -> tuple[float, Choice | None]:
        """lam, and the record of the rule that chose it."""
        raise NotImplementedError


class Fixed(Selector):
    def __init__(self, lam: float) -> None:
        self.lam = lam

    def select(self, view: Callable[[], View]) -> tuple[float, None]:
        return self.lam, None


class ByRule(Selector):
    rule: LamRule

    def __init__(self, rule: LamRule) -> None:
        self.rule = rule

    def select(self, view: Callable[[], View]) -> tuple[float, Choice]:
        choice = choose(self.rule, view())
        return choice.value, choice


class Stop(NamedTuple):
    """The steps end where a `rule` says, or when x has `converged`, or else after `maxiter`."""

    rule: StepRule | None = None
    converged: bool = False


CONVERGE, COUNT_STEPS = Stop(converged=True), Stop()


def _name(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


@dataclass(frozen=True)
class OwnLamRule(LamRule):
    function: Callable[[View], Choice | float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", _name(self.function))

    def __call__(self, view: View) -> Choice | float:
        return self.function(view)


@dataclass(frozen=True)
class OwnStepRule(StepRule):
    function: Callable[[Steps], Choice | int | None]

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", _name(self.function))

    def __call__(self, steps: Steps) -> Choice | int | None:
        return self.function(steps)


def choose(rule: LamRule, view: View, *, rescue: bool = True) -> Choice:
    """Ask a rule. If it has no answer, the value is the automatic one, or NaN without `rescue`."""
    if not view.spectrum.power.any():
        return Choice(rule=rule.name, value=0.0, message=SAME_FOR_ALL)
    answer = rule(view)
    if not isinstance(answer, Choice):
        return Choice(rule=rule.name, value=checks.number(f"lam from the rule {rule.name}", answer))
    return rescued(answer, Auto()(view)) if math.isnan(answer.value) and rescue else answer


def rescued(failed: Choice, automatic: Choice) -> Choice:
    message = f"{failed.message} The automatic lam was used instead."
    return replace(failed, value=automatic.value, message=message)


def contradicted(choice: Choice, message: str) -> Choice:
    """The choice, with a complaint about the stated noise level."""
    return replace(choice, status=Status.NOISE_MISMATCH, message=message)


def unanswered(choice: Choice, message: str) -> Choice:
    return replace(choice, status=Status.NO_ANSWER, message=message)


def unreachable(choice: Choice, message: str) -> Choice:
    return replace(choice, status=Status.UNREACHABLE, message=message)


def is_unreachable(choice: Choice) -> bool:
    return choice.status is Status.UNREACHABLE


def is_unanswered(choice: Choice) -> bool:
    return choice.status in (Status.NO_ANSWER, Status.UNREACHABLE)
