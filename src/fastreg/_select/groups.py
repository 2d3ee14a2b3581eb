"""The noise levels of several data sets, by variance component estimation (Helmert, 1924).

Given weights, a linear fit at the automatic lam leaves the residual r = -(I - H) b. Group g has the
redundancy f = trace of its block of I - H, and its variance is corrected by the factor

    (|r_g|^2 + nu) / f.

At nu = 0 the fixed point is that of restricted maximum likelihood (Förstner, 1979). A small nu
keeps a group with next to no redundancy from being taken for exact (Chung and others, 2013). The
first level of each group is the size of its data, so no unit matters.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from fastreg import _checks as checks
from fastreg import _run
from fastreg._checks import Array
from fastreg._problem.job import Job, Settings
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.noise import MEDIAN_TO_SIGMA, OUTLIER, Groups
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term
from fastreg._select.pilot import linear_fits
from fastreg._select.rules.automatic import Auto
from fastreg._select.rules.base import Rule

MOST_ROUNDS = 20
SETTLED = 0.05  # in the logarithm of a level, beyond a part of its standard error
NU = 1.0  # data's worth of variance that is added, or half of the first redundancy if that is less
PROBE_ENTRIES = 20_000  # of all probes, whose traces are then good to a few units
FEWEST_PROBES = 2
MOST_PROBES = 32
RTOL = 0.01  # of the solves for the probes
MOST_STEPS = 600  # that they may take
LEAST_NOISE = 100  # rounding units of a group's data
FASTEST_FALL = 0.01  # of a level in one round, by which data may be called outliers
LEAST_REDUNDANCY = 1e-3  # below which a group says nothing of its noise


def equalized(
    problem: Problem,
    terms: tuple[Term, ...],
    groups: Groups,
    damped: bool,
    rule: Rule | None,
    settings: Settings,
) -> tuple[Problem, dict[object, float]]:
    """The problem of one column, divided by the levels that a fit with these terms shows."""
    pilot, first = replace(problem, terms=terms), first_levels(problem, groups)
    return divided(problem, groups, noise_levels(pilot, groups, damped, settings, first), rule)


def divided(
    problem: Problem, groups: Groups, levels: Array, rule: Rule | None
) -> tuple[Problem, dict[object, float]]:
    """The problem with each group divided by its level, and those levels by label."""
    levels = levels * math.sqrt(1 + problem.layout.paired_b)  # of a complex number, not its parts
    problem = problem.scaled(1 / np.nan_to_num(levels, nan=1.0)[groups.numbers])
    is_stated = rule is not None and rule.needs_noise
    sigmas = dict(zip(groups.labels, levels.tolist()))
    return problem.with_unit_noise() if is_stated else problem, sigmas


def first_levels(problem: Problem, groups: Groups) -> Array:
    """The mean size of each group's data. One that has none gets NaN."""
    rows, count = problem.model.weighted, len(groups.labels)
    index, sizes = groups.numbers[rows], abs(problem.rhs[0][rows])
    members, sums = np.bincount(index, minlength=count), np.bincount(index, sizes, count)
    return np.where(sums > 0, sums, sums.max() or 1) / np.where(members, members, np.nan)


def noise_levels(
    problem: Problem, groups: Groups, damped: bool, settings: Settings, levels: Array
) -> Array:
    """From these first ones, for a problem of one column with quadratic terms.

    Under a robust misfit, outliers lose their weight, and count in no level.
    """
    is_robust, index, count = problem.misfit.is_robust, groups.numbers, len(groups.labels)
    problem = replace(problem.relaxed().without_start(), misfit=SQUARES)
    kept, factors, nu = np.zeros(len(index), bool), np.ones(len(index)), None
    kept[problem.model.weighted] = True
    least = LEAST_NOISE * problem.epsilon * first_levels(problem, groups)
    for _ in range(MOST_ROUNDS):
        weighted = problem.scaled(factors / np.nan_to_num(levels, nan=1.0)[index])
        residual, shares = _fit(weighted, damped, settings)
        errors, counted = abs(residual) / factors, kept
        if is_robust:
            medians = scipy.ndimage.median(errors[kept], index[kept], np.arange(count))
            cap = (OUTLIER * MEDIAN_TO_SIGMA * np.maximum(medians, FASTEST_FALL))[index]
            factors, counted = (cap / np.maximum(errors, cap)) ** 2, kept & (errors <= cap)
        squares, redundancy = (np.bincount(index, v * counted, count) for v in (errors**2, shares))
        nu = np.minimum(NU, redundancy.clip(0) / 2) if nu is None else nu
        is_known = redundancy > LEAST_REDUNDANCY
        changes = np.sqrt(np.divide(squares + nu, redundancy, np.ones(count), where=is_known))
        before, levels = levels, np.maximum(levels * changes, least)
        if np.nanmax(abs(np.log(levels / before))) < SETTLED:
            break
    return levels


def _fit(problem: Problem, damped: bool, settings: Settings) -> tuple[Array, Array]:
    """The residual, and about the diagonal of I - H."""
    job, model, lam = Job(problem, (0.0,), settings=settings), problem.model, 0.0
    if damped:
        lam = linear_fits(job, problem, Auto())[0].solution.lam
    count = min(max(PROBE_ENTRIES // model.m, FEWEST_PROBES), MOST_PROBES)
    signs = model.random_signs(count, checks.generator(settings.rng))
    probed = problem.with_rhs(np.vstack([problem.rhs, signs]))
    job = Job(
        probed, (lam,) * (1 + count), settings=settings.inner(RTOL if lam else None, MOST_STEPS)
    )
    residuals = np.array([answer.residual for answer in _run.solve(job, checked=False)])
    return residuals[0], -(residuals[1:] * signs).real.mean(axis=0)
