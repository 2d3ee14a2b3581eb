"""Running LSQR or GMRES until a tolerance or a stopping rule ends it."""

from __future__ import annotations

import functools

import numpy as np

from fastreg._checks import Array
from fastreg._methods.krylov.process import Process
from fastreg._monitor import State
from fastreg._result import Choice, History, Result, Status
from fastreg._rules import stops
from fastreg._rules.automatic import Auto
from fastreg._rules.choose import choose, rule_name
from fastreg._rules.stops import StopRule

STOPPED = "The callback stopped the run."


def out_of_steps(steps: int, lacking: str) -> str:
    return f"{lacking} in {steps} steps. Raise maxiter."


class Iteration:
    """`stop` is a rule, "converged", or None for a fixed number of steps."""

    def __init__(self, process: Process, lam: Array, stop: StopRule | str | None) -> None:
        self.process, self.lam, self.stop = process, lam, stop
        self.system, self.problem = process.system, process.system.problem
        self.columns = range(process.count)
        bounded = any(lam.tolist()) and not self.system.absorbs_lam
        self.rtol = process.settings.tolerance(1e-8 if bounded else 1e-10, process.model.dtype)
        self.sizes: list[Array] = []  # the solution norms of every step, if the system hides them
        self.next_look, self.noise_seen = [16] * process.count, [0.0] * process.count

    def run(self) -> list[Result]:
        process, monitor = self.process, self.process.settings.monitor
        endings: dict[int, tuple[int, Status, str, Choice | None]] = {}
        watched = monitor.active or self.system.measured or self.stop is not None
        if not watched:
            process.advance(process.limit)
        while True:
            if self.system.measured:
                self.sizes.append(process.model.penalty_norms(self.current()))
            if process.steps and monitor.active:
                monitor.report(self.state)
            for c in self.columns:
                if c not in endings and (ending := self.judge(c)) is not None:
                    endings[c] = ending
                    process.halt(c)
            if len(endings) == process.count:
                return self.results([endings[c] for c in self.columns])
            process.advance(1)

    def norms(self, c: int) -> tuple[Array, Array, Array]:
        record = self.process.record(c) * self.process.sizes[c]
        residual, size, step = record[:, 0], record[:, 1], record[:, 2]
        if self.system.measured:
            size = np.array([sizes[c] for sizes in self.sizes[: len(residual)]])
        if self.system.absorbs_lam:
            penalty = self.lam[c] * size
            residual = np.sqrt(np.maximum(residual - penalty, 0)) * np.sqrt(residual + penalty)
        return residual, size, step

    def current(self) -> Array:
        ks = [len(self.process.record(c)) - 1 for c in self.columns]
        return self.system.shifted(self.process.iterates(ks))

    def state(self) -> State:
        residual, size, _ = np.array([[v[-1] for v in self.norms(c)] for c in self.columns]).T
        x = self.current()
        return self.problem.state(self.process.steps, self.lam, residual, size, lambda: x)

    def judge(self, c: int) -> tuple[int, Status, str, Choice | None] | None:
        """The iterate to return, with the verdict on it; None to go on."""
        process = self.process
        record = process.record(c)
        k, spent = len(record) - 1, process.steps >= process.limit
        solved = process.exhausted(c) or (self.stop is not None and record[-1, 3] <= self.rtol)
        if callable(self.stop):
            automatic = functools.partial(self.automatic, c, solved or spent)
            steps = stops.SolverSteps(
                *self.norms(c), self.problem.noise(c), solved or spent, automatic
            )
            choice = stops.ask(
                self.stop, rule_name(self.stop, stops.STOPS), steps, solved and k == 0
            )
            if choice is not None:
                status, message = choice.status, choice.message
                if not solved and status in (Status.NO_ANSWER, Status.UNREACHABLE):
                    status, message = Status.MAXITER, f"{message} Raise maxiter."
                k = int(choice.value)
                return k, status, message or f"The {choice.rule} rule chose step {k}.", choice
        elif solved:
            return k, Status.CONVERGED, f"Converged in {k} steps.", None
        elif spent and self.stop is None:
            return k, Status.STEPS_TAKEN, f"Took {k} steps, as asked.", None
        elif spent:
            message = out_of_steps(k, f"The error fell to {record[-1, 3]:.2g}, not {self.rtol:g},")
            return k, Status.MAXITER, message, None
        return (k, Status.STOPPED, STOPPED, None) if process.settings.monitor.stopped else None

    def automatic(self, c: int, final: bool) -> Choice | None:
        """The best iterate, once the space reaches far enough past it to show the noise."""
        process, k = self.process, len(self.process.record(c)) - 1
        if k == 0 or not (final or k >= self.next_look[c]):
            return None
        self.next_look[c] = k + 2 + k // 6
        solved = process.exhausted(c) or process.record(c)[-1, 3] <= self.rtol
        if not solved:
            damped = choose(Auto(), process.view(c))
            unresolved = process.damped(c, damped.value, k)[1] > 0.1 or process.is_hasty(c, damped)
            # While the steps fit what seemed to be noise, its estimate keeps falling.
            before, self.noise_seen[c] = self.noise_seen[c], damped.sigma or 0.0
            if (unresolved or abs(self.noise_seen[c] - before) > 0.1 * before) and not final:
                return None
        choice = process.best_iterate(c)
        return choice if solved or choice.value <= 0.9 * k - 1 else None

    def results(self, endings: list[tuple[int, Status, str, Choice | None]]) -> list[Result]:
        shifted = self.system.shifted(self.process.iterates([ending[0] for ending in endings]))
        residuals = self.problem.residual_norms(shifted)
        results = []
        for c, (k, status, message, choice) in enumerate(endings):
            residual, size, step = self.norms(c)
            results.append(
                Result(
                    x=self.problem.solution(shifted[c], c),
                    lam=float(self.lam[c]),
                    iterations=k,
                    residual_norm=float(residuals[c]),
                    solution_norm=float(size[k]),
                    status=status,
                    message=message,
                    history=History(residual[1:], size[1:], step[1:]),
                    choice=choice,
                )
            )
        return results
