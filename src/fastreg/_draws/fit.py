"""One answer as the draws see it: real numbers, with x - prior as the unknown."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array, plain
from fastreg._maps.mesh import Mesh
from fastreg._maps.pairs import as_pairs, paired
from fastreg._pose.problem import paired_data, paired_term
from fastreg._problem.inequality import nearest_feasible
from fastreg._problem.problem import Problem
from fastreg._records.choice import Choice
from fastreg._run import Answer


class Fit(NamedTuple):
    problem: Problem
    x: Array
    residual: Array
    lam: float
    choice: Choice | None

    @classmethod
    def of(cls, answer: Answer) -> Fit:
        problem, x = answer.problem.select([answer.c]), answer.problem.lifted(answer.solution.x)
        problem, residual = problem.without_start().unlifted(), answer.residual
        if problem.model.dtype.kind == "c":
            problem, x, residual = _in_pairs(problem), paired(x), paired(residual)
        choice = answer.choice if answer.choice and answer.choice.rule != "given" else None
        lam = float(answer.solution.lam)
        return cls(problem, plain(x, float), plain(residual, float), lam, choice)

    @property
    def grid(self) -> tuple[int, ...]:
        """That of the unknowns, or else a line. The parts of complex ones are a first axis."""
        problem, parts = self.problem, (2,) * self.problem.layout.paired_x
        return *parts, *(problem.grid or problem.layout.x_shape or (len(self.x) >> len(parts),))

    @property
    def mesh(self) -> Mesh | None:
        """That of the unknowns, with one copy for each part of complex ones."""
        return self.problem.mesh and self.problem.mesh.channels(1 + self.problem.layout.paired_x)

    @property
    def is_plain(self) -> bool:
        """Whether the caller has asked for no regularization."""
        return self.choice is None and not self.lam

    @property
    def is_stated(self) -> bool:
        """Whether the caller has given both a Gaussian prior, with its strength, and the noise."""
        has_noise = bool(self.problem.noise(0))
        return self.choice is None and self.lam > 0 and self.problem.is_quadratic and has_noise

    @property
    def is_sharp(self) -> bool:
        return self.lam > 0 and not all(term.loss.is_squares for term in self.problem.terms)

    @property
    def stated_sigma(self) -> float | None:
        stated = self.problem.noise(0)
        return None if stated is None else stated / math.sqrt(self.problem.model.m)

    def presented(self, z: Array) -> Array:
        return self.problem.layout.unknowns(self.problem.solution(z, 0))

    def feasible(self, z: Array) -> Array:
        """The nearest point that meets the constraints."""
        problem, offset = self.problem.centred(0), float(np.mean(np.abs(self.problem.prior(0))))
        box = self.problem.shifted_box(0)
        nearest = nearest_feasible(z, box, problem.equality, problem.inequality, offset)
        return self.x if nearest is None else nearest


def _in_pairs(problem: Problem) -> Problem:
    model, dtype = problem.model, np.finfo(problem.dtype).dtype
    gain = None if model.gain is None else np.tile(model.gain, 2)
    return replace(
        problem,
        model=replace(model, bare=as_pairs(model.A, False), W=None, gain=gain, m=2 * model.m),
        data=paired_data(problem.data, False)._replace(moved=paired(problem.rhs)),
        dtype=dtype,
        terms=tuple(paired_term(term, False) for term in problem.terms),
        covariance=problem.covariance and as_pairs(problem.covariance, False),
        layout=problem.layout._replace(paired_x=True, paired_b=True),
    )
