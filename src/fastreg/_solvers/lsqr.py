"""LSQR, regularized by stopping early, by damping, or by a rule for the damping."""

from __future__ import annotations

from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from fastreg._checks import Array, Seed
from fastreg._docs import documented
from fastreg._maps.rows import collective
from fastreg._methods.krylov.least_squares import least_squares
from fastreg._methods.krylov.process import BASIS_MEMORY, Settings
from fastreg._monitor import Callback, Monitor
from fastreg._problem.problem import Problem, pose
from fastreg._result import Result, assemble
from fastreg._rules import stops
from fastreg._rules.choose import Lam, Rule, as_rule, parse_lam

Stop: TypeAlias = str | stops.StopRule | None


@collective
@documented
def lsqr(
    A: Any,
    b: ArrayLike,
    *,
    stop: Stop = "auto",
    maxiter: int | None = None,
    lam: Lam = 0,
    reorthogonalize: bool | None = None,
    rtol: float | None = None,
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
    """Take LSQR steps on ``||W (A x - b)||**2 + lam**2 ||L (x - prior)||**2``.

    With noisy data and ``lam=0`` the error first falls and then rises, so the number of steps
    regularizes. `L` and `prior_covariance` then shape the early iterates.

    Parameters
    ----------
    {A}
    {b}
    stop : str, rule or None
        ``"auto"``, ``"discrepancy"``, ``"morigi"``, ``"min_product"``, ``"lcurve"`` or a rule
        from `fastreg.stopping`. ``"converged"`` solves to `rtol`, as ``"auto"`` does when `lam`
        regularizes. None takes `maxiter` steps, or fewer if they reach the exact solution.
    maxiter : int, optional
        The most steps to take.
    lam : float, str or rule
        The damping. A rule, as in `tikhonov`, makes the method hybrid.
    reorthogonalize : bool, optional
        Whether to keep the basis orthogonal, which costs memory and saves steps. By default it
        is kept for a dense A, for n up to 1024, and where a penalty transforms the problem.
    rtol : float, optional
        With damping, a bound on the relative error of x: 1e-8, or 1e-3 under a rule. Without,
        the backward error: 1e-10.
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
    >>> fr.lsqr([[1, 0], [0, 2], [1, 1]], [1, 4, 3], stop="converged").x.round(6)
    array([1., 2.])
    """
    problems = pose(
        A,
        b,
        L=L,
        prior_covariance=prior_covariance,
        prior=prior,
        x0=x0,
        sigma=sigma,
        weights=weights,
        noise_norm=noise_norm,
    )
    with Monitor(callback, progress, problems[0].model.rows) as monitor:
        settings = Settings(maxiter, rtol, reorthogonalize, basis_memory, rng, monitor)
        results = []
        for problem in problems:
            parsed = parse_lam(lam, problem)
            ending = parse_stop(stop, parsed, problem, settings)
            if ending == "converged" and problem.model.m < problem.model.n:
                problem = problem.without_start()  # its part in the null space would stay
            results += least_squares(problem, parsed, ending, settings)
    return assemble(results, problems[0].data.single)


def parse_stop(stop: Stop, lam: Rule | Array, problem: Problem, settings: Settings) -> Stop:
    """A rule, "converged" or None."""
    if stop is None:
        if settings.maxiter is None:
            raise ValueError("stop=None takes exactly maxiter steps, so maxiter must be given")
        return None
    rule = as_rule("stop", stop, {**stops.STOPS, "converged": None}, problem)
    if rule is None and not isinstance(stop, str):
        raise TypeError(f"stop must be a rule, a rule's name or None, not {stop!r}")
    if rule is None or (isinstance(rule, stops.Auto) and (callable(lam) or lam.any())):
        return "converged"
    if callable(lam):
        raise ValueError("when lam is a rule, stop must be 'auto', 'converged' or None")
    return rule
