"""The status, the message and the `Result`, from the checked answers for the columns of b."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastreg._certify.check import DRIFT, GAP_BOUND, Check
from fastreg._checks import Array
from fastreg._methods.solver import Ending
from fastreg._methods.witness import Factors
from fastreg._plan.first import plan
from fastreg._plan.route import Planner
from fastreg._problem.job import Job
from fastreg._records.choice import Choice, History, LazyChoices
from fastreg._records.result import Certificate, Result
from fastreg._records.status import GOOD, ConvergenceWarning, Status
from fastreg._run import Answer
from fastreg._select.batch import Batch
from fastreg._select.lam import solve
from fastreg._select.residual import examined
from fastreg._select.rules.base import Rule
from fastreg._select.trends import Trends
from fastreg._warnings import warn

COMMON_NULL = (
    "A and the penalty share a null space, so many x are equally good. This is the one nearest "
    "the prior."
)
FAINT_TREND = (
    "x is mostly a level or trend that the penalty leaves free, and whose data the nuisance nearly "
    "cancels, so it may be far off. Give a prior near x and add a Norm, or use penalty='auto'."
)
MOSTLY = 2  # times the rest of x, which a true trend seldom is where the data hardly see it
NO_DATA = "No data are left, since all are masked or have no weight. x is NaN."
SEVERITY = {status: place for place, status in enumerate(Status)}
STACKED = ("x", "residual", "lam", "iterations", "residual_norm", "solution_norm")
LISTED = ("history", "choice", "penalty", "misfit")
MOST_LISTED = 20  # columns of one status that a message names


def answers_of(jobs: list[Job], rule: Rule | None = None, planner: Planner = plan) -> list[Answer]:
    with jobs[0].settings.monitor if jobs else contextlib.nullcontext():
        return [answer for job in jobs for answer in solve(job, rule, planner)]


def result_of(jobs: list[Job], rule: Rule | None = None, planner: Planner = plan) -> Result:
    """The result for all columns of b, which the jobs share out."""
    return report(answers_of(jobs, rule, planner))


def report(answers: list[Answer], batch: Batch | None = None) -> Result:
    """One result for all columns, with a warning if it is doubtful."""
    if batch is not None:
        answers = [*answers, *map(batch.answer, batch.telling())]
    results = {int(each.problem.data.columns[each.c]): _column(each) for each in answers}
    result, data = max(results.values(), key=_severity), answers[0].problem.data
    if not data.single:
        result = _joined(dict(sorted(results.items())), np.array(data.empty, int), batch)
    if result.status not in GOOD and result.status is not Status.STOPPED:
        warn(result.message, ConvergenceWarning)
    return result


def _column(answer: Answer) -> Result:
    problem, solution, check = answer.problem, answer.solution, answer.check
    assert check is not None
    size, (status, message) = solution.solution_norm, _ending(answer, check)
    choice = answer.choice
    # The status is the choice's own once x has passed. An unfinished x leaves more than noise.
    if choice is not None and choice.rule == "auto" and status is choice.status and check.passed:
        choice, seen = examined(answer, choice)
        status, message = choice.status, f"{message} {seen}".strip()
    may_stray = problem.model.nuisance and (solution.lam or choice) and status is Status.CONVERGED
    if may_stray and Trends(problem).faint_share(solution.x) > MOSTLY:
        status, message = Status.AMBIGUOUS, f"{message} {FAINT_TREND}"
    x, nuisance = problem.solution(solution.x, answer.c), None
    if problem.model.nuisance is not None:
        (nuisance,) = problem.nuisance_of(x[None], [answer.c], solution.w)
    return Result(
        x=problem.layout.unknowns(x),
        nuisance=nuisance,
        lam=float(solution.lam),
        iterations=solution.steps,
        residual=problem.layout.data(check.residual),
        residual_norm=check.residual_norm,
        solution_norm=problem.solution_norm(solution.x) if size is None else size,
        status=status,
        message=message,
        history=History(*solution.history.T),
        choice=choice,
        plan=answer.plan,
        certificate=Certificate(check.kind, float(check.value), float(check.tolerance)),
        products=problem.model.tally.products,
        penalty=answer.penalty,
        misfit=answer.misfit,
    )


def _severity(result: Result) -> tuple[int, float]:
    return SEVERITY[result.status], result.certificate.value if result.certificate else 0.0


def _blank(like: Result) -> Result:
    """One of the same form, for a column with no data."""
    said: dict[str, Any] = {"status": Status.NO_DATA, "message": NO_DATA}
    if isinstance(like.choice, Choice):
        said["choice"] = Choice(rule=like.choice.rule, value=math.nan, **said)
    said |= dict.fromkeys(("lam", "residual_norm", "solution_norm"), math.nan)
    if like.nuisance is not None:
        said["nuisance"] = np.full_like(like.nuisance, np.nan)
    x, residual = np.full_like(like.x, np.nan), np.zeros_like(like.residual)
    return replace(like, x=x, residual=residual, iterations=0, history=History(), **said)


def _joined(results: dict[int, Result], empty: Array, batch: Batch | None) -> Result:
    """With the status, plan and certificate of the worst, and each status's worst message.

    The columns that are neither among the results nor empty are in the batch.
    """
    ranked, fields = sorted(reversed(results.values()), key=_severity), dict[str, Any]()
    blank, own = _blank(ranked[-1]), list(results)
    ranked = sorted([blank] * bool(len(empty)) + ranked, key=_severity)
    columns = np.array(own) if batch is None else batch.problem.data.columns
    width = len(columns) + len(empty)

    def gathered(values: list[Any], nothing: Any, rows: Array | None) -> Array:
        """A field of all columns, along its last axis."""
        stack = np.stack(values, axis=-1)
        if rows is not None and len(rows) == width:
            whole = np.moveaxis(rows.reshape(width, *stack.shape[:-1]), 0, -1)
        else:
            whole = np.empty((*stack.shape[:-1], width), stack.dtype)
            whole[..., empty] = np.asarray(nothing)[..., None]
            if rows is not None:
                whole[..., columns] = np.moveaxis(rows.reshape(-1, *stack.shape[:-1]), 0, -1)
        whole[..., own] = stack
        return whole

    stacked = {} if batch is None else batch.stacked()
    for name in STACKED + ("nuisance",) * (blank.nuisance is not None):
        values = [getattr(result, name) for result in results.values()]
        fields[name] = gathered(values, getattr(blank, name), stacked.get(name))
    codes = [SEVERITY[result.status] for result in results.values()]
    statuses = gathered(codes, SEVERITY[blank.status], stacked.get("status"))
    messages = {result.status: result.message for result in ranked}
    if ranked[-1].status not in GOOD or len(messages) > 1:
        fields["message"] = " ".join(
            f"Columns {_listed(np.flatnonzero(statuses == SEVERITY[status]))} of b: "
            f"{messages[status]} ({status.name})"
            for status in reversed(messages)
            if status is not Status.CONVERGED
        )
    for name in LISTED:
        listed = np.empty(width, object)
        listed.fill(getattr(blank, name))
        listed[own] = np.fromiter((getattr(each, name) for each in results.values()), object)
        if batch is None:
            fields[name] = tuple(value for value in listed if value is not None) or None
        elif getattr(blank, name) is not None:
            fields[name] = tuple(listed.tolist())
    if batch is not None and batch.choices is not None:
        rows = gathered([-1] * len(own), -1, np.arange(len(columns)))
        fields["choice"] = LazyChoices(fields["choice"], rows, batch.choices)
    return replace(ranked[-1], **fields)


def _listed(columns: Array) -> str:
    more = len(columns) - MOST_LISTED
    return f"{columns[:MOST_LISTED].tolist()}" + f" and {more} more" * (more > 0)


def _ending(answer: Answer, check: Check) -> tuple[Status, str]:
    solution, choice, passed = answer.solution, answer.choice, check.passed
    if solution.ending is Ending.STOPPED:
        return Status.STOPPED, "The callback stopped the run."
    if wrong_adjoint := answer.problem.model.wrong_adjoint:
        fate = "The method diverged." if solution.ending is Ending.DIVERGED else "x is unchecked."
        return Status.WRONG_ADJOINT, f"{fate} {wrong_adjoint}"
    said = "" if choice is None else choice.message
    if choice is not None and not said and solution.ending is Ending.CHOSEN:
        said = f"The {choice.rule} rule chose step {solution.steps}."
    elif choice is not None and not said and (passed or solution.settled):
        said = f"The {choice.rule} rule chose lam = {solution.lam:.4g}."
    if not answer.is_settled or (check.kind == DRIFT and solution.ending is Ending.OUT_OF_STEPS):
        passed = False  # x is right for its lam or its step, but the rule has not had its say
    status, told = _success(answer, check) if passed else _failure(answer, check)
    if passed and choice is not None and choice.status is not Status.CONVERGED:
        status = choice.status
    return status, " ".join(filter(None, [said, told, COMMON_NULL * solution.common_null]))


def _success(answer: Answer, check: Check) -> tuple[Status, str]:
    solution = answer.solution
    if solution.ending is Ending.COUNTED:
        return Status.STEPS_TAKEN, f"Took {solution.steps} steps, as stop=None asks."
    if solution.ending is Ending.CHOSEN:
        return Status.CONVERGED, solution.note
    direct = isinstance(solution.witness, Factors) and not solution.steps
    told = "Solved directly." if direct else f"Converged in {solution.steps} steps."
    if check.value and check.value == check.tolerance:
        return Status.CONVERGED, (
            f"{solution.note or told} Rounding limits the {check.kind} to {check.value:.1g}."
        )
    return Status.CONVERGED, solution.note or told


def _failure(answer: Answer, check: Check) -> tuple[Status, str]:
    solution, kind = answer.solution, check.kind
    steps, ending = solution.steps, solution.ending
    shortfall = f"The {kind} is {check.value:.2g}, not {check.tolerance:.2g}"
    easier = (
        "Raise lam or rtol"
        if solution.lam
        else "Give lam a positive value or 'auto', or raise rtol"
    )
    advice = check.advice or f"{easier}; evening out the rows and columns of A also helps."
    if kind == GAP_BOUND and math.isinf(check.value) and ending is not Ending.DIVERGED:
        status = Status.MAXITER if ending is Ending.OUT_OF_STEPS else Status.STALLED
        return status, (
            f"After {steps} steps, x still misses a constraint or predicts a negative count. "
            "Check that the bounds allow neither, and raise maxiter if it was set."
        )
    if ending is Ending.OUT_OF_STEPS:
        if kind == DRIFT or not solution.settled:
            shortfall = "The rule has not finished" if kind == DRIFT else "lam has not settled"
            advice = "Try another rule, or check the noise level."
        advice = "Raise maxiter." if solution.improving else f"More steps would not help. {advice}"
        return Status.MAXITER, f"{shortfall} after {steps} steps, the limit. {advice}"
    if ending is Ending.UNSETTLED:
        return Status.STALLED, "The rule keeps changing lam. Try another rule, or give lam a value."
    if ending is Ending.DIVERGED:
        return Status.STALLED, f"The method diverged by step {steps}. Check the adjoint of A."
    if ending is Ending.BROKE_DOWN:
        return Status.STALLED, (
            f"The method broke down by step {steps}: the residual norm is "
            f"{check.residual_norm:.3g}, and not what its recurrence says. Take fewer steps, "
            "or give lam a positive value; for an operator, check the adjoint."
        )
    if not check.sure and check.value <= check.tolerance:
        return Status.STALLED, f"The {kind} is small, but cannot be trusted. {advice}"
    if check.is_rounding:
        single = answer.problem.dtype.char in "fF"
        wider = "Pass float64 input, or raise rtol." if single else f"{easier}."
        return Status.STALLED, f"{shortfall}, and rounding allows no better. {wider}"
    return Status.STALLED, f"{shortfall}, and the method has stagnated. {advice}"
