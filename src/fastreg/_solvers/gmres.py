"""GMRES and range-restricted GMRES, for square problems with no adjoint."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from fastreg._checks import Seed
from fastreg._docs import documented
from fastreg._maps.intake import as_matrix
from fastreg._maps.pools import one_pool
from fastreg._methods.krylov.hessenberg import Hessenberg
from fastreg._methods.krylov.hybrid import hybrid
from fastreg._methods.krylov.iterate import Iteration
from fastreg._methods.krylov.process import BASIS_MEMORY, Settings
from fastreg._methods.krylov.system import System
from fastreg._monitor import Callback, Monitor
from fastreg._problem.problem import Problem, pose
from fastreg._result import Result, assemble
from fastreg._rules import stops
from fastreg._rules.choose import Lam, needs_traces, parse_lam
from fastreg._solvers.lsqr import Stop, parse_stop


@documented
def gmres(
    A: Any,
    b: ArrayLike,
    *,
    stop: Stop = "auto",
    maxiter: int | None = None,
    lam: Lam = 0,
    rtol: float | None = None,
    reorthogonalize: bool | None = None,
    L: Any = None,
    prior_covariance: Any = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: ArrayLike | None = None,
    basis_memory: float = BASIS_MEMORY,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Minimize ``||W (A x - b)||**2 + lam**2 ||L (x - prior)||**2`` over span(b, A b, ...).

    This suits an A that is nearly symmetric, such as a blur. Where the data are no likeness of
    the solution, as in tomography or inverse heat conduction, use `lsqr`.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, of shape (n, n)
        An operator needs only ``shape`` and ``matvec``.
    {b}
    stop : str, rule or None
        As in `lsqr`, except for ``"min_product"``.
    maxiter : int, optional
        The most steps to take. There are no restarts, so each step stores a vector; by default
        as many as fit in `basis_memory`, and at most 1000.
    lam : float, str or rule
        Tikhonov regularization within the Krylov space. A rule makes the method hybrid.
    rtol : float, optional
        The relative residual, 1e-10. With `lam`, the relative change of x over the latest steps:
        1e-8, or 1e-3 under a rule.
    reorthogonalize : bool, optional
        Whether each step makes a second round of Gram-Schmidt, as it does by default.
    {L}
    {prior_covariance}
    {prior}
    {x0}
    {weighting}
    {noise_norm}
    {basis_memory}
    {monitor}
    {rng}

    {returns}

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.gmres([[2, 1], [0, 1]], [4, 2], stop="converged").x.round(6)
    array([1., 2.])
    """
    return _solve(restricted=False, **locals())


def rrgmres(
    A: Any,
    b: ArrayLike,
    *,
    stop: Stop = "auto",
    maxiter: int | None = None,
    lam: Lam = 0,
    rtol: float | None = None,
    reorthogonalize: bool | None = None,
    L: Any = None,
    prior_covariance: Any = None,
    prior: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    sigma: Any = None,
    weights: Any = None,
    noise_norm: ArrayLike | None = None,
    basis_memory: float = BASIS_MEMORY,
    callback: Callback = None,
    progress: bool = False,
    rng: Seed = 0,
) -> Result:
    """Range-restricted GMRES: like `gmres`, with the same keywords, over span(A b, A**2 b, ...).

    The noise in b is damped by A before it enters the solution, so on noisy data this is
    usually the better of the two.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> A, b, x = fr.problems.baart(100)
    >>> result = fr.rrgmres(A, fr.problems.add_noise(b, 0.001))
    >>> bool(np.linalg.norm(result.x - x) < 0.1 * np.linalg.norm(x))
    True
    """
    return _solve(restricted=True, **locals())


def _solve(
    restricted: bool,
    A: Any,
    stop: Stop,
    lam: Lam,
    maxiter: int | None,
    rtol: float | None,
    reorthogonalize: bool | None,
    basis_memory: float,
    callback: Callback,
    progress: bool,
    rng: Seed,
    **posed: Any,
) -> Result:
    A = as_matrix("A", A)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square for GMRES, not of shape {tuple(A.shape)}; use lsqr")
    problems = pose(A, needs_adjoint=False, **posed)
    with Monitor(callback, progress) as monitor, one_pool(problems[0].model.bare):
        settings = Settings(maxiter, rtol, reorthogonalize, basis_memory, rng, monitor)
        results = [
            result
            for problem in problems
            for result in _run(problem, restricted, stop, lam, settings)
        ]
    return assemble(results, problems[0].data.single)


def _run(
    problem: Problem, restricted: bool, stop: Stop, given: Lam, settings: Settings
) -> list[Result]:
    model, lam = problem.model, parse_lam(given, problem)
    stop = parse_stop(stop, lam, problem, settings)
    if model.A.shape[0] != model.n:
        raise ValueError("weights must keep the problem square for GMRES; use lsqr")
    if isinstance(stop, stops.MinProduct):
        raise ValueError("stop='min_product' needs a solution norm that rises; use lsqr")
    if callable(lam) or lam.any():
        if callable(stop):
            raise ValueError("with lam, GMRES takes only stop='auto', 'converged' or None")
        process = Hessenberg(System(problem), settings, restricted, probing=needs_traces(lam))
        return hybrid(process, lam, settling=stop is not None)
    if model.L is not None:
        raise ValueError("L has no effect on GMRES with lam = 0; give lam, or use lsqr")
    system = System(problem, problem.start)
    process = Hessenberg(system, settings, restricted, probing=isinstance(stop, stops.Auto))
    return Iteration(process, lam, stop).run()
