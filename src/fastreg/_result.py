"""What solvers return, and how they warn."""

from __future__ import annotations

import dataclasses
import enum
import os
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray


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
    NOISE_MISMATCH = "noise level contradicted"
    """The data contradict the noise level that was given."""
    MAXITER = "maxiter reached"
    """The steps ran out first."""
    STALLED = "stalled"
    """No step improved the answer, yet the tolerance was not met."""
    NO_ANSWER = "the rule has no answer"
    """The rule's curve has no minimum, corner or fixed point."""
    UNREACHABLE = "target unreachable"
    """No amount of regularization gives the residual or norm that the rule asks for."""


GOOD = (Status.CONVERGED, Status.STEPS_TAKEN, Status.FALLBACK)


def _empty() -> NDArray[Any]:
    return np.empty(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    """What a rule chose, and the curve behind it.

    Attributes
    ----------
    rule : str
        The rule's name.
    value : float
        The chosen lam, or the chosen number of steps or components.
    grid, curve : ndarray
        The values that were tried, and the rule's function at each.
    residual_norm, solution_norm : ndarray
        The L-curve on `grid`.
    candidates : ndarray
        Every local optimum, corner or convex fixed point, the best first.
    convex : ndarray of shape (count, 2)
        The stretches of lam on which the L-curve is convex, from the rules that look.
    noise_norm, sigma : float or None
        The norm of the weighted noise, and its standard deviation a datum, as ``"auto"``
        estimated them from the data.
    status, message
        Whether the rule found its answer, and if not, why.
    """

    rule: str
    value: float
    grid: NDArray[Any] = field(default_factory=_empty, repr=False)
    curve: NDArray[Any] = field(default_factory=_empty, repr=False)
    residual_norm: NDArray[Any] = field(default_factory=_empty, repr=False)
    solution_norm: NDArray[Any] = field(default_factory=_empty, repr=False)
    candidates: NDArray[Any] = field(default_factory=_empty)
    convex: NDArray[Any] = field(default_factory=lambda: np.empty((0, 2)), repr=False)
    noise_norm: float | None = None
    sigma: float | None = None
    status: Status = Status.CONVERGED
    message: str = ""


@dataclass(frozen=True, eq=False)
class History:
    """Norms for every step taken: entry j belongs to step j + 1. Empty for a direct solve.

    Attributes
    ----------
    residual_norm, solution_norm : ndarray
        As in `Result`.
    step_norm : ndarray
        The size of the change that the step made.
    """

    residual_norm: NDArray[Any] = field(default_factory=_empty)
    solution_norm: NDArray[Any] = field(default_factory=_empty)
    step_norm: NDArray[Any] = field(default_factory=_empty)

    def __len__(self) -> int:
        return len(self.residual_norm)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The answer of any solver.

    For b of shape (m, k), `x` is (n, k), the four numbers are arrays of k, `history` and `choice`
    are tuples of k, and `status` is the worst of the k.

    Attributes
    ----------
    x : ndarray
        The solution.
    lam : float
        The lam of ``misfit + lam**2 * penalty``; 0 where truncation or stopping regularizes.
    iterations : int
        The step that gave `x`; for `tsvd` the components kept; 0 for other direct solves.
    residual_norm : float
        ``||W (A x - b)||``.
    solution_norm : float
        ``||L (x - prior)||``. For another penalty, the square root of its value.
    status : Status
    message : str
        Why the solver stopped, and what to try if that is bad.
    history : History
    choice : Choice or None
        The rule's record; None if no rule was asked.
    jacobian : ndarray, sparse matrix, operator or None
        From `gauss_newton`, the Jacobian at `x`. Pickling drops one that is an operator.
    """

    x: NDArray[Any]
    lam: Any
    iterations: Any
    residual_norm: Any
    solution_norm: Any
    status: Status
    message: str
    history: Any
    choice: Any = None
    jacobian: Any = None

    @property
    def converged(self) -> bool:
        """Whether the rule or tolerance was met."""
        return self.status in GOOD

    def __getstate__(self) -> dict[str, Any]:
        stored = isinstance(self.jacobian, np.ndarray) or scipy.sparse.issparse(self.jacobian)
        return {**vars(self), "jacobian": self.jacobian if stored else None}

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            low, high = np.min(value), np.max(value)
            return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"

        choice = self.choice[0] if isinstance(self.choice, tuple) else self.choice
        lines = {
            "x": f"{self.x.dtype} array of shape {self.x.shape}",
            **({} if choice is None else {"rule": choice.rule}),
            "lam": show(self.lam),
            "iterations": show(self.iterations),
            "residual_norm": show(self.residual_norm),
            "solution_norm": show(self.solution_norm),
            "message": self.message,
        }
        body = "".join(f"\n  {name:<14}{text}" for name, text in lines.items())
        return f"Result: {self.status.value}{body}"


def assemble(results: list[Result], single: bool) -> Result:
    """One result from those of b's columns, with a warning if it is doubtful."""
    result = results[0]
    if not single:
        order = list(Status)
        worst = max(results, key=lambda part: order.index(part.status))
        columns = [c for c, part in enumerate(results) if part.status is worst.status]
        numbers: dict[str, Any] = {
            name: np.array([getattr(part, name) for part in results])
            for name in ("lam", "iterations", "residual_norm", "solution_norm")
        }
        result = dataclasses.replace(
            worst,
            x=np.stack([part.x for part in results], axis=-1),
            message=("" if worst.converged else f"Columns {columns} of b: ") + worst.message,
            history=tuple(part.history for part in results),
            choice=None if result.choice is None else tuple(part.choice for part in results),
            **numbers,
        )
    if not result.converged and result.status is not Status.STOPPED:
        warn(result.message, ConvergenceWarning)
    return result


def warn(message: str, category: type[Warning]) -> None:
    """Warn in the name of the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
