"""The weight of one term beside the others.

The walk starts where the term balances the others (Ito, Jin and Takeuchi, 2011), and goes on for
as long as the fit at the automatic lam gets better: by its description length if it is linear, and
otherwise by cross-validation.
"""

from __future__ import annotations

import math

from fastreg._contest import trials
from fastreg._contest.trials import Fit
from fastreg._maps.rows import TINY
from fastreg._pose.menu import Menu
from fastreg._problem.settings import Settings

STEP, MOST_STEPS = 10.0, 6  # of the weight, to either side
GAIN = 0.5  # chi-squared: a step that gains less has reached the plateau on which one term rules


def ratios(menu: Menu, index: int, settings: Settings) -> list[tuple[float, float, Fit]]:
    """The weights that were tried, with their scores and fits, the best first."""

    def fit_at(weight: float) -> Fit:
        problem = menu.weighing(index, weight).posed
        return trials.automatic(problem.relaxed() if problem.is_quadratic else problem, settings)

    others, term = fit_at(0.0), menu.problem.terms[index]
    x = others.outcome.x
    sizes = others.problem.solution_norm(x) ** 2, term.value_at(term.apply(x))
    balance = sizes[0] / sizes[1] if min(sizes) > 0 else 1.0
    fits = {0.0: fit_at(balance)}

    def score(place: float) -> float:
        if place not in fits:
            fits[place] = fit_at(balance * STEP**place)
        fit, m = fits[place], menu.problem.model.m
        if fit.problem.is_quadratic:
            return fit.length(fits[0].choice.sigma or 1.0)
        return 2 * m * math.log((fit.choice.prediction_error or 0.0) + TINY)

    best = 0.0
    for direction in (1, -1):
        while abs(best) < MOST_STEPS and score(best + direction) < score(best) - GAIN:
            best += direction
        if best:
            break
    side = min((p for p in (best - 1, best + 1) if p in fits), key=score)
    if score((best + side) / 2) < score(best):
        best = (best + side) / 2
    places = sorted(fits, key=lambda place: (place != best, score(place)))
    return [(balance * STEP**p, max(score(p) - score(best), 0.0), fits[p]) for p in places]
