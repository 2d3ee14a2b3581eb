"""A rule's lam for a penalty that is too large to factor: a rational Krylov space (Ruhe, 1984).

Minimizes ||W (A x - b)||^2 + lam^2 ||L (x - prior)||^2 over the span of the solutions

    x_j = (A^H A + lam_j^2 L^H L)^-1 A^H b

at a few poles lam_j, which holds those in between. Each pole costs one LSQR solve with lam L
stacked below A, started from the space so far, and the probes for the traces ride along. Poles are
added until they enclose the rule's answer. It stops when lam has settled and x passes its check.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._core.gram_schmidt import orthogonalize
from fastreg._maps.rows import SERIAL, norm, norms, triangle
from fastreg._methods.job import Check, Ending, Goal, Job, Outcome
from fastreg._methods.krylov.bidiagonal import Bidiagonal
from fastreg._methods.krylov.density import density, projected_quadrature
from fastreg._methods.krylov.hybrid import has_settled
from fastreg._methods.krylov.process import MOVE, RESIDUAL, Process, Tuning
from fastreg._methods.krylov.system import Stacked
from fastreg._methods.witness import Claim, Ritz
from fastreg._problem.model import white_noise
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import ignores_constants, require_seen_constants
from fastreg._records.choice import Choice, History
from fastreg._rules.selectors import choose
from fastreg._rules.view import View

RATIO = 3.0  # between neighbouring poles
MOST_POLES = 24  # which span eleven decades
# How far inside the lowest and the highest pole lam must lie, in steps of RATIO, for the space to
# hold the rule's curve on both sides of it.
ABOVE_LOWEST, BELOW_HIGHEST = 0.5, 0.7
FIRST_RISES = 2  # poles that are tried above the centre while the rule has no answer
WINDOW, WINDOW_SHARE = 8, 0.25  # the steps, and the share of all, over which progress is judged
NO_PROGRESS = 1e-3  # the relative fall of the residual there at which a pole is good enough
SNAPSHOTS = (WINDOW, 4 * WINDOW)  # early iterates, which resemble the solutions at larger lam
NOTHING_NEW = 100  # rounding units


def rational(job: Job, check: Check, tuning: Tuning) -> list[Outcome]:
    require_seen_constants(job.problem)
    searches = (Search(job.select([c]), tuning) for c in range(job.problem.count))
    return [
        search.run(Goal(tuning.aim, functools.partial(check, c)))
        for c, search in enumerate(searches)
    ]


class Space:
    """An orthonormal basis for the solutions of one right-hand side, with its images."""

    def __init__(self, problem: Problem, rhs: Array) -> None:
        model = self.model = problem.model
        self.penalty, self.rhs, self.size = problem.penalty, rhs, model.rows.norm(rhs) or 1.0
        wide = np.result_type(model.dtype, float)
        self.basis, self.images = np.zeros((0, model.n), wide), np.zeros((0, len(rhs)), wide)

    def extend(self, vectors: list[Array]) -> Array:
        """Add what is new in the vectors to the basis, and return that."""
        known = len(self.basis)
        for vector in vectors:
            fresh = vector.astype(self.basis.dtype)
            if len(self.basis):
                orthogonalize(self.basis, self.basis, len(self.basis), fresh)
            if norm(fresh) > NOTHING_NEW * self.model.epsilon * norm(vector):
                self.basis = np.vstack([self.basis, fresh / norm(fresh)])
        return self.basis[known:]

    def project(self, fresh_images: Array) -> None:
        self.images = np.vstack([self.images, fresh_images])
        R = self.model.rows.triangle(np.vstack([self.images, self.rhs / self.size]))
        penalty = triangle(self.penalty.forward(self.basis).T.astype(R.dtype))
        self.small = R[:, -1]
        self.parts, self.rule = projected_quadrature(R[:, :-1], penalty, self.small, 0.0)

    def coefficients(self, lam: float) -> Array:
        beta = self.small @ self.parts.U.conj()
        return self.size * self.parts.solve(self.small, beta, self.parts.tikhonov_filters(lam))

    def solution(self, lam: float) -> Array:
        if not len(self.basis):
            return np.zeros(self.model.n)
        return self.coefficients(lam) @ self.basis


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
            self.report(system, x[:1], process.record(0)[-1] * process.sizes[0])
            if aim is None and _has_levelled(process):
                break
            if aim is not None and process.steps >= WINDOW:
                error = process.error(0, aim, functools.partial(norm, x[0]))
                if error <= aim:
                    break
            if process.steps in SNAPSHOTS:
                kept.append(x)
        self.softest[lam] = min(process.softest(0, 0.0), self.softest.get(lam, math.inf))
        fresh = [space.extend([it[c] for it in (x, *kept)]) for c, space in enumerate(spaces)]
        images = np.split(model.forward(np.vstack(fresh)), np.cumsum(list(map(len, fresh))))
        for space, part in zip(spaces, images):
            space.project(part)
        return 0.0 if process.exhausted(0) else error

    def report(self, system: Stacked, x: Array, latest: Array) -> None:
        size = np.array(self.problem.solution_norm(x[0]))
        residual = system.misfit_norms(0, latest[RESIDUAL], size)
        self.record.append((float(residual), float(size), latest[MOVE]))
        step, lam, both = len(self.record), system.lam[:1], np.array([[residual, size]])
        self.monitor.report(lambda: self.problem.state(step, lam, both, lambda: x))

    def view(self, floor: float) -> View:
        data, *probes = self.spaces
        model, parts = self.model, data.parts

        def residuals(lams: Array) -> Array:
            fits = np.array([data.coefficients(lam) for lam in lams]) @ data.images
            return (fits - data.rhs)[:, model.weighted]

        return View(
            data.rule.s,
            data.rule.beta * data.size,
            data.rule.rest * data.size,
            model.m,
            noise_norm=self.problem.noise(0),
            density=density(data.rule, [probe.rule for probe in probes], model.m)
            if probes
            else None,
            floor=floor,
            lengths=lambda: (parts.s, norms(parts.X.T)),
            has_null=self.has_null,
            noiseless=self.problem.noiseless(0),
            residuals=None if model.rows.split else residuals,
        )

    def run(self, goal: Goal[Outcome]) -> Outcome:
        rule = self.job.selectors[0].rule
        assert rule is not None
        low = high = pole = 0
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
                pole = low = low - 1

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


def _has_levelled(process: Process) -> bool:
    """Whether all residuals have stopped falling. Slow solves creep, so the window grows."""
    if process.steps % WINDOW:
        return False
    span = max(WINDOW, int(WINDOW_SHARE * process.steps))
    recent = (process.record(c)[-span - 1 :, RESIDUAL] for c in range(process.count))
    return all(norms[-1] >= (1 - NO_PROGRESS) * norms[0] for norms in recent)
