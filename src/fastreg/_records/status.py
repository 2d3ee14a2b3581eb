"""How a solver ended."""

from __future__ import annotations

import enum


class ConvergenceWarning(UserWarning):
    """A rule or a tolerance was not met. The result's `message` says what to try."""


class Status(enum.Enum):
    """How a solver ended. The first three count as converged."""

    CONVERGED = "converged"
    """The rule or tolerance was met."""
    STEPS_TAKEN = "steps taken"
    """``stop=None`` took the steps that were asked for."""
    FALLBACK = "fallback"
    """The rule gave its second choice, as its definition allows."""
    STOPPED = "stopped by the callback"
    """The callback ended the run. This gives no warning."""
    NO_DATA = "no data"
    """Some columns of b are all masked or have no weight. Their x is NaN."""
    NOISE_MISMATCH = "noise level contradicted"
    """The data contradict the noise level that was given."""
    AMBIGUOUS = "two readings of the data"
    """The data allow two choices far apart. x is the safer; ``choice.candidates`` has both.

    Or x is mostly a trend that a nuisance could nearly stand for.
    """
    POOR_FIT = "the residual is not noise"
    """An automatic answer leaves a large, smooth residual, or misses counts by far."""
    OUTLIERS = "gross outliers"
    """A few data lie far from an automatic answer under the Gaussian misfit."""
    MAXITER = "maxiter reached"
    """The steps ran out first."""
    STALLED = "stalled"
    """The method stagnated, broke down or diverged, and no sturdier one could take over."""
    NO_ANSWER = "the rule has no answer"
    """The rule's curve has no minimum, corner or fixed point."""
    UNREACHABLE = "target unreachable"
    """No amount of regularization gives the residual or norm that the rule asks for."""
    WRONG_ADJOINT = "wrong adjoint"
    """An operator's `rmatvec` is far from its adjoint, which misleads both method and check."""


GOOD = (Status.CONVERGED, Status.STEPS_TAKEN, Status.FALLBACK)
