"""Regularized Gauss-Newton: each step is a linear problem for the whole model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._diagnostics.of_result import remember_nonlinear
from fastreg._docs import documented
from fastreg._draws.draw import read_draws, with_draws
from fastreg._maps.rows import SERIAL
from fastreg._nonlinear.decide import decide_and_minimize, equalize_groups
from fastreg._nonlinear.jacobians import Jacobians
from fastreg._nonlinear.linearization import Linearization
from fastreg._pose.call import settings_of, warn_given
from fastreg._pose.cell_weights import read_cell_weights, with_cell_weights
from fastreg._pose.job import Lam, is_rule, read_lam, warn_idle, width_of
from fastreg._pose.misfits import objective_keywords, read_misfit
from fastreg._pose.nonlinear import Forward, pose_nonlinear, with_constraints, with_rates
from fastreg._pose.penalties import beside_covariance, candidates, read_cells, read_penalty
from fastreg._pose.problem import on_cells
from fastreg._pose.shapes import shape_of_array
from fastreg._pose.sources import pilot_terms, read_sources
from fastreg._problem.monitor import Callback
from fastreg._problem.nonlinear import Nonlinear
from fastreg._records.result import Result
from fastreg._report import report
from fastreg._select.candidates import Candidates
from fastreg._select.decide import lacks_threshold, with_sigmas
from fastreg._select.linearized import LinearSolves
from fastreg._typing import BoundsLike, MatrixLike
from fastreg._units import converting
from fastreg._warnings import warn
from fastreg.misfits import Misfit, Poisson
from fastreg.penalties import Norm, Penalty


class _NotGiven(float):
    """A default that can be told from the same number given by the caller."""


RTOL = _NotGiven(1e-7)
IN_FORCE = 0.02  # the share of x0 that a penalty must take from it to be worth a warning


@converting
@documented
def gauss_newton(
    forward: Callable[[Array], ArrayLike],
    b: ArrayLike,
    x0: ArrayLike,
    *,
    jac: Callable[[Array], MatrixLike] | None = None,
    lam: Lam = "auto",
    bounds: BoundsLike | None = None,
    equality: tuple[MatrixLike, ArrayLike] | None = None,
    inequality: tuple[MatrixLike, ArrayLike] | None = None,
    L: MatrixLike | None = None,
    prior_covariance: MatrixLike | None = None,
    penalty: Penalty | Sequence[Penalty] | Literal["auto"] | None = None,
    misfit: Misfit | Literal["gaussian", "l1", "huber", "poisson"] = "gaussian",
    shape: int | Sequence[int] | None = None,
    pairs: ArrayLike | None = None,
    cell_weights: ArrayLike | Literal["sensitivity"] | None = None,
    prior: ArrayLike | None = None,
    sigma: MatrixLike | None = None,
    weights: MatrixLike | None = None,
    noise_norm: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    transform: Literal["log", "logit"] | Sequence[Literal["log", "logit"] | None] | None = None,
    diff_step: ArrayLike | None = None,
    method: Literal["auto", "direct", "krylov"] = "auto",
    maxiter: int = 100,
    rtol: float = RTOL,
    callback: Callback = None,
    progress: bool = False,
    draws: int | None = None,
    rng: Seed = 0,
) -> Result:
    """Minimize ``||W (forward(x) - b)||**2 + lam**2 ||L (x - prior)||**2``.

    With `penalty` or `misfit`, the objective is that of `invert`, with ``forward(x)`` for ``A x``.
    A rule chooses lam anew for each linearized problem, but may lower it only threefold a step.
    With ``lam="discrepancy"`` this is Occam's inversion: the smoothest model that fits the data.

    Parameters
    ----------
    forward : callable
        Maps x of shape (n,) to data of shape (m,). Where it returns NaN or Inf, the step is
        shortened. An exception that it raises passes through unchanged.
    {b}
    x0 : array_like
        Where to start. The penalty is centred on `prior`, which is zero by default, and not here.
        If it is a picture, so is every x.
    jac : callable, optional
        Maps x to the Jacobian: an array, a sparse matrix or an operator. By default it is
        found by finite differences, at n calls of `forward`, or 2 n for the last steps.
    {rules}
    {bounds}
    {constraints}
    {L}
    {prior_covariance}
    {terms}
    shape : int or sequence of int, optional
        The grid that `penalty` works on. The default is the shape of `x0`.
    {pairs}
    {cell_weights}
    {prior}
    {weighting}
    {noise_norm}
    {groups}
    transform : {"log", "logit"}, or one of those or None for each unknown, optional
        Solve for ``log(x)``, or for ``log(x - lower) - log(upper - x)`` between finite `bounds`.
        The penalty acts on that. All else stays in physical units: `forward`, `jac`, `x0`,
        `prior`, `bounds` and the result.
    diff_step : float or array_like, optional
        The step of the differences, relative to each entry of x. By default it is found from the
        precision of `forward`, and from how much each entry moves it.
    method : {"auto", "direct", "krylov"}
        For the linear problems, as in `tikhonov`.
    maxiter : int
        The most steps to take.
    rtol : float
        If given, the relative size of the step at which x has converged. Otherwise the steps end
        when another would change the fit by far less than the noise.
    {monitor}
    {rng}
    {draws}

    {returns}
        ``result.jacobian`` is the Jacobian at x, and `diagnose` takes the result itself.
        For several columns of b it is that of the worst, like the status and the certificate.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.gauss_newton(np.exp, [1.0, np.e], [0.5, 0.5], lam=0).x.round(6) + 0
    array([0., 1.])
    """
    checks.option("method", method, ("auto", "direct", "krylov"))
    checks.integer("maxiter", maxiter, 0)
    settings = settings_of({**locals(), "rtol": None if rtol is RTOL else rtol})
    solves = LinearSolves(method, settings)
    if L is not None and penalty is not None:
        raise ValueError("give L or penalty, not both")
    given = (Norm(L),) if penalty is None else read_penalty(penalty)
    named = None if L is None and penalty is None else given
    given = beside_covariance(named, prior_covariance, cell_weights) or given
    fit = read_misfit(misfit, sigma)
    grid = shape_of_array(x0) if shape is None else checks.grid_shape(shape)
    is_open = given is None and is_rule(lam)
    known = grid if shape is not None or len(grid) > 1 or penalty is not None else None
    cells = read_cells(known, pairs, math.prod(grid), shape is not None)
    penalties = candidates(cells, False) if is_open else given or (Norm(),)
    model = Forward(forward, jac)
    linear = objective_keywords(fit, penalties, cells) | {"noise_norm": noise_norm}
    linear |= {"prior_covariance": prior_covariance, "constrained": True}
    problems, dtype = pose_nonlinear(
        model, b, x0, bounds, prior, transform, diff_step, sigma, weights, **linear
    )
    columns = [problem.linear for problem in problems]
    sources = read_sources(None, groups, fit, SERIAL, len(problems[0].first_fit))
    lams, rule = read_lam(lam, sources.stated(columns[0]), width := width_of(columns))
    warn_idle("beside jac", diff_step=diff_step is not None and jac is not None)
    if penalty is None:
        warn_given(locals(), "without penalty", "shape", "pairs")
    sources.warn_of_idle_noise(noise_norm, rule is not None or lacks_threshold(fit))
    count, answers, ends, pulls = read_draws(draws, columns), [], [], [0.0]
    with settings.monitor:
        for problem in problems:
            c = problem.linear.data.columns[0]
            problem = replace(problem, linear=on_cells(problem.linear, cells, model.x_shape))
            problem, sigmas = with_constraints(problem, equality, inequality, known), None
            if isinstance(fit, Poisson):
                problem = with_rates(problem, fit, c, width)
            if sources.groups:
                pilots = pilot_terms(problem.linear, penalties, cells, cell_weights)
                own, damped = sources.of_rows(problem.linear), lams[c] != 0
                problem, sigmas = equalize_groups(problem, pilots, own, damped, rule, solves)
            problem = _with_cell_weights(problem, cell_weights, solves)
            options = Candidates(problem.linear, penalties, is_open)
            answer, here = decide_and_minimize(problem, options, fit, lams[c], rule, solves)
            answer = with_sigmas(answer, sigmas)
            answer = answer if prior_covariance is None else replace(answer, penalty=None)
            answers.append(replace(answer, problem=replace(answer.problem, dtype=dtype)))
            ends.append(here)
            by_default = (
                named is None and penalty is None and prior is None and problem.far_from_zero
            )
            if by_default and here.problem.is_quadratic and (chosen := answer.solution.lam):
                pulls.append(here.unresolved(problem.start, chosen, IN_FORCE / 2))
    if max(pulls) > IN_FORCE:
        warn(
            "With no prior and no L, the penalty pulls the model towards zero, but x0 is far from "
            "zero. Pass prior=x0 to pull it towards x0, or prior=0 if zero is meant."
        )
    result = report(answers)  # which has the plan of the worst column
    here = ends[[each.plan is result.plan for each in answers].index(True)]
    result = replace(
        result,
        jacobian=here.given,
        forward_calls=model.calls,
        jacobian_calls=model.jacobian_calls,
        transform_slope=None if here.slope is None else columns[0].layout.unknowns(here.slope),
    )
    result = with_draws(result, map(Linearization.linear_answer, ends, answers), count, settings)
    remember_nonlinear(result, here.problem, here.shifted, here.residual)
    return result


def _with_cell_weights(problem: Nonlinear, value: object, solves: LinearSolves) -> Nonlinear:
    """Sensitivities are those at x0. A free unknown is counted from there, whatever its unit."""
    linear = seen = problem.linear
    if isinstance(value, str):
        jacobians = Jacobians(problem, None, solves)
        jacobians.linearize(problem.trial(problem.start, 0.0, problem.first_fit))
        seen = jacobians.here.template
    if (weights := read_cell_weights(value, seen)) is not None and not weights.all():
        prior = np.where(weights == 0, problem.start, linear.prior(0))
        linear = replace(linear, data=linear.data._replace(prior=prior[None]))
    return replace(problem, linear=with_cell_weights(linear, weights))
