"""The automatic lam for estimators that are not linear: cross-validation on the rows.

Each fold leaves out a fifth of the data, and scores the fit to them in the misfit's own norm. So
it needs no noise level. Errors are capped, so that neither outliers nor the data on an edge, which
no neighbour can predict, decide the score.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._methods.convex.path import REACH, Path, first_lam, follow_rule, noise_scale
from fastreg._methods.convex.solver import Solver
from fastreg._result import Choice, Status
from fastreg._rules.automatic import mismatch
from fastreg._rules.classical import Discrepancy

FOLDS = 5
TIE = 3.0  # scores within this many data's worth of the best are ties, and the largest lam wins
CAP = 4.0  # standard deviations, beyond which a datum counts as unpredictable
PLENTY = 400  # left-out data, with which a stated noise level adds nothing
PATIENCE = 5  # halvings of lam without a gain


class Validation:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.objective = solver, (objective := solver.objective)
        model = objective.model
        if model.m < FOLDS:
            raise ValueError(f"lam='auto' needs at least {FOLDS} data here; give lam a value")
        weighted = np.ones(len(objective.rhs), bool) if model.gain is None else model.gain[0] != 0
        # Every run of five data gives one to each fold, in an order that a hash picks.
        seed = model.rows.gather(int(checks.generator(solver.settings.rng).integers(2**62)))[0]
        index = (np.cumsum(weighted) + model.rows.offset(int(weighted.sum()))).astype(np.uint64)
        mixed = (index // FOLDS + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        fold = (index + (mixed >> np.uint64(40))) % FOLDS
        count = FOLDS if model.m < 2000 else 2 if model.m < 3500 else 1
        self.held = [weighted & (fold == k) for k in range(count)]
        gain = np.ones((1, len(weighted))) if model.gain is None else model.gain
        self.paths = [
            Path(solver, dataclasses.replace(objective, gain=gain * ~out, rhs=objective.rhs * ~out))
            for out in self.held
        ]
        self.tested = np.any(self.held, axis=0)
        self.size = objective.over_data(self.tested.sum())
        self.errors: dict[float, Array] = {}
        self.scale = math.inf  # the least robust standard deviation of those errors
        self.scores: dict[float, float] = {}

    def score(self, lam: float) -> float:
        """Predict the left-out data. All scores change when the errors' scale has fallen."""
        objective = self.objective
        fits = (objective.residual(path.at(lam).x) for path in self.paths)
        errors = np.sum([fit * out for fit, out in zip(fits, self.held)], axis=0)[self.tested]
        self.errors[lam] = errors
        self.scale = min(self.scale, noise_scale(objective, errors, True))
        cap = CAP * self.scale or math.inf
        self.scores = {
            lam: objective.misfit(errors.clip(-cap, cap)) / self.size
            for lam, errors in self.errors.items()
        }
        return self.scores[lam]

    def walk(self, lam: float, factor: float) -> None:
        """Go on until the score clearly rises, or has long stopped falling."""
        idle, blank = 0, self.objective.misfit(self.objective.rhs) / self.objective.model.m
        for _ in range(REACH):
            lam *= factor
            score = self.score(lam)
            best = min(other for known, other in self.scores.items() if known != lam)
            idle = 0 if score < best * (1 - 1e-3 - TIE / self.size) else idle + 1
            if (
                score > best * (1.01 + 10 * TIE / self.size)
                or (idle >= PATIENCE and (factor > 1 or best < 0.5 * blank))
                or score < 1e-6**self.objective.p * blank
                or any(path.at(lam).status is not Status.CONVERGED for path in self.paths)
            ):
                return

    def fitted_scale(self, lam: float) -> float:
        """The standard deviation of the residuals that the first fold did see."""
        objective = self.paths[0].objective
        assert objective.gain is not None
        residuals = objective.residual(self.paths[0].at(lam).x)[objective.gain[0] != 0]
        return noise_scale(objective, residuals, objective.p < 2)

    def best(self) -> float:
        least = min(self.scores.values())
        return max(
            lam for lam, score in self.scores.items() if score <= least * (1 + TIE / self.size)
        )

    def run(self) -> Choice:
        start = first_lam(self.solver)
        self.score(start)
        self.walk(start, 0.5)
        if self.best() == start:
            self.walk(start, 2.0)
        middle = self.best()
        for lam in (middle * 2**0.5, middle / 2**0.5):
            self.score(lam)
        lam, grid = self.best(), np.array(sorted(self.scores))
        objective, fitted, scales = self.objective, self.paths[0], self.solver.scales
        # Left-out data overstate the noise by as much as fitted data understate it.
        sigma = noise_scale(objective, self.errors[lam], True)
        if objective.p == 2:
            sigma = math.sqrt(sigma * self.fitted_scale(lam))
        xs = [fitted.at(lam).x for lam in grid]
        return Choice(
            rule="auto",
            value=lam,
            grid=grid,
            curve=np.array([self.scores[lam] for lam in grid]) / (max(self.scores.values()) or 1),
            residual_norm=scales[0]
            * np.array([objective.length(objective.residual(x)) for x in xs]),
            solution_norm=scales[1] * np.sqrt([max(objective.penalty.value(x), 0) for x in xs]),
            candidates=np.array([lam]),
            sigma=float(sigma * scales[0]),
            noise_norm=float(sigma * scales[0]) * math.sqrt(objective.model.m),
        )


def automatic(path: Path) -> Choice:
    """Cross-validation; with few data and a stated noise, halfway from there to the discrepancy."""
    solver = path.solver
    validation = Validation(solver)
    choice, stated = validation.run(), solver.problem.noise(0)
    solver.start = validation.paths[0].at(choice.value)
    if stated is None or solver.settings.monitor.stopped:
        return choice
    assert choice.noise_norm is not None
    root = solver.scales[0] * math.sqrt(path.objective.model.m)
    low, high = (
        validation.fitted_scale(choice.value),
        noise_scale(path.objective, validation.errors[choice.value], True),
    )
    if not low * root / 3 <= stated <= 2 * high * root:
        message = mismatch(choice.noise_norm, stated, "It was ignored.")
        return dataclasses.replace(choice, status=Status.NOISE_MISMATCH, message=message)
    if validation.size >= PLENTY:
        return choice
    second = follow_rule(path, Discrepancy(), choice.value)
    if second.status is not Status.CONVERGED:
        return choice
    lam = math.sqrt(choice.value) * math.sqrt(np.clip(second.value, choice.value / 4, np.inf))
    return dataclasses.replace(choice, value=lam, candidates=np.array([lam]))
