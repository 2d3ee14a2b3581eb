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
from fastreg._methods.convex.path import REACH, Path, follow_rule, noise_scale
from fastreg._methods.convex.solver import Solver
from fastreg._methods.job import Ending
from fastreg._problem.losses.poisson import Poisson
from fastreg._records.choice import Choice
from fastreg._rules.automatic import mismatch
from fastreg._rules.classical import Residual
from fastreg._rules.selectors import contradicted, is_unanswered

FOLDS = 5
TIE = 3.0  # scores within this many data's worth of the best are ties, and the largest lam wins
CAP = 4.0  # standard deviations, beyond which a datum counts as unpredictable
PLENTY = 400  # left-out data, with which a stated noise level adds nothing
MANY_COUNTS = 30  # a datum, from which their deviance is a noise level as good as a stated one
PATIENCE = 5  # halvings of lam without a gain
# A score has gained if it is lower by the first share, and risen if it is higher by the second;
# or by TIE data's worth, and by the third times that.
GAIN, RISE, CLEARLY = 1e-3, 0.01, 10
EXPLAINED = 0.5  # of the score of x = 0; above it, a level score only means that lam is too large
EXACT = 1e-6  # errors this small beside the data leave nothing to gain
# A stated noise norm is believed from this share of the fitted residual to this multiple of the
# left-out one. It then moves lam by at most the root of the last factor downwards.
LEAST_STATED, MOST_STATED, MOST_PULL = 1 / 3, 2, 4
# The constants of SplitMix64 (Steele, Lea and Flood, 2014), which scatter consecutive integers.
GOLDEN, MIXER, FOLDING, HIGH_BITS = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 29, 40))


class Validation:
    def __init__(self, solver: Solver) -> None:
        self.solver, self.objective = solver, (objective := solver.objective)
        model = objective.model
        weighted = np.ones(len(objective.rhs), bool) if model.gain is None else model.gain[0] != 0
        # Every run of five data gives one to each fold, in an order that a hash picks.
        seed = model.rows.gather(int(checks.generator(solver.settings.rng).integers(2**62)))[0]
        index = (np.cumsum(weighted) + model.rows.offset(int(weighted.sum()))).astype(np.uint64)
        mixed = (index // FOLDS + np.uint64(seed)) * GOLDEN
        mixed = (mixed ^ (mixed >> FOLDING)) * MIXER
        fold = (index + (mixed >> HIGH_BITS)) % FOLDS
        self.held = [weighted & (fold == k) for k in range(solver.effort.folds)]
        self.paths = [Path(solver, objective.without(out)) for out in self.held]
        self.rows = model.rows
        self.tested = np.any(self.held, axis=0)
        self.size = model.rows.add(self.tested.sum())
        self.errors: dict[float, Array] = {}
        self.scale = math.inf  # the least robust standard deviation of those errors
        self.scores: dict[float, float] = {}
        # The scores of x = 0, and of a fit that is as good as exact.
        self.blank = objective.score(errors := objective.misfit.errors(-objective.rhs)) / model.m
        self.exact = objective.score(EXACT * errors) / model.m

    def score(self, lam: float) -> float:
        """Predict the left-out data. All scores change when the errors' scale has fallen."""
        objective = self.objective
        fits = (objective.errors(path.at(lam).x) for path in self.paths)
        errors = np.sum([fit * out for fit, out in zip(fits, self.held)], axis=0)[self.tested]
        self.errors[lam] = errors
        self.scale = min(self.scale, noise_scale(self.rows, errors, True))
        self.scores = {lam: objective.score(self.capped(lam)) / self.size for lam in self.errors}
        return self.scores[lam]

    def capped(self, lam: float) -> Array:
        cap = CAP * max(self.scale, self.objective.misfit.noise) or math.inf
        return self.errors[lam].clip(-cap, cap)

    def has_risen(self, score: float, best: float) -> bool:
        return score > best * (1 + RISE + CLEARLY * TIE / self.size)

    def walk(self, lam: float, factor: float) -> None:
        """Go on until the score clearly rises, or has long stopped falling."""
        idle = 0
        for _ in range(REACH):
            lam *= factor
            score = self.score(lam)
            best = min(other for known, other in self.scores.items() if known != lam)
            idle = 0 if score < best * (1 - GAIN - TIE / self.size) else idle + 1
            if (
                self.has_risen(score, best)
                or (idle >= PATIENCE and (factor > 1 or best < EXPLAINED * self.blank))
                or score < self.exact
                or any(path.at(lam).ending is not Ending.FINISHED for path in self.paths)
            ):
                return

    def fitted_scale(self, lam: float) -> float:
        """The standard deviation of the residuals that the first fold did see."""
        objective = self.paths[0].objective
        residuals = objective.errors(self.paths[0].at(lam).x)[objective.model.weighted]
        return noise_scale(self.rows, residuals, objective.misfit.is_robust)

    @property
    def is_flat(self) -> bool:
        """Whether no lam predicts better than another, although there is something to predict."""
        least, most = min(self.scores.values()), max(self.scores.values())
        return least > self.exact and most <= least * (1 + GAIN)

    def best(self) -> float:
        least = min(self.scores.values())
        return max(
            lam for lam, score in self.scores.items() if score <= least * (1 + TIE / self.size)
        )

    def run(self, start: float) -> Choice:
        self.score(start)
        self.walk(start, 0.5)
        if self.best() == start or not self.has_risen(
            self.scores[start], min(self.scores.values())
        ):
            self.walk(start, 2.0)
        middle = self.best()
        # A parabola's minimum is nearer to a half step if the far side rises three times as much.
        above, below = (
            self.scores.get(middle * f, math.inf) - self.scores[middle] for f in (2, 0.5)
        )
        for factor, near, far in ((2**0.5, above, below), (2**-0.5, below, above)):
            if 3 * near <= abs(far) or self.size < PLENTY:  # few data give no parabola
                self.score(middle * factor)
        lam, grid = self.best(), np.array(sorted(self.scores))
        objective, fitted, unit = self.objective, self.paths[0], self.objective.b_unit
        # Left-out data overstate the noise by as much as fitted data understate it.
        sigma = noise_scale(self.rows, self.errors[lam], not objective.misfit.noise)
        if not objective.misfit.is_robust:
            sigma = math.sqrt(sigma * self.fitted_scale(lam))
        xs = [fitted.at(lam).x for lam in grid]
        return Choice(
            rule="auto",
            value=lam,
            grid=grid,
            curve=np.array([self.scores[lam] for lam in grid]) / (max(self.scores.values()) or 1),
            residual_norm=unit * np.array([self.rows.norm(objective.residual(x)) for x in xs]),
            solution_norm=np.array([objective.solution_norm(x) for x in xs]),
            candidates=np.array([lam]),
            sigma=float(sigma * unit),
            prediction_error=unit * self.rows.norm(self.capped(lam)) / math.sqrt(self.size),
            noise_norm=float(sigma * unit) * math.sqrt(objective.model.m),
        )


def with_stated_noise(path: Path, validation: Validation, choice: Choice) -> Choice:
    """With few data and a stated noise, go halfway from the choice to the discrepancy's."""
    problem, objective = path.solver.problem, path.objective
    root, given = objective.b_unit * math.sqrt(objective.model.m), problem.noise(0)
    counted = isinstance(problem.misfit, Poisson) and problem.misfit.mean >= MANY_COUNTS
    stated = objective.misfit.noise * root if given is None and counted else given
    if stated is None:
        return choice
    assert choice.noise_norm is not None
    low, high = (
        validation.fitted_scale(choice.value),
        noise_scale(validation.rows, validation.errors[choice.value], True),
    )
    if not LEAST_STATED * low * root <= stated <= MOST_STATED * high * root:
        doubt = mismatch(choice.noise_norm, stated, "It was ignored.")
        return choice if given is None else contradicted(choice, doubt)
    if validation.size >= PLENTY:
        return choice
    second = follow_rule(path, Residual(stated), choice.value)
    if is_unanswered(second):
        return choice
    lam = math.sqrt(choice.value) * math.sqrt(max(second.value, choice.value / MOST_PULL))
    return dataclasses.replace(choice, value=lam, candidates=np.array([lam]))
