"""The frozen nonlinear problem: minimize misfit(W (forward(x) - b)) + lam^2 penalty(u - prior)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.rows import norm
from fastreg._problem.box import Box
from fastreg._problem.problem import Problem
from fastreg._typing import MatrixLike

FAR = 1  # a start whose entries are typically larger, as a logarithm's are, is far from zero


class Transform:
    """A change of variable: the method and the penalty see u, the user x. Here u = x."""

    def physical(self, u: Array) -> Array:
        return u

    def inner(self, x: Array) -> Array:
        return x

    def slope(self, u: Array) -> Array | None:
        """dx / du, or None if that is one."""
        return None

    @property
    def parts(self) -> Sequence[tuple[Transform, Array | bool]]:
        """Those that change x, each with the unknowns that it is for."""
        return [] if type(self) is Transform else [(self, True)]

    @property
    def changed(self) -> Array | np.bool_:
        """Where u is not x, and so has no unit."""
        return np.array([index for _, index in self.parts], bool).any(axis=0)


class Log(Transform):
    """u = log(x)."""

    def physical(self, u: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(u)

    def inner(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x)

    def slope(self, u: Array) -> Array:
        return self.physical(u)


class Logit(Transform):
    """u = log(x - lower) - log(upper - x)."""

    def __init__(self, box: Box) -> None:
        self.box = box

    def physical(self, u: Array) -> Array:
        lower, upper = self.box
        return self.box.clip(lower * scipy.special.expit(-u) + upper * scipy.special.expit(u))

    def inner(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x - self.box.lower) - np.log(self.box.upper - x)

    def slope(self, u: Array) -> Array:
        return (self.box.upper - self.box.lower) * scipy.special.expit(u) * scipy.special.expit(-u)


class Mixed(Transform):
    """Different ones for different unknowns."""

    parts: Sequence[tuple[Transform, Array]] = ()

    def __init__(self, parts: Sequence[tuple[Transform, Array]]) -> None:
        self.parts = parts

    def _each(self, name: str, values: Array, rest: Array) -> Array:
        for transform, index in self.parts:
            rest[..., index] = getattr(transform, name)(values[..., index])
        return rest

    def physical(self, u: Array) -> Array:
        return self._each("physical", u, u.astype(float))

    def inner(self, x: Array) -> Array:
        return self._each("inner", x, x.astype(float))

    def slope(self, u: Array) -> Array:
        return self._each("slope", u, np.ones(len(u)))


class ForwardModel(Protocol):
    """A user's functions of the physical x, in double precision. `epsilon` is their output's."""

    epsilon: float
    has_jacobian: bool
    wrong_adjoint: str

    def __call__(self, x: Array) -> Array: ...
    def jacobian(self, x: Array) -> tuple[MatrixLike, Map]: ...


class Trial(NamedTuple):
    u: Array
    fit: Array
    residual: Array
    objective: float  # its root, or infinity where the model is not finite


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """`linear` has the data, the weights, the penalty and the bounds on u, and a zero operator."""

    linear: Problem
    forward: ForwardModel
    transform: Transform
    start: Array  # u
    first_fit: Array
    physical_box: Box | None
    diff_step: Array | None

    @property
    def far_from_zero(self) -> bool:
        """Whether the start is, in the unknowns that the penalty sees."""
        start = self.start * self.linear.penalized
        return norm(start) > FAR * math.sqrt(len(start))

    def physical(self, u: Array) -> Array:
        x = self.transform.physical(u)
        return x if self.physical_box is None else self.physical_box.clip(x)

    def presented(self, u: Array) -> Array:
        return self.linear.layout.unknowns(self.physical(u))

    def weigh(self, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.linear.model.weigh(values[None])[0]

    def residual(self, fit: Array) -> Array:
        return self.weigh(fit - self.linear.data.b[0])

    def misfit_norm(self, residual: Array) -> float:
        """The root of the misfit."""
        misfit = self.linear.misfit
        return norm(residual) if misfit.is_squares else math.sqrt(misfit.value(residual[None]))

    def solution_norm(self, u: Array) -> float:
        return self.linear.solution_norm(u - self.linear.prior(0))

    def trial(self, u: Array, lam: float, fit: Array | None = None) -> Trial:
        """The model at u, or at the nearest point within the bounds."""
        u = u if self.linear.box is None else self.linear.box.clip(u)
        if fit is None:
            x = self.physical(u)
            fit = self.forward(x) if np.isfinite(x).all() else np.full_like(self.first_fit, np.nan)
        residual = self.residual(fit)
        finite = np.isfinite(residual).all()
        return Trial(u, fit, residual, self.objective(u, lam, residual) if finite else math.inf)

    def objective(self, u: Array, lam: float, residual: Array) -> float:
        """Its root."""
        return math.hypot(self.misfit_norm(residual), lam * self.solution_norm(u))
