"""What a rule declares about itself, so that the plan can provide for it."""

from __future__ import annotations

from typing import ClassVar


class Rule:
    """A built-in rule. A user's own callable is taken to have the defaults below."""

    name: ClassVar[str]
    needs_noise: ClassVar[bool] = False  # a stated noise level


class LamRule(Rule):
    """A rule that chooses lam from a `View`."""

    needs_traces: ClassVar[bool] = True  # which cost probes on the Krylov path
    needs_squares: ClassVar[bool] = False  # it is defined only for the squared misfit
    needs_residuals: ClassVar[bool] = False  # whole vectors, which MPI splits
    scans: ClassVar[bool] = False  # it takes the best of several optima, so must see them all
    flat: ClassVar[bool] = False  # its optimum is so broad that a resolved lam need not settle


class StepRule(Rule):
    """A rule that chooses a number of steps or components from `Steps`."""

    needs_traces: ClassVar[bool] = False
    needs_rising_norm: ClassVar[bool] = False  # of the solution, which GMRES does not promise
