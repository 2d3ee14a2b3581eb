"""The record of the noise, and the scale of residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

from fastreg._checks import Array
from fastreg._maps.rows import Rows

MEDIAN_TO_SIGMA = 1.4826  # for the sizes of Gaussian errors
OUTLIER = 3.5  # standard deviations
LEAST_QUANTILE = 1e-60  # of the norm, down to which a quantile is sought
BISECTIONS = 21  # after which it is known to 1e-4


class Noise(NamedTuple):
    """The weighted noise as the data show it, whatever the caller has stated.

    `kind` is "white", "coloured", or "unseen" if `sigma` is only an upper bound. The data
    contradict a stated standard deviation below `least` or above `most`.
    """

    sigma: float
    kind: str = "white"
    least: float = 0.0
    most: float = math.inf


class Groups(NamedTuple):
    """Data sets that each have their own noise level. Each datum has the number of its label."""

    labels: tuple[object, ...]
    numbers: Array


def noise_scale(rows: Rows, residuals: Array, robust: bool, fitted: int = 0) -> float:
    """The standard deviation of residuals; if `robust`, of those that are no outliers.

    So many of them as are `fitted` exactly do not count.
    """
    sizes = abs(residuals).astype(float)
    if robust:
        median = quantile(rows, sizes, (rows.add(len(sizes)) + fitted) / 2)
        sizes = sizes[sizes <= OUTLIER * MEDIAN_TO_SIGMA * median]
    return rows.norm(sizes) / math.sqrt(max(rows.add(len(sizes)) - fitted, 1))


def quantile(rows: Rows, sizes: Array, count: float) -> float:
    """The size that so many are below, by bisection, since split rows cannot be sorted."""
    high = rows.norm(sizes.astype(float))
    low = high * LEAST_QUANTILE
    for _ in range(BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if rows.add((sizes < middle).sum()) < count else (low, middle)
    return high
