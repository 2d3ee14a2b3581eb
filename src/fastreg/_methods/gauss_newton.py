"""The steps of Gauss-Newton for one b: linearizing, steering lam, and the line search."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from typing import Any

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm
from fastreg._methods.krylov.iterate import STOPPED, out_of_steps
from fastreg._methods.krylov.process import Settings
from fastreg._monitor import State
from fastreg._problem.nonlinear import Forward
from fastreg._problem.problem import Problem, pose
from fastreg._result import Choice, History, Result, Status
from fastreg._rules.choose import Lam, describe, parse_lam
from fastreg._rules.search import reach
from fastreg._rules.view import View
from fastreg._solvers.tikhonov import solve_linear, takes_direct_path

FASTEST_FALL = 3.0  # of lam in one step
PLATEAU = 4  # such falls without a better fit, after which a target counts as unreachable


class Descent:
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
        shifted = x[None] if prior is None else x - prior
        return norm(residual), float(model.penalty_norms(shifted)[0])

    def solve(self, lam: Any) -> Result:
        inner = Settings(rng=self.outer.rng)
        lam = lam if callable(lam) else np.array([lam])
        return solve_linear(self.problem, lam, self.model.box, self.direct, inner)[0]

    def opening(self, misfit: float) -> tuple[float, float]:
        """The first lam aims for half the gain that seems possible, or else damps only mildly."""
        limits: list[float] = []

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
        self.rebounds += self.calm and wanted.lam > 2 * before
        if self.calm and self.rebounds < 3:  # a rule that keeps turning back would cycle
            most = math.inf
        self.lam = min(max(wanted.lam, least), most)
        if self.lam > 100 * wanted.lam:
            gap = norm(self.solve(self.lam).x - wanted.x)
            if gap <= 1e-3 * norm(wanted.x):  # the rest of the fall changes nothing
                self.lam = wanted.lam
        held = self.lam > wanted.lam
        if self.trusted:
            self.falls = [*self.falls, (misfit, self.x, before, self.fit)] if held else []
        room = min(1e-4 * 2 ** min(max(len(self.record) - 10, 0), 20), 0.2)
        steady = abs(self.lam - before) <= room * self.lam
        if steady and (self.lam == wanted.lam or (self.calm and not held)):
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
