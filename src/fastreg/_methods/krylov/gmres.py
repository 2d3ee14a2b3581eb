"""GMRES (Saad and Schultz, 1986) and RRGMRES (Calvetti, Lewis and Reichel, 2000), plain or hybrid.

Minimizes ||W (A x - b)||^2 + lam^2 ||L (x - prior)||^2 over span(b, A b, ...), or if `restricted`
over span(A b, A^2 b, ...), whose orthonormal basis comes from Arnoldi's recurrence

    h_(j+1,j) q_(j+1) = A q_j - sum over i <= j of (q_i^H A q_j) q_i.

The steps end where a rule says, or once x passes its check. That is first tried when the residual
is small or, with damping, when x has stopped moving.
"""

from __future__ import annotations

import numpy as np

from fastreg._methods.job import Check, Job, Outcome
from fastreg._methods.krylov.hessenberg import Hessenberg
from fastreg._methods.krylov.hybrid import hybrid
from fastreg._methods.krylov.iterate import Iteration
from fastreg._methods.krylov.process import Tuning
from fastreg._methods.krylov.system import Preconditioned, System


def gmres(job: Job, check: Check, tuning: Tuning, restricted: bool) -> list[Outcome]:
    problem, M = job.problem, job.settings.preconditioner and job.settings.preconditioner.M
    system = Preconditioned(problem, problem.start, M) if M else System(problem, problem.start)
    process = Hessenberg(system, job.settings, tuning, restricted)
    return Iteration(process, np.zeros(process.count), job.stop, check).run()


def hybrid_gmres(job: Job, check: Check, tuning: Tuning, restricted: bool) -> list[Outcome]:
    process = Hessenberg(System(job.problem), job.settings, tuning, restricted)
    return hybrid(process, job.selectors, job.stop.converged, check)
