"""What the convex methods hand back, and the trail of their steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from fastreg._checks import Array
from fastreg._maps.rows import norm
from fastreg._methods.job import Ending, Goal
from fastreg._methods.witness import Witness
from fastreg._problem.objective import Objective


class Solution(NamedTuple):
    """x in the objective's units. `state` is whatever else a restart can use."""

    x: Array
    steps: int = 0
    ending: Ending = Ending.FINISHED
    witness: Witness | None = None
    state: object = None
    improving: bool = True
    has_zeros: bool = False  # whether the method itself makes them exact


class Trail:
    """The steps of one solve. `listener` hears of each, and says whether to stop."""

    def __init__(self, objective: Objective, listener: Callable[[Array], bool]) -> None:
        self.objective, self.listener = objective, listener
        self.entries: list[tuple[float, float, float]] = []
        self.before: Array | None = None

    def record(self, x: Array, residual_norm: float, solution_norm: float) -> None:
        """Add to the history. The residual's norm is in the objective's units."""
        objective, moved = self.objective, norm(x if self.before is None else x - self.before)
        entry = residual_norm * objective.b_unit, solution_norm, moved * objective.x_unit
        self.entries.append(entry)
        self.before = x.copy()

    def step(self, x: Array, residual_norm: float) -> bool:
        self.record(x, residual_norm, self.objective.solution_norm(x))
        return self.listener(x)


class Request(NamedTuple):
    """One solve. After the goal, a method that converges fast may go on to the aim `polish`."""

    objective: Objective
    lam: float
    warm: Solution | None
    goal: Goal[Solution]
    limit: int
    trail: Trail
    polish: float | None = None


class ConvexMethod(Protocol):
    """Made for one objective, it also solves those that differ in their weights and data."""

    def __call__(self, request: Request) -> Solution: ...
