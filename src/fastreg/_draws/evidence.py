"""How well a Gaussian prior predicts the data (MacKay, 1992).

With whitened data beta = R x + e, a prior of covariance t B B^T, and R B B^T R^T = Q diag(l) Q^T,
the logarithm of the evidence for B and the strength t is

    -sum(log(1 + t l)) / 2 - (m + f) log(sum((Q^T beta)^2 / (1 + t l)) + rest + f) / 2.

The level of the noise has been integrated out, under a prior that is worth f data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastreg._checks import Array
from fastreg._draws.errors import Errors
from fastreg._draws.fit import Fit
from fastreg._draws.priors import Family
from fastreg._maps.rows import norm

STRENGTHS = np.geomspace(1e-2, 1e15, 137)  # times one over the largest l, at eight a decade
WORTH = 20  # parameters: more say little more of the detail that the data cannot see
HOPELESS = 4.0  # in the logarithm of the tempered evidence, behind the best of the family
SEARCH_WORK = 5e9  # multiply-adds for the shapes of one family, after which the search ends
FEWEST_SHAPES = 4  # that it may try in any case
MOST_SHAPES = 20
UNSEEN = 0.3  # standard deviations: a row of R that all of x moves by less is left out
LEAST_REACH = 30  # standard deviations, by which x is taken to move the first row at the least
ROUNDING = 1e-15  # of the largest l


class Reduced(NamedTuple):
    """The m whitened data as beta = R x + e, with the squared norm of the `rest`, and f."""

    R: Array
    beta: Array
    rest: float
    m: int
    freedom: float

    @classmethod
    def of(cls, fit: Fit, errors: Errors) -> Reduced:
        """Every rank gets all of it."""
        model = fit.problem.model.assembled()
        own = errors.whitened(np.vstack([model.dense().T, fit.residual])).T
        whole, m = np.vstack(model.rows.gather(own)), model.rows.add((errors.sizes > 0).sum())
        if model.nuisance is not None:  # its best fit under these errors, and not under the weights
            Q = scipy.linalg.orth(errors.whitened(model.nuisance.Q.dense().T).T)
            whole, m = whole - Q @ (Q.T @ whole), m - Q.shape[1]
        G, residual = whole[:, :-1], whole[:, -1]
        seen, R, order = scipy.linalg.qr_multiply(G, residual, pivoting=True)
        R = R[:, np.argsort(order)]
        if not (fit.is_plain or fit.is_stated):
            sizes = np.hypot.reduce(R, axis=1)
            kept = sizes >= min(UNSEEN / (norm(fit.x) or 1e-300), UNSEEN / LEAST_REACH * sizes[0])
            R, seen = R[kept], seen[kept]
        rest = max(residual @ residual - seen @ seen, 0)
        return cls(R, R @ fit.x - seen, rest, int(m), errors.freedom)


class Shape(NamedTuple):
    """One prior, with the logarithm of the `evidence` and the data's misfit at each strength."""

    family: Family
    deviations: Array
    strengths: Array
    evidence: Array
    misfits: Array
    score: float  # the logarithm of the evidence over all strengths
    parameters: float  # that the data determine at the best

    @property
    def temper(self) -> float:
        """The power of the evidence that is believed, since no x follows a shape to its end."""
        return WORTH / max(self.parameters, WORTH)


def likeliest(data: Reduced, family: Family) -> Iterator[Shape]:
    """Shapes are tried in the order of a guess, which takes the Q of the best so far for theirs."""
    image, waiting, best = data.R @ family.basis, family.deviations(), None
    work = len(image) * (image.size + 4 * len(image) ** 2)
    guesses = -abs(np.arange(len(waiting), dtype=float) - family.first)
    for _ in range(int(np.clip(SEARCH_WORK / work, FEWEST_SHAPES, MOST_SHAPES))):
        shape, Q = tried(data, family, image, waiting[guesses.argmax()])
        guesses[guesses.argmax()] = -np.inf
        yield shape
        if best is None or shape.score > best.score:
            best, seen, beta = shape, (Q.T @ image) ** 2, data.beta @ Q
            for i in np.flatnonzero(np.isfinite(guesses)):
                guesses[i] = _weighed(data, family, waiting[i], seen @ waiting[i] ** 2, beta).score
        if not guesses.max() > best.score - HOPELESS / best.temper:
            return


def spectrum(image: Array) -> tuple[Array, Array]:
    """l and Q, given R B."""
    values, Q = np.linalg.eigh(image @ image.T)
    return np.where(values > ROUNDING * values[-1], values, 0), Q


def tried(data: Reduced, family: Family, image: Array, deviations: Array) -> tuple[Shape, Array]:
    """The shape and its Q, given R times the family's basis."""
    unit = norm(image.ravel()) or 1.0
    values, Q = spectrum(image / unit * deviations)
    shape = _weighed(data, family, deviations, values, data.beta @ Q)
    return shape._replace(strengths=shape.strengths / unit / unit), Q


def _weighed(data: Reduced, family: Family, deviations: Array, values: Array, beta: Array) -> Shape:
    """Given l and Q^T beta."""
    strengths, total = STRENGTHS / (values.max() or 1), data.m + data.freedom
    variances = 1 + strengths[:, None] * values
    misfits = (beta**2 / variances).sum(axis=1) + data.rest + data.freedom
    evidence = -(np.log(variances).sum(axis=1) + total * np.log(misfits / total)) / 2
    score = evidence.max() + math.log(np.exp(evidence - evidence.max()).sum())
    parameters = float((1 - 1 / variances[evidence.argmax()]).sum())
    return Shape(family, deviations, strengths, evidence, misfits, score, parameters)
