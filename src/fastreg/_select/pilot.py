"""The first look at a problem: the automatic fits of its nearest one of plain least squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from fastreg._checks import Array
from fastreg._methods.convex.path import Path
from fastreg._problem.job import Job
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term
from fastreg._run import Answer
from fastreg._select.colour import LINEAR_RTOL, linear_answers
from fastreg._select.rules.automatic import Auto, WhiteAuto
from fastreg._select.validation import Validation

FIRST_PENALTY = 16  # sigma^2 for each parameter: more than any best lam makes of that penalty
MANY_COUNTS = 30  # from which a count is a good measure of its own variance
LEAST_RATE = 0.1  # of the mean count, or of many: a linear fit cannot tell lower rates apart


class Stopped(Exception):
    """The callback has ended a search, during a fit with these terms."""

    def __init__(self, terms: tuple[Term, ...], lam: float, x: Array) -> None:
        self.terms, self.lam, self.x = terms, lam, x


def first_lam(noise: float, parameters: float, penalty: float) -> float:
    """Where a search starts, given a linear fit's penalty and the misfit of one datum's noise."""
    return math.sqrt(noise * FIRST_PENALTY * parameters / (penalty or math.inf))


def linear_fits(job: Job, problem: Problem, rule: Auto, is_trial: bool = False) -> list[Answer]:
    """The automatic choices for a linear problem that serves this job."""
    settings = (job.settings.trial if is_trial else job.settings.inner)(LINEAR_RTOL)
    serving = Job(problem.without_start(), (math.nan,) * problem.count, job.method, settings)
    fits = linear_answers(serving, rule, checked=False)
    if settings.monitor.stopped:
        raise Stopped(problem.terms, fits[0].solution.lam, fits[0].solution.x)
    return fits


class Pilot:
    """What all later choices know of one column's noise. Each part is found once, on demand.

    `outliers` are residuals that a robust fit has shown to be no noise. If it `is_trial`, the
    callback sees its fits.
    """

    def __init__(self, job: Job, outliers: Array | None = None, is_trial: bool = False) -> None:
        self.job, self.outliers, self.is_trial = job, outliers, is_trial
        self.is_counts = isinstance(job.problem.misfit, Poisson)
        self.is_white = self.is_counts  # which are so by definition; folds may show it of others
        self.fits: dict[Hashable, Answer] = {}
        self.validations: dict[Hashable, Validation] = {}

    @functools.cached_property
    def squares(self) -> Problem:
        """The unconstrained problem, with its outliers mended and its counts weighted.

        A count's variance is its rate, and a first fit gives that.
        """
        problem = replace(self.job.problem.relaxed().without_start(), misfit=SQUARES)
        if self.outliers is not None:
            return problem.moved_by(self.outliers)
        if not isinstance(loss := self.job.problem.misfit, Poisson):
            return problem
        first = _weighted(problem, loss, loss.counts + MANY_COUNTS)
        terms = first.plain_terms
        (fit,) = linear_fits(self.job, replace(first, terms=terms), WhiteAuto(), self.is_trial)
        rates = loss.counts + fit.residual * np.sqrt(loss.counts + MANY_COUNTS)
        least = LEAST_RATE * min(loss.mean or 1, MANY_COUNTS)
        return _weighted(problem, loss, np.maximum(rates, least)).with_unit_noise()

    @property
    def w(self) -> Array | None:
        """By how much a nuisance's fit has moved, now that it need not follow the outliers."""
        if (nuisance := self.job.problem.model.nuisance) is None or self.outliers is None:
            return None
        return nuisance.Q.adjoint(self.outliers[None])[0]

    def under(self, terms: tuple[Term, ...]) -> Answer:
        """The automatic fit with quadratic terms."""
        key = tuple((None if term.K.is_identity else term.K, term.weight) for term in terms)
        if key not in self.fits:
            problem = replace(self.squares, terms=terms)
            rule = WhiteAuto() if self.is_white else Auto()
            (self.fits[key],) = linear_fits(self.job, problem, rule, self.is_trial)
        return self.fits[key]

    def validation(self, path: Path, start: float) -> Validation:
        """That of the path's terms, which a choice among penalties may have made already."""
        key = tuple((term.K, term.loss, term.weight) for term in path.problem.terms)
        if key not in self.validations:
            self.validations[key] = Validation(path, start)
        return self.validations[key]

    @property
    def fit(self) -> Answer:
        """That with the plain norm, whose spectrum shows the noise best."""
        return self.under(self.squares.plain_terms)


def _weighted(problem: Problem, loss: Poisson, variances: Array) -> Problem:
    return problem.scaled(loss.kept / np.sqrt(variances))
