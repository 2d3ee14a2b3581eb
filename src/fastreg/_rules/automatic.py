"""The automatic choice of lam, and of a number of steps or components."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NotRequired, TypedDict

import numpy as np

from fastreg._checks import Array
from fastreg._records.choice import Choice
from fastreg._records.status import Status
from fastreg._rules import search
from fastreg._rules.base import LamRule
from fastreg._rules.posterior import Posterior
from fastreg._rules.view import View

# At the ends of the scan, every filter factor is within 1e-8 of one or within 1e-4 of zero. So the
# lowest lam stands for no regularization, and the highest for keeping nothing.
LOWEST, HIGHEST = 1e-4, 100  # times the least and the largest singular value
PER_DECADE = 5  # the expected error has a broad minimum, which a coarse scan finds


class _Verdict(TypedDict):
    sigma: float
    noise_norm: float
    noise_kind: str
    candidates: Array
    status: NotRequired[Status]
    message: NotRequired[str]


@dataclass(frozen=True)
class Auto(LamRule):
    """The lam whose error is expected to be nearest the least possible. Needs no noise level.

    It minimizes the posterior mean of ``error(lam)**2 / min(error)**2``, with large ratios capped,
    over a family of Gaussian models of the data, with white and with coloured noise. The rule is
    fastreg's own.

    ``choice.curve`` is that expected ratio of errors, and ``choice.sigma`` the estimated noise.
    """

    name = "auto"
    flat = True

    def _posterior(self, view: View) -> Posterior:
        return Posterior(view)

    def __call__(self, view: View) -> Choice:
        posterior = self._posterior(view)
        # The scan also runs below what a Krylov space has resolved: an answer there keeps it going.
        low = float(view.spectrum.s.min()) * LOWEST
        grid = search.log_grid(low, view.lam_range(above=HIGHEST)[1], per_decade=PER_DECADE)
        risks = posterior.risks(view.spectrum.filters(grid)[1])
        least = risks.min(axis=1)
        rival = posterior.rival(risks, least)
        among = slice(None) if rival is None else posterior.safe
        curve = posterior.regret(risks, least, among)

        def regret(lam: Array) -> Array:
            return posterior.regret(posterior.risks(view.spectrum.filters(lam)[1]), least, among)

        best = int(curve.argmin())
        lam = 0.0 if best == 0 else float(grid[best])
        if 0 < best < len(grid) - 1:
            lam = search.refine(regret, grid, best)
        candidates = np.array([lam] if rival is None else [lam, grid[rival]])
        fields, parameters = verdict(posterior, candidates, "lam"), float(view.trace(lam or low))
        return search.record("auto", view, lam, grid, curve, parameters=parameters, **fields)


class WhiteAuto(Auto):
    """The same where the noise is already known to be white."""

    def _posterior(self, view: View) -> Posterior:
        return Posterior(view, is_white=True)


def best_of(posterior: Posterior, risks: Array) -> Choice:
    """The automatic choice among candidates 0, 1, 2, ..., whose risks are in the columns."""
    least = risks.min(axis=1)
    rival = posterior.rival(risks, least)
    curve = posterior.regret(risks, least, slice(None) if rival is None else posterior.safe)
    k = int(curve.argmin())
    fields = verdict(posterior, np.array([k] if rival is None else [k, rival]), "k")
    return Choice(rule="auto", value=k, grid=np.arange(len(curve)), curve=curve, **fields)


def verdict(posterior: Posterior, candidates: Array, name: str) -> _Verdict:
    """The noise that the data show, and a complaint if they are ambiguous or belie the user."""
    view = posterior.view
    estimate = posterior.sigma * math.sqrt(view.m)
    fields = _Verdict(
        sigma=posterior.sigma, noise_norm=estimate, noise_kind=posterior.kind, candidates=candidates
    )
    if len(candidates) > 1:
        fields["status"], fields["message"] = Status.AMBIGUOUS, _two_readings(candidates, name)
    elif posterior.contradicted:
        fields["status"] = Status.NOISE_MISMATCH
        fields["message"] = mismatch(estimate, view.noise_norm, "The larger was used.")
    return fields


def with_candidates(choice: Choice, lams: list[float]) -> Choice:
    """The choice moved to the first lam. A second one is the bolder reading's."""
    choice = replace(choice, value=lams[0], candidates=np.array(lams))
    if len(lams) == 1:
        return choice
    return replace(choice, status=Status.AMBIGUOUS, message=_two_readings(choice.candidates, "lam"))


def _two_readings(candidates: Array, name: str) -> str:
    return (
        "The data allow two readings. If their fine structure is correlated noise or model error, "
        f"{name} = {candidates[0]:.3g}, which is the safer and was used. If it is signal, "
        f"{name} = {candidates[1]:.3g}. Compare the two solutions, and look at the residual."
    )


def mismatch(estimate: float, stated: float | None, outcome: str) -> str:
    ratio = f", and so {estimate / stated:.2g} times as large as stated" if stated else ""
    return (
        f"The data contradict the stated noise: its weighted norm looks like {estimate:.3g}, not "
        f"{stated:.3g}{ratio}. {outcome} Check sigma or noise_norm, or leave the level to be "
        "estimated (weights=1/sigma keeps the relative weights)."
    )
