"""How well a candidate predicts the data that it has not seen."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastreg import _run
from fastreg._checks import Array, plain
from fastreg._methods.convex.path import Path
from fastreg._methods.solver import Solution
from fastreg._plan.convex import is_large
from fastreg._plan.first import rough_plan
from fastreg._plan.gauge import gauge_of
from fastreg._plan.limits import DENSE_FACES, ROUGH_STEPS, ROUGH_STEPS_IF_LARGE
from fastreg._problem.job import Job, Settings
from fastreg._problem.objective import Objective
from fastreg._problem.problem import Problem
from fastreg._select.folds import SIGNIFICANT, Folds
from fastreg._select.pilot import Stopped
from fastreg._select.validation import Validation

RTOL = 0.01  # of a linear fit to a fold
LINEAR_STEPS = 600  # the most that it takes, since an x that needs more is hardly determined


class Prediction(NamedTuple):
    """The fits to the folds at one lam, with their errors on the data left out and on the rest."""

    lam: float
    xs: list[Array]
    left_out: Array
    fitted: Array


class Scores:
    """Sums of squared errors, each capped at the least size that any prediction has set."""

    def __init__(self, folds: Folds) -> None:
        self.folds, self.rows, self.cap = folds, folds.rows, 0.0

    def meet(self, left_out: Array) -> None:
        self.cap = min(filter(None, [self.cap, self.folds.cap(left_out)]), default=0.0)

    def squares(self, errors: Array) -> Array:
        """In units of the cap, so that nothing overflows. A skewed misfit keeps its own loss."""
        sizes, skew = abs(errors).astype(float), self.folds.problem.misfit.skew
        sizes = np.minimum(sizes, self.cap) / self.cap if self.cap else np.sign(sizes)
        return sizes * (1 + skew * np.sign(errors)) if skew else sizes**2

    def mean(self, errors: Array) -> float:
        return self.rows.add(self.squares(errors).sum()) / self.rows.add(len(errors))

    def error(self, errors: Array) -> float:
        """Their root mean square, in the caller's units."""
        return self.cap * math.sqrt(self.mean(errors))

    def __call__(self, prediction: Prediction, plain: bool = False) -> float:
        """The mean square on left-out data, plus its excess over that on fitted data.

        That excess, the optimism of the fit, is 2 sigma^2 for each parameter. To count it
        twice favours the simpler fit, which is the better guess of what no datum sees.
        """
        left_out = self.mean(prediction.left_out)
        return left_out if plain else 2 * left_out - min(self.mean(prediction.fitted), left_out)

    def lead(self, first: Prediction, second: Prediction, plain: bool = False) -> float:
        """By how many standard errors of their difference the first scores better."""
        gains = self.squares(first.left_out) - self.squares(second.left_out)
        spread = self.folds.standard_error(gains)
        return (self(second, plain) - self(first, plain)) * self.folds.size / (spread or math.inf)

    def best_lead(self, first: Prediction, second: Prediction) -> float:
        return max(self.lead(first, second), self.lead(first, second, plain=True))

    def beats(self, first: Prediction, second: Prediction, margin: float) -> bool:
        """Simplicity alone is not enough, lest x = 0 beat an exact fit."""
        plain = self.lead(first, second, plain=True)
        return self.lead(first, second) > margin and plain > min(margin - SIGNIFICANT, 0)

    def apart(self, loser: Prediction, winner: Prediction) -> float:
        """The size of the difference, in units of the winner's variance."""
        return abs(self(loser) - self(winner)) * self.folds.size / (self(winner, True) or 1)


class Predictor:
    """Its fits begin at the `starts`, each of which has not seen what its fold leaves out."""

    def __init__(
        self, problem: Problem, scores: Scores, settings: Settings, starts: Sequence[Array] = ()
    ) -> None:
        problem = gauge.problem if (gauge := gauge_of(problem)) else problem
        self.problem, self.scores, self.starts = problem.without_start(), scores, starts
        self.folds, self.settings = scores.folds, settings.trial(RTOL)
        self.known: dict[float, Prediction] = {}

    def __call__(self, lam: float) -> Prediction:
        if lam not in self.known:
            self.known[lam] = self._predict(lam)
        return self.known[lam]

    def best_of(self, validation: Validation) -> Prediction:
        """Among the fits that this has made to the same folds."""
        self._path, self._parts = validation.path, validation.folds
        return min([self(lam) for lam in validation.scores], key=self.scores)

    def _predict(self, lam: float) -> Prediction:
        is_linear = self.problem.is_linear and self.problem.model.n > DENSE_FACES
        is_linear = is_linear and not is_large(self.problem)
        folds, fit = self.folds, self._linear if is_linear else self._convex
        xs, errors = [], []
        for k in range(len(folds.held)):
            x, error = fit(lam, k)
            if self.settings.monitor.stopped:
                raise Stopped(self.problem.terms, lam, x)
            xs.append(x)
            errors.append(error)
        self.scores.meet(left_out := folds.left_out(errors))
        fitted = [each[folds.weighted & ~out] for each, out in zip(errors, folds.held)]
        return Prediction(lam, xs, left_out, np.concatenate(fitted))

    def _linear(self, lam: float, k: int) -> tuple[Array, Array]:
        job = Job(self.problem.without(self.folds.held[k]), (lam,), settings=self.settings)
        job = job.steered(maxiter=LINEAR_STEPS)
        x = _run.solve(job, checked=False)[0].solution.x
        return x, self.problem.model.forward(x[None])[0] - self.problem.rhs[0]

    def _convex(self, lam: float, k: int) -> tuple[Array, Array]:
        path, whole = self._path, self._path.objective
        if self.starts and not path.known[self._parts[k]]:
            path.start = Solution(whole.box.clip(whole.scaled(self.starts[k])))
        x, path.start = path.at(lam, self._parts[k]).x, None
        # In the problem's own precision, since every lam of every candidate keeps them.
        errors = whole.errors(x) * whole.b_unit
        return plain(whole.unscaled(x), self.problem.dtype), plain(errors, self.problem.dtype)

    @functools.cached_property
    def _path(self) -> Path:
        job = Job(replace(self.problem, common_null=True), (1.0,), settings=self.settings)
        route = next(rough_plan(job))
        most = ROUGH_STEPS_IF_LARGE if is_large(self.problem) else ROUGH_STEPS
        effort = route.effort._replace(trial_limit=min(route.effort.trial_limit, most))
        (path,) = route.start(route.job, effort)
        assert isinstance(path, Path)
        return path

    @functools.cached_property
    def _parts(self) -> list[Objective]:
        return [self._path.objective.without(out) for out in self.folds.held]
