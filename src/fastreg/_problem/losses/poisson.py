"""The Poisson deviance of counts (McCullagh and Nelder, 1989)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fastreg._checks import Array, plain
from fastreg._core import conjugates
from fastreg._problem.losses.base import FIRST_MISFIT, Curvature, Loss, Smoothed
from fastreg._problem.losses.power import runs
from fastreg._typing import DType

LEAST_RATE = 1e-3  # of a count: a lower prediction is no more wrong, so that errors stay finite
LEAST_PLAUSIBLE = 0.5  # counts: the variance that a datum of none still leaves plausible
# Newton's method starts from rates of at least this share of the count plus the mean count.
FIRST_RATE = 0.01
TO_BOUNDARY = 0.99  # the share of a rate that one step may take away
OFF_CENTRE = 100  # the factor within which a multiplier stays of count / rate


@dataclass(frozen=True, eq=False)
class Poisson(Loss):
    """f(t) = 2 sum(rate - b + b log(b / rate)), where the rate t + b must not be negative.

    Its conjugate is f*(u) = -sum(b u + 2 b log(1 - u / 2)).
    """

    counts: Array
    kept: Array  # the data that carry weight; the others have counts and residuals of zero
    mean: float  # of the counts
    rounding: float  # of a rate, as a share of that mean
    unit: float = 1.0  # of t, in counts
    degree = 1.0

    @property
    def noise(self) -> float:  # type: ignore[override]
        return 1 / self.unit

    def rates(self, t: Array, at: slice = slice(None)) -> Array:
        rates = t[..., at] + self.counts[at]
        return np.maximum(rates, 0, out=rates, where=rates >= -self.rounding * self.mean)

    def value(self, t: Array) -> float:
        return float(sum(_deviances(self.rates(t, at), self.counts[at]).sum() for at in runs(t)))

    def finite_value(self, t: Array) -> float:
        return float(sum(self._squared_errors(t, at).sum() for at in runs(t)))

    def _squared_errors(self, t: Array, at: slice = slice(None)) -> Array:
        counts = self.counts[at]
        return _deviances(np.maximum(t[..., at] + counts, LEAST_RATE * counts), counts)

    def gap(self, t: Array, u: Array) -> float:
        return sum((self._gap(t, u, at) for at in runs(t)), 0.0)

    def _gap(self, t: Array, u: Array, at: slice) -> float:
        rates, counts = self.rates(t, at), self.counts[at]
        if (rates < 0).any():
            return math.inf
        rates *= 2 - u[..., at]
        np.abs(rates, out=rates, where=counts <= 0)
        rates /= 2
        return float(_deviances(rates, counts).sum())

    def excess(self, u: Array) -> float:
        return float((u * self.kept).max(initial=0)) / 2

    def conjugate_step(self, u: Array, step: Array | float, weight: float) -> Array:
        if u.dtype not in self._counts:
            self._counts[u.dtype] = plain(self.counts, u.dtype).ravel()
        v, steps = np.empty(u.shape, u.dtype), plain(np.ravel(step), u.dtype)
        conjugates.poisson(u.ravel(), steps, self._counts[u.dtype], weight, v.ravel())
        return v

    @functools.cached_property
    def _counts(self) -> dict[DType, Array]:
        return {}

    def smoothed(self, t: Array, weight: float) -> Smoothed:
        return BarredPoisson(t, self, weight)

    def in_units(self, unit: float) -> Poisson:
        counts, mean = self.counts / unit, self.mean / unit
        return replace(self, counts=counts, mean=mean, unit=self.unit * unit)

    def without(self, rows: Array) -> Poisson:
        return replace(self, counts=self.counts * ~rows, kept=self.kept & ~rows)

    def on_rows(self, rows: Array | slice) -> Poisson:
        return replace(self, counts=self.counts[rows], kept=self.kept[rows])

    def first_dual(self, data: Array) -> Array:
        return 2 * (self.kept & (self.counts == 0)).astype(data.dtype)

    def stiffness(self, size: float) -> float:
        return 2 / (self.mean or self.noise)

    def errors(self, residual: Array) -> Array:
        """The deviance residuals."""
        errors = np.empty(residual.shape)
        for at in runs(residual):
            errors[..., at] = self._squared_errors(residual, at) / self.unit
        return np.multiply(np.sqrt(errors, out=errors), np.sign(residual), out=errors)

    def score(self, errors: Array) -> float:
        return float(np.square(errors).sum()) * self.unit

    def typical(self, data: Array) -> float:
        return max(int(self.kept.sum()) / self.unit, self.value(FIRST_MISFIT * self.counts))


def _deviances(rates: Array, counts: Array) -> Array:
    """In place where it can be, since a volume's temporaries cost more than the logarithms."""
    with np.errstate(divide="ignore", invalid="ignore"):
        halves = np.divide(rates, counts, dtype=float)
        logs = np.log(halves)
        halves -= 1
        halves -= logs
        halves *= counts
    np.copyto(halves, rates, where=counts <= 0)
    np.maximum(halves, 0, out=halves)
    np.copyto(halves, np.inf, where=~(rates >= 0))
    return np.add(halves, halves, out=halves)


class BarredPoisson(Smoothed):
    """Each count is raised by mu / 2, which is a logarithmic barrier on its rate.

    As for a bound, the curvature uses a running estimate of the multiplier 2 count / rate.
    """

    shift: Array

    def __init__(self, t: Array, loss: Poisson, weight: float) -> None:
        self.loss, self.weight, rates = loss, weight, t + loss.counts
        least = FIRST_RATE * (loss.counts + (loss.mean or loss.noise))
        low = loss.kept & (rates < FIRST_RATE * least)
        self.shift = (least - rates) * low
        self.rates = np.where(loss.kept, rates + self.shift, 1)
        self.t, self.multipliers = t + self.shift, np.zeros_like(t)

    def raised(self, mu: float) -> Array:
        return self.loss.counts + mu / (2 * self.weight)

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        deviances = _deviances(self.rates + move, self.raised(mu))
        return self.weight * float(deviances.sum(where=self.loss.kept))

    def bias(self, mu: float) -> float:
        counts = self.weight * self.loss.counts[self.loss.kept]
        return mu * float((mu / (mu + counts)).sum())

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        self.central = central = 2 * self.raised(mu) / self.rates
        known = np.where(self.multipliers > 0, self.multipliers, central)
        self.multipliers = known.clip(central / OFF_CENTRE, central * OFF_CENTRE)
        weight, flat = self.weight * self.loss.kept, np.zeros_like(central)
        curvature = Curvature((weight * self.multipliers / self.rates)[0], flat, flat)
        return weight * (2 - central), curvature

    def longest_step(self, change: Array) -> float:
        return 1 / max(1, float((-change / self.rates).max(initial=0)) / TO_BOUNDARY)

    def move(self, change: Array, step: float) -> None:
        newton = self.central - self.multipliers * change / self.rates
        self.multipliers = np.maximum(newton, self.multipliers / OFF_CENTRE)
        self.t, self.rates = self.t + step * change, self.rates + step * change
        self.shift = (1 - step) * self.shift
