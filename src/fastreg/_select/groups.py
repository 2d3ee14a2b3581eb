"""The noise levels of several data sets, by variance component estimation.

A linear fit to the weighted data leaves the residual r = -(I - H) b. The redundancy f of a group is
the trace of its block of I - H, and the fit has gamma = trace(H) parameters, less those that the
penalty leaves free. Each round multiplies the variance of each group, and sets lam, by

    (|r|^2 + 1) / f,        lam^2 = gamma / |L x|^2.

Without the added one, the fixed point is that of restricted maximum likelihood (Koch and Kusche,
2002; MacKay, 1992). With it, a group that has next to no redundancy is not taken for exact. The
first levels are a share of each group's data, so no unit matters. Of several penalties, that one
counts whose fit predicts the data best, by generalized cross-validation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from fastreg._checks import Array
from fastreg._maps.rows import SERIAL, TINY
from fastreg._problem.job import Settings
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.noise import MEDIAN_TO_SIGMA, OUTLIER, Groups
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import ignores_constants
from fastreg._problem.terms import Term
from fastreg._select.redundancy import Fits
from fastreg._select.rules.base import Rule

FIRST_NOISE = 0.01  # of the data. From a level that is too high, all may go on looking like noise
MOST_ROUNDS = 40  # of which under ten are usual
FEW_ROUNDS = 8  # after which a penalty is given up, if as many more could not make up its lag
SETTLED = 0.3  # standard errors of the logarithm of a level, or of lam: a lesser move is none
LEAST_MOVE = 0.02  # which is none in any case
MOST_MOVE = 0.1  # and which always counts
FEWEST_PARAMETERS = 0.02  # below which a larger lam would change nothing
GIVEN_UP = 0.5  # of its data: a group with a higher level is tried alone
MOST_ALONE = 3  # groups that are
FEWEST_ALONE = 20  # data, which can show their noise without the others
LONGEST_STEP = 10.0  # the factor by which one round may change a level or lam
LEAST_FACTOR = 1e-8  # on the weight of an outlier, whose residual then still has digits
LEAST_NOISE = 100  # rounding units of a group's data
LEAST_SHARE = 1e-7  # of those data, below which the normal equations cannot follow the noise


class Levels(NamedTuple):
    """Those of the groups, NaN for one without data, and the log likelihood of left-out data."""

    sigmas: Array
    score: float


def equalized(
    problem: Problem,
    pilots: Sequence[tuple[Term, ...]],
    groups: Groups,
    damped: bool,
    rule: Rule | None,
    settings: Settings,
) -> tuple[Problem, dict[object, float]]:
    """The problem of one column, divided by the levels that it shows."""
    return divided(problem, groups, noise_levels(problem, pilots, groups, damped, settings), rule)


def divided(
    problem: Problem, groups: Groups, levels: Array, rule: Rule | None
) -> tuple[Problem, dict[object, float]]:
    """The problem with each group divided by its level, and those levels by label."""
    levels = levels * math.sqrt(1 + problem.layout.paired_b)  # of a complex number, not its parts
    problem = problem.scaled(1 / np.nan_to_num(levels, nan=1.0)[groups.numbers])
    is_stated = rule is not None and rule.needs_noise
    sigmas = dict(zip(groups.labels, levels.tolist()))
    return problem.with_unit_noise() if is_stated else problem, sigmas


def data_sizes(problem: Problem, groups: Groups) -> Array:
    """The root mean square of each group's data. One that has none gets NaN.

    What a nuisance fits does not count, unless that is all of them.
    """
    model, count = problem.model, len(groups.labels)
    numbers = groups.numbers[model.weighted]
    members = np.bincount(numbers, minlength=count)

    def sizes_of(data: Array) -> Array:
        values = abs(data[model.weighted]).astype(float)
        sums = np.bincount(numbers, values, count)
        squares = np.bincount(numbers, (values / (sums + TINY)[numbers]) ** 2, count)
        return sums * np.sqrt(squares / np.where(members, members, np.nan))

    sizes = sizes_of(problem.rhs[0])
    if model.nuisance is not None and not problem.data.weighted:
        whole = sizes_of(model.nuisance.D.forward(problem.data.b)[0])
        sizes = np.where(sizes <= LEAST_NOISE * problem.epsilon * whole, whole, sizes)
    return np.where(sizes == 0, np.nanmax(sizes) or 1, sizes)


def noise_levels(
    problem: Problem,
    pilots: Sequence[tuple[Term, ...]],
    groups: Groups,
    damped: bool,
    settings: Settings,
) -> Array:
    """By the best of these quadratic penalties, for a problem of one column."""
    squares, sizes = replace(problem.relaxed(), misfit=SQUARES), data_sizes(problem, groups)
    pilots = [*pilots[1:], pilots[0]] if damped else pilots[:1]  # the plain norm seldom wins

    def best(part: Problem, most: Array) -> Array:
        leader = Levels(most, -math.inf)
        for terms in pilots:
            fits = Fits(_less_level(replace(part, terms=terms), groups, most), damped, settings)
            found = _estimated(fits, groups, most, problem.misfit.is_robust, leader.score)
            leader = max(leader, found, key=lambda levels: levels.score)
        return leader.sigmas

    sigmas, most = best(squares, sizes), sizes.copy()
    # Where the penalty suits x badly, a fit may give up a whole group to please the others.
    for g in np.flatnonzero(sigmas > GIVEN_UP * sizes)[: MOST_ALONE * (len(sizes) > 1) * damped]:
        others = (groups.numbers != g) & (squares.model.factors != 0)
        if squares.model.m - others.sum() >= FEWEST_ALONE:
            most[g] = min(best(squares.without(others), sizes)[g], sizes[g])
    return best(squares, most) if (most < GIVEN_UP * sigmas).any() else sigmas


def _less_level(problem: Problem, groups: Groups, sizes: Array) -> Problem:
    """Without a constant that the penalty leaves free, which would swamp a rough solve."""
    L, factors = problem.L, 1 / np.nan_to_num(sizes, nan=1.0)[groups.numbers]
    if L is None or not ignores_constants(L.forward, SERIAL, problem.model):
        return problem.without_start()
    weighted = problem.scaled(factors)
    if ignores_constants(weighted.model.forward, SERIAL, problem.model):
        return problem.without_start()
    return problem.with_rhs(weighted.model.without_constant(weighted.rhs[0])[1][None] / factors)


def _estimated(fits: Fits, groups: Groups, most: Array, is_robust: bool, lead: float) -> Levels:
    """No level exceeds `most`. It is given up once a score of `lead` is out of reach."""
    problem, numbers, count = fits.problem, groups.numbers, len(groups.labels)
    kept, factors = np.zeros(len(numbers), bool), np.ones(len(numbers))
    kept[problem.model.weighted] = True
    sizes, whole = np.fmin(data_sizes(problem, groups), most), np.bincount(numbers, kept, count)
    least = np.maximum(LEAST_NOISE * problem.epsilon * most, LEAST_SHARE * sizes)
    sigmas, lam, score = FIRST_NOISE * sizes, 0.0, -math.inf
    for rounds in range(MOST_ROUNDS):
        weighted = problem.scaled(factors / np.nan_to_num(sigmas, nan=1.0)[numbers])
        lam = lam or fits.first_lam(weighted)
        residual, shares, penalty = fits(weighted, lam)
        errors = abs(residual) / factors
        factors = _without_outliers(errors, kept, groups) if is_robust else factors
        squares, redundancy, members = (
            np.bincount(numbers, part * (kept & (factors == 1)), count)
            for part in (errors**2, shares, 1)
        )
        redundancy, before = np.maximum(redundancy, problem.model.epsilon), np.append(sigmas, lam)
        # Left-out data err by the residual over the share of them that the fit leaves.
        spreads = sigmas * np.sqrt((squares + 1) * np.maximum(members, 1)) / redundancy
        earlier, score = score, -float(np.nansum(whole * np.log(spreads)))
        sigmas = np.clip(sigmas * _step(squares + 1, redundancy), least, most)
        parameters = problem.model.m - shares.sum() - fits.free
        if parameters > FEWEST_PARAMETERS:
            lam *= float(_step(parameters, (lam * penalty) ** 2))
        moves = abs(np.log((np.append(sigmas, lam) + TINY) / (before + TINY)))
        chance = SETTLED / np.sqrt(2 * np.append(redundancy, max(parameters, 1)))
        is_settled = not (moves > chance.clip(LEAST_MOVE, MOST_MOVE)).any()
        is_behind = rounds >= FEW_ROUNDS and score + FEW_ROUNDS * abs(score - earlier) < lead
        if is_settled or is_behind:
            break
    return Levels(sigmas, score)


def _without_outliers(errors: Array, kept: Array, groups: Groups) -> Array:
    """Factors on the weights. They are one but for outliers, and fall as those grow."""
    numbers, count = groups.numbers, len(groups.labels)
    medians = scipy.ndimage.median(errors[kept], numbers[kept], np.arange(count))
    caps = OUTLIER * np.fmax(MEDIAN_TO_SIGMA * medians, 1 / LONGEST_STEP)[numbers]
    return np.maximum((caps / np.maximum(errors, caps)) ** 2, LEAST_FACTOR)


def _step(top: Array | float, bottom: Array | float) -> Array:
    """The root of their ratio, within limits."""
    return np.sqrt(top / np.clip(bottom, top / LONGEST_STEP**2, top * LONGEST_STEP**2))
