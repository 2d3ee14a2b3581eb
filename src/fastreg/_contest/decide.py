"""Settling all that a call leaves open, one column of b at a time."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from fastreg._certify.report import Answer
from fastreg._contest import trials
from fastreg._contest.penalty import Contest
from fastreg._contest.ratio import ratios
from fastreg._contest.trials import Fit, Robust
from fastreg._methods.job import Job, Outcome
from fastreg._pose.job import jobs_for
from fastreg._pose.menu import Menu
from fastreg._pose.misfits import lacks_threshold, loss_of
from fastreg._problem.problem import Problem
from fastreg._problem.settings import Settings
from fastreg._records.choice import Candidate, Choice
from fastreg._records.result import Result
from fastreg._rules.automatic import Auto
from fastreg._rules.selectors import Fixed, Selector
from fastreg._run import answers, in_order
from fastreg.misfits import Huber, Misfit, Poisson
from fastreg.penalties import Penalty

# In standard deviations. On Gaussian noise it keeps 95 % of the efficiency of least squares.
HUBER_THRESHOLD = 1.345


class Decision(NamedTuple):
    menu: Menu
    misfit: Misfit
    candidates: tuple[Candidate, ...] = ()
    known: Outcome | None = (
        None  # the winner's rough solution, if it was found on this very problem
    )

    def answers(self, job: Job) -> list[Answer]:
        known = self.known
        if known is None or not known.settled or not known.lam or job.selectors[0].rule != Auto():
            return list(map(self.stamped, answers(job)))
        found = answers(job._replace(selectors=(Fixed(known.lam),), ruled=True))
        return [self.stamped(answer.amended(choice=known.choice)) for answer in found]

    def stamped(self, answer: Answer) -> Answer:
        """The answer, saying what was minimized and what else was tried."""
        if self.candidates:
            outcome = answer.verdict.outcome
            choice = outcome.choice or Choice(
                rule="given", value=outcome.lam, message="lam was given."
            )
            answer = answer.amended(choice=replace(choice, penalties=self.candidates))
        return answer._replace(penalty=self.menu.penalties, misfit=self.misfit)


def is_settled(menu: Menu, misfit: Misfit) -> bool:
    return not menu.is_open and menu.open_weight is None and not lacks_threshold(misfit)


def solve_menus(
    menus: list[Menu], misfit: Misfit, selectors: list[Selector], settings: Settings
) -> Result:
    if not is_settled(menus[0], misfit):
        menus = [
            replace(menu, problem=menu.problem.select([c]))
            for menu in menus
            for c in range(menu.problem.count)
        ]
    found: list[Answer] = []
    problems: list[Problem] = []
    with settings.monitor:
        for menu in menus:
            damped = selectors[menu.problem.data.columns[0]].lam != 0
            decision = decide(menu, misfit, damped, settings)
            for job in jobs_for([decision.menu.posed], selectors, "auto", settings):
                found += decision.answers(job)
                problems.append(job.problem)
    return in_order(found, problems)


def decide(menu: Menu, misfit: Misfit, damped: bool, settings: Settings) -> Decision:
    if is_settled(menu, misfit):
        return Decision(menu, misfit)
    problem, index, robust = menu.problem, menu.open_weight, None
    if index is not None and not damped:
        menu, index = menu.weighing(index, 1.0), None
    first, stated = menu.stand_in, problem.noise(0)
    if (lacks_threshold(misfit) and not stated) or (menu.is_open and problem.misfit.is_robust):
        robust = Robust.of(first, damped, settings)
    if lacks_threshold(misfit):
        sigma = stated / math.sqrt(problem.model.m) if stated else robust.sigma if robust else 1.0
        misfit = Huber(HUBER_THRESHOLD * sigma * math.sqrt(1 + problem.layout.paired_b))
        menu = replace(menu, problem=replace(problem, misfit=loss_of(misfit)))

    def candidate(penalty: tuple[Penalty, ...], score: float, fit: Fit | None) -> Candidate:
        if fit is None:
            return Candidate(penalty=penalty, score=score, lam=math.nan, x=None)
        x = problem.layout.unknowns((fit.outcome.x + problem.prior(0)).astype(problem.dtype))
        return Candidate(penalty=penalty, score=score, lam=fit.outcome.lam, x=x)

    tried: list[tuple[Menu, float, Fit | None]]
    if index is not None:
        tried = [
            (menu.weighing(index, w), score, fit) for w, score, fit in ratios(menu, index, settings)
        ]
    elif menu.is_open:
        plain = problem.relaxed().without_start()
        if robust is not None:
            plain = robust.cleaned(plain)
        elif isinstance(misfit, Poisson):
            plain = trials.whitened(plain, first, settings)
        entries = Contest(replace(menu, problem=plain), settings).run()
        tried = [(menu.only(i), score, fit) for i, score, fit in entries]
    else:
        return Decision(menu, misfit)
    (winner, _, fit), fared = tried[0], tuple(candidate(m.penalties, s, f) for m, s, f in tried)
    known = fit.outcome if fit is not None and winner.posed.is_linear else None
    return Decision(winner, misfit, fared, known)
