"""A rule's lam for a penalty that is too large to factor: a rational Krylov space (Ruhe, 1984).

Minimizes ||W (A x - b)||^2 + lam^2 ||L (x - prior)||^2 over the span of the solutions

    x_j = (A^H A + lam_j^2 L^H L)^-1 A^H b

at a few poles lam_j, which holds those in between. Each pole costs one LSQR solve with lam L
stacked below A, started from the space so far, and the probes for the traces ride along. Poles are
added until they enclose the rule's answer. It stops when lam has settled and x passes its check.

Where products are dear, the first solves add every direction that they find to the space.
"""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.rows import SERIAL, norm, norms
from fastreg._methods.job import Check, Ending, Goal, Job, Outcome
from fastreg._methods.krylov.bidiagonal import Bidiagonal
from fastreg._methods.krylov.density import density
from fastreg._methods.krylov.hybrid import has_settled
from fastreg._methods.krylov.process import MOVE, RESIDUAL, Tuning
from fastreg._methods.krylov.space import Space
from fastreg._methods.krylov.system import Stacked
from fastreg._methods.witness import Claim, Ritz
from fastreg._problem.model import white_noise
from fastreg._problem.standard_form import ignores_constants, require_seen_constants
from fastreg._records.choice import Choice, History
from fastreg._rules.selectors import choose
from fastreg._rules.view import View

RATIO = 3.0  # between neighbouring poles
MOST_POLES = 24  # which span eleven decades
# How far inside the lowest and the highest pole lam must lie, in steps of RATIO, for the space to
# hold the rule's curve on both sides of it.
ABOVE_LOWEST, BELOW_HIGHEST = 0.5, 0.7
FAR_ENOUGH = 0.8  # the same steps below lam for a new pole, so that lam may move a little
FIRST_RISES = 2  # poles that are tried above the centre while the rule has no answer
WINDOW, WINDOW_SHARE = 8, 0.25  # the steps, and the share of all, over which progress is judged
LOOK = 4  # steps from one such judgement to the next
NO_PROGRESS = 1e-3  # the relative fall of the residual there at which a pole is good enough
SNAPSHOTS = (WINDOW, 4 * WINDOW)  # early iterates, which resemble the solutions at larger lam


def rational(job: Job, check: Check, tuning: Tuning) -> list[Outcome]:
    require_seen_constants(job.problem)
    searches = (Search(job.select([c]), tuning) for c in range(job.problem.count))
    return [
        search.run(Goal(tuning.aim, functools.partial(check, c)))
        for c, search in enumerate(searches)
    ]


class Search:
    def __init__(self, job: Job, tuning: Tuning) -> None:
        self.job, self.tuning, self.monitor = job, tuning, job.settings.monitor
        problem = self.problem = job.problem
        model = self.model = problem.model
        probes = model.random_signs(tuning.probes, checks.generator(job.settings.rng))
        self.spaces = [Space(problem, rhs) for rhs in np.vstack([problem.rhs, probes])]
        self.record: list[tuple[float, float, float]] = []
        self.softest: dict[float, float] = {}  # the least Ritz value of the solves at each lam
        self.has_null = ignores_constants(problem.penalty.forward, SERIAL, model)
        noise = white_noise(1, model.n)
        penalized = problem.solution_norm(noise[0])
        self.centre = model.rows.norm(model.forward(noise)[0]) / penalized if penalized else 1.0

    @property
    def interrupted(self) -> bool:
        return len(self.record) >= self.tuning.limit or self.monitor.stopped

    def softest_at(self, lam: float) -> float:
        """A short solve from a good start sees little. But the least singular value rises with
        lam, and no faster than it, so those seen at other poles bound it."""
        seen = (value * max(lam / pole, 1) for pole, value in self.softest.items() if pole)
        return min(seen, default=math.inf)

    def solve(self, lam: float, spaces: list[Space], aim: float | None = None) -> float:
        """Add the solutions at lam: good in the objective, or with an `aim`, good in x.

        Returns the estimate of the error that was compared with the aim.
        """
        if (recycled := self.recycle(lam, spaces, aim)) is not None:
            return recycled
        model, count = self.model, len(spaces)
        rhs = np.array([space.rhs for space in spaces])
        x = np.array([space.solution(lam) for space in spaces], model.dtype)
        system = Stacked(self.problem.with_rhs(rhs), np.full(count, lam), x)
        tuning = self.tuning._replace(probes=0)
        process, kept = Bidiagonal(system, self.job.settings, tuning, np.zeros(count)), []
        error, process.softest_known = 0.0, [self.softest_at(lam)] * count
        while not self.interrupted and not all(map(process.exhausted, range(count))):
            process.advance(1)
            x = system.shifted(process.iterates([len(process.record(c)) - 1 for c in range(count)]))
            latest, size = (
                process.record(0)[-1] * process.sizes[0],
                self.problem.solution_norm(x[0]),
            )
            misfit = float(system.misfit_norms(0, latest[RESIDUAL], np.array(size)))
            self.report(lam, x[:1], misfit, size, latest[MOVE])
            if aim is None and _has_levelled(
                [process.record(c)[:, RESIDUAL] for c in range(count)]
            ):
                break
            if aim is not None and process.steps >= WINDOW:
                error = process.error(0, aim, functools.partial(norm, x[0]))
                if error <= aim:
                    break
            if process.steps in SNAPSHOTS:
                kept.append(x)
        self.softest[lam] = min(process.softest(0, 0.0), self.softest.get(lam, math.inf))
        self.extend(spaces, [[it[c] for it in (x, *kept)] for c in range(count)])
        for space in spaces:
            space.project()
        return 0.0 if process.exhausted(0) else error

    def extend(self, spaces: list[Space], vectors: list[list[Array]]) -> bool:
        """Say whether anything was new."""
        fresh = [space.extend(own) for space, own in zip(spaces, vectors)]
        images = np.split(self.model.forward(np.vstack(fresh)), np.cumsum(list(map(len, fresh))))
        for space, part in zip(spaces, images):
            space.add_images(part)
        return any(map(len, fresh))

    def recycle(self, lam: float, spaces: list[Space], aim: float | None) -> float | None:
        """The same by adding gradients, as long as there is room for them; None beyond that."""
        problem, size, error = self.problem, spaces[0].size, None
        values: list[Array] = []  # the roots of the objectives, for unit data
        recent: deque[Array] = deque(maxlen=WINDOW + 1)  # of the data's x
        while error is None and not self.interrupted and spaces[0].count < self.tuning.recycled:
            x, residuals = map(np.array, zip(*(space.best(lam, self.centre) for space in spaces)))
            misfits = self.model.rows.norms(residuals)
            penalties = np.array([problem.solution_norm(z) for z in x])
            values.append(np.hypot(misfits, lam * penalties))
            if recent:
                move = norm(x[0] - recent[-1])
                self.report(lam, size * x[:1], size * misfits[0], size * penalties[0], size * move)
            recent.append(x[0])
            moved = norm(x[0] - recent[0]) / (norm(x[0]) or 1) if len(recent) > WINDOW else math.inf
            if _has_levelled(np.transpose(values)) if aim is None else moved <= aim:
                error = 0.0 if aim is None else moved
            else:
                gradients = self.model.adjoint(residuals) + [problem.stiffness(z, lam) for z in x]
                error = None if self.extend(spaces, [[each] for each in gradients]) else 0.0
        for space in spaces if values else ():
            space.project()
            self.softest[lam] = min(space.softest(lam), self.softest.get(lam, math.inf))
        return error

    def report(self, lam: float, x: Array, residual: float, size: float, move: float) -> None:
        self.record.append((residual, size, move))
        step, both = len(self.record), np.array([[residual, size]])
        self.monitor.report(lambda: self.problem.state(step, [lam], both, lambda: x))

    def view(self, floor: float) -> View:
        data, *probes = self.spaces
        model, parts = self.model, data.parts

        def residuals(lams: Array) -> Array:
            fits = np.array([data.coefficients(lam) for lam in lams]) @ data.images
            return (fits - data.rhs)[:, model.weighted]

        rule, rules = data.rule, [probe.rule for probe in probes]
        return View(
            rule.s,
            rule.beta * data.size,
            rule.rest * data.size,
            model.m,
            noise_norm=self.problem.noise(0),
            density=density(rule, rules, model.m) if probes else None,
            floor=floor,
            lengths=lambda: (parts.s, norms(parts.X.T)),
            has_null=self.has_null,
            noiseless=self.problem.noiseless(0),
            residuals=None if model.rows.split else residuals,
        )

    def run(self, goal: Goal[Outcome]) -> Outcome:
        rule = self.job.selectors[0].rule
        assert rule is not None
        low = high = pole = 0.0
        for _ in range(MOST_POLES):
            self.solve(self.centre * RATIO**pole, self.spaces)
            if not all(len(space.basis) for space in self.spaces):  # no data, or no steps
                return self.outcome(Choice(rule=rule.name, value=0.0), Ending.FINISHED, True)
            floor = self.centre * RATIO ** (low - 1)
            choice = choose(rule, self.view(floor), rescue=False)
            # The poles must enclose lam; where the rule has no answer yet, widen them.
            place = math.log(max(choice.value, floor) / self.centre, RATIO)
            if math.isnan(choice.value):
                place = high + 1 if high < FIRST_RISES else low - 1
            if self.interrupted or low + ABOVE_LOWEST <= place <= high - BELOW_HIGHEST:
                break
            if place > high - BELOW_HIGHEST:
                pole = high = high + 1
            else:
                pole = low = max(low - 1, place - FAR_ENOUGH)  # since the lowest takes longest

        choice, settled = choose(rule, self.view(floor)), False
        for misses in range(MOST_POLES):
            if self.interrupted:
                break
            before = choice.value
            error = self.solve(before, self.spaces[:1], goal.aim)
            # A flat rule compares the data's space with the probes', which have not grown.
            if not rule.flat:
                choice = choose(rule, self.view(floor))
            settled = has_settled(choice.value, before, misses)
            outcome = self.outcome(choice, Ending.FINISHED, settled)
            if settled and goal.ends(error, lambda: outcome):  # noqa: B023 - it is called at once
                return outcome._replace(ending=Ending.STAGNATED) if goal.stuck else outcome
        return self.outcome(choice, Ending.STAGNATED if settled else Ending.UNSETTLED, settled)

    def outcome(self, choice: Choice, ending: Ending, settled: bool) -> Outcome:
        data, lam, claim = self.spaces[0], float(choice.value), None
        if self.monitor.stopped:
            ending = Ending.STOPPED
        elif self.interrupted:
            ending = Ending.OUT_OF_STEPS if self.job.stop.converged else Ending.COUNTED
        if not self.job.stop.converged:
            fit = data.coefficients(lam) @ data.images if len(data.basis) else 0
            claim = Claim(self.model.rows.norm(fit - data.rhs), data.size)
        history = History(*np.reshape(self.record, (-1, 3)).T)
        witness, steps = Ritz(self.softest_at(lam)), len(self.record)
        return Outcome(
            data.solution(lam), lam, witness, steps, ending, history, choice, claim, settled
        )


def _has_levelled(histories: Sequence[Array] | Array) -> bool:
    """Whether all residuals have stopped falling. Slow solves creep, so the window grows."""
    steps = max(map(len, histories)) - 1
    if steps % LOOK:
        return False
    span = max(WINDOW, int(WINDOW_SHARE * steps))
    recent = (history[-span - 1 :] for history in histories)
    return steps >= WINDOW and all(norms[-1] >= (1 - NO_PROGRESS) * norms[0] for norms in recent)
