"""Choosing the number of components of a truncated SVD."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastreg import _checks as checks
from fastreg._methods.direct.expansion import Expansion
from fastreg._result import Choice, Result
from fastreg._rules import stops
from fastreg._rules.automatic import best_of
from fastreg._rules.choose import as_rule, rule_name
from fastreg._rules.posterior import Posterior
from fastreg._rules.search import local_minima


def gcv(steps: stops.SolverSteps) -> Choice | None:
    """Minimize residual_norm**2 / (m - k)**2, which holds for components but not for steps."""
    m = steps.freedom
    residuals = steps.residual_norm
    curve = residuals[:m] / (m - np.arange(len(residuals[:m])))
    # Keeping every component of a tall problem is an answer; using up the data is none.
    minima = local_minima(np.concatenate([[np.inf], curve, [np.inf] * (len(residuals) <= m)])) - 1
    with np.errstate(over="ignore", under="ignore"):
        return stops.record("gcv", minima[0], curve**2, candidates=minima) if len(minima) else None


NAMED = {"gcv": gcv} | {name: stops.STOPS[name] for name in ("auto", "lcurve", "discrepancy")}


def truncate(data: Expansion, k: Any) -> Result:
    """The TSVD solution for a number, a name or a stopping rule."""
    model, rank = data.problem.model, len(data.parts.s)
    rule = as_rule("k", k, NAMED, data.problem)
    if rule is None:
        choice, most = None, min(model.m, model.n) - data.parts.free_U.shape[1]
        if np.ndim(k) and len(k) != data.problem.data.width:
            raise ValueError("k must be one number, or one for each column of b")
        given = k[data.problem.data.columns[data.c]] if np.ndim(k) else k
        asked = checks.integer("k", given, 0, most)
        kept = min(asked, rank)
        message = f"Kept {kept} components" + ("." if kept == asked else "; the rest are rounding.")
    else:
        choice = _choose(data, rule, rule_name(rule, stops.STOPS))
        kept = int(choice.value)
        message = choice.message or f"The {choice.rule} rule kept {kept} components."
    return data.result((np.arange(rank) < kept).astype(float), message, choice, iterations=kept)


def _choose(data: Expansion, rule: stops.StopRule, name: str) -> Choice:
    if not data.beta.any():
        return Choice(rule=name, value=0, message="The data give the same x for every k.")
    sizes = np.append(0, abs(data.beta) / data.parts.s)
    residuals = np.hypot.accumulate(np.append(abs(data.beta), data.rest)[::-1])[::-1]

    def automatic() -> Choice:
        posterior = Posterior(data.view)
        return best_of(posterior, posterior.truncation_risks())

    view, norms = data.view, np.hypot.accumulate(sizes)
    steps = stops.SolverSteps(
        residuals, norms, sizes, view.noise_norm, True, automatic, view.m - view.spectrum.free
    )
    choice = stops.ask(rule, name, steps, False)
    assert choice is not None
    return choice
