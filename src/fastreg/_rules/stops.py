"""Stopping rules, for the steps of LSQR, GMRES and RRGMRES and the components of a TSVD."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._records.choice import Choice
from fastreg._records.status import Status
from fastreg._rules.base import StepRule
from fastreg._rules.classical import stated_noise
from fastreg._rules.search import local_minima


@dataclass(frozen=True, eq=False)
class Steps:
    """The iterates so far, as a stopping rule sees them. Entry k belongs to iterate k.

    Attributes
    ----------
    residual_norm, solution_norm : ndarray
        Entry 0 is the start.
    step_norm : ndarray
        ``||x_k - x_(k-1)||``, and 0 for k = 0.
    noise_norm : float or None
        The norm of the weighted noise, if the user stated it.
    final : bool
        Whether this is the last call, because the steps or the Krylov space ran out.
    """

    residual_norm: Array
    solution_norm: Array
    step_norm: Array
    noise_norm: float | None
    final: bool


@dataclass(frozen=True, eq=False)
class SolverSteps(Steps):
    """The same, with what only the solver that took the steps can supply."""

    automatic: Callable[[], Choice | None] = field(repr=False)  # its iterate of least risk
    freedom: int = field(default=0, repr=False)  # of the residual at k = 0, for a TSVD


StopRule: TypeAlias = Callable[[Steps], Choice | int | None]


def record(rule: str, k: int, curve: Array, **more: Any) -> Choice:
    more.setdefault("candidates", np.array([k]))
    return Choice(rule=rule, value=int(k), grid=np.arange(len(curve)), curve=curve, **more)


def _first(condition: Array) -> int | None:
    return int(condition.argmax()) if condition.any() else None


@dataclass(frozen=True)
class Auto(StepRule):
    """The iterate whose error is expected to be nearest the least. Needs no noise level."""

    name = "auto"
    needs_traces = True

    def __call__(self, steps: Steps) -> Choice | None:
        if not isinstance(steps, SolverSteps):
            raise TypeError("steps must come from a solver: norms alone do not show the noise")
        return steps.automatic()


@dataclass(frozen=True)
class Discrepancy(StepRule):
    """The first iterate whose residual norm is at most ``eta * noise_norm``."""

    eta: float = 1.01
    name = "discrepancy"
    needs_noise = True

    def __post_init__(self) -> None:
        checks.number("eta", self.eta, strict=True)

    def __call__(self, steps: Steps) -> Choice | None:
        residuals, target = steps.residual_norm, self.eta * stated_noise(steps, "discrepancy")
        k = _first(residuals <= target + 1e-14 * residuals[0])
        if k is None and steps.final:
            message = (
                f"The target {target:.4g} is unreachable: the residual norm is still "
                f"{residuals[-1]:.4g} at k = {len(residuals) - 1}."
            )
            last, status = len(residuals) - 1, Status.UNREACHABLE
            return record("discrepancy", last, residuals, status=status, message=message)
        return None if k is None else record("discrepancy", k, residuals)


@dataclass(frozen=True)
class LCurve(StepRule):
    """The corner of the discrete L-curve. It looks ahead until the solution norm has doubled."""

    name = "lcurve"

    def __call__(self, steps: Steps) -> Choice | None:
        turns = _turns(steps)
        k = int(turns.argmax())
        norms = steps.solution_norm
        if turns[k] > 0.3 and (steps.final or norms[-1] > 2 * norms[k]):
            corners = local_minima(-turns)
            return record("lcurve", k, turns, candidates=corners[turns[corners] > 0.3])
        return None


def _turns(steps: Steps, reach: float = 0.1) -> Array:
    """The angle by which the L-curve turns upward at each iterate.

    Only vertices of the convex hull count, up to the one where the curve has turned steep, and
    the chords span `reach` in the logarithm, so that a cluster of iterates acts as one corner.
    """
    turns = np.zeros(len(steps.residual_norm))
    usable = np.flatnonzero((steps.residual_norm > 0) & (steps.solution_norm > 0))
    points = np.log(steps.solution_norm[usable]) * 1j - np.log(steps.residual_norm[usable])
    product = points.imag - points.real
    if len(points) < 3:
        return turns
    # Where a square system's last steps drive the residual to zero, the curve flattens again.
    end = int(np.argmax(product - np.minimum.accumulate(product))) or len(points) - 1
    hull: list[int] = []
    for i in range(end + 1):
        while (
            len(hull) > 1
            and (
                (points[hull[-1]] - points[hull[-2]]).conjugate() * (points[i] - points[hull[-1]])
            ).imag
            <= 0
        ):
            hull.pop()
        hull.append(i)
    corners = points[hull]
    arc = np.append(0, np.cumsum(abs(np.diff(corners))))
    before, after = (np.interp(arc + shift, arc, corners) for shift in (-reach, reach))
    angles = np.angle((after - corners) * (corners - before).conjugate())
    turns[usable[hull][1:-1]] = angles[1:-1]
    return turns


@dataclass(frozen=True)
class MinProduct(StepRule):
    """The first local minimum of ``residual_norm * solution_norm`` (Borges and Bazán), for LSQR.

    It also stops where the product changes by less than `flatness` times its first value.
    """

    flatness: float = 1e-4
    name = "min_product"
    needs_rising_norm = True

    def __post_init__(self) -> None:
        checks.number("flatness", self.flatness)

    def __call__(self, steps: Steps) -> Choice | None:
        if len(steps.residual_norm) < 3:
            return None
        residuals, norms = steps.residual_norm, steps.solution_norm
        product = residuals / residuals[0] * (norms / norms[1])
        change = np.diff(product[1:])
        k = _first((change >= 0) | (abs(change) < self.flatness * product[1]))
        if k is None:
            return None
        with np.errstate(over="ignore", under="ignore"):
            return record("min_product", k + 1, residuals * norms)


@dataclass(frozen=True)
class Morigi(StepRule):
    """A local minimum of ``||x_(k+1) - x_k||`` (Morigi, Reichel, Sgallari and Zama).

    It is the first at or after the discrepancy step or, with no noise level, the one nearest the
    corner of the L-curve. If the solution norm doubles before one appears, that step or corner
    is returned with the status ``FALLBACK``. With ``anchored=False`` it is simply the first.
    """

    anchored: bool = True
    eta: float = 1.01
    name = "morigi"

    def __post_init__(self) -> None:
        checks.number("eta", self.eta, strict=True)

    def __call__(self, steps: Steps) -> Choice | None:
        moves, norms = steps.step_norm[1:], steps.solution_norm
        minima = np.sort(local_minima(moves))
        if not self.anchored:
            return record("morigi", minima[0], moves) if len(minima) else None
        known = steps.noise_norm is not None
        anchor = (Discrepancy(self.eta) if known else LCurve())(steps)
        if anchor is None or anchor.status is not Status.CONVERGED:
            return None if anchor is None else replace(anchor, rule="morigi")
        k = int(anchor.value)
        minima = minima[(norms[minima] <= 2 * norms[k]) & (minima >= k * known)]
        if len(minima):
            minima = minima[np.argsort(abs(minima - k), kind="stable")]
            return record("morigi", minima[0], moves, candidates=minima)
        if not steps.final and (len(norms) < 2 or norms[-2] <= 2 * norms[k]):
            return None
        message = (
            f"The step norm has no minimum near the {anchor.rule} iterate, {k}, so that iterate "
            "was returned."
        )
        return record("morigi", k, moves, status=Status.FALLBACK, message=message)


STOPS: dict[str, StopRule] = {
    "auto": Auto(),
    "discrepancy": Discrepancy(),
    "morigi": Morigi(),
    "min_product": MinProduct(),
    "lcurve": LCurve(),
}


def ask(rule: StopRule, name: str, steps: Steps, solved_at_start: bool) -> Choice | None:
    """The rule's choice, with the L-curve added. At the final call there always is one.

    `solved_at_start` says that there is no step to take, rather than that none was allowed.
    """
    last = len(steps.residual_norm) - 1
    answer = rule(steps)
    if answer is None:
        if not steps.final:
            return None
        solved = steps.residual_norm[-1] <= 1e-12 * steps.residual_norm[0] and last <= 1
        answer = Choice(rule=name, value=last)
        if not (solved or solved_at_start):
            lacking = "corner" if name == "lcurve" else "answer"
            message = f"The {name} rule found no {lacking} up to k = {last}."
            answer = replace(answer, status=Status.NO_ANSWER, message=message)
    elif not isinstance(answer, Choice):
        answer = Choice(rule=name, value=checks.integer(f"k from {name}", answer, 0, last))
    if last == 0 and answer.status is Status.UNREACHABLE and solved_at_start:
        answer = Choice(rule=name, value=0, message="The data give the same x for every k.")
    shown = slice(len(answer.grid) or None)
    return replace(
        answer, residual_norm=steps.residual_norm[shown], solution_norm=steps.solution_norm[shown]
    )
