"""Choosing the form in which LSQR takes a problem, and running it."""

from __future__ import annotations

import numpy as np

from fastreg._checks import Array
from fastreg._maps.pools import one_pool
from fastreg._methods.direct.decomposition import SHARED_NULL_SPACE
from fastreg._methods.krylov import rational
from fastreg._methods.krylov.bidiagonal import Bidiagonal
from fastreg._methods.krylov.hybrid import hybrid
from fastreg._methods.krylov.iterate import Iteration
from fastreg._methods.krylov.process import Settings
from fastreg._methods.krylov.standard_form import StandardForm, banded_factor
from fastreg._methods.krylov.system import Stacked, System
from fastreg._problem.model import Model
from fastreg._problem.problem import Problem
from fastreg._result import Result
from fastreg._rules import stops
from fastreg._rules.choose import Rule, needs_traces
from fastreg._rules.stops import StopRule

# Operations that factoring L may take: where stacking it below A would also do, where a rational
# Krylov space would, and where nothing else would.
WORK_BESIDE_STACKING, WORK_BESIDE_POLES, MOST_WORK = 3e6, 2e7, 1e11
FEW_DATA = 1500  # the standard form needs no more steps than there are data, so it can pay more


def least_squares(
    problem: Problem, lam: Rule | Array, stop: StopRule | str | None, settings: Settings
) -> list[Result]:
    with one_pool(problem.model.bare):
        return _solve(problem, lam, stop, settings)


def _solve(
    problem: Problem, lam: Rule | Array, stop: StopRule | str | None, settings: Settings
) -> list[Result]:
    model = problem.model
    damped = callable(lam) or any(lam.tolist())
    start = None if damped else problem.start  # with damping, a start would move the penalty
    factor = None
    if model.L is not None:
        work = WORK_BESIDE_STACKING
        if callable(lam):
            work = WORK_BESIDE_POLES * (50 if model.m <= FEW_DATA else 1)
        work = max(work, 10 * model.L.shape[0]) if damped and stop is not None else MOST_WORK
        factor = banded_factor(model.L, work)
        if factor is None and not callable(lam) and not lam.all():
            raise ValueError(
                "with lam = 0, L must be a real matrix that is small or banded enough to factor. "
                "Give lam a positive value or a rule."
            )
        if factor is None:
            _test_constants(model)

    system: System
    if factor is not None:
        system = StandardForm(problem, factor, start)
    elif callable(lam) and model.L is not None:
        return [rational.Search(single, lam, settings).run() for single in problem.each()]
    elif callable(lam) or not damped or model.covariance is not None:
        system = System(problem, start)
    elif model.L is None and problem.start is None:
        system = System(problem)
    else:
        system = Stacked(problem, lam, problem.start)

    if callable(lam):
        process = Bidiagonal(system, settings, None, probing=needs_traces(lam))
        return hybrid(process, lam, settling=stop is not None)
    process = Bidiagonal(
        system,
        settings,
        np.zeros(len(lam)) if system.absorbs_lam else lam,
        probing=isinstance(stop, stops.Auto),
        converging=not callable(stop),
    )
    return Iteration(process, lam, stop).run()


def _test_constants(model: Model) -> None:
    """Without a factor the null space of L is unknown, but it mostly is the constants."""
    trials = np.ones((2, model.n))
    trials[1] = np.random.default_rng(0).standard_normal(model.n)
    sizes = np.array([model.penalty_norms(trials), model.rows.norms(model.forward(trials))])
    if (sizes[:, 0] <= 10 * np.finfo(model.dtype).eps * sizes[:, 1]).all():
        raise ValueError(SHARED_NULL_SPACE)
