"""A smooth spectrum from a few of its sums."""

from __future__ import annotations

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import TINY

ACCURACY = 1e-4  # of the fit to each difference, which keeps it from following their rounding
# Newton's steps on that fit: the most, and the squared decrements of full steps and of the last.
MOST_STEPS, QUADRATIC, SETTLED = 300, 0.1, 1e-8
FAINTEST = 1e-14  # of the largest difference, which rounding allows


def rises(s: Array, lams: Array) -> Array:
    """How unit energy at each s raises the objective, and then the misfit, from lam to lam."""
    ratios = (s / lams[:, None]) ** 2
    changes, left = -np.diff(ratios / (1 + ratios), axis=0), 1 / (1 + ratios)
    return np.vstack([changes, changes * (left[1:] + left[:-1])])


def flattest(kernel: Array, targets: Array) -> Array:
    """The positive w with kernel @ w = targets that has the most entropy (Burg, 1975).

    For w = u * guess, it minimizes sum(u - log u) + ||M u - 1||^2 / (2 ACCURACY^2), where M is the
    kernel over the targets. At the minimum u = 1 / (1 + M^T y). The dual in y is self-concordant,
    so damped Newton steps are sure to converge.
    """
    targets = np.maximum(targets, FAINTEST * targets.max() + TINY)
    sums = kernel.sum(axis=1)
    shares = kernel / sums[:, None]
    guess = np.exp(np.log(targets / sums) @ shares / shares.sum(axis=0))
    M, y, slack = kernel * guess / targets[:, None], np.zeros(len(targets)), np.ones(len(guess))
    for _ in range(MOST_STEPS):
        scaled = M / slack
        gradient = scaled.sum(axis=1) - 1 - ACCURACY**2 * y
        step = np.linalg.solve(scaled @ scaled.T + ACCURACY**2 * np.eye(len(y)), gradient)
        if not (decrement := step @ gradient) > SETTLED:
            break
        change = step @ scaled
        length = 1 / (1 + max(-change.min(), 0)) if decrement > QUADRATIC else 1.0
        y, slack = y + length * step, slack * (1 + length * change)
    return guess / slack
