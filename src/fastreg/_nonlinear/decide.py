"""What is open besides lam, decided on the linearization at a first, smooth solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastreg._nonlinear.gauss_newton import minimize
from fastreg._nonlinear.linearization import Linearization
from fastreg._problem.noise import Groups
from fastreg._problem.nonlinear import Nonlinear
from fastreg._problem.terms import Term
from fastreg._run import Answer
from fastreg._select.candidates import Candidates
from fastreg._select.decide import Decision, decide, is_decided
from fastreg._select.groups import data_sizes, divided, noise_levels
from fastreg._select.linearized import LinearSolves
from fastreg._select.rules.automatic import Auto
from fastreg._select.rules.base import LamRule
from fastreg.misfits import Misfit

MOST_ROUNDS = 4  # of a fit and the noise levels that it shows
SETTLED = 1.3  # the factor within which those levels then stay of each other


def _under(problem: Nonlinear, terms: tuple[Term, ...]) -> Nonlinear:
    return replace(problem, linear=replace(problem.linear, terms=terms))


def equalize_groups(
    problem: Nonlinear,
    pilots: Sequence[tuple[Term, ...]],
    groups: Groups,
    damped: bool,
    rule: LamRule | None,
    solve: LinearSolves,
) -> tuple[Nonlinear, dict[object, float]]:
    """The problem with each group divided by its noise level, and those levels by label.

    They come from the linearization at a smooth fit, which is made again with them.
    """
    given, settings = problem.linear, solve.settings.inner(maxiter=solve.settings.maxiter)
    levels, solve = data_sizes(given, groups), solve._replace(settings=settings)
    for _ in range(MOST_ROUNDS):
        problem = replace(problem, linear=divided(given, groups, levels, None)[0])
        lam, auto = (math.nan, Auto()) if damped else (0.0, None)
        here = minimize(_under(problem, pilots[:2][-1]), lam, auto, solve)[1]
        problem = replace(problem, start=here.u, first_fit=here.fit)
        factors = noise_levels(here.problem, pilots, groups, damped, settings)
        levels = levels * factors
        if np.nanmax(factors) < SETTLED * np.nanmin(factors):
            break
    linear, sigmas = divided(given, groups, levels, rule)
    return replace(problem, linear=linear), sigmas


def decide_and_minimize(
    problem: Nonlinear,
    candidates: Candidates,
    misfit: Misfit,
    lam: float,
    rule: LamRule | None,
    solve: LinearSolves,
) -> tuple[Answer, Linearization]:
    decision, linear, settings = Decision(candidates, misfit), problem.linear, solve.settings
    if not is_decided(candidates, misfit):
        first = _under(problem, candidates.stand_in.terms)
        quiet = solve._replace(settings=settings.inner(maxiter=settings.maxiter))
        here = minimize(first, lam, Auto() if lam else None, quiet)[1]
        linearized = replace(here.problem, terms=linear.terms).without_start()
        open_ = replace(candidates, problem=linearized)
        decision = decide(open_, misfit, lam != 0, quiet.settings)
        chosen = decision.chosen.problem
        linear = replace(linear, terms=chosen.terms, misfit=chosen.misfit)
        decision = decision._replace(chosen=replace(decision.chosen, problem=linear))
        problem = replace(problem, start=here.u, first_fit=here.fit)
    answer, here = minimize(replace(problem, linear=decision.chosen.posed), lam, rule, solve)
    return decision.stamped(answer, problem.presented), here
