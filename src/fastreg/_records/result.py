"""The answer of a solver, with how it was found and how it was checked."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._records.choice import Choice, History
from fastreg._records.status import GOOD, Status
from fastreg._typing import MatrixLike
from fastreg.misfits import Misfit
from fastreg.penalties import Penalty

SETTING = "_setting"  # the attribute in which a result remembers its call, for `diagnose`


@dataclass(frozen=True)
class Plan:
    """The algorithm that gave x.

    Attributes
    ----------
    method : str
        Its name.
    reason : str
        Why it was taken, in one sentence. If another method was tried first, it says so.
    """

    method: str
    reason: str


@dataclass(frozen=True)
class Certificate:
    """The check that x passed or failed, computed afresh from x itself.

    Attributes
    ----------
    kind : str
        What was measured. A kind that begins with "estimated" is no guarantee.
    value : float
        For least squares at lam > 0, the relative error of x. For other convex problems, the
        relative gap between the objective and its minimum.
    tolerance : float
        The most that `value` may be: `rtol`, or its default, or what rounding allows.
    """

    kind: str
    value: float
    tolerance: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The answer of any solver.

    For b of shape (m, k), `x` is (n, k), the four numbers are arrays of k, and `history` and
    `choice` are tuples of k. The status, plan and certificate are those of the worst column, and
    the message lists the columns of each status but ``CONVERGED``.
    What an older pickle lacks is None.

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
    residual : ndarray
        ``W (A x - b)``, which is zero where a datum was left out. Under MPI, this rank's rows.
    plan : Plan
    certificate : Certificate
    products : int
        How many vectors were multiplied by A or its adjoint, for all columns, with probes,
        trial solves and checks. For `gauss_newton`, A is each Jacobian.
    forward_calls, jacobian_calls : int or None
        From `gauss_newton`, how often it called `forward`, differences included, and `jac`.
    transform_slope : ndarray or None
        From `gauss_newton` with a `transform`, the derivative of x by the transformed model.
    penalty : tuple of terms, or None
        From `invert`, the terms and weights that were used; for k columns, k such tuples.
    misfit : misfit, tuple of k or None
        Likewise the misfit, with its settings.
    draws : ndarray or None
        From ``draws=k``, plausible values of x, of shape ``(k, *x.shape)``. `interval` turns them
        into error bars.
    nuisance : ndarray or None
        From ``nuisance=B``, the c of ``A x + B c``, with a column for each column of b.
    """

    x: Array
    lam: float | Array
    iterations: int | Array
    residual_norm: float | Array
    solution_norm: float | Array
    status: Status
    message: str
    history: History | tuple[History, ...]
    choice: Choice | tuple[Choice, ...] | None = None
    jacobian: MatrixLike | None = None
    residual: Array | None = None
    plan: Plan | None = None
    certificate: Certificate | None = None
    products: int | None = None
    forward_calls: int | None = None
    jacobian_calls: int | None = None
    transform_slope: Array | None = None
    penalty: tuple[Penalty, ...] | tuple[tuple[Penalty, ...], ...] | None = None
    misfit: Misfit | tuple[Misfit, ...] | None = None
    draws: Array | None = None
    nuisance: Array | None = None

    @property
    def converged(self) -> bool:
        """Whether the rule or tolerance was met."""
        return self.status in GOOD

    def interval(
        self, level: float = 0.95, of: Callable[[Array], ArrayLike] | None = None
    ) -> tuple[Array, Array]:
        """The ends of a range that holds the truth with this probability, from the draws.

        Parameters
        ----------
        level : float
            Between 0 and 1. The range never exceeds that of the k draws, which holds a share of
            ``(k - 1) / (k + 1)``.
        of : callable, optional
            Maps an array of the shape of x to a number or an array, whose range is wanted. By
            default it is that of each cell. Real and imaginary parts each get their own.

        Returns
        -------
        low, high : ndarray or number

        Examples
        --------
        >>> import numpy as np, fastreg as fr
        >>> result = fr.tikhonov(np.ones((100, 1)), np.ones(100), lam=0, sigma=1, draws=4000)
        >>> np.round(result.interval(of=np.sum), 1)
        array([0.8, 1.2])
        """
        if self.draws is None:
            raise ValueError("this result has no draws: pass draws=200 to the solver")
        if (level := checks.number("level", level, 0, 1, strict=True)) == 1:
            raise ValueError("level must be below 1")
        checks.function("of", of)
        values = self.draws
        if of is not None:
            values = checks.numeric("of(x)", [of(x.copy()) for x in self.draws])
            values = values if values.dtype.kind in "fc" else values.astype(float)
        # At Weibull's positions, one more draw falls between the ends with just that probability.
        shares = [(1 - level) / 2, (1 + level) / 2]
        ends = np.quantile(values.real, shares, axis=0, method="weibull").astype(values.dtype)
        if values.dtype.kind == "c":
            ends.imag = np.quantile(values.imag, shares, axis=0, method="weibull")
        return ends[0], ends[1]

    def __copy__(self) -> Result:
        """Unlike a pickle, a copy keeps a Jacobian that is an operator."""
        vars(twin := replace(self)).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Result:
        copied, twin = copy.deepcopy(self.__getstate__(), memo), self.__copy__()
        vars(twin).update({name: value for name, value in copied.items() if value is not None})
        return twin

    def __getstate__(self) -> dict[str, object]:
        stored = isinstance(self.jacobian, np.ndarray) or scipy.sparse.issparse(self.jacobian)
        state = {**vars(self), "jacobian": self.jacobian if stored else None}
        setting = state.pop(SETTING, {})
        is_plain = stored and not any(hasattr(part, "matvec") for part in setting.values())
        return state | {SETTING: setting} if is_plain and setting else state

    def __repr__(self) -> str:
        choice = self.choice[0] if isinstance(self.choice, tuple) else self.choice
        plan, check = self.plan, self.certificate
        products = "" if self.products is None else f", with {self.products} products"
        if self.forward_calls is not None:
            products += f", {self.forward_calls} calls of forward and {self.jacobian_calls} of jac"
        lines = {
            "x": f"{self.x.dtype} array of shape {self.x.shape}",
            "draws": None if self.draws is None else str(len(self.draws)),
            "nuisance": None if self.nuisance is None else _span(self.nuisance.real),
            "sigmas": choice and choice.sigmas and _span(np.array([*choice.sigmas.values()])),
            "penalty": self.penalty and _terms(self.penalty),
            "rule": choice and choice.rule,
            "lam": _span(self.lam),
            "iterations": _span(self.iterations) + products,
            "residual_norm": f"{_span(self.residual_norm)}, "
            f"with solution_norm {_span(self.solution_norm)}",
            "plan": plan and f"{plan.method}. {plan.reason}",
            "certificate": check
            and f"{check.kind} {check.value:.2g}, against a tolerance of {check.tolerance:.2g}",
            "message": self.message,
        }
        body = "".join(f"\n  {name:<14}{text}" for name, text in lines.items() if text)
        return f"Result: {self.status.value}{body}"


def _terms(penalty: tuple[Penalty | tuple[Penalty, ...], ...]) -> str:
    if isinstance(penalty[0], tuple):
        return "; ".join(dict.fromkeys(_terms(each) for each in penalty if isinstance(each, tuple)))
    return " + ".join(map(repr, penalty))


def _span(value: float | Array) -> str:
    low, high = np.fmin.reduce(value, None), np.fmax.reduce(value, None)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
