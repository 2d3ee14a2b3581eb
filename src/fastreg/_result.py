"""What solvers return, and how they warn."""

from __future__ import annotations

import dataclasses
import os
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastreg._records.choice import Choice as Choice
from fastreg._records.choice import History as History
from fastreg._records.status import GOOD
from fastreg._records.status import ConvergenceWarning as ConvergenceWarning
from fastreg._records.status import Status as Status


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
