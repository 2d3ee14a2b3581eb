"""What a method is given, and what it hands back."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from fastreg._checks import Array
from fastreg._methods.witness import Claim, Witness
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._records.choice import Choice, History
from fastreg._rules.selectors import CONVERGE, Selector, Stop

T = TypeVar("T")

MARGIN = 0.8  # on a lowered aim, so that the next check is likely to be the last
FEW_STEPS = 8  # too few to show a trend
SOME_GAIN = 0.99  # what an error must at least fall to, over the latter half of the steps


class Job(NamedTuple):
    """Problems with a selector each. Either all have one rule, or all lam > 0, or all lam = 0."""

    problem: Problem
    selectors: tuple[Selector, ...]
    method: str = "auto"  # as the caller named it
    stop: Stop = CONVERGE
    settings: Settings = Settings()
    ruled: bool = False  # whether a fixed lam is a rule's, from an earlier attempt

    def select(self, rows: Sequence[int]) -> Job:
        if len(rows) == len(self.selectors):
            return self
        selectors = tuple(self.selectors[c] for c in rows)
        return self._replace(problem=self.problem.select(rows), selectors=selectors)


class Ending(enum.Enum):
    """Why a method stopped. None of these says that x is right."""

    FINISHED = enum.auto()  # by its own measure, or because no step was left to take
    CHOSEN = enum.auto()  # a rule or the caller named the step, or the filter
    COUNTED = enum.auto()  # it took the steps that were asked for
    STOPPED = enum.auto()  # by the callback
    OUT_OF_STEPS = enum.auto()
    UNSETTLED = enum.auto()  # lam kept moving, though steps were left
    STAGNATED = enum.auto()
    BROKE_DOWN = enum.auto()
    DIVERGED = enum.auto()


class Outcome(NamedTuple):
    """A method's x - prior for one problem, with what the certificate can use to check it."""

    x: Array
    lam: float
    witness: Witness | None = None
    steps: int = 0
    ending: Ending = Ending.FINISHED
    history: History = History()
    choice: Choice | None = None
    claim: Claim | None = None
    settled: bool = True  # whether lam is the rule's last word
    improving: bool = True  # whether more steps promise to help
    solution_norm: float | None = None  # where x alone does not give it
    note: str = ""  # what it did, where that is not a number of steps
    shares: bool = False  # whether other x are as good, of which this is the nearest to the prior


# Checks the outcome for one of the problems, and returns its certificate over its tolerance.
Check: TypeAlias = Callable[[int, Outcome], float]
Method: TypeAlias = Callable[[Job, Check], list[Outcome]]


class Goal(Generic[T]):
    """Lets a method stop on the certificate, at the price of few checks.

    The method watches its own cheap estimate, and has its x checked once that is below `aim`. If
    the check fails, the aim is lowered by as much as was lacking, but at most by `tightest`.
    After `patience` checks that did not halve the best one, the method is `stuck`.
    """

    def __init__(
        self,
        aim: float,
        check: Callable[[T], float] | None = None,
        *,
        tightest: float = 1e-3,
        patience: int = 1,
    ) -> None:
        self.aim, self.check, self.tightest, self.patience = aim, check, tightest, patience
        self.best, self.idle, self.failures, self.stuck = math.inf, 0, 0, False

    def ends(self, estimate: float, candidate: Callable[[], T]) -> bool:
        """Whether to stop here: x has passed, or going on has ceased to help."""
        if not estimate <= self.aim:
            return False
        shortfall = 0.0 if self.check is None else self.check(candidate())
        if shortfall <= 1:
            return True
        self.failures += 1
        self.aim = estimate * max(MARGIN / shortfall, self.tightest)
        self.best, self.idle = (
            (shortfall, 0) if shortfall < self.best / 2 else (self.best, self.idle + 1)
        )
        self.stuck = self.idle >= self.patience
        return self.stuck


def is_falling(errors: Sequence[float] | Array) -> bool:
    """Whether the latter half of the steps did better than the first."""
    half = len(errors) // 2
    return len(errors) < FEW_STEPS or min(errors[half:]) < SOME_GAIN * min(errors[:half])
