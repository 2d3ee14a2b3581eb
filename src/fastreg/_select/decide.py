"""What a call leaves open besides lam: Huber's threshold, a weight, or the penalty itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastreg._certify.check import GAP_ESTIMATE, Check
from fastreg._checks import Array
from fastreg._methods.solver import Ending, Solution
from fastreg._plan.batch import suits_batch
from fastreg._problem.job import Job, Settings
from fastreg._problem.losses import huber
from fastreg._problem.problem import Problem
from fastreg._records.choice import Candidate, Choice
from fastreg._records.result import Plan
from fastreg._run import Answer
from fastreg._select import trials
from fastreg._select.candidates import Candidates, Entry
from fastreg._select.lam import solve
from fastreg._select.penalty import Selection
from fastreg._select.pilot import Pilot, Stopped
from fastreg._select.ratio import ratios
from fastreg._select.rules.automatic import Auto
from fastreg._select.rules.base import Rule
from fastreg.misfits import Huber, Misfit

# In standard deviations. On Gaussian noise it keeps 95 % of the efficiency of least squares.
HUBER_THRESHOLD = 1.345
FEWEST_SHARING = 1000  # columns, from which a choice of the penalty for each would take minutes
VOTERS = 9  # columns that choose it for all; each takes about a tenth of a second
TIE = "This is the safer answer; {} would predict the data as well, with a very different x."


class Decision(NamedTuple):
    """`tried` has the winner first. The `pilot` is kept if the winner's own choice can use it.

    Beside a nuisance the `selection` is kept too, since only the answer shows whether it strays.
    """

    chosen: Candidates
    misfit: Misfit
    tried: tuple[Entry, ...] = ()
    pilot: Pilot | None = None
    selection: Selection | None = None

    def solve(self, job: Job, rule: Rule | None) -> list[Answer]:
        answers = self._solve(job, rule)
        if self.selection is None or job.settings.monitor.stopped:
            return answers
        if not (tried := self.selection.passed_over(answers[0].solution.x)):
            return answers
        other = self._replace(chosen=tried[0].candidates, tried=tuple(tried))
        problem = replace(job.problem, terms=other.chosen.posed.terms)
        return other.solve(job._replace(problem=problem), rule)

    def _solve(self, job: Job, rule: Rule | None) -> list[Answer]:
        if self.tried and job.settings.monitor.stopped:
            return [self.stamped(_unfinished(job.problem, self.tried[0]))]
        if self.pilot and job.problem.is_linear and rule == Auto():
            known = self.pilot.under(job.problem.terms)
            if known.solution.settled and known.solution.lam:
                found = solve(job.at(known.solution.lam)._replace(needs=Auto.needs))
                return [self.stamped(replace(answer, choice=known.choice)) for answer in found]
        return list(map(self.stamped, solve(job, rule, pilot=self.pilot)))

    def stamped(self, answer: Answer, present: Callable[[Array], Array] | None = None) -> Answer:
        """The answer, saying what was minimized and what else was tried.

        `present` turns a trial's unknowns into the caller's x.
        """
        answer = replace(answer, penalty=self.chosen.penalties, misfit=self.misfit)
        if not self.tried:
            return answer
        problem, lam = answer.problem, answer.solution.lam
        present, prior = present or problem.layout.unknowns, self.chosen.problem.prior(0)
        records = tuple(
            Candidate(
                penalty=each.candidates.penalties,
                score=each.score,
                lam=each.lam,
                x=None if each.x is None else present((each.x + prior).astype(problem.dtype)),
            )
            for each in self.tried
        )
        choice = answer.choice or _given(answer)
        if ties := [repr(each.candidates.penalties[0]) for each in self.tried if each.is_tie]:
            said = choice.message or f"The {choice.rule} rule chose lam = {lam:.4g}."
            choice = replace(choice, message=f"{said} {TIE.format(' and '.join(ties))}")
        return replace(answer, choice=replace(choice, penalties=records))


def with_sigmas(answer: Answer, sigmas: dict[object, float] | None) -> Answer:
    if sigmas is None:
        return answer
    return replace(answer, choice=replace(answer.choice or _given(answer), sigmas=sigmas))


def _given(answer: Answer) -> Choice:
    return Choice(rule="given", value=answer.solution.lam, message="lam was given.")


def _unfinished(problem: Problem, best: Entry) -> Answer:
    assert best.x is not None
    x = problem.shifted_box(0).clip(best.x).astype(problem.model.dtype)
    residual = problem.model.forward(x[None])[0] - problem.rhs[0]
    check = Check(GAP_ESTIMATE, math.inf, problem.model.rows.norm(residual), residual)
    solution, plan = Solution(x, best.lam, ending=Ending.STOPPED), Plan("search", "It was stopped.")
    return Answer(problem, 0, solution, plan, check, Choice(rule="auto", value=best.lam))


def lacks_threshold(misfit: Misfit) -> bool:
    return isinstance(misfit, Huber) and misfit.threshold is None


def is_decided(candidates: Candidates, misfit: Misfit) -> bool:
    return not (candidates.is_open or lacks_threshold(misfit)) and candidates.open_weight is None


def for_all(candidates: Candidates, misfit: Misfit, settings: Settings) -> Candidates | None:
    """The one penalty of all the columns of b, if it is given or if a large batch can share it.

    A sample of the columns is decided one by one. If most of those take a sum of squares, all get
    the commonest of them.
    """
    if is_decided(candidates, misfit):
        return candidates
    problem = candidates.problem
    if not candidates.is_open or problem.count < FEWEST_SHARING:
        return None
    if not suits_batch(candidates.only(0).problem, settings):
        return None
    # Voters lie at even steps of the data's summed size, so that a dark background has few.
    sizes = np.cumsum(np.sqrt(np.einsum("ij,ij->i", problem.data.b, problem.data.b, dtype=float)))
    voters = np.searchsorted(sizes, (np.arange(VOTERS) + 0.5) / VOTERS * sizes[-1])
    options, votes = [candidates.only(i) for i in range(len(problem.terms))], []
    for c in voters:
        own = replace(candidates, problem=problem.select([c]).apart()[0])
        chosen = decide(own, misfit, True, settings).chosen
        if chosen.problem.is_quadratic:
            votes.append([each.penalties for each in options].index(chosen.penalties))
    return options[int(np.bincount(votes).argmax())] if 2 * len(votes) > VOTERS else None


def decide(candidates: Candidates, misfit: Misfit, damped: bool, settings: Settings) -> Decision:
    """For one column of b, unless nothing is open."""
    if (index := candidates.open_weight) is not None and not damped:
        candidates = candidates.weighing(index, 1.0)
    try:
        return _decide(candidates, misfit, damped, settings)
    except Stopped as stop:
        chosen = candidates.named_by(stop.terms)
        return Decision(chosen, misfit, (Entry(chosen, 0.0, stop.lam, stop.x),))


def _decide(candidates: Candidates, misfit: Misfit, damped: bool, settings: Settings) -> Decision:
    problem, robust = candidates.problem, None
    stated, is_robust = problem.noise(0), problem.misfit.is_robust
    if (lacks_threshold(misfit) and not stated) or (candidates.is_open and is_robust):
        robust = trials.robust(candidates.stand_in, damped, settings)
    if lacks_threshold(misfit):
        sigma = stated / math.sqrt(problem.model.m) if stated else robust[1].sigma if robust else 1
        threshold = HUBER_THRESHOLD * sigma * math.sqrt(1 + problem.layout.paired_b)
        misfit, loss = Huber(threshold), huber.Huber(threshold)
        candidates = replace(candidates, problem=replace(problem, misfit=loss))
    if (index := candidates.open_weight) is not None:
        tried = ratios(candidates, index, settings)
        return Decision(tried[0].candidates, misfit, tuple(tried))
    if not candidates.is_open:
        return Decision(candidates, misfit)
    first = Job(candidates.only(0).problem, (math.nan,), settings=settings)
    pilot = Pilot(first, robust and trials.outliers(*robust), is_trial=True)
    tried = (selection := Selection(candidates, pilot, settings)).run()
    kept = None if is_robust else pilot, selection if problem.model.nuisance else None
    return Decision(tried[0].candidates, misfit, tuple(tried), *kept)
