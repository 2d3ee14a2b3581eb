"""Tikhonov on a growing Krylov space, with lam chosen again until lam and x have settled."""

from __future__ import annotations

import math

import numpy as np

from fastreg._checks import Array
from fastreg._methods.krylov.iterate import STOPPED, out_of_steps
from fastreg._methods.krylov.process import PATIENCE, Process
from fastreg._monitor import State
from fastreg._result import Choice, History, Result, Status
from fastreg._rules.automatic import Auto
from fastreg._rules.choose import Rule, choose, column_lam, describe

SETTLED = 0.02  # the change in log(lam) between two looks
RULE_RTOL = 1e-3
RESOLVED = 1.2  # times the least lam that the space resolves
SMALL = 700  # the rank up to which a rule that `scans` for the best optimum sees all of them


def has_settled(lam: float, before: float, misses: int = 0) -> bool:
    """A lam that keeps moving after x is accurate lies on a flat curve, and gets more room."""
    return abs(lam - before) <= SETTLED * 2 ** min(misses, 4) * max(lam, before)


class Column:
    """The search for one right-hand side."""

    def __init__(self, process: Process, c: int, lam: Rule | float, settling: bool) -> None:
        self.process, self.c, self.settling = process, c, settling
        self.rule = lam if callable(lam) else None
        self.lam = math.nan if callable(lam) else lam
        default = 1e-8 if self.rule is None else RULE_RTOL
        self.rtol = process.settings.tolerance(default, process.model.dtype)
        self.choice: Choice | None = None
        self.ending: tuple[Status, str] | None = None
        self.growth = 1.5  # of the steps from one look to the next
        self.earliest = 0
        if getattr(lam, "scans", False):
            rank = min(process.model.m, process.model.n)
            self.earliest = min(rank if rank <= SMALL else PATIENCE, process.limit // 2)
        self.k = self.looked = self.tested = self.misses = 0

    def update(self, last: bool) -> None:
        process, c = self.process, self.c
        self.k, steps = process.length(c), process.steps
        probes = range(process.count, len(process.sizes))
        exhausted = process.exhausted(c) and (not self.k or all(map(process.exhausted, probes)))
        if not (last or exhausted):
            # Asking the rule costs more than testing x, and that more than a small step.
            if steps < max(self.looked * 1.1 + 2, self.tested * 1.03, self.earliest):
                return
            self.tested = steps
            if steps < self.looked * self.growth + 2 and not self.is_accurate():
                return
        before, self.looked = self.lam, steps
        if self.rule is not None:
            view = process.view(c, final=last or exhausted)
            self.choice = choose(self.rule, view, rescue=last or exhausted)
            self.lam = self.choice.value
            if process.is_hasty(c, self.choice) and not (last or exhausted):
                return
            if process.costly and isinstance(self.rule, Auto):
                # Its curve is flat at the bottom: once lam is resolved, only x needs more steps.
                self.growth = 1.2 if self.lam > view.spectrum.floor / 3 else 1.5
                self.rule = None if self.lam > RESOLVED * view.spectrum.floor > 0 else self.rule
        answered = self.choice is None or self.choice.status is not Status.UNREACHABLE
        if self.choice is not None and not answered:  # no number of steps raises a residual
            answered = self.lam > process.quadrature(c).s.max()
        accurate = self.settling and answered and self.is_accurate()
        settled = accurate and has_settled(self.lam, before, self.misses)
        self.misses += accurate
        if exhausted or settled:
            self.end(Status.CONVERGED, f"Converged in {self.k} steps.")
        elif process.settings.monitor.stopped:
            self.ending = Status.STOPPED, STOPPED
        elif last and not self.settling:
            self.end(Status.STEPS_TAKEN, f"Took {self.k} steps, as asked.")
        elif last:
            lacking = "x has not settled" if self.choice is None else "lam and x have not settled"
            trouble = "" if self.choice is None else self.choice.message
            self.ending = Status.MAXITER, f"{out_of_steps(self.k, lacking)} {trouble}".strip()

    def is_accurate(self) -> bool:
        return self.lam >= 0 and self.process.damped(self.c, self.lam, self.k)[1] <= self.rtol

    def end(self, status: Status, message: str) -> None:
        if self.choice is not None:
            message = f"{describe(self.choice)} {message}"
            status = status if self.choice.status is Status.CONVERGED else self.choice.status
        self.ending = status, message


def hybrid(process: Process, lam: Rule | Array, *, settling: bool = True) -> list[Result]:
    """Without `settling`, take all the steps that the process allows."""
    system, monitor = process.system, process.settings.monitor
    problem, indices = system.problem, list(range(process.count))
    columns = [Column(process, c, column_lam(lam, c), settling) for c in indices]

    def snapshot() -> tuple[list[float], list[int]]:
        lams = [0.0 if math.isnan(column.lam) else float(column.lam) for column in columns]
        ks = [column.k if column.ending else process.length(column.c) for column in columns]
        return lams, ks

    def state() -> State:
        lams, ks = snapshot()
        norms = np.array([process.damped_norms(*task) for task in zip(indices, lams, ks)])
        residual, size = norms.T * process.sizes[indices]
        return problem.state(
            process.steps,
            lams,
            residual,
            size,
            lambda: system.shifted(process.solutions(indices, lams, ks)),
        )

    while True:
        for column in columns:
            if column.ending is None:
                column.update(process.steps >= process.limit or monitor.stopped)
                if column.ending is not None:
                    process.halt(column.c)
        if all(column.ending for column in columns):
            break
        if all(column.ending or column.rule is None for column in columns):
            process.drop_probes()
        process.advance(1)
        monitor.report(state)

    lams, ks = snapshot()
    shifted = system.shifted(process.solutions(indices, lams, ks))
    residuals = problem.residual_norms(shifted)
    results = []
    for c, column in enumerate(columns):
        assert column.ending is not None
        record = process.damped_record(c, lams[c], ks[c]) * process.sizes[c]
        results.append(
            Result(
                x=problem.solution(shifted[c], c),
                lam=lams[c],
                iterations=ks[c],
                residual_norm=float(residuals[c]),
                solution_norm=float(record[-1, 1]),
                status=column.ending[0],
                message=column.ending[1],
                history=History(*record[1:].T),
                choice=column.choice,
            )
        )
    return results
