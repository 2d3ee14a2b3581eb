"""The solves that only serve a decision."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._methods.convex.path import noise_scale
from fastreg._methods.convex.validation import CAP, FOLDS
from fastreg._methods.job import Job, Outcome
from fastreg._plan.first import first_route, pilot_job, trial_route
from fastreg._plan.route import unchecked
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.losses.power import ABSOLUTE, SQUARES
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._records.choice import Choice
from fastreg._rules.automatic import Auto
from fastreg._rules.selectors import ByRule, Fixed

# The price of a parameter in chi-squared. Two would predict the data best; the description length
# charges about the logarithm of their number, and that finds the better x.
PARAMETER_PRICE = 6.0
LEAST_RATE = 0.1  # of the mean count: a linear fit cannot tell lower rates apart


class Fit(NamedTuple):
    """x - prior for one problem, with its weighted residual."""

    problem: Problem
    outcome: Outcome
    residual: Array

    @classmethod
    def of(cls, problem: Problem, outcome: Outcome) -> Fit:
        return cls(problem, outcome, problem.model.forward(outcome.x[None])[0] - problem.rhs[0])

    @property
    def choice(self) -> Choice:
        return self.outcome.choice or Choice(rule="auto", value=self.outcome.lam)

    @property
    def parameters(self) -> float:
        return max(self.choice.parameters or 0.0, 1.0)

    def length(self, sigma: float) -> float:
        """That of a linear fit's description of the data, for noise of this size."""
        misfit = self.problem.model.rows.norm(self.residual) / sigma
        return misfit * misfit + PARAMETER_PRICE * self.parameters


def automatic(problem: Problem, settings: Settings, rival: Fit | None = None) -> Fit:
    """Roughly, the solution at the automatic lam."""
    job = pilot_job(problem, ByRule(Auto()), settings, rival and rival.outcome.steps)
    return Fit.of(problem, unchecked(job, first_route)[0])


def at(problem: Problem, lam: float, start: Array, settings: Settings) -> Fit:
    """Roughly, the solution at this lam, from the start x - prior."""
    data = problem.data._replace(x0=(start + problem.prior(0))[None])
    job = pilot_job(replace(problem, data=data), Fixed(lam), settings)
    return Fit.of(problem, unchecked(job, trial_route)[0])


class Robust(NamedTuple):
    """An L1 fit, and the standard deviation of the noise among the data that are no outliers."""

    fit: Fit
    sigma: float

    @classmethod
    def of(cls, problem: Problem, damped: bool, settings: Settings) -> Robust:
        problem, model = replace(problem, misfit=ABSOLUTE), problem.model
        if damped and model.m >= FOLDS and (fit := automatic(problem, settings)).choice.sigma:
            return cls(fit, fit.choice.sigma)
        job = Job(
            problem,
            (Fixed(0.0),),
            settings=Settings(rng=settings.rng, monitor=settings.monitor.muted()),
        )
        fit = Fit.of(problem, unchecked(job, first_route)[0])
        sigma = noise_scale(
            model.rows, fit.residual[model.weighted], True, min(model.n, model.m - 1)
        )
        size = noise_scale(model.rows, problem.rhs[0][model.weighted], True)
        return cls(fit, max(sigma, math.sqrt(problem.epsilon) * size) or 1.0)

    def cleaned(self, problem: Problem) -> Problem:
        """Least squares, with each outlier replaced by the fit."""
        residual = self.fit.residual
        fit = problem.model.forward(self.fit.outcome.x[None])
        rhs = np.where(abs(residual) > CAP * self.sigma, fit, problem.rhs)
        return replace(problem.with_rhs(rhs.astype(problem.model.dtype)), misfit=SQUARES)


def whitened(problem: Problem, first: Problem, settings: Settings) -> Problem:
    """Least squares for counts, weighted by the rates that the linear problem `first` finds."""
    loss, model = problem.misfit, problem.model
    assert isinstance(loss, Poisson)
    rates = automatic(replace(first, misfit=SQUARES), settings).residual + loss.counts
    factors = loss.kept / np.sqrt(np.maximum(rates, LEAST_RATE * loss.mean or math.inf))
    gain = factors[None] if model.gain is None else model.gain * factors
    weighted = problem.with_rhs((problem.rhs * factors).astype(model.dtype))
    return replace(weighted, model=replace(model, gain=gain), misfit=SQUARES)
