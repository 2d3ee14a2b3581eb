"""The choice of lam for a linear problem, with a colour of the noise confirmed beside a nuisance.

The automatic rule expects the large coefficients of x at the large singular values, and takes large
ones elsewhere for coloured noise. A nuisance nearly cancels the smoothest parts of x, and so moves
their coefficients to small singular values. Differences make those parts cheap, so under them the
order holds again.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastreg._maps.differences import differences, on_grid
from fastreg._maps.matrices import Sparse
from fastreg._plan.first import plan
from fastreg._plan.route import Planner
from fastreg._problem.job import Job
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term
from fastreg._records.choice import Choice
from fastreg._run import Answer
from fastreg._select.ask import choose_and_solve
from fastreg._select.rules.automatic import Auto, WhiteAuto
from fastreg._select.rules.base import Rule

LINEAR_RTOL = 0.05  # for a linear solve of which only lam and the residual are wanted
# White noise cannot be predicted. So if left-out data are predicted this many times better than the
# linear choice fits them, their error is correlated.
TOO_GOOD = 2


def is_coloured(choice: Choice | None) -> bool:
    """Whether a linear choice found the noise coloured, or left much unfitted in case it is."""
    if choice is None or choice.noise_kind != "white" or choice.noise_norm is None:
        return choice is not None and choice.noise_kind == "coloured"
    unfitted = np.interp(choice.value, choice.grid, choice.residual_norm)
    return bool(unfitted > TOO_GOOD * choice.noise_norm)


def linear_answers(
    job: Job, rule: Rule, planner: Planner = plan, checked: bool = True
) -> list[Answer]:
    answers, problem = choose_and_solve(job, rule, planner, checked), job.problem
    if problem.model.nuisance is None or problem.L is not None or rule != Auto():
        return answers
    for c, answer in enumerate(answers):
        if is_coloured(answer.choice) and _is_white_under_differences(own := job.select([c])):
            (answers[c],) = choose_and_solve(own, WhiteAuto(), planner, checked)
    return answers


def _is_white_under_differences(job: Job) -> bool:
    if job.settings.monitor.stopped:
        return False
    problem = replace(job.problem.without_start(), terms=(_steps(job.problem),), covariance=None)
    second = Job(problem, job.lams, settings=job.settings.inner(LINEAR_RTOL))
    return not is_coloured(choose_and_solve(second, Auto(), checked=False)[0].choice)


def _steps(problem: Problem) -> Term:
    """First differences between neighbours. Unknowns that have none are taken for a line."""
    n, dtype, mesh = problem.model.n, problem.model.dtype, problem.mesh
    if mesh is not None and mesh.n == n:
        return Term(Sparse(mesh.D).astype(dtype))
    grid = problem.layout.x_shape or ()
    grid = grid if math.prod(grid) == n else (n,)
    return Term(on_grid(grid, differences(grid, 1, None, 1), dtype).astype(dtype))
