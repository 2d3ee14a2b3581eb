"""The choice of the penalty, on a problem of plain least squares. docs/invert.md explains it.

The quadratic penalties are compared by the length of their descriptions of the data: chi-squared
plus a price for each effective parameter. The best of them stands unless the data show that x, or
its gradient, is sparse. That takes one solve with the L1 term, and shows in two ways. The linear
solution rings around each spike or edge, so that the term is larger on it than on the sparse one.
And the sparse one has far fewer entries than the linear one has parameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fastreg._checks import Array
from fastreg._contest import trials
from fastreg._contest.trials import Fit
from fastreg._maps.rows import TINY, norm
from fastreg._methods.job import Ending
from fastreg._pose.menu import Menu
from fastreg._problem.losses.base import lengths
from fastreg._problem.settings import Settings
from fastreg._problem.terms import Term
from fastreg.penalties import Norm, Variation

# The numbers below were fitted to the tuning set of benchmarks/penalty.py.
# The plain norm's handicap for each parameter. It wins ties among a few, where differences can
# extrapolate wildly, and loses those among many, where they hardly ever do harm.
NORM_HANDICAP = 0.05
MANY = 30  # parameters, with which the plain norm is only tried if no sparse penalty leads clearly
# A linear x is not sparse if it fills nearly as many of its cells as white noise does: that is the
# first share of them, or the second if x is complex.
WHITE, NEARLY = (2 / math.pi, math.pi / 4), 0.94
STIFFER = 4.0  # times sigma^2 for each parameter: the L1 term of the linear x, at the trial's lam
CLEAR = 15.0  # chi-squared, beyond which a lead makes further trials pointless
MOST_RINGING = math.e  # more only means that the sparse solution has collapsed
LOUD = 0.3  # of the data: a fit that calls more of them noise has not understood them


class Rule(NamedTuple):
    """A sparse penalty's lead, where the best linear fit has n parameters, is

    n (by_ringing log(ringing) + by_count log(n / entries) - toll) - margin.
    """

    by_ringing: float
    by_count: float
    toll: float
    margin: float


# On a line, each jump costs as much as e^0.8 = 2.2 parameters. In a picture an edge has many
# entries, so there is a second way to win: a smooth picture has no more variation than its TV fit.
JUMPS, EDGES, SPIKES = Rule(0, 1, 0.8, 0.1), Rule(1, 0, 0.01, 5), Rule(1, 0.5, 0.65, 5)


class Entry(NamedTuple):
    """One rival: its score, which is NaN if it was not tried, and its fit."""

    rival: int
    score: float = math.nan
    fit: Fit | None = None


def filled(term: Term, x: Array) -> float:
    """The share of the term's groups that are not zero, counted as (sum |t|)^2 / sum t^2."""
    sizes = lengths(term.apply(x))
    return float(sizes.sum() / (norm(sizes) or math.inf)) ** 2 / len(sizes)


class Contest:
    def __init__(self, menu: Menu, settings: Settings) -> None:
        self.menu, self.settings, self.terms = menu, settings, menu.problem.terms
        self.linear: dict[int, Fit] = {}
        self.tried: set[int] = set()
        self.sparse: dict[int, Fit] = {}

    def run(self) -> list[Entry]:
        """All rivals, the winner first. The costly ones come last, so that they may be spared."""
        penalties = self.menu.penalties
        squares = [i for i, term in enumerate(self.terms) if term.loss.is_squares]
        first = self.menu.pilot
        self.fit(first)
        if self.best.parameters < MANY or self.best.choice.noise_kind != "white":
            self.fit(*(i for i in squares if i < first))
        for i in range(len(penalties)):
            if i not in squares and self.is_promising(i):
                self.sparse[i] = self.trial(i)
        if max(map(self.lead, self.sparse), default=0) < CLEAR:
            self.fit(*squares)
        scores = self.lengths()
        least = min(scores.values())
        scores |= {i: least - self.lead(i) for i in self.sparse}
        if len(leading := [i for i in self.sparse if scores[i] < least]) > 1:
            # Each beats the linear fit, so the one with fewer entries has the shorter description.
            fewest = min(leading, key=self.entries)
            best = min(scores[i] for i in leading)
            for i in leading:
                scores[i] = best + trials.PARAMETER_PRICE * (self.entries(i) - self.entries(fewest))
        least, fits = min(scores.values()), self.linear | self.sparse
        tried = [
            Entry(i, scores[i] - least, fits[i]) for i in sorted(scores, key=scores.__getitem__)
        ]
        return tried + [Entry(i) for i in range(len(penalties)) if i not in scores]

    def fit(self, *indices: int) -> None:
        """One that takes far more steps than the pilot is dropped."""
        for i in sorted(set(indices) - self.tried):
            pilot = self.linear.get(self.menu.pilot)
            fit = trials.automatic(self.menu.only(i).problem, self.settings, pilot)
            self.tried.add(i)
            if pilot is None or fit.outcome.ending is not Ending.OUT_OF_STEPS:
                self.linear[i] = fit

    @property
    def sigma(self) -> float:
        """A fit that takes signal for noise overstates it, so the least estimate counts.

        One that has seen no noise only counts if no other has understood the data.
        """
        problem, choices = self.menu.problem, [fit.choice for fit in self.linear.values()]
        size = problem.model.rows.norm(problem.rhs[0]) / math.sqrt(problem.model.m)
        seen = [c for c in choices if c.noise_kind != "unseen" and (c.sigma or 0) < LOUD * size]
        return max(min(c.sigma or 0.0 for c in seen or choices), problem.epsilon * size) or 1.0

    def lengths(self) -> dict[int, float]:
        sigma, plainest = self.sigma, self.linear[min(self.linear)]
        if plainest.choice.noise_kind == "coloured":  # it may all lie in what has been fitted
            share = plainest.parameters / plainest.problem.model.m
            sigma = (plainest.choice.sigma or sigma) / math.sqrt(share)
        plain = [i for i, each in enumerate(self.menu.penalties) if isinstance(each, Norm)]
        return {
            i: fit.length(sigma) + (i in plain) * NORM_HANDICAP * fit.parameters
            for i, fit in self.linear.items()
        }

    @property
    def best(self) -> Fit:
        scores = self.lengths()
        return self.linear[min(scores, key=scores.__getitem__)]

    def is_promising(self, i: int) -> bool:
        """Where A is blind to slow changes, a smooth fit invents them. A^T b has none of those."""
        problem, share = self.menu.problem, filled(self.terms[i], self.best.outcome.x)
        most = NEARLY * WHITE[problem.layout.paired_x]
        if share <= most or isinstance(self.menu.penalties[i], Variation):
            return share > 0
        return filled(self.terms[i], problem.model.adjoint(problem.rhs)[0]) <= most

    def trial(self, i: int) -> Fit:
        """At the best lam of a prior of degree one, it takes about sigma^2 from each parameter."""
        best, term = self.best, self.terms[i]
        size = term.value_at(term.apply(best.outcome.x))
        lam = (best.choice.sigma or self.sigma) * math.sqrt(STIFFER * best.parameters / size)
        return trials.at(self.menu.only(i).problem, lam, best.outcome.x, self.settings)

    def entries(self, i: int) -> float:
        x = self.sparse[i].outcome.x
        return max(filled(self.terms[i], x) * len(x), 1.0)

    def ringing(self, i: int) -> float:
        term, fits = self.terms[i], (self.best, self.sparse[i])
        linear, sparse = (term.value_at(term.apply(fit.outcome.x)) for fit in fits)
        return min((linear + TINY) / (sparse + TINY), MOST_RINGING)

    def lead(self, i: int) -> float:
        """By how much a sparse fit beats the best linear one, on the scale of chi-squared."""
        rules, count, (rows, n) = [SPIKES], self.best.parameters, self.terms[i].K.shape
        if isinstance(self.menu.penalties[i], Variation):
            rules = [JUMPS] if rows == n else [JUMPS, EDGES]
        ringing, saving = math.log(self.ringing(i)), math.log(count / self.entries(i))
        return max(
            count * (rule.by_ringing * ringing + rule.by_count * saving - rule.toll) - rule.margin
            for rule in rules
        )
