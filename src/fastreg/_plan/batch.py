"""When the columns of b are solved as one job, by compiled pivots, and in what blocks."""

from __future__ import annotations

from fastreg._plan import limits
from fastreg._plan.gauge import gauge_of
from fastreg._problem.job import Settings
from fastreg._problem.problem import Problem

METHOD = "compiled active set with QR"
REASON = "The columns of b share one small problem."
FEWEST_COLUMNS = 32  # fewer are quick enough one by one, and keep their histories
MOST_UNCONSTRAINED = 100  # unknowns, beyond which a QR for each lam loses to one SVD for all
BLOCK_ENTRIES = 2**18  # of the data and unknowns of a block, which then stays in the cache
BLOCK_WORK = 1e9  # multiply-adds of a block's factorizations, so that Ctrl-C is soon heard


def suits_batch(problem: Problem, settings: Settings) -> bool:
    """The pivots are no steps that a caller could count, watch or precondition."""
    model = problem.model
    if problem.count < FEWEST_COLUMNS or model.rows.split or model.wrong_adjoint:
        return False
    if settings.monitor.active or settings.maxiter is not None or settings.preconditioner:
        return False
    if not problem.is_quadratic or problem.covariance or problem.inequality:
        return False
    most = MOST_UNCONSTRAINED if problem.is_linear else limits.DENSE_FACES
    return (
        model.n <= most
        and problem.dtype.kind != "c"
        and limits.can_rescue(problem)
        and not gauge_of(problem)
    )


def block_size(problem: Problem) -> int:
    n, rows = problem.model.n, problem.model.A.shape[0] + problem.penalty.shape[0]
    return max(1, int(min(BLOCK_ENTRIES / rows, BLOCK_WORK / (n * n * rows))))
