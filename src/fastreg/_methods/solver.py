"""The protocol of all methods: what one is given, what it is asked, and what it hands back."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._methods.view import View
from fastreg._methods.witness import Claim, Witness
from fastreg._problem.noise import Noise

FEW_STEPS = 8  # too few to show a trend
SOME_GAIN = 0.99  # what an error must at least fall to, over the latter half of the steps


class Unsuitable(Exception):
    """A method has found, as it set out, that it must leave the job to the next. It says why."""


class Effort(NamedTuple):
    """What the plan has decided for an iterative method."""

    aim: float = 0.0  # for the method's own estimate of its error
    limit: int = 0  # the most steps to take
    probes: int = 0  # for the traces
    # For Krylov methods:
    reorthogonalize: bool = False
    adapts: bool = False  # whether a steep spectrum is to turn reorthogonalization on
    enough_probes: int | None = None  # that go on once the traces are seen to be large
    earliest: int = 0  # the steps before the first view
    costly_steps: bool = False  # whether to stop the probes as soon as possible
    costly_products: bool = False  # whether to store a basis that spares a second pass
    recycled: int = 0  # directions that a space for many lam may keep
    # For convex methods:
    trial_aim: float = 0.0  # for the solves along a path
    trial_limit: int = 0
    brief_limit: int = 0  # the steps that show whether such a solve is worth finishing
    budget: float = math.inf  # the products of one solve, beyond which another method is cheaper
    polish: float | None = None  # a further aim, once x has passed its check


class Ending(enum.Enum):
    """Why a method stopped. None of these says that x is right."""

    FINISHED = enum.auto()  # by its own measure, or because no step was left to take
    CHOSEN = enum.auto()  # the step, or the filter, was named
    COUNTED = enum.auto()  # it took the steps that were asked for
    STOPPED = enum.auto()  # by the callback
    OUT_OF_STEPS = enum.auto()
    UNSETTLED = enum.auto()  # lam kept moving, though steps were left
    STAGNATED = enum.auto()
    BROKE_DOWN = enum.auto()
    DIVERGED = enum.auto()


class Solution(NamedTuple):
    """A method's x - prior for one problem, with what the certificate can use to check it."""

    x: Array
    lam: float = 0.0
    witness: Witness | None = None
    steps: int = 0
    ending: Ending = Ending.FINISHED
    estimate: float = 0.0  # of the error, by the method itself; zero if it cannot go on
    history: Array = np.zeros((0, 3))  # the norms of the residual, solution and move at each step
    claim: Claim | None = None
    settled: bool = True  # whether the view from which lam was chosen could be believed
    improving: bool = True  # whether more steps promise to help
    solution_norm: float | None = None  # where x alone does not give it
    note: str = ""  # what it did, where that is not a number of steps
    common_null: bool = False  # whether other x are as good, and this is nearest the prior
    state: object = None  # whatever else a warm start can use
    w: Array | None = None  # of a nuisance, where the misfit is not squares


class Solver:
    """One problem, with the factors, bases and warm starts that serve every lam.

    The solvers for the columns of b may share those. All are then refined before the first is
    solved, and they are solved in order.
    """

    tightest = 1e-3  # the factor by which one failed check may lower the aim
    patience = 1  # failed checks without a gain, after which the method has stagnated

    def solve(self, lam: float, aim: float) -> Solution:
        """x, once the method's own estimate is within the aim. Asked again, it goes on."""
        raise NotImplementedError

    def view(self) -> View:
        """The solutions as functions of lam, as far as they are known."""
        raise NotImplementedError

    def refine(self, lam: float, noise: Noise | None) -> bool:
        """Hear what the view has suggested, and say whether a better one is needed and will follow.

        lam is NaN if it has suggested nothing, and minus infinity for less than it resolves.
        """
        return False

    def finishers(self) -> list[Callable[[Solution], Iterable[Solution]]]:
        """Each gives, the best first, solutions that are preferred to one that has passed."""
        return []


class Stepper(Solver):
    """A solver that regularizes by its number of steps, which `refine` hears in place of lam."""

    is_solved = True  # whether no step is left to take
    is_final = True  # or none is allowed
    freedom = 0  # of the residual before the first step, if each step takes one

    def norms(self) -> tuple[Array, Array, Array]:
        """Those of the residual, the solution and the move, for each iterate so far."""
        raise NotImplementedError

    def resolves(self, lam: float, noise: Noise | None) -> bool:
        """Whether the view reaches far enough to believe this lam and noise."""
        return True

    def filters(self) -> tuple[View, Array | None]:
        """A view, and each iterate's filter factors there; None if they keep one more each."""
        raise NotImplementedError


def is_falling(errors: Sequence[float] | Array) -> bool:
    """Whether the latter half of the steps did better than the first."""
    half = len(errors) // 2
    return len(errors) < FEW_STEPS or min(errors[half:]) < SOME_GAIN * min(errors[:half])
