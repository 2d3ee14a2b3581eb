"""The loop of plain LSQR and GMRES: steps until x passes its check, or a rule names an iterate."""

from __future__ import annotations

import functools

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm, norms
from fastreg._methods.job import Check, Ending, Goal, Outcome, is_falling
from fastreg._methods.krylov.process import MOVE, RESIDUAL, SIZE, Process, holds_still
from fastreg._methods.witness import Claim, Ritz
from fastreg._problem.monitor import State
from fastreg._records.choice import Choice, History
from fastreg._rules import stops
from fastreg._rules.automatic import Auto
from fastreg._rules.selectors import Stop, choose, is_unanswered

# The automatic stop costs an SVD of the projected problem, so it first looks after this many
# steps, and then whenever they have grown by this share.
FIRST_LOOK, LOOK_SHARE = 16, 1 / 6
# The relative error within which x at the automatic lam must be known, which takes the space far
# enough to show the noise's colour; and the same for the level of the noise.
ROUGH, ROUGH_NOISE = 0.02, 0.1
BEHIND = 0.9  # of the steps: a best iterate any later may yet be beaten


class Iteration:
    def __init__(self, process: Process, lam: Array, stop: Stop, check: Check) -> None:
        self.process, self.lam, self.stop, self.check = process, lam, stop, check
        self.system, self.problem = process.system, process.system.problem
        self.columns = range(process.count)
        self.sizes: list[Array] = []  # the solution norms of every step, if the system hides them
        self.latest: Array | None = None  # and then x - prior of the latest
        self.next_look = [FIRST_LOOK] * process.count
        self.damped: dict[int, Choice] = {}  # the automatic lam at the latest look

    @functools.cached_property
    def goals(self) -> list[Goal[Outcome]]:
        aim = self.process.tuning.aim
        return [Goal(aim, functools.partial(self.check, c)) for c in self.columns]

    def run(self) -> list[Outcome]:
        process, monitor, stop = self.process, self.process.settings.monitor, self.stop
        endings: dict[int, tuple[int, Ending, Choice | None]] = {}
        if not (monitor.active or self.system.measured or stop.rule or stop.converged):
            process.advance(process.tuning.limit)
        while True:
            if self.system.measured:
                self.latest = self.system.shifted(self.current())
                self.sizes.append(norms(self.problem.penalty.forward(self.latest)))
            if process.steps and monitor.active:
                monitor.report(self.state)
            for c in self.columns:
                if c not in endings and (ending := self.judge(c)) is not None:
                    endings[c] = ending
                    process.halt(c)
            if len(endings) == process.count:
                z = process.iterates([endings[c][0] for c in self.columns])
                x = self.system.shifted(z)
                return [self.outcome(c, z[c], x[c], *endings[c]) for c in self.columns]
            process.advance(1)

    def norms(self, c: int) -> tuple[Array, Array, Array]:
        record = self.process.record(c) * self.process.sizes[c]
        size = record[:, SIZE]
        if self.system.measured:
            size = np.array([sizes[c] for sizes in self.sizes[: len(size)]])
        return self.system.misfit_norms(c, record[:, RESIDUAL], size), size, record[:, MOVE]

    def current(self) -> Array:
        return self.process.iterates([len(self.process.record(c)) - 1 for c in self.columns])

    def state(self) -> State:
        latest = np.array([[values[-1] for values in self.norms(c)] for c in self.columns])
        x = self.system.shifted(self.current())
        return self.problem.state(self.process.steps, self.lam, latest, lambda: x)

    def error(self, c: int) -> float:
        def length() -> float:
            if self.latest is None:
                return self.process.record(c)[-1, SIZE] * self.process.sizes[c]
            return norm(self.latest[c])

        return self.process.error(c, self.goals[c].aim, length)

    def judge(self, c: int) -> tuple[int, Ending, Choice | None] | None:
        """The iterate to return, and why; None to go on."""
        process, rule = self.process, self.stop.rule
        k, spent = len(process.record(c)) - 1, process.steps >= process.tuning.limit
        exhausted = process.exhausted(c)
        if rule is not None:
            solved = exhausted or self.error(c) <= process.tuning.aim
            final = solved or spent
            automatic = functools.partial(self.automatic, c, solved, final)
            steps = stops.SolverSteps(*self.norms(c), self.problem.noise(c), final, automatic)
            choice = stops.ask(rule, steps, solved and k == 0)
            if choice is not None:
                cut_short = spent and not solved and is_unanswered(choice)
                return (
                    int(choice.value),
                    Ending.OUT_OF_STEPS if cut_short else Ending.CHOSEN,
                    choice,
                )
        elif exhausted:
            return k, Ending.FINISHED, None
        elif not self.stop.converged:
            if spent:
                return k, Ending.COUNTED, None
        elif self.goals[c].ends(self.error(c), functools.partial(self.candidate, c, k)):
            return k, Ending.STAGNATED if self.goals[c].stuck else Ending.FINISHED, None
        elif spent:
            return k, Ending.OUT_OF_STEPS, None
        return (k, Ending.STOPPED, None) if process.settings.monitor.stopped else None

    def automatic(self, c: int, solved: bool, final: bool) -> Choice | None:
        """The best iterate, once the space reaches far enough past it to show the noise."""
        process, k = self.process, len(self.process.record(c)) - 1
        if k == 0 or not (final or k >= self.next_look[c]):
            return None
        self.next_look[c] = k + 2 + int(LOOK_SHARE * k)
        if not solved:
            view, before = process.view(c), self.damped.get(c)
            damped = self.damped[c] = choose(Auto(), view)
            still = process.tuning.costly and holds_still(damped, before, view.spectrum.floor, k)
            rough = not still and process.damped(c, damped.value, k)[1] > ROUGH
            # While the steps fit what seemed to be noise, its estimate keeps falling.
            noise = (before and before.sigma) or 0.0
            moving = abs((damped.sigma or 0.0) - noise) > ROUGH_NOISE * noise
            if (rough or moving or process.is_hasty(c, damped)) and not final:
                return None
        choice = process.best_iterate(c)
        return choice if solved or choice.value <= BEHIND * k - 1 else None

    def candidate(self, c: int, k: int) -> Outcome:
        z = self.current()[c]
        return self.outcome(c, z, self.system.shifted(z[None], [c])[0], k, Ending.FINISHED, None)

    def outcome(
        self, c: int, z: Array, x: Array, k: int, ending: Ending, choice: Choice | None
    ) -> Outcome:
        process, (residual, size, move) = self.process, self.norms(c)
        witness, improving = None, True
        if self.stop.converged or ending is Ending.FINISHED:
            preimage = None if self.system.covariance is None else z
            witness, improving = Ritz(process.softest(c, 0.0), preimage), process.is_improving(c)
        elif ending is Ending.OUT_OF_STEPS:
            improving = is_falling(residual)
        return Outcome(
            x,
            float(self.lam[c]),
            witness,
            k,
            ending,
            History(residual[1:], size[1:], move[1:]),
            choice,
            None if self.stop.converged else Claim(residual[k], residual[0]),
            improving=improving,
            solution_norm=None if self.system.measured else float(size[k]),
        )
