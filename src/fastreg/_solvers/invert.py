"""The general problem in one call, with its penalty chosen by the data if need be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Array, Seed
from fastreg._draws.draw import read_draws, reported
from fastreg._maps.rows import rows_of
from fastreg._pose.call import problems_of, settings_of, solver, warn_given
from fastreg._pose.cell_weights import read_cell_weights, with_cell_weights
from fastreg._pose.constraints import constrained
from fastreg._pose.data import identity_for
from fastreg._pose.job import Lam, is_rule, jobs_for, read_lam, width_of
from fastreg._pose.misfits import objective_keywords, read_misfit
from fastreg._pose.penalties import beside_covariance, candidates, read_cells, read_penalty
from fastreg._pose.preconditioner import read_preconditioner
from fastreg._pose.problem import on_cells, shape_of, shapes_of
from fastreg._pose.sources import pilot_terms, read_sources
from fastreg._problem.job import Settings
from fastreg._problem.monitor import Callback
from fastreg._records.result import Result
from fastreg._run import Answer
from fastreg._select.batch import solve_batch
from fastreg._select.candidates import Candidates
from fastreg._select.decide import decide, for_all, is_decided, lacks_threshold, with_sigmas
from fastreg._select.groups import equalized
from fastreg._select.rules.base import Rule
from fastreg._typing import BoundsLike, MatrixLike
from fastreg._warnings import warn
from fastreg.misfits import Misfit
from fastreg.penalties import Norm, Penalty


@solver
def invert(
    A: MatrixLike | None,
    b: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    pairs: ArrayLike | None = None,
    penalty: Penalty | Sequence[Penalty] | Literal["auto"] = "auto",
    misfit: Misfit | Literal["gaussian", "l1", "huber", "poisson"] = "gaussian",
    lam: Lam = "auto",
    bounds: BoundsLike | None = None,
    equality: tuple[MatrixLike, ArrayLike] | None = None,
    inequality: tuple[MatrixLike, ArrayLike] | None = None,
    nuisance: MatrixLike | Literal["offset"] | None = None,
    groups: ArrayLike | None = None,
    real: bool = False,
    cell_weights: ArrayLike | Literal["sensitivity"] | None = None,
    prior_covariance: MatrixLike | None = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: MatrixLike | None = None,
    weights: MatrixLike | None = None,
    noise_norm: ArrayLike | None = None,
    maxiter: int | None = None,
    rtol: float | None = None,
    preconditioner: MatrixLike | Literal["jacobi"] | None = None,
    callback: Callback = None,
    progress: bool = False,
    draws: int | None = None,
    rng: Seed = 0,
) -> Result:
    """Minimize ``misfit + lam**2 * sum(weight * term)``, and choose the penalty and lam.

    Parameters
    ----------
    A : array_like, sparse matrix, operator or None
        None denoises b.
    {b}
    shape : int or sequence of int, optional
        The grid of the unknowns, with cells in C order; by default the operator's own. x has it.
    {pairs}
    {terms}
    lam : float, str or rule
        As in `tikhonov`. A number means nothing until the penalty is known, so beside one
        ``penalty="auto"`` is the plain norm, with a warning on a grid. To repeat an automatic
        answer, pass both ``result.penalty`` and ``result.lam``.
    {bounds}
    {constraints}
    nuisance : array_like, sparse matrix or "offset", optional
        B, with a row for each datum. The data are then ``A x + B c``, where c is fitted but neither
        penalized nor bounded, and is ``result.nuisance``. It is complex if x is. ``"offset"`` is a
        column of ones for each group, in the order of ``result.choice.sigmas``.
    {groups}
    real : bool
        Whether x is real, although A or b is complex.
    {cell_weights}
    {prior_covariance}
    {prior_and_noise}
    maxiter : int, optional
        The most steps to take at the final lam.
    rtol : float, optional
        For least squares, as in `tikhonov`. Otherwise how near the objective must come to its
        minimum: 1e-3, or 1e-8 for squares under an equality alone.
    {steering}
    {draws}

    {returns}
        ``result.penalty`` and ``result.misfit`` say what was minimized, and
        ``result.choice.penalties`` how each penalty fared.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fractions = {"bounds": (0, None), "equality": (np.ones(3), 1)}
    >>> fr.invert(np.eye(3), [0.9, 0.5, -0.2], lam=0, **fractions).x.round(6)
    array([0.7, 0.3, 0. ])
    """
    checks.option("real", real, (True, False))
    given, fit, denoising = read_penalty(penalty), read_misfit(misfit, sigma), A is None
    given = beside_covariance(given, prior_covariance, cell_weights)
    is_stated = shape is not None
    if A is None:
        A, shape = identity_for(b, shape, pairs is not None)
    (m, n), grid = shape_of(A), shapes_of(A, shape).x
    cells, is_open = read_cells(grid, pairs, n, is_stated), given is None and is_rule(lam)
    penalties = candidates(cells, denoising) if is_open else given or (Norm(),)
    sources = read_sources(nuisance, groups, fit, rows_of(A), m)
    objective = objective_keywords(fit, penalties, cells) | {
        "together": preconditioner is None and not (isinstance(cell_weights, str) or any(sources)),
        "constrained": equality is not None or inequality is not None,
    }
    problems = problems_of(
        locals(), real=real, samples_x=denoising, nuisance=sources.B, **objective
    )
    settings, count = settings_of(locals()), read_draws(draws, problems)
    problems = [on_cells(problem, cells, grid) for problem in problems]
    problems = constrained(problems, equality, inequality, grid)
    lams, rule = read_lam(lam, sources.stated(problems[0]), width_of(problems))
    posed, sigmas = sources.posed(problems, fit), {}
    for i, problem in enumerate(posed):
        if sources.groups:
            c, own = problem.data.columns[0], sources.of_rows(problem)
            pilots = pilot_terms(problem, penalties, cells, cell_weights)
            problem, sigmas[c] = equalized(problem, pilots, own, lams[c] != 0, rule, settings)
        posed[i] = with_cell_weights(problem, read_cell_weights(cell_weights, problem))

    sources.warn_of_idle_noise(noise_norm, rule is not None or lacks_threshold(fit))
    if given is None and cells is not None and rule is None and lams.any():
        warn(
            "A given lam means nothing until the penalty is known, so penalty='auto' has fallen "
            "back on the plain norm. Pass penalty= too, such as an earlier result.penalty."
        )
    if not (lams.any() or posed[0].is_linear):
        named = "penalty" if prior_covariance is None else "prior_covariance"
        shaping = {named: given, "cell_weights": cell_weights, "prior": prior}
        warn_given(shaping, "at lam = 0", *shaping)

    answers = list[Answer]()
    with settings.monitor:
        options, batch = Candidates(posed[0], penalties, is_open), None
        # What is left after the batch, if the columns suit one, goes the way of single problems.
        is_one = len(posed) == 1 and preconditioner is None
        if is_one and (shared := for_all(options, fit, settings)):
            batch, left = solve_batch(shared.posed, lams, rule, settings)
            if batch is not None:
                batch.stamp(shared.penalties, fit, is_open)
                options = replace(options, penalties=shared.penalties, is_open=False)
                posed = [replace(part, terms=shared.problem.terms) for part in left]
        for problem in posed:
            options = replace(options, problem=problem)
            answers += _solved(options, fit, lams, rule, settings, preconditioner)
    answers = [with_sigmas(each, sigmas.get(each.problem.data.columns[each.c])) for each in answers]
    if prior_covariance is not None:
        answers = [replace(each, penalty=None) for each in answers]
    return reported(A, answers, batch, count, settings)


def _solved(
    options: Candidates,
    misfit: Misfit,
    lams: Array,
    rule: Rule | None,
    settings: Settings,
    preconditioner: object,
) -> Iterator[Answer]:
    """The columns are taken one by one, if anything but lam is to be chosen for each."""
    problems = options.problem.apart()
    if not is_decided(options, misfit):
        problems = [problem.select([c]) for problem in problems for c in range(problem.count)]
    is_jacobi = isinstance(preconditioner, str) and preconditioner == "jacobi"
    if preconditioner is not None and not is_jacobi:
        given = read_preconditioner(preconditioner, problems[0])
        settings = settings._replace(preconditioner=given)
    for problem in problems:
        damped = lams[problem.data.columns[0]] != 0
        decision = decide(replace(options, problem=problem), misfit, damped, settings)
        chosen = decision.chosen.posed
        if is_jacobi:  # which depends on the penalty
            settings = settings._replace(preconditioner=read_preconditioner("jacobi", chosen))
        for job in jobs_for([chosen], lams, "auto", settings):
            yield from decision.solve(job, rule)
