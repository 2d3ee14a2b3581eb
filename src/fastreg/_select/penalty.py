"""The choice of the penalty, by how well each candidate predicts data that it has not seen.

All are fitted to the same folds, under the caller's misfit and bounds. The best sum of squares is
the safe answer. Total variation and then sparsity replace it only by a lead of some standard
errors, as in the one-standard-error rule of Breiman, Friedman, Olshen and Stone (1984). They must
also lead smooth peaks on a flat baseline, since on those they predict better than a sum of squares.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._maps.grid import blur
from fastreg._maps.maps import Product
from fastreg._maps.rows import TINY, dot, norm
from fastreg._methods.convex.path import Path
from fastreg._plan.convex import is_large
from fastreg._plan.first import plan
from fastreg._plan.limits import DENSE_FACES
from fastreg._problem.box import Box
from fastreg._problem.job import Settings
from fastreg._problem.problem import Problem
from fastreg._run import Answer
from fastreg._select.candidates import Candidates, Entry
from fastreg._select.folds import FOLDS, PLENTY, SIGNIFICANT, Folds
from fastreg._select.pilot import FIRST_PENALTY, Pilot, Stopped, first_lam
from fastreg._select.prediction import Prediction, Predictor, Scores
from fastreg._select.residual import has_outliers
from fastreg._select.trends import Trends
from fastreg._select.trials import noise_in, parameters
from fastreg._select.validation import Validation, first_trial
from fastreg._select.walk import Walk
from fastreg.penalties import Norm

LIKELY = 0.5  # standard errors, by which higher differences must lead, since they can swing wide
SPARSE_LEAD = 4.0  # standard errors, by which spikes must lead, since they would ruin any other x
DECISIVE = 5.0  # standard errors, which no other lam, order or width would make up
UNDAMPED = 1e3  # times the lowest lam that the rule scans: it stands in for zero, and damps little
LEAST_NOISE = 0.2  # of the error on left-out data, for a fit that leaves no residual
MOST_STEPS = 6  # halvings or doublings of lam, or of the width of the peaks
STRIDE = 4.0  # of lam, between the rough trials of a sum of squares
ROUGHLY = 0.03  # the share of its score that such a step must gain
FEWEST = 0.01  # parameters for each datum, below which the folds cannot count them
MOSTLY = 0.75  # of the cells, which are all but zero among spikes
FAINT = 1e-3  # of the largest, which is all but zero
LONE = 0.5  # the correlation of its neighbours, which a peak two cells wide has
SWINGING = 3.0  # times the variance of the rival x, whereas a better order mostly has less
EXPLAINING = 0.3  # of the distance between two x: if the deviation is less, the rival is biased
STRAYING = 0.7  # of the rest of x, in a faint trend: were it wrong, no penalty could do worse
UNLIKE = 0.25  # of x: an answer that differs by more is worth naming


class Selection:
    """The sums of squares come first among the candidates, and the `pilot` is that of the first."""

    def __init__(self, candidates: Candidates, pilot: Pilot, settings: Settings) -> None:
        self.candidates, self.pilot, self.settings = candidates, pilot, settings
        self.problem = candidates.problem.untied()
        self.folds = Folds(self.problem, settings.rng, PLENTY)
        self.scores = Scores(self.folds)
        self.tried: dict[int, Prediction] = {}
        self.peaks: dict[int, list[Prediction]] = {}
        self.safe, self.leaders = 0, [0]  # which have been the best in turn
        # A steep end of a baseline looks like a peak, so no score shows who has flattened it.
        is_baseline = self.problem.misfit.skew and self.problem.model.samples_x
        self.favourite, self.margin = (
            (candidates.pilot, SIGNIFICANT) if is_baseline else (0, LIKELY)
        )

    @property
    def winner(self) -> int:
        return self.leaders[-1]

    @winner.setter
    def winner(self, i: int) -> None:
        self.leaders = [k for k in self.leaders if k < i] + [i]

    @property
    def first(self) -> Answer:
        return self.pilot.under(self.only(0).terms)

    def run(self) -> list[Entry]:
        """The winner first. A callback that stops the search leaves the best so far."""
        indices, model = range(len(self.problem.terms)), self.problem.model
        if model.m < FOLDS:
            return [Entry(self.candidates.only(i)) for i in indices]
        smooth = [i for i in indices if self.problem.terms[i].loss.is_squares]
        sharp = indices[len(smooth) :]
        self.is_piloted = not (is_large(self.problem) and self.try_variation(sharp))
        if self.is_piloted:
            self.drown_colour()
            self.tried = {0: self.at_own_lam(0)}
            self.winner = self.safe = 0
        with contextlib.suppress(Stopped):
            if not (model.n > DENSE_FACES and self.is_clearly_sharp(smooth[-1], sharp)):
                for i in sorted(smooth, key=lambda i: i != self.favourite):
                    self.tried[i] = self.at_own_lam(i) if self.is_piloted else self.walked(i, True)
                    self.try_smooth(i, first=i == self.favourite)
                self.try_sharp(sharp)
            self.try_lone_cells(sharp[-1])
        return self.entries()

    def passed_over(self, z: Array) -> list[Entry] | None:
        """Those with the leader before as the winner, if much of this answer is a faint trend."""
        if len(self.leaders) < 2 or self.trends.faint_share(z) < STRAYING:
            return None
        self.leaders.pop()
        if self.winner not in self.tried:
            self.tried[self.winner] = self.walked(self.winner)
        return self.entries()

    def entries(self) -> list[Entry]:
        others = [self.entry(i) for i in range(len(self.problem.terms)) if i != self.winner]
        others.sort(key=lambda entry: math.inf if entry.x is None else entry.score)
        return [self.entry(self.winner), *others]

    def only(self, i: int) -> Problem:
        return replace(self.problem, terms=self.problem.terms[i : i + 1])

    def cost(self, sigma: float) -> float:
        """The misfit of one error of this size."""
        return self.problem.misfit.score(np.array([sigma]))

    def drown_colour(self) -> None:
        """A coloured error can be predicted, so it would reward the candidate that fits it.

        White noise is added, as strong in the part of the spectrum that the pilot has fitted.
        """
        noise, model = noise_in(self.first), self.problem.model
        if noise.kind == "coloured" and not (model.samples_x or self.problem.misfit.skew):
            size = noise.sigma * math.sqrt(model.m / parameters(self.first))
            self.problem = self.problem.moved_by(size * self.folds.signs())

    def is_clearly_sharp(self, smoothest: int, sharp: range) -> bool:
        """The automatic lam of differences is dear on a large grid, and a clear win spares it."""
        if smoothest:
            self.tried[smoothest] = self.walked(smoothest)
            self.try_smooth(smoothest, first=not self.is_piloted)
        self.try_sharp(sharp)
        return self.scores.lead(self.tried[self.winner], self.tried[self.safe]) > DECISIVE

    def try_variation(self, sharp: range) -> bool:
        """Choose its lam as if it had been named, and say whether that leaves plain noise."""
        if not (sharp and (problem := self.only(sharp[0])).terms[0].is_variation):
            return False
        validation = self.validation(problem)
        self.tried[sharp[0]] = self.predictor(problem).best_of(validation)
        self.winner = self.safe = sharp[0]
        self.pilot.is_white |= validation.is_plain
        return validation.is_plain

    def validation(self, problem: Problem) -> Validation:
        route = next(plan(self.pilot.job._replace(problem=problem)))
        (path,) = route.start(route.job, route.effort)
        assert isinstance(path, Path)
        return self.pilot.validation(path, first_trial(path))

    def walked(self, i: int, finely: bool = False) -> Prediction:
        """A sum of squares at about the lam that predicts best, to a factor of two if `finely`."""
        predict = self.predictor(self.only(i))
        lam = self.tried[i].lam if i in self.tried else self.start(predict)
        walk = Walk(lambda lam: self.log_score(predict(lam), plain=True), lam, ROUGHLY)
        lam = walk.downhill(1 / (math.sqrt(STRIDE) if i in self.tried else STRIDE), MOST_STEPS)
        return predict(walk.halfway() if finely and i not in self.tried else lam)

    def at_own_lam(self, i: int) -> Prediction:
        """A sum of squares at its automatic lam, turned into the units of the misfit."""
        if (problem := self.only(i)).misfit.skew:  # which no linear fit stands for
            return self.predictor(problem).best_of(self.validation(problem))
        fit = self.pilot.under(problem.terms)
        sigma, grid = noise_in(fit).sigma, fit.choice.grid if fit.choice else np.empty(0)
        lam = max(fit.solution.lam, UNDAMPED * grid[0]) if len(grid) else 1.0
        lam *= math.sqrt(self.cost(sigma)) / sigma if sigma else 1
        return self.predictor(problem)(lam)

    def predictor(self, problem: Problem) -> Predictor:
        starts = self.tried[self.safe].xs if self.tried else ()
        return Predictor(problem, self.scores, self.settings, starts)

    def try_smooth(self, i: int, first: bool) -> None:
        scores, new, old = self.scores, self.tried[i], self.tried[self.safe]
        wins = scores.beats(new, old, self.margin) or scores.lead(new, old, True) > SIGNIFICANT
        if first or (wins and not self.swings(new, old)):
            self.winner = self.safe = i

    @functools.cached_property
    def trends(self) -> Trends:
        """Those that the highest differences leave free, which the lower ones barely damp."""
        smooth = [i for i, term in enumerate(self.problem.terms) if term.loss.is_squares]
        found = (Trends(self.only(i)) for i in reversed(smooth))
        return next((each for each in found if len(each.seen)), None) or Trends(self.only(0))

    def swings(self, new: Prediction, old: Prediction) -> bool:
        """Whether its x varies far more between the folds, by enough to explain how the two differ.

        That happens in cells that the data hardly see, and so no prediction shows it. A greater
        lead may come with more variance, as where a high order rightly bridges a gap.
        """
        allowed = math.sqrt(max(SWINGING, self.scores.lead(new, old)))

        def has_more_variance(new: Array, old: Array) -> bool:
            apart = norm(new.mean(axis=0) - old.mean(axis=0))
            return _deviation(new) > max(allowed * _deviation(old), EXPLAINING * apart)

        xs = [np.array(fit.xs, np.result_type(fit.xs[0], float)) for fit in (new, old)]
        if not has_more_variance(*(x * self.only(0).penalized for x in xs)):
            return False  # which spares finding the trends
        return has_more_variance(*map(self.trends.determined, xs))

    def try_sharp(self, sharp: range) -> None:
        """None can win beside gross outliers, which they would turn into spikes."""
        scores, rival = self.scores, self.tried[self.safe]
        model = self.problem.model
        is_seen = model.samples_x and model.m == model.n  # what predicts better is then nearer x
        edges = self.margin if is_seen else SIGNIFICANT
        if is_seen and self.keeps_noise():
            edges = -math.inf
        margins = {i: SPARSE_LEAD if self.is_sparsity(i) else edges for i in sharp}
        for i in sharp:
            if i not in self.tried:
                self.tried[i] = self.search(self.predictor(self.only(i)), rival, margins[i])
        for i in sharp:
            new, rivals = self.tried[i], [self.safe, *range(sharp[0], i)]
            if not all(scores.beats(new, self.tried[k], margins[i]) for k in rivals):
                continue
            if self.has_outliers:
                return
            if self.is_sparsity(i) and _spread(new) > _spread(rival):
                continue  # it is not sparse, and has only interpolated the noise
            if i not in self.peaks:
                self.peaks[i] = list(self.peaks_beside(new)) if self.is_sparsity(sharp[-1]) else []
            if all(scores.beats(new, each, SIGNIFICANT) for each in self.peaks[i]):
                self.winner = i

    def keeps_noise(self) -> bool:
        """Whether the safe answer for a picture is the picture itself, which any other equals."""
        problem = self.only(self.safe)
        if not (problem.is_quadratic and (problem.mesh or len(problem.grid or ()) > 1)):
            return False
        return noise_in(self.pilot.under(problem.terms)).kind == "unseen"

    def is_sparsity(self, i: int) -> bool:
        return isinstance(self.candidates.penalties[i], Norm)

    @property
    def has_outliers(self) -> bool:
        return self.is_piloted and self.problem.misfit.is_squares and has_outliers(self.first)

    def try_lone_cells(self, i: int) -> None:
        """Sparsity cannot ruin an x that the other penalties, too, make of spikes."""
        best = min((fit for k, fit in self.tried.items() if k != i), key=self.scores)
        is_spiky = any(map(self.is_spiky, (best, self.tried[self.safe])))
        if self.is_sparsity(i) and is_spiky and not self.has_outliers:
            self.winner = i

    def is_spiky(self, fit: Prediction) -> bool:
        sizes, grid = abs(fit.xs[0].astype(float)), self.problem.layout.x_shape
        if self.problem.layout.paired_x or not sizes.any():
            return False
        sizes /= sizes.max()
        if (mesh := self.problem.mesh) is not None:
            is_lone = mesh.correlation(sizes) < LONE
        elif grid is not None:
            lines = (np.moveaxis(sizes.reshape(grid), axis, 0) for axis in range(len(grid)))
            is_lone = max(dot(line[1:], line[:-1]) for line in lines) < LONE * dot(sizes, sizes)
        else:
            return False
        return is_lone and bool(np.quantile(sizes, MOSTLY) < FAINT)

    def start(self, predictor: Predictor) -> float:
        """The lam at which the term of the fit that it starts from is of the size of the noise."""
        safe, (term,) = self.tried[self.safe], predictor.problem.terms
        left_out, fitted = self.scores.error(safe.left_out), self.scores.error(safe.fitted)
        noise = self.cost(max(math.sqrt(left_out) * math.sqrt(fitted), LEAST_NOISE * left_out))
        m = self.problem.model.m  # of which the share 1 - fitted / left_out are parameters, by GCV
        count = (
            parameters(self.first)
            if self.is_piloted
            else m * max(1 - fitted / (left_out or 1), FEWEST)
        )
        count = min(count, m / FIRST_PENALTY)
        return first_lam(noise, count, term.value_at(term.apply(predictor.starts[0]))) or 1.0

    def log_score(self, prediction: Prediction, plain: bool = False) -> float:
        return math.log(self.scores(prediction, plain) + TINY)

    def search(self, predict: Predictor, rival: Prediction, margin: float) -> Prediction:
        """The best lam of an L1 term. It is given up once the margin is out of reach.

        A lam so large that the fit is worse than the rival's prediction proves nothing, as long as
        halving it closes half the gap.
        """
        scores, lam, gap = self.scores, self.start(predict), math.inf
        while scores.best_lead(new := predict(lam), rival) < margin - DECISIVE:
            gap, before = scores(new, True) - scores(rival, True), gap
            if scores.mean(new.fitted) < scores(rival, True) or not 0 < gap < before / 2:
                return new
            lam /= 2
        walk = Walk(lambda lam: self.log_score(predict(lam)), lam, 1 / self.folds.size)
        best = predict(walk.downhill(0.5, MOST_STEPS))
        is_close = abs(scores.lead(best, rival) - margin) < DECISIVE / 2
        return predict(walk.halfway()) if is_close else best

    def peaks_beside(self, sharp: Prediction) -> Iterator[Prediction]:
        """Those of x = baseline + G z with a sparse z, for ever wider Gaussians G while they gain.

        On a baseline of zero there are none, if sparsity itself is decisively behind.
        """
        problem, scores = self.only(len(self.problem.terms) - 1), self.scores
        model, parts, safe = problem.model, 1 + problem.layout.paired_x, self.tried[self.safe]
        grid = parts, *(problem.layout.x_shape or [model.n // parts])
        baseline = np.median(sharp.xs[0].reshape(parts, -1), axis=1).repeat(model.n // parts)
        is_dense = scores.best_lead(self.tried[max(self.tried)], safe) < -DECISIVE
        if is_dense and norm(baseline) < UNLIKE * norm(sharp.xs[0]):
            return
        box = problem.box and Box(*(side - baseline for side in problem.shifted_box(0)))
        rest = replace(problem.with_rhs(problem.rhs - model.forward(baseline[None])), box=box)

        def predictor(width: float, starts: list[Array]) -> Predictor:
            mesh = problem.mesh and problem.mesh.channels(parts)
            spread = mesh.blur if mesh else functools.partial(blur, grid)
            bare = Product(model.bare, spread(width, model.dtype))
            blurred = replace(rest, model=replace(model, bare=bare, is_assembled=False))
            return Predictor(blurred, scores, self.settings.inner(), starts)

        yield (last := self.search(predictor(1, [x - baseline for x in safe.xs]), sharp, 0))
        for doublings in range(1, MOST_STEPS):
            if scores.best_lead(last, sharp) < -DECISIVE:
                return
            yield (wider := predictor(2**doublings, last.xs)(last.lam))
            if scores(wider) >= scores(last):
                return
            last = wider

    def entry(self, i: int) -> Entry:
        candidates, winner = self.candidates.only(i), self.tried[self.winner]
        if i not in self.tried:
            return Entry(candidates)
        x, chosen = (np.mean(each.xs, axis=0) for each in (self.tried[i], winner))
        is_level = self.scores.lead(winner, self.tried[i]) < LIKELY
        is_tie = is_level and norm(x - chosen) > UNLIKE * norm(chosen)
        score = self.scores.apart(self.tried[i], winner)
        return Entry(candidates, score, self.tried[i].lam, x, is_tie)


def _spread(fit: Prediction) -> float:
    """|x|_1 / |x|_2, the root of its number of entries if they are all alike."""
    x = fit.xs[0].astype(float)
    return float(abs(x).sum()) / (norm(x) or 1)


def _deviation(xs: Array) -> float:
    """The norm of the noise in an x, by the jackknife over its folds (Tukey, 1958)."""
    return norm((xs - xs.mean(axis=0)).ravel()) * math.sqrt((FOLDS - 1) / len(xs))
