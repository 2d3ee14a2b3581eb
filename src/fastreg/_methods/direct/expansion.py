"""The data of one problem expanded in a decomposition, and the filtered solutions from there."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import norm
from fastreg._methods.direct.decomposition import Decomposition
from fastreg._problem.problem import Problem
from fastreg._result import Choice, History, Result, Status
from fastreg._rules.choose import Rule, choose, column_lam, describe
from fastreg._rules.view import View


class Expansion:
    def __init__(self, parts: Decomposition, problem: Problem, c: int) -> None:
        self.parts, self.problem, self.c = parts, problem, c
        self.rhs = rhs = problem.rhs[c].astype(np.result_type(problem.rhs, float), copy=False)
        self.beta = (rhs.conj() @ parts.U).conj()
        free = parts.free_U.shape[1]
        self.outside = np.zeros_like(rhs)
        if free + len(parts.s) < problem.model.m:
            self.outside = rhs - parts.U @ self.beta - parts.free_U @ (rhs @ parts.free_U.conj())
        self.rest = norm(self.outside)
        if norm(self.beta) <= 1e-15 * norm(rhs):  # nothing but rounding reaches the penalty
            self.beta = np.zeros_like(self.beta)

    @functools.cached_property
    def view(self) -> View:
        parts, model = self.parts, self.problem.model

        def residuals(lams: Array) -> Array:
            lost = self.beta * (lams[:, None] / np.hypot(parts.s, lams[:, None])) ** 2
            return -(lost @ parts.U.T + self.outside)[:, model.weighted]

        return View(
            parts.s,
            self.beta,
            self.rest,
            model.m,
            noise_norm=self.problem.noise(self.c),
            free=parts.free_U.shape[1],
            lengths=None if parts.euclidean else lambda: (parts.s, parts.lengths),
            residuals=residuals,
        )

    def result(self, filters: Array, message: str, choice: Choice | None, **numbers: Any) -> Result:
        return Result(
            x=self.problem.solution(self.parts.solve(self.rhs, self.beta, filters), self.c),
            residual_norm=float(np.hypot(norm((1 - filters) * self.beta), self.rest)),
            solution_norm=norm(filters * self.beta / self.parts.s),
            status=Status.CONVERGED if choice is None else choice.status,
            message=message,
            history=History(),
            choice=choice,
            **{"lam": 0.0, "iterations": 0, **numbers},
        )

    def tikhonov(self, lam: Rule | Array) -> Result:
        value, choice, message = column_lam(lam, self.c), None, "Solved directly."
        if callable(value):
            choice = choose(value, self.view)
            value, message = choice.value, describe(choice)
        return self.result(self.parts.tikhonov_filters(value), message, choice, lam=value)


def expansions(parts: Decomposition, problem: Problem) -> list[Expansion]:
    return [Expansion(parts, problem, c) for c in range(problem.count)]
