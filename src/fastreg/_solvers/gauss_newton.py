"""Regularized Gauss-Newton: each step is a linear problem for the whole model."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastreg._docs import documented
from fastreg._krylov.iterate import STOPPED, out_of_steps
from fastreg._krylov.process import Settings
from fastreg._monitor import Callback, Monitor, State
from fastreg._problem import checks
from fastreg._problem.checks import Array, Seed
from fastreg._problem.nonlinear import Forward
from fastreg._problem.problem import Problem, pose
from fastreg._problem.rows import norm
from fastreg._result import Choice, History, Result, Status, assemble
from fastreg._rules.choose import Lam, describe, parse_lam
from fastreg._rules.search import reach
from fastreg._rules.view import View
from fastreg._solvers.tikhonov import solve_linear, takes_direct_path

FASTEST_FALL = 3.0  # of lam in one step
PLATEAU = 4  # such falls without a better fit, after which a target counts as unreachable


@documented
def gauss_newton(
    forward: Callable[[Array], ArrayLike],
    b: ArrayLike,
    x0: ArrayLike,
    *,
    jac: Callable[[Array], Any] | None = None,
    lam: Lam = "auto",
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    L: Any = None,
    prior: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: float | None = None,
    method: Literal["auto", "direct", "krylov"] = "auto",
    maxiter: int = 100,
    rtol: float = 1e-7,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Minimize ``||W (forward(x) - b)||**2 + lam**2 ||L (x - prior)||**2``.

    A rule chooses lam anew for each linearized problem, but may lower it only threefold a step.
    With ``lam="discrepancy"`` this is Occam's inversion: the smoothest model that fits the data.

    Parameters
    ----------
    forward : callable
        Maps x of shape (n,) to data of shape (m,). Where it returns NaN or Inf, the step is
        shortened. An exception that it raises passes through unchanged.
    {b}
    x0 : array_like of shape (n,)
        Where to start. The penalty is centred on `prior`, not here.
    jac : callable, optional
        Maps x to the Jacobian: an array, a sparse matrix or an operator. By default it is
        found by finite differences, at n calls of `forward`.
    {rules}
    {bounds}
    {L}
    {prior}
    {weighting}
    {noise_norm}
    method : {"auto", "direct", "krylov"}
        For the linear problems, as in `tikhonov`.
    maxiter : int
        The most steps to take.
    rtol : float
        The relative size of the step at which x has converged.
    {monitor}
    {rng}

    {returns}
        ``result.jacobian`` is the Jacobian at x, and `diagnose` takes the result itself.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.gauss_newton(np.exp, [1.0, np.e], [0.5, 0.5], lam=0).x.round(6) + 0
    array([0., 1.])
    """
    model = Forward(forward, jac, b, x0, bounds)
    posed = {"L": L, "prior": prior, "sigma": sigma, "weights": weights, "noise_norm": noise_norm}
    count = model.data.width
    shared = isinstance(lam, str) or callable(lam)
    lams: Any = [lam] * count if shared else checks.one_each("lam", lam, count)
    with Monitor(callback, progress) as monitor:
        outer = Settings(maxiter, rtol, rng=rng, monitor=monitor)
        results = [
            _Descent(model, data, posed, own, method, outer).run()
            for data, own in zip(model.columns(), lams)
        ]
    return assemble(results, model.single)


class _Descent:
    def __init__(
        self,
        model: Forward,
        b: Array,
        posed: dict[str, Any],
        lam: Lam,
        method: str,
        outer: Settings,
    ) -> None:
        self.model, self.b, self.posed, self.method, self.outer = model, b, posed, method, outer
        self.x, self.fit = model.x0, model.first_fit
        self.linearize()
        parsed = parse_lam(lam, self.problem)
        self.rule = parsed if callable(parsed) else None
        self.lam = math.inf if callable(parsed) else float(parsed[0])
        self.choice: Choice | None = None
        self.memory: deque[tuple[float, Array, Array]] = deque(maxlen=8)  # lam, x and its step
        self.rebounds = 0
        self.calm = False  # whether x has all but converged for the present lam
        self.trusted = True  # false while lam waits for shortened steps to catch up
        self.record: list[tuple[float, float, float]] = []
        self.falls: list[tuple[float, Array, float, Array]] = []  # the latest run of fastest falls

    def linearize(self) -> None:
        self.jacobian, linear = self.model.jacobian(self.x, self.fit)
        data = self.b - self.fit + linear.forward(self.x[None])[0]
        self.problem: Problem = pose(self.jacobian, data, x0=self.x, **self.posed)[0]
        self.problem.model.require_real("gauss_newton")
        self.direct = takes_direct_path(self.method, self.jacobian, self.posed["L"], None)

    def norms(self, x: Array, fit: Array) -> tuple[float, float]:
        model, prior = self.problem.model, self.problem.prior
        residual = model.weigh(np.ma.filled(fit - self.b, 0.0)[None])[0]
        return norm(residual), float(
            model.penalty_norms(x[None] - (0 if prior is None else prior))[0]
        )

    def solve(self, lam: Any) -> Result:
        inner = Settings(rng=self.outer.rng)
        lam = lam if callable(lam) else np.array([lam])
        return solve_linear(self.problem, lam, self.model.box, self.direct, inner)[0]

    def opening(self, misfit: float) -> tuple[float, float]:
        """Limits for the first lam. It aims for no more than half of the gain that seems possible,
        and damps only mildly unless that requires more."""
        limits = []

        def look(view: View) -> float:
            target, top = (misfit + view.residual_norm(0.0)) / 2, view.lam_range(above=1)[1]
            least = min(reach("", view, view.residual_norm, target, "").value, top)
            limits[:] = least, max(least, top / 30)
            return least

        solve_linear(self.problem, look, None, self.direct, Settings(rng=self.outer.rng))
        return (limits[0], limits[1]) if limits else (0.0, math.inf)

    def choose_lam(self) -> None:
        """Ask the rule, and keep its answer within the safeguards. It is let go once lam settles.

        Far from the solution the rule takes nonlinearity for noise, so lam may not rise there.
        """
        misfit, before = self.norms(self.x, self.fit)[0], self.lam
        least, most = before / FASTEST_FALL if self.trusted else before, before
        if math.isinf(before):
            least, most = self.opening(misfit)
        wanted = self.solve(self.rule)
        self.choice = wanted.choice
        if self.calm and wanted.lam > 2 * before:  # a rule that keeps turning back would cycle
            self.rebounds += 1
        self.lam = min(
            max(wanted.lam, least), math.inf if self.calm and self.rebounds < 3 else most
        )
        if self.lam > 100 * wanted.lam and norm(self.solve(self.lam).x - wanted.x) <= 1e-3 * norm(
            wanted.x
        ):
            self.lam = wanted.lam  # the rest of the fall changes nothing
        held = self.lam > wanted.lam
        if self.trusted:
            self.falls = [*self.falls, (misfit, self.x, before, self.fit)] if held else []
        room = 1e-4 * 2 ** max(len(self.record) - 10, 0)
        if (self.lam == wanted.lam or (self.calm and not held)) and abs(self.lam - before) <= min(
            room, 0.2
        ) * self.lam:
            self.rule = None

    def has_given_up(self) -> bool:
        """If lam keeps falling towards a noise level and the fit does not, go back and say so."""
        noise = self.problem.noise(0)
        if noise is None or len(self.falls) <= PLATEAU + 1 or self.choice is None:
            return False
        misfit, (earlier, x, lam, fit) = self.falls[-1][0], self.falls[-1 - PLATEAU]
        if misfit < 0.97 * earlier or misfit < 1.05 * noise:
            return False
        message = (
            f"No model fits the data to the stated noise: the residual norm levels off at "
            f"{misfit:.4g}, not {noise:.4g}. Check the data, the noise level and the model."
        )
        self.choice = dataclasses.replace(self.choice, status=Status.UNREACHABLE, message=message)
        self.x, self.lam, self.fit, self.rule = x, lam, fit, None
        self.linearize()
        return True

    def trial(self, x: Array) -> tuple[float, Array, Array]:
        """The root of the objective at x, or infinity; x itself within its bounds; and its fit."""
        x = self.model.clip(x)
        fit = self.model(x)
        return self.objective(x, fit) if np.isfinite(fit).all() else math.inf, x, fit

    def objective(self, x: Array, fit: Array) -> float:
        residual, size = self.norms(x, fit)
        return math.hypot(residual, self.lam * size)

    def extrapolation(self, step: float) -> Array | None:
        """Anderson's guess from the latest steps at this lam.

        It supplies the curvature that Gauss-Newton leaves out, without which a large residual
        makes the steps zigzag.
        """
        same = [(x, change) for lam, x, change in self.memory if abs(lam - self.lam) <= 0.01 * lam]
        if len(same) < 3:
            return None
        moves, changes = np.diff(same, axis=0).transpose(1, 2, 0)
        mix = np.linalg.lstsq(changes, same[-1][1], rcond=1e-8)[0]
        return self.x + step * same[-1][1] - (moves + step * changes) @ mix

    def search(self, change: Array) -> bool:
        """Move along the step, as far as the objective is finite and falls."""
        now, self.trusted = self.objective(self.x, self.fit), True
        self.memory.append((self.lam, self.x, change))
        for step in 0.5 ** np.arange(30):
            if (best := self.trial(self.x + step * change))[0] < now:
                break
        else:
            return False
        if (guess := self.extrapolation(step)) is not None:
            best = min(best, self.trial(guess), key=lambda trial: trial[0])
        self.record.append((*self.norms(*best[1:]), norm(best[1] - self.x)))
        self.trusted = step >= 0.25 or best[0] > 0.995 * now
        _, self.x, self.fit = best
        self.linearize()
        return True

    def run(self) -> Result:
        outer, status = self.outer, Status.MAXITER
        assert outer.maxiter is not None and outer.rtol is not None
        for _ in range(outer.maxiter):
            if self.rule is not None:
                self.choose_lam()
                if self.has_given_up():
                    status = Status.CONVERGED
                    break
            linear = self.solve(self.lam)
            change = linear.x - self.x
            now = self.objective(self.x, self.fit)
            promised = now - math.hypot(linear.residual_norm, self.lam * linear.solution_norm)
            small = norm(change) <= outer.rtol * max(norm(self.x), 1e-6 * norm(self.model.x0))
            self.calm = small or promised <= 0.01 * now
            moved = self.search(change)
            if moved and outer.monitor.report(self.state):
                status = Status.STOPPED
                break
            if self.rule is None and (small or not moved):
                # A step that promised no more than the model's own rounding cannot fail.
                hopeless = promised <= self.model.rounding * now
                status = Status.CONVERGED if small or hopeless else Status.STALLED
                break
        return self.result(status)

    def state(self) -> State:
        x = self.x.copy()
        return State(len(self.record), self.lam, *self.record[-1][:2], lambda: x)

    def result(self, status: Status) -> Result:
        steps, choice = len(self.record), self.choice
        message = {
            Status.CONVERGED: f"Ended after {steps} steps.",
            Status.STOPPED: STOPPED,
            Status.MAXITER: out_of_steps(steps, "Gauss-Newton has not converged"),
            Status.STALLED: "No part of the step lowers the objective. Check jac, or raise lam.",
        }[status]
        if choice is not None and status is not Status.STOPPED:
            message = f"{describe(choice)} {message}"
            if status is Status.CONVERGED or choice.status is Status.UNREACHABLE:
                status = choice.status
        residual, size = self.norms(self.x, self.fit)
        return Result(
            x=self.x.astype(self.model.dtype),
            lam=self.lam if math.isfinite(self.lam) else 0.0,
            iterations=steps,
            residual_norm=residual,
            solution_norm=size,
            status=status,
            message=message,
            history=History(*np.reshape(self.record, (-1, 3)).T),
            choice=choice,
            jacobian=self.jacobian,
        )
