"""Lp misfits and Lq penalties, by iteratively reweighted least squares."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._checks import Seed
from fastreg._docs import documented
from fastreg._maps.rows import collective
from fastreg._methods.convex.minimize import minimize
from fastreg._methods.convex.penalties import Penalty
from fastreg._methods.convex.solver import Solver
from fastreg._methods.krylov.process import Settings
from fastreg._monitor import Callback, Monitor
from fastreg._problem.problem import pose
from fastreg._result import Result, assemble
from fastreg._rules.choose import Lam, column_lam, parse_lam
from fastreg._solvers.tikhonov import solve_linear, takes_direct_path


@collective
@documented
def irls(
    A: Any,
    b: ArrayLike,
    *,
    p: float = 1,
    q: float = 2,
    lam: Lam = 0,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    L: Any = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: ArrayLike | None = None,
    maxiter: int | None = None,
    rtol: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Minimize ``sum |W (A x - b)|**p + lam**2 sum |L (x - prior)|**q``.

    ``p=1`` ignores outliers in the data, and ``q=1`` makes ``L x`` sparse.

    Parameters
    ----------
    {A}
    {b}
    p : float
        From 1 to 2.
    q : float
        Above 0 and at most 2. Below 1 the problem is not convex, and the minimum is a local one.
    {convex_lam}
    {bounds}
    {L}
    {prior}
    {x0}
    {weighting}
    {noise_norm}
    {convex_limits}
    {monitor}
    {rng}

    {returns}

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.irls(np.ones((5, 1)), [1, 1, 1, 1, 50]).x.round(6)
    array([1.])
    """
    noise = {"sigma": sigma, "weights": weights, "noise_norm": noise_norm}
    problems = pose(A, b, L=L, prior=prior, x0=x0, **noise)
    model = problems[0].model
    model.require_real("irls")
    p, q = checks.number("p", p, 1, 2), checks.number("q", q, 0, 2, strict=True)
    box = checks.box(bounds, model.n)
    with Monitor(callback, progress, model.rows) as monitor:
        settings = Settings(maxiter, rtol, rng=rng, monitor=monitor)
        results = []
        for problem in problems:
            parsed = parse_lam(lam, problem)
            if p == q == 2:
                direct = takes_direct_path("auto", A, L, None, monitor.listens)
                results += solve_linear(problem, parsed, box, direct, settings)
                continue
            for c, single in enumerate(problem.each()):
                solver = Solver(single, p, Penalty(single.model.penalty, q), box, settings)
                results.append(minimize(solver, column_lam(parsed, c)))
    return assemble(results, problems[0].data.single)
