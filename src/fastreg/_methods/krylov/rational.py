"""A rule's lam for a penalty that is too large to factor: a rational Krylov space.

Solutions at a few values of lam, the poles, span a space that holds those in between. Each pole
costs one LSQR solve with lam L stacked below A, started from the space so far, and the probes for
the traces ride along. Only products with L are needed.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._core.gram_schmidt import orthogonalize
from fastreg._maps.rows import norm, norms, triangle
from fastreg._methods.krylov.bidiagonal import Bidiagonal
from fastreg._methods.krylov.density import density, probe_count, projected_quadrature
from fastreg._methods.krylov.hybrid import RULE_RTOL, has_settled
from fastreg._methods.krylov.iterate import STOPPED, out_of_steps
from fastreg._methods.krylov.process import Settings
from fastreg._methods.krylov.system import Stacked
from fastreg._problem.model import Model
from fastreg._problem.problem import Problem
from fastreg._result import Choice, History, Result, Status
from fastreg._rules.automatic import Auto
from fastreg._rules.choose import Rule, choose, describe, needs_traces, rule_name
from fastreg._rules.view import View

RATIO = 3.0  # between neighbouring poles
MOST_POLES = 24
WINDOW = 8  # steps over which a solve's progress is judged


class Space:
    """An orthonormal basis for the solutions of one right-hand side, with its images."""

    def __init__(self, model: Model, rhs: Array) -> None:
        self.model, self.rhs = model, rhs
        self.size = float(model.rows.norms(rhs[None])[0]) or 1.0
        wide = np.result_type(model.dtype, float)
        self.basis, self.images = np.zeros((0, model.n), wide), np.zeros((0, len(rhs)), wide)

    def extend(self, vectors: list[Array]) -> Array:
        """Add what is new in the vectors to the basis, and return that."""
        known = len(self.basis)
        for vector in vectors:
            fresh = vector.astype(self.basis.dtype)
            if len(self.basis):
                orthogonalize(self.basis, self.basis, len(self.basis), fresh)
            if norm(fresh) > 100 * np.finfo(self.model.dtype).eps * norm(vector):
                self.basis = np.vstack([self.basis, fresh / norm(fresh)])
        return self.basis[known:]

    def project(self, fresh_images: Array) -> None:
        self.images = np.vstack([self.images, fresh_images])
        R = self.model.rows.triangle(np.vstack([self.images, self.rhs / self.size]))
        penalty = triangle(self.model.penalty.forward(self.basis).T.astype(R.dtype))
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
    def __init__(self, problem: Problem, rule: Rule, settings: Settings) -> None:
        self.problem, self.rule, self.settings = problem, rule, settings
        model = self.model = problem.model
        rng = checks.generator(settings.rng)
        probes = probe_count(model.m) * needs_traces(rule)
        block = np.vstack([problem.rhs, model.random_signs(probes, rng)])
        self.spaces = [Space(model, rhs) for rhs in block]
        self.limit = 5000 if settings.maxiter is None else settings.maxiter
        self.rtol = settings.tolerance(RULE_RTOL, model.dtype)
        self.record: list[tuple[float, float, float]] = []
        noise = np.random.default_rng(0).standard_normal((1, model.n))
        penalized = model.penalty_norms(noise)[0]
        self.centre = model.rows.norms(model.forward(noise))[0] / penalized if penalized else 1.0

    @property
    def interrupted(self) -> bool:
        return len(self.record) >= self.limit or self.settings.monitor.stopped

    def solve(self, lam: float, spaces: list[Space], *, sharp: bool) -> None:
        """Add the solutions at lam: good in the objective, or if `sharp`, good in x."""
        model = self.model
        rhs = np.array([space.rhs for space in spaces])
        start = np.array([space.solution(lam) for space in spaces], model.dtype)
        lams = np.full(len(spaces), lam)
        system = Stacked(self.problem.with_rhs(rhs), lams, start)
        settings = dataclasses.replace(self.settings, maxiter=self.limit)
        process = Bidiagonal(system, settings, np.zeros(len(spaces)))
        x = earlier = start
        kept = []
        while not self.interrupted and not all(map(process.exhausted, range(len(spaces)))):
            process.advance(1)
            records = [process.record(c) for c in range(len(spaces))]
            x = system.shifted(process.iterates([len(record) - 1 for record in records]))
            self.report(lam, x[:1], records[0][-1] * process.sizes[0])
            if process.steps % WINDOW == 0:
                # Progress is judged over a share of all steps, since slow solves creep.
                span = max(WINDOW, process.steps // 4)
                if sharp:
                    done = norm(x[0] - earlier[0]) * span / WINDOW <= self.rtol * norm(x[0])
                else:
                    done = all(r[-1, 0] >= (1 - 1e-4) * r[-span - 1 :, 0][0] for r in records)
                if done:
                    break
                if process.steps in (WINDOW, 4 * WINDOW):
                    kept.append(x)
                earlier = x
        fresh = [space.extend([it[c] for it in (x, *kept)]) for c, space in enumerate(spaces)]
        images = np.split(model.forward(np.vstack(fresh)), np.cumsum(list(map(len, fresh))))
        for space, part in zip(spaces, images):
            space.project(part)

    def report(self, lam: float, x: Array, stacked: Array) -> None:
        size = self.model.penalty_norms(x)[0]
        residual = math.sqrt(max(stacked[0] - lam * size, 0)) * math.sqrt(stacked[0] + lam * size)
        self.record.append((residual, size, stacked[2]))
        self.settings.monitor.report(
            lambda: self.problem.state(len(self.record), [lam], [residual], [size], lambda: x)
        )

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
            residuals=None if model.rows.split else residuals,
        )

    def run(self) -> Result:
        low = high = pole = 0
        for _ in range(MOST_POLES):
            self.solve(self.centre * RATIO**pole, self.spaces, sharp=False)
            if not all(len(space.basis) for space in self.spaces):  # no data, or no steps
                return self.result(Choice(rule=rule_name(self.rule), value=0.0), settled=True)
            floor = self.centre * RATIO ** (low - 1)
            choice = choose(self.rule, self.view(floor), rescue=False)
            # The poles must enclose lam; where the rule has no answer yet, widen them.
            place = math.log(max(choice.value, floor) / self.centre, RATIO)
            if math.isnan(choice.value):
                place = high + 1 if high < 2 else low - 1
            if self.interrupted or low + 0.5 <= place <= high - 0.7:
                break
            if place > high - 0.7:
                pole = high = high + 1
            else:
                pole = low = low - 1

        choice, settled, misses = choose(self.rule, self.view(floor)), False, 0
        while not (settled or self.interrupted or misses == MOST_POLES):
            before = choice.value
            self.solve(before, self.spaces[:1], sharp=True)
            # The automatic rule compares the data's space with the probes', which have not grown.
            if not isinstance(self.rule, Auto):
                choice = choose(self.rule, self.view(floor))
            settled, misses = has_settled(choice.value, before, misses), misses + 1
        return self.result(choice, settled=settled)

    def result(self, choice: Choice, *, settled: bool) -> Result:
        x, steps = self.spaces[0].solution(choice.value), len(self.record)
        status, message = choice.status, f"{describe(choice)} Converged in {steps} steps."
        if self.settings.monitor.stopped:
            status, message = Status.STOPPED, STOPPED
        elif self.interrupted or not settled:
            status, message = Status.MAXITER, out_of_steps(steps, "lam and x have not settled")
        return Result(
            x=self.problem.solution(x, 0),
            lam=float(choice.value),
            iterations=steps,
            residual_norm=float(self.problem.residual_norms(x[None])[0]),
            solution_norm=float(self.model.penalty_norms(x[None])[0]),
            status=status,
            message=message,
            history=History(*np.reshape(self.record, (-1, 3)).T),
            choice=choice,
        )
