"""The columns of b as one job: lam, x and the certificate, a block of columns at a time.

`solve_batch` takes any small quadratic `Problem` with many rows of data, and of priors. It keeps
arrays, and makes a record for one column only when that is asked for.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from fastreg._certify.batch import KINDS, BatchCertifier
from fastreg._certify.check import Check
from fastreg._checks import Array
from fastreg._maps.pairs import unpaired
from fastreg._methods.direct.batch import BatchSolver, Block
from fastreg._methods.solver import Solution
from fastreg._methods.witness import Factors
from fastreg._plan.batch import METHOD, REASON, block_size, suits_batch
from fastreg._plan.route import tolerances_for
from fastreg._problem.job import Job, Settings
from fastreg._problem.noise import Noise
from fastreg._problem.problem import Problem
from fastreg._records.choice import Choice
from fastreg._records.result import Plan
from fastreg._records.status import Status
from fastreg._run import Answer
from fastreg._select.ask import SAME_FOR_ALL
from fastreg._select.batch_lam import Chooser
from fastreg._select.noise import recorded
from fastreg._select.residual import screened
from fastreg._select.rules import stacked
from fastreg._select.rules.automatic import Auto, with_candidates
from fastreg._select.rules.base import Rule
from fastreg._select.rules.classical import Discrepancy
from fastreg._select.rules.search import unreachable
from fastreg.misfits import Misfit
from fastreg.penalties import Penalty

STATUSES = tuple(Status)
BY_SAMPLE = "A sample of them chose the penalty for all."


class Choices:
    """What a rule chose for each column. It holds none of the caller's arrays."""

    def __init__(self, rule: Rule, problem: Problem) -> None:
        count, stated = problem.count, problem.data.noise_norm
        self.rule, self.m = rule, problem.counts
        self.stated = np.full(count, np.nan) if stated is None else stated
        self.lam, self.limit, self.correlation = np.full((3, count), np.nan)
        self.found: stacked.Found | None = None
        self.is_found = np.zeros(count, bool)

    def make(self, solver: BatchSolver, block: Block, rows: slice) -> Array | None:
        """Choose for a block, and give a start for its solves."""
        chooser = Chooser(solver, block, self.m[rows], self.stated[rows])
        if isinstance(self.rule, Discrepancy):
            target = self.rule.eta * self.stated[rows]
            self.lam[rows], self.limit[rows], x = chooser.discrepancy(target)
            return x
        self.lam[rows], found, start = chooser.automatic()
        if found is not None:
            self.found = self.found or stacked.Found._make(
                np.zeros((len(self.m), *part.shape[1:]), part.dtype) for part in found
            )
            for whole, part in zip(self.found, found):
                whole[rows] = part
            self.is_found[rows] = block.b.any(axis=1) | (block.prior is not None)
        return start

    def statuses(self) -> Array:
        """Indices to `STATUSES`."""
        codes = np.where(np.isnan(self.limit), 0, STATUSES.index(Status.UNREACHABLE))
        if (found := self.found) is not None:
            level = self.stated / np.sqrt(self.m)
            is_wrong = (level < found.least) | (level > found.most)
            codes[self.is_found & is_wrong] = STATUSES.index(Status.NOISE_MISMATCH)
            codes[self.is_found & ~np.isnan(found.bolder)] = STATUSES.index(Status.AMBIGUOUS)
        return codes

    def __call__(self, c: int) -> Choice:
        lam, stated = float(self.lam[c]), float(self.stated[c])
        choice = Choice(rule=self.rule.name, value=lam)
        if isinstance(self.rule, Discrepancy):
            if math.isnan(limit := self.limit[c]):
                return with_candidates(choice, [lam])
            return unreachable(choice, self.rule.eta * stated, limit, "residual norm")
        if self.found is None or not self.is_found[c]:
            return replace(choice, message=SAME_FOR_ALL)
        own = stacked.Found._make(part[c] for part in self.found)
        curve, residual_norm, solution_norm = own.curves * own.units[:, None]
        choice = replace(
            choice,
            grid=np.geomspace(own.low, own.high, len(curve)),
            curve=curve,
            residual_norm=residual_norm,
            solution_norm=solution_norm,
            parameters=float(own.parameters),
            correlation=() if math.isnan(self.correlation[c]) else (float(self.correlation[c]),),
        )
        noise = Noise(float(own.sigma), stacked.KINDS[own.kind], float(own.least), float(own.most))
        choice = recorded(choice, noise, self.m[c], None if math.isnan(stated) else stated)
        bolder = float(own.bolder)
        return with_candidates(choice, [lam] if math.isnan(bolder) else [lam, bolder])


class Batch:
    """The answers for a problem's columns, one a row. Only those that have `passed` mean anything.

    The residual of a `suspect` one is yet to be examined.
    """

    penalty: tuple[Penalty, ...] | None = None
    misfit: Misfit | None = None
    plan = Plan(METHOD, REASON)

    def __init__(
        self, problem: Problem, lams: Array, rule: Rule | None, settings: Settings
    ) -> None:
        self.problem, model, count = problem, problem.model, problem.count
        self.choices = None if rule is None else Choices(rule, problem)
        self.lam = lams if self.choices is None else self.choices.lam
        self.x = np.empty((model.n, count), problem.dtype).T
        self.residual = np.empty_like(problem.data.b, float, shape=(count, model.A.shape[0]))
        self.value, self.residual_norm, self.solution_norm = np.full((3, count), np.inf)
        self.kind, self.suspect = np.empty(count, np.int8), np.zeros(count, bool)
        self.tolerance = np.zeros(count)
        self.solver = BatchSolver(assembled := problem.assembled())
        self.certifier, self.weigh = BatchCertifier(problem, self.solver), assembled.model.weigh
        needs = None if rule is None else rule.needs
        jobs = (Job(problem, (lam,), settings=settings, needs=needs) for lam in (0.0, 1.0))
        self.tolerances = np.array([tolerances_for(job)[:2] for job in jobs])
        size = block_size(problem)
        with np.errstate(all="ignore"):  # a wild column must fail its check, and no more
            for first in range(0, count, size):
                with contextlib.suppress(np.linalg.LinAlgError):  # and so must a wild block
                    self._solve(slice(first, first + size))
        self.passed = self.value <= self.tolerance
        model.tally.products += 3 * count  # one to reduce b, and two for the check

    def _solve(self, rows: slice) -> None:
        data, start, choices = self.problem.data, None, self.choices
        b = np.asarray(data.b[rows], float)
        gain, prior = (
            part if part is None else np.asarray(part[rows], float)
            for part in (data.gain, data.prior)
        )
        if not data.weighted:
            b = self.weigh(b) if gain is None else b * gain
        block = Block(b, self.lam[rows], prior, gain)
        if choices is not None:
            start = choices.make(self.solver, block, rows)
            block = block._replace(lam=np.nan_to_num(self.lam[rows]))
        solved = self.solver.solve(block, start)
        tolerance, exact_fit = self.tolerances[(block.lam > 0).astype(int)].T
        checks = self.certifier.measure(block, solved, tolerance, exact_fit)
        self.x[rows], self.tolerance[rows] = solved.x, tolerance
        for name, values in zip(checks._fields, checks):
            getattr(self, name)[rows] = values
        self.value[rows][np.isnan(self.lam[rows])] = np.inf
        if choices is not None and isinstance(choices.rule, Auto):
            choices.correlation[rows], self.suspect[rows] = screened(
                self.problem, checks.residual, b, gain
            )

    def stamp(self, penalty: tuple[Penalty, ...], misfit: Misfit, by_sample: bool) -> None:
        """Say what was minimized, and whether a sample of the columns chose that."""
        self.penalty, self.misfit = penalty, misfit
        self.plan = Plan(METHOD, f"{REASON} {BY_SAMPLE}") if by_sample else self.plan

    def stacked(self) -> dict[str, Array]:
        """The fields of `Result` that are arrays, and the indices of the statuses."""
        layout, count = self.problem.layout, len(self.x)
        fields = {name: getattr(self, name) for name in ("residual_norm", "solution_norm")}
        x, residual = self.x, self.residual
        if self.problem.model.nuisance is not None:
            fields["nuisance"] = self.problem.nuisance_of(x, slice(None))
        return fields | {
            "x": unpaired(x) if layout.paired_x else x,
            "residual": unpaired(residual) if layout.paired_b else residual,
            "lam": self.lam.copy(),
            "iterations": np.zeros(count, int),
            "status": self.statuses(),
        }

    def statuses(self) -> Array:
        return np.zeros(len(self.x), int) if self.choices is None else self.choices.statuses()

    def telling(self) -> list[int]:
        """The columns that a report must look at: the suspects, and the worst of each status."""
        statuses = np.where(self.passed & ~self.suspect, self.statuses(), -1)
        codes = np.flatnonzero(np.bincount(statuses + 1)[1:])
        worst = [int(np.where(statuses == code, self.value, -1).argmax()) for code in codes]
        return worst + np.flatnonzero(self.passed & self.suspect).tolist()

    def answer(self, c: int) -> Answer:
        (problem,) = self.problem.select([c]).apart()
        solution = Solution(self.x[c] - np.asarray(problem.prior(0), float), self.lam[c], Factors())
        solution = solution._replace(solution_norm=float(self.solution_norm[c]))
        check = Check(KINDS[self.kind[c]], self.value[c], self.residual_norm[c], self.residual[c])
        check, choice = (
            check._replace(tolerance=self.tolerance[c]),
            None if self.choices is None else self.choices(c),
        )
        return Answer(problem, 0, solution, self.plan, check, choice, self.penalty, self.misfit)


def solve_batch(
    problem: Problem, lams: Array, rule: Rule | None, settings: Settings
) -> tuple[Batch | None, list[Problem]]:
    """The batch, if the problem suits one, and the problems that are left for other routes.

    `lams` has an entry for each of the caller's columns.
    """
    is_known = rule is None or type(rule) is Discrepancy or type(rule) is Auto
    if not (is_known and suits_batch(problem, settings)) or (rule and not problem.model.mixes):
        return None, problem.apart()
    batch = Batch(problem, lams[problem.data.columns], rule, settings)
    failed = np.flatnonzero(~batch.passed)
    return batch if batch.passed.any() else None, problem.select(failed).apart() if len(
        failed
    ) else []
