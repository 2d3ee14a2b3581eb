"""What a rule declares about itself, so that the plan can provide for it."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from fastreg._records.choice import Choice
    from fastreg._rules.stops import Steps
    from fastreg._rules.view import View


class Rule:
    """A user's own callable is wrapped in one, and so gets the defaults below."""

    name: ClassVar[str]
    needs_noise: ClassVar[bool] = False  # a stated noise level


class LamRule(Rule):
    """A rule that chooses lam."""

    needs_traces: ClassVar[bool] = True  # which cost probes on the Krylov path
    needs_squares: ClassVar[bool] = False  # it is defined only for the squared misfit
    needs_residuals: ClassVar[bool] = False  # whole vectors, which MPI splits
    scans: ClassVar[bool] = False  # it takes the best of several optima, so must see them all
    flat: ClassVar[bool] = False  # its optimum is so broad that a resolved lam need not settle

    def __call__(self, view: View) -> Choice | float:
        raise NotImplementedError


class StepRule(Rule):
    """A rule that chooses a number of steps or components."""

    needs_traces: ClassVar[bool] = False
    needs_rising_norm: ClassVar[bool] = False  # of the solution, which GMRES does not promise

    def __call__(self, steps: Steps) -> Choice | int | None:
        raise NotImplementedError
