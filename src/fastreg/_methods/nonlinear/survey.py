"""The linearization at each model in turn, and how finely the forward model can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense
from fastreg._maps.rows import norm
from fastreg._methods.nonlinear.differences import Differences
from fastreg._methods.nonlinear.linearization import Linearization, LinearSolver
from fastreg._problem.nonlinear import Nonlinear
from fastreg._typing import MatrixLike

ROUNDING_UNITS = 10  # of the fit, within which objectives cannot be compared
VANISHED = 1e-9  # of its largest norm, a column no longer moves the fit
RANK_DIGITS = 3  # times the error of a difference quotient, a pivot is no more than that error


class Care(NamedTuple):
    """What the plan has decided."""

    solve: LinearSolver
    prepare: Callable[[Map], Map]  # may assemble a Jacobian
    can_damp: Callable[[Map], bool]  # whether damped steps are affordable, or steps only shorten


class Survey:
    """`here` is the latest linearization, and `rounding` that of the weighted fit there."""

    def __init__(self, problem: Nonlinear, care: Care) -> None:
        self.problem, self.care = problem, care
        self.differences = None if problem.forward.has_jacobian else Differences(problem)
        self.largest = np.zeros(len(problem.start))  # the norms of the columns
        self.jacobian: MatrixLike | None = None

    @property
    def precision(self) -> float:
        return self.differences.precision if self.differences else self.problem.forward.epsilon

    @property
    def can_damp(self) -> bool:
        return self.care.can_damp(self.here.model.bare)

    def linearize(self, u: Array, fit: Array) -> None:
        problem, precision = self.problem, None
        x = problem.physical(u)
        if self.differences is None:
            self.jacobian, linear = problem.forward.jacobian(x)
        else:
            self.jacobian = array = self.differences(x, fit)
            linear = Dense(array).counted(problem.linear.model.tally)
            precision = self.precision ** (2 / 3 if self.differences.central else 1 / 2)
            precision *= RANK_DIGITS
        linear = self.care.prepare(linear)
        self.here = Linearization(problem, u, fit, linear, precision, self.care.solve)
        # Where the data are zero too, a fit this far below the first one is as good as exact.
        least = self.precision * norm(problem.weigh(problem.first_fit))
        self.rounding = ROUNDING_UNITS * self.precision * max(norm(problem.weigh(fit)), least)
        if linear.is_array:  # others' columns cost products, which only a last doubt is worth
            self.largest = np.maximum(self.largest, self.here.columns)
            self.allow_for_cancellation()

    def allow_for_cancellation(self) -> None:
        """The terms of the fit may be far larger than their sum."""
        terms = norm(self.here.columns * self.here.u)
        self.rounding = max(self.rounding, ROUNDING_UNITS * self.precision * terms)

    def scales(self, lam: float) -> Array:
        """The largest norm that each column has had. One that has had none gets no step anyway."""
        scales = np.maximum(self.largest, self.here.scales(lam))
        return np.where(scales > 0, scales, scales.max() or 1)

    def blind(self, image: Array, lam: float) -> tuple[int, ...]:
        """The unknowns whose effect on the fit has vanished, given the image of the full step."""
        here, box = self.here, self.problem.linear.box
        if norm(here.residual) <= self.rounding:
            return ()
        lost = np.zeros(len(here.u), bool)
        if not image.any() and not here.columns.any():
            lost = ~lost if box is None else box.lower < box.upper
        elif not lam and here.model.bare.is_array:
            reach = np.maximum(abs(here.u), abs(self.problem.start))
            lost = here.columns < VANISHED * self.largest
            lost &= here.columns * reach <= self.rounding
        return tuple(np.flatnonzero(lost).tolist())
