"""The truncated SVD or GSVD (Hansen, 1987): the filter is one for the k largest s, and else zero.

That minimizes ||W (A x - b)|| over the span of those k vectors and the null space of L. A stopping
rule sees the solutions for k = 0, 1, 2, ... as if they were steps.
"""

from __future__ import annotations

import numpy as np

from fastreg._methods.direct.expansion import Expansion
from fastreg._methods.job import Outcome
from fastreg._records.choice import Choice
from fastreg._rules import stops
from fastreg._rules.automatic import best_of
from fastreg._rules.base import StepRule
from fastreg._rules.posterior import Posterior


def truncate(data: Expansion, k: int | StepRule) -> Outcome:
    rank, choice = len(data.parts.s), None
    if isinstance(k, StepRule):
        choice = _choose(data, k)
        kept = int(choice.value)
        note = choice.message or f"The {choice.rule} rule kept {kept} components."
    else:
        model = data.problem.model
        most = min(model.m, model.bare.shape[1]) - data.parts.free_U.shape[1]
        if k > most:
            raise ValueError(f"k must be from 0 to {most}, not {k}")
        kept = min(k, rank)
        note = f"Kept {kept} components" + ("." if kept == k else "; the rest are rounding.")
    filters = (np.arange(rank) < kept).astype(float)
    return data.filtered(filters, kept, note)._replace(choice=choice)


def _choose(data: Expansion, rule: StepRule) -> Choice:
    if not data.beta.any():
        return Choice(rule=rule.name, value=0, message="The data give the same x for every k.")
    sizes = np.append(0, abs(data.beta) / data.parts.s)
    residuals = np.hypot.accumulate(np.append(abs(data.beta), data.rest)[::-1])[::-1]

    def automatic() -> Choice:
        posterior = Posterior(data.view)
        return best_of(posterior, posterior.truncation_risks())

    view, norms = data.view, np.hypot.accumulate(sizes)
    freedom = view.m - view.spectrum.free
    steps = stops.SolverSteps(residuals, norms, sizes, view.noise_norm, True, automatic, freedom)
    choice = stops.ask(rule, steps, False)
    assert choice is not None
    return choice
