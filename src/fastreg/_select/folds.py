"""The folds of cross-validation, which do not depend on the order of the rows."""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._problem.losses.base import lengths
from fastreg._problem.model import white_noise
from fastreg._problem.noise import noise_scale, quantile
from fastreg._problem.problem import Problem

FOLDS = 5
PLENTY = 400  # left-out data, whose scores follow a parabola and need no stated noise level
SIGNIFICANT = 2.0  # standard errors, by which scores must differ for more than chance
CAP = 4.0  # standard deviations, beyond which a datum counts as unpredictable
BULK = 0.95  # of the data, or of their errors: all but the few that may dwarf the rest
JITTER = 0.1  # of the ramp's step, which parts rows that a straight ramp cannot
FEWEST_RUNS = 15  # into which a skewed misfit cuts the data, each of them wider than most peaks
FEW_SHARING = 8  # data of one nuisance term: more betray too little of each other's noise to matter
MOST_SORTED = 1e6  # data, which every rank gathers; the order of more hardly matters


class Folds:
    """Each fold has `held` out a fifth of the data, and together they hold `enough`, or all.

    The rows are sorted by their product with a ramp, which brings neighbours together. Every run of
    five then gives one to each fold. The few data that dwarf the rest, such as the lowest
    frequencies of a Fourier transform, are never left out, since no fit could do without them.

    Peaks above a baseline are errors that their neighbours predict. So a skewed misfit leaves out
    whole runs of rows (Burman, Chow and Nolan, 1994). And the few data that share a term of a
    nuisance are left out together, since after its projection each would betray the others' noise.
    """

    def __init__(self, problem: Problem, rng: Seed, enough: int) -> None:
        self.problem, model, (rhs,) = problem, problem.model, problem.rhs
        self.rows, self.weighted = model.rows, np.zeros(len(rhs), bool)
        self.weighted[model.weighted] = True
        self.b = problem.data.b[0] if model.W is None else rhs
        places, is_lit = self._places(), self.weighted & (self.b != 0)
        self.is_lit = is_lit if self.rows.add(is_lit.sum()) else self.weighted
        sizes = np.tile(lengths(problem.grouped(rhs)), 1 + problem.layout.paired_b)
        free = self.weighted & (sizes <= 2 * self._quantile(sizes[self.is_lit], BULK))
        self.seed = self.rows.gather(int(checks.generator(rng).integers(2**62)))[0]
        if model.nuisance is not None and problem.misfit.is_squares:
            places = places[model.nuisance.leaders(FEW_SHARING)]
        if (run := int(abs(problem.misfit.skew) * model.m / FEWEST_RUNS)) > 1:
            fold = places // run % FOLDS  # in turn, so that no two runs make one gap
        else:
            fold = (places + _scattered(places // FOLDS, self.seed)) % FOLDS
        count = FOLDS if run > 1 else min(math.ceil(FOLDS * enough / model.m), FOLDS)
        self.held = [free & (fold == k) for k in range(count)]
        self.tested = np.any(self.held, axis=0)
        self.size = self.rows.add(self.tested.sum())
        self.runs = (places // run)[self.tested].astype(int) if run > 1 else None

    def standard_error(self, values: Array) -> float:
        """That of the sum of values for the left-out data. Those of one run count as one."""
        return self.rows.norm(values if self.runs is None else np.bincount(self.runs, values))

    def left_out(self, errors: list[Array]) -> Array:
        """From each fold's errors on all data, those on the data that it did not see."""
        return np.sum([each * out for each, out in zip(errors, self.held)], axis=0)[self.tested]

    def cap(self, left_out: Array, share: float = BULK) -> float:
        """The size beyond which errors count as unpredictable.

        Without outliers their scale is taken from the size that this share is below, and not from
        data that are zero, since the noise may grow with the signal. Beside peaks it is taken from
        the errors on their other side, as the tail of a Gaussian, so that no fit gains by a peak.
        """
        if skew := self.problem.misfit.skew:
            sizes, tail = left_out * math.copysign(1, skew), (1 - abs(skew)) / 2
            median = NormalDist().inv_cdf(tail) - NormalDist().inv_cdf(tail / 2)
            return CAP * self._quantile(sizes[sizes > 0], 0.5) / median
        if self.problem.misfit.is_robust:
            return CAP * noise_scale(self.rows, left_out, True)
        scale = self._quantile(abs(left_out[self.is_lit[self.tested]]), share)
        return CAP * scale / NormalDist().inv_cdf((1 + share) / 2)

    def _quantile(self, sizes: Array, share: float) -> float:
        return quantile(self.rows, sizes, share * self.rows.add(len(sizes)))

    def signs(self) -> Array:
        """White noise of +-1 on the data that carry weight."""
        return (_scattered(self._places(), self.seed + 1) % 2 * 2.0 - 1) * self.weighted

    def _places(self) -> Array:
        return _places(self.problem, self.b, self.weighted)


def _places(problem: Problem, b: Array, weighted: Array) -> Array:
    """Where each row stands among those that carry weight, once they are sorted."""
    model, count = problem.model, int(weighted.sum())
    places, first = np.zeros(len(weighted), np.uint64), model.rows.offset(count)
    places[weighted] = np.arange(first, first + count)
    if model.m <= MOST_SORTED:
        ramp = model.n + np.arange(model.n) + JITTER * white_noise(1, model.n)
        ramp *= True if problem.free is None else ~problem.free  # which have units of their own
        keys = np.array([b.real, model.A.forward(ramp / model.n)[0].real])
        order = np.lexsort(np.hstack(model.rows.gather(keys[:, weighted])))
        places[weighted] = np.argsort(order)[first : first + count]
    return places


def _scattered(integers: Array, seed: int) -> Array:
    """24 random bits for each, by a step of SplitMix64 (Steele, Lea and Flood, 2014)."""
    mixed = (integers + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(40)
