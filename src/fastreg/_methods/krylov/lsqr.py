"""LSQR (Paige and Saunders, 1982), plain or hybrid.

Minimizes ||W (A x - b)||^2 + lam^2 ||L (x - prior)||^2 over the Krylov space of Golub and Kahan,

    beta_1 u_1 = b,
    alpha_j v_j = A^H u_j - beta_j v_(j-1),
    beta_(j+1) u_(j+1) = A v_j - alpha_j u_j,

with a Givens rotation or two a step. A general L enters through the standard form, or stacked
below A. The steps end where a rule says, or once gradient / lam^2 is small and x passes its check.
Without damping, the least Ritz value takes the place of lam.
"""

from __future__ import annotations

import numpy as np

from fastreg._methods.job import Check, Job, Outcome
from fastreg._methods.krylov.bidiagonal import Bidiagonal
from fastreg._methods.krylov.hybrid import hybrid
from fastreg._methods.krylov.iterate import Iteration
from fastreg._methods.krylov.process import Tuning
from fastreg._methods.krylov.system import Stacked, System, Transformed
from fastreg._problem.standard_form import StandardForm, require_seen_constants


def _system(job: Job, form: StandardForm | None) -> System:
    problem = job.problem
    start = problem.start if job.selectors[0].lam == 0 else None  # else it would move the penalty
    return System(problem, start) if form is None else Transformed(problem, form, start)


def lsqr(job: Job, check: Check, tuning: Tuning, form: StandardForm | None) -> list[Outcome]:
    lam = np.array([selector.lam for selector in job.selectors])
    process = Bidiagonal(_system(job, form), job.settings, tuning, lam)
    return Iteration(process, lam, job.stop, check).run()


def stacked_lsqr(job: Job, check: Check, tuning: Tuning) -> list[Outcome]:
    lam = np.array([selector.lam for selector in job.selectors])
    require_seen_constants(job.problem)
    system = Stacked(job.problem, lam, job.problem.start)
    return Iteration(Bidiagonal(system, job.settings, tuning, 0 * lam), lam, job.stop, check).run()


def hybrid_lsqr(job: Job, check: Check, tuning: Tuning, form: StandardForm | None) -> list[Outcome]:
    process = Bidiagonal(_system(job, form), job.settings, tuning, None)
    return hybrid(process, job.selectors, job.stop.converged, check)
