"""The automatic lam for estimators that are not linear: cross-validation on the rows.

Each fold leaves out a fifth of the data, and scores the fit to them in the misfit's own norm. So
it needs no noise level. Errors are capped, so that neither outliers nor the data on an edge, which
no neighbour can predict, decide the score.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from fastreg._checks import Array
from fastreg._maps.differences import TIE_WEIGHT
from fastreg._maps.rows import TINY
from fastreg._methods.convex.path import REACH, Path
from fastreg._methods.solver import Ending, Solution
from fastreg._plan.convex import is_large
from fastreg._problem.noise import Noise, noise_scale
from fastreg._records.choice import Choice
from fastreg._records.result import Plan
from fastreg._records.status import Status
from fastreg._run import Answer
from fastreg._select.folds import CAP, PLENTY, SIGNIFICANT, Folds
from fastreg._select.noise import MISMATCH_FACTOR
from fastreg._select.residual import examined
from fastreg._select.walk import Walk

ENOUGH = 700  # left-out data
OFF_EDGES = 0.8  # of the errors, which set their scale; those on edges would call for a large lam
TIE = 3.0  # scores within this many data's worth of the best are ties, and the largest lam wins
MANY = 1000  # left-out data, from which rough fits err by more, and so
CHANCE = 0.5  # standard errors of a difference are a tie too
SPARED = 2  # which is still above the best lam as a rule
STRIDE = 4  # of lam, in a scan for the best of several optima
PATIENCE = 5  # halvings of lam without a gain
MOST_UNSETTLED = 5  # doublings of lam, in search of one at which a denoiser settles
GAIN = 1e-3  # the share by which a score must be lower, beyond a tie
RISE = 0.01  # the share by which it must be higher to have clearly risen
CLEARLY = 10  # ties, on top of that
EXPLAINED = 0.5  # of the score of x = 0; above it, a level score only means that lam is too large
POOR = 0.1  # of it, which left-out data seldom exceed for their noise alone
EXACT = 1e-6  # errors this small beside the data leave nothing to gain
WHITE = 0.2  # the correlation of neighbouring residuals that edges and model errors may leave
OPTIMISM = 1.5  # times the residual, which errors on left-out data reach if a third is absorbed
LEAST_STATED = 1 / 3  # of the fitted residuals, from which a stated noise level is believed


def first_trial(path: Path) -> float:
    """The crude lam is meant to be too large. Where each trial is dear, the top ones are spared."""
    return path.objective.first_lam() / (SPARED if is_large(path.problem) else 1)


class Validation:
    """It searches at once, from the lam to `start` at."""

    def __init__(self, path: Path, start: float) -> None:
        self.path, self.objective = path, (objective := path.objective)
        model, self.parts = objective.model, Folds(path.problem, path.settings.rng, ENOUGH)
        self.folds = [objective.without(out) for out in self.parts.held]
        self.rows, self.size = model.rows, self.parts.size
        self.errors: dict[float, Array] = {}
        self.cap = math.inf  # the least that those errors have set
        self.scores: dict[float, float] = {}
        # The scores of x = 0, and of a fit that is as good as exact.
        self.blank = objective.score(errors := objective.misfit.errors(-objective.rhs)) / model.m
        self.exact = objective.score(EXACT * errors) / model.m
        self.choice = self._search(start)

    def score(self, lam: float) -> float:
        """Predict the left-out data. All scores change when the errors' scale has fallen."""
        if lam not in self.scores:
            fits = [self.path.at(lam, fold, briefly=True) for fold in self.folds]
            self._hear(lam, fits)
            # A brief fit lies between its start and its end, so one that loses would lose by more.
            is_brief = any(fit.ending is Ending.OUT_OF_STEPS for fit in fits)
            if is_brief and not self.has_risen(lam, 0):
                self._hear(lam, [self.path.resumed(lam, fold) for fold in self.folds])
        return self.scores[lam]

    def _hear(self, lam: float, fits: list[Solution]) -> None:
        objective = self.objective
        self.errors[lam] = self.parts.left_out([objective.errors(fit.x) for fit in fits])
        self.cap = min(self.cap, self.parts.cap(self.errors[lam], OFF_EDGES))
        self.scores = {lam: objective.score(self.capped(lam)) / self.size for lam in self.errors}

    def capped(self, lam: float) -> Array:
        cap = max(self.cap, CAP * self.objective.misfit.noise) or math.inf
        return self.errors[lam].clip(-cap, cap)

    def has_risen(self, lam: float, by: float = RISE) -> bool:
        return self.scores[lam] > min(self.scores.values()) * (1 + by + CLEARLY * TIE / self.size)

    def ends(self, lam: float, idle: int) -> bool:
        """Whether the score has clearly risen, has long stopped falling, or cannot be trusted."""
        is_highest, least = lam == max(self.scores), min(self.scores.values())
        return (
            self.has_risen(lam)
            or (idle >= PATIENCE and (is_highest or least < EXPLAINED * self.blank))
            or self.scores[lam] < self.exact
            or any(self.path.at(lam, fold).ending is not Ending.FINISHED for fold in self.folds)
        )

    def noise(self, lam: float) -> Noise:
        """Left-out data overstate the noise by as much as fitted data understate it."""
        fold, misfit, unit = self.folds[0], self.objective.misfit, self.objective.b_unit
        residuals = fold.errors(self.path.at(lam, fold).x)[fold.model.weighted]
        fitted = unit * noise_scale(self.rows, residuals, misfit.is_robust)
        errors = self.errors[lam] if misfit.is_robust or misfit.noise else self.capped(lam)
        left_out = unit * noise_scale(self.rows, errors, misfit.is_robust)
        sigma = left_out if misfit.is_robust else math.sqrt(left_out) * math.sqrt(fitted)
        return Noise(sigma, "white", LEAST_STATED * fitted, MISMATCH_FACTOR * left_out)

    @property
    def is_flat(self) -> bool:
        """Whether no lam predicts better than another, although there is something to predict."""
        least, most = min(self.scores.values()), max(self.scores.values())
        return least > self.exact and most <= least * (1 + GAIN)

    def is_blind_below(self, lam: float) -> bool:
        """Whether this lam predicts poorly, and the least one no worse, but for chance."""
        is_level = self.lag(min(self.scores), lam) <= SIGNIFICANT
        return is_level and self.scores[lam] > POOR * self.blank

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether the best fit leaves white noise, and has absorbed too little to hide a colour."""
        objective, fold, lam = self.objective, self.folds[0], self.best()
        x = self.path.at(lam, fold).x
        fitted = noise_scale(self.rows, fold.errors(x)[fold.model.weighted], False)
        fit = Answer(
            objective.given,
            0,
            Solution(objective.unscaled(x), w=objective.nuisance(x)),
            Plan("", ""),
        )
        seen = examined(fit, Choice(rule="auto", value=lam))[0]
        is_white = seen.status is Status.CONVERGED and max(seen.correlation or [0]) < WHITE
        return is_white and noise_scale(self.rows, self.capped(lam), False) < OPTIMISM * fitted

    def best(self) -> float:
        """The largest lam that ties with the one of least score."""
        scores = {lam: s for lam, s in self.scores.items() if self.settles(lam)} or self.scores
        first = min(scores, key=scores.__getitem__)
        ties = [lam for lam in scores if scores[lam] <= scores[first] * (1 + TIE / self.size)]
        near = [lam for lam in scores if lam <= 2 * first and self.size >= MANY]
        return max(ties + [lam for lam in near if self.lag(lam, first) < CHANCE])

    def settles(self, lam: float) -> bool:
        """Whether there is an x for this lam. Under a weak denoiser, the edges may grow forever."""
        fits = (self.path.at(lam, fold) for fold in self.folds)
        return not self.path.problem.has_denoiser or all(f.ending is Ending.FINISHED for f in fits)

    def lag(self, lam: float, other: float) -> float:
        """By how many standard errors of their difference it predicts worse than the other."""
        losses = self.capped(lam) ** 2 - self.capped(other) ** 2
        return self.rows.add(losses.sum()) / (self.parts.standard_error(losses) or 1)

    def _range(self, crude: float) -> tuple[float, float]:
        """The least lam to try, and one to reach before a level score is believed.

        Heavy rows of the penalty make the crude lam too small, and the score is level until the
        light ones act. Rows that are far above all others hold ties, and must not come loose.
        """
        least = top = 0.0
        for term in self.path.problem.terms:
            power, gap = term.loss.degree / 2, term.row_ratios.max(initial=1)
            least = max(least, crude * gap ** (power / 2) * (gap > TIE_WEIGHT / 2))
            top = max(top, crude * term.unevenness**power * (term.unevenness > STRIDE**2))
        return least, top

    def _scanned(self, lam: float, top: float) -> float:
        """The best of long strides. Fits that climb into peaks have an optimum of their own."""
        skew = self.objective.misfit.skew
        for _ in range(REACH // 2 if skew or top else 0):
            before, lam = lam, STRIDE * lam
            self.score(before)
            is_level = math.isclose(self.score(lam), self.scores[before], rel_tol=GAIN / STRIDE)
            if (lam > top and is_level) if skew else (lam > top or self.has_risen(lam)):
                break
        return min(self.scores, key=self.scores.__getitem__, default=lam)

    def _search(self, start: float) -> Choice:
        rising = (start * 2.0**step for step in range(MOST_UNSETTLED))
        start = next(filter(self.settles, rising), start)
        least, top = self._range(start)
        start = self._scanned(max(start, least), top)
        gain = -math.log1p(-GAIN - TIE / self.size)
        walk = Walk(lambda lam: math.log(self.score(lam) + TINY), start, gain)
        walk.go(0.5, min(REACH, int(math.log2(start / least))) if least else REACH, self.ends)
        if self.best() == start or not self.has_risen(start):
            walk.go(2.0, REACH, self.ends)
        middle = self.best()
        # A parabola's minimum is nearer to a half step if the far side rises three times as much.
        above, below = (
            self.scores.get(middle * f, math.inf) - self.scores[middle] for f in (2, 0.5)
        )
        for factor, near, far in ((2**0.5, above, below), (2**-0.5, below, above)):
            if 3 * near <= abs(far) or self.size < PLENTY:  # few data give no parabola
                self.score(middle * factor)
        lam, grid = self.best(), np.array(sorted(self.scores))
        objective, unit = self.objective, self.objective.b_unit
        self.path.forget(self.folds[0], self.path.at(lam, self.folds[0]))
        xs = [self.path.at(lam, self.folds[0]).x for lam in grid]
        return Choice(
            rule="auto",
            value=lam,
            grid=grid,
            curve=np.array([self.scores[lam] for lam in grid]) / (max(self.scores.values()) or 1),
            residual_norm=unit * np.array([self.rows.norm(objective.residual(x)) for x in xs]),
            solution_norm=np.array([objective.solution_norm(x) for x in xs]),
            candidates=np.array([lam]),
            prediction_error=unit * self.rows.norm(self.capped(lam)) / math.sqrt(self.size),
        )
