"""The answers to a job, at the given lam or at the one that a rule chooses."""

from __future__ import annotations

import functools

from fastreg import _run
from fastreg._plan.first import plan
from fastreg._plan.route import Planner
from fastreg._problem.job import Job, Stop
from fastreg._run import Answer
from fastreg._select.ask import choose_and_solve
from fastreg._select.colour import linear_answers
from fastreg._select.guided import along_paths
from fastreg._select.outliers import past_outliers
from fastreg._select.pilot import Pilot
from fastreg._select.rules.base import Rule


def solve(
    job: Job,
    rule: Rule | None = None,
    planner: Planner = plan,
    checked: bool = True,
    pilot: Pilot | None = None,
) -> list[Answer]:
    """The rule is asked only if the job's lam, or its last step, is open. This does not warn."""

    def once(job: Job) -> list[Answer]:
        if rule is None or not (job.is_open or job.stop is Stop.CHOSEN):
            return _run.solve(job, planner, checked)
        if job.problem.is_linear:
            return linear_answers(job, rule, planner, checked)
        choices = functools.partial(along_paths, pilot=pilot)
        return choose_and_solve(job, rule, planner, checked, choices)

    answers = once(job)
    if job.problem.misfit.straight_from is None:
        return answers
    return [past_outliers(job.select([c]), answer, once) for c, answer in enumerate(answers)]
