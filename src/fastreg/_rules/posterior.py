"""The inference behind every automatic choice; docs/automatic.md explains it.

The coefficient of the data at singular value s is Gaussian with variance sigma^2 (1 + snr(s)).
In x = log(s / tau), log snr is a line of slope 2 + p, or has slope 2 up to a knee and 2 + p
beyond. Slope 2 is a white solution. Each hypothesis (shape, tau) is weighed by its likelihood,
with sigma integrated out, and knows the error that any estimate would have if it were true.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastreg._checks import Array
from fastreg._rules.view import View

SMOOTHNESS = (0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 6.0)  # p of the lines
KNEE_SMOOTHNESS, KNEES = (1.0, 2.0, 3.5, 6.0), range(12)  # p and x of the bent shapes
ROUGHNESS = 30.0  # how much larger an exact solution's last coefficients may be than its first
NO_NOISE = 0.05  # the prior odds of noise that shows nowhere; a well-posed system inverts them
NO_SIGNAL = 1e-4  # and of data that hold more noise than signal
MOSTLY_NOISE, WELL_POSED = 0.1, 50.0  # a share of the data's energy, and a condition number
WORST = 100.0  # a squared error this many times the least possible counts as a total loss

STEP, REACH = 0.2, 500  # the lattice of log s and log tau, and its points to either side of zero
HEAD, MARGIN = 15, 40  # lattice points of tau above and below the spectrum
DRAWS = 128
ROUNDING = 1e-30  # the least share of the data's energy that counts as noise


@functools.cache
def _shapes() -> tuple[Array, Array, Array]:
    """For each shape on the lattice: 1 / (1 + snr), its logarithm, and the log prior."""
    x = STEP * np.arange(-REACH, REACH + 1)
    lines = [(2 + p) * x for p in SMOOTHNESS]
    bent = [2 * x + np.logaddexp(0, p * (x - knee)) for p in KNEE_SMOOTHNESS for knee in KNEES]
    log_noise = -np.logaddexp(0, np.clip(lines + bent, -300, 300))
    prior = np.repeat([0.5 / len(lines), 0.5 / len(bent)], [len(lines), len(bent)])
    return np.exp(log_noise), log_noise, np.log(prior)


class Posterior:
    """What the data of a view say about their noise and their signal.

    `sigma` is estimated from the data alone. A stated noise level takes its place in the choice,
    unless it is `contradicted` and is the smaller of the two.
    """

    def __init__(self, view: View) -> None:
        self.view, self.m = view, max(view.m - view.spectrum.free, 1)
        # Such a system can be solved exactly, at little risk. It is never taken for mostly noise.
        self.well_posed = (
            view.spectrum.spare < 1
            and not view.spectrum.free
            and view.spectrum.s.max() < WELL_POSED * view.spectrum.s.min()
        )
        self._measure()
        self._weigh()
        free = self.log_weight - self.m / 2 * np.log(self.misfit)
        if self.well_posed and self.misfit[free.argmax()] > MOSTLY_NOISE:
            free[: -len(self.exact)] = -np.inf
        probability, variance = _normalized(free), self.misfit / self.m
        level = math.exp(probability @ np.log(variance) / 2)
        self.sigma, self.contradicted = level * view.spectrum.unit, False
        self._likeliest = free.argmax(keepdims=True)
        if view.noise_norm is not None:
            stated = max((view.noise_norm / view.spectrum.unit) ** 2, 1e3 * ROUNDING) / view.m
            known = self.log_weight - self.misfit / (2 * stated)
            # The log likelihood ratio of the best sigma to the stated one.
            evidence = free.max() - known.max() + self.m / 2 * (math.log(self.m * stated) - 1)
            # Data that are said to be exact are doubted only if no x could fit them.
            visible = self.visible if view.noise_norm > 0 else view.spectrum.spare >= 1
            larger = visible and evidence > 10 and level > 2 * math.sqrt(stated)
            smaller = evidence > 10 and level < math.sqrt(stated) / 2 and stated > 1e-24
            self.contradicted = bool(larger or smaller)
            if not larger:
                probability, variance = _normalized(known), np.full(len(known), stated)
        self._draw(probability, variance)

    @property
    def visible(self) -> bool:
        """Whether the data hold enough plain noise for `sigma` to be more than an upper bound."""
        return self.view.spectrum.spare >= 1 or self._noise(self._likeliest)[0] @ self.counts >= 2

    def _measure(self) -> None:
        """Place the data and the singular values on the lattice, in steps below the largest."""
        view = self.view
        top = max(view.spectrum.s.max(), view.spectrum.nodes.max(initial=0))
        knots, stretched, amplified = _scales(view, top)
        self.depth, nodes = (
            np.minimum(np.interp(np.log(top / s), knots, stretched) / STEP, REACH / 2 - 2)
            for s in (view.spectrum.s, view.spectrum.nodes)
        )
        self.size = int(max(self.depth.max(), nodes.max(initial=0))) + 2
        self.gain, self.bin_gain = (
            np.exp(2 * np.interp(STEP * depth, stretched, amplified))
            for depth in (self.depth, np.arange(self.size))
        )
        self.power = _spread(self.depth, view.spectrum.power, self.size)
        self.counts = _spread(nodes, view.spectrum.counts, self.size)
        self.rest = view.spectrum.rest + ROUNDING
        # tau must reach down to any noise level that shows outside the spectrum, or is stated.
        levels = [self.rest / view.spectrum.spare * self.m] if view.spectrum.spare >= 1 else []
        if view.noise_norm is not None:
            levels.append(max((view.noise_norm / view.spectrum.unit) ** 2, ROUNDING))
        lowest = max(self.size, int(-math.log(min(levels, default=1)) / 2 / STEP))
        self.taus = HEAD + min(lowest + MARGIN, REACH // 2)

    def _weigh(self) -> None:
        """For every hypothesis: the whitened sum of squares, and all else in its log weight."""
        noise, log_noise, shape_prior = _shapes()
        # At bin b and tau index t, x is t - HEAD - b: the sums over b are convolutions.
        span = slice(REACH - HEAD - self.size + 1, REACH - HEAD + self.taus)

        def convolved(table: Array, weights: Array) -> Array:
            padded = np.zeros(self.size + 2 * self.taus - 2)
            padded[self.taus - 1 : self.taus - 1 + self.size] = weights[::-1]
            toeplitz = sliding_window_view(padded, self.taus)[:, ::-1]
            return table[:, span] @ np.ascontiguousarray(toeplitz)

        # Exact data from a solution that grows as s falls: only a short spectrum allows much.
        rough = np.outer([1 / 3, 2 / 3, 1], np.linspace(0, 2 * math.log(ROUGHNESS), self.size))
        self.exact = 1e-10 * np.exp(2 * STEP * (np.arange(self.size) - self.size) - rough)
        unseen = np.arange(self.taus) > HEAD + self.size + 5
        no_noise = math.log(NO_NOISE) * (-1 if self.well_posed else 1)
        prior = np.add.outer(shape_prior, no_noise * unseen)
        # With a null space of L, the signal may well lie in there and leave only noise.
        penalized = not self.view.spectrum.free
        exact_prior = math.log(NO_NOISE) if penalized else -np.inf
        self.misfit = np.append(convolved(noise, self.power), self.exact @ self.power) + self.rest
        self.log_weight = np.append(
            prior + convolved(log_noise, self.counts) / 2,
            exact_prior + np.log(self.exact) @ self.counts / 2,
        )
        self.log_weight[self.misfit > 0.5] += math.log(NO_SIGNAL) * penalized

    def _noise(self, picks: Array) -> Array:
        """The share of noise in each bin, under each of these hypotheses, in rising order."""
        table = _shapes()[0]
        regular = len(table) * self.taus
        shape, tau = np.divmod(picks[picks < regular], self.taus)
        noise = table[shape[:, None], (REACH - HEAD + tau)[:, None] - np.arange(self.size)]
        return np.vstack([noise, self.exact[picks[picks >= regular] - regular]])

    def _draw(self, probability: Array, variance: Array) -> None:
        """Stand in for the posterior by its hypotheses at evenly spaced quantiles."""
        picks = np.searchsorted(np.cumsum(probability), (np.arange(DRAWS) + 0.5) / DRAWS)
        picks, repeats = np.unique(picks, return_counts=True)
        self.weights, noise = repeats / DRAWS, self._noise(picks)
        # Under a hypothesis the true coefficient is (1 - noise) beta / s, give or take.
        self.unavoidable = variance[picks] * ((1 - noise) @ (self.counts * self.bin_gain))
        below = self.depth.astype(int)
        self.noise = noise[:, below]
        self.noise += np.diff(noise)[:, below] * (self.depth - below)
        self.energy = self.view.spectrum.power * self.gain

    @functools.cached_property
    def _centred(self) -> tuple[Array, Array, Array]:
        """The terms of `risks`, taken about the posterior mean so that they do not cancel."""
        centre = self.weights @ self.noise
        apart = self.noise - centre
        weighted = apart * self.energy
        return centre, weighted, self.unavoidable + np.einsum("ij,ij->i", weighted, apart)

    def risks(self, losses: Array) -> Array:
        """The squared error, under each hypothesis, of the filters 1 - losses in the rows."""
        centre, weighted, constant = self._centred
        apart = losses - centre
        return constant[:, None] - 2 * (weighted @ apart.real.T) + abs(apart) ** 2 @ self.energy

    def truncation_risks(self) -> Array:
        """The same for the solutions that keep 0, 1, 2, ... components."""
        risks = np.repeat(self.unavoidable[:, None], len(self.energy) + 1, axis=1)
        risks[:, 1:] += np.cumsum(self.energy * self.noise**2, axis=1)
        risks[:, :-1] += np.cumsum((self.energy * (1 - self.noise) ** 2)[:, ::-1], axis=1)[:, ::-1]
        return risks

    def regret(self, risks: Array, least: Array) -> Array:
        """The expected ratio of each candidate's error to the `least` that any of them has."""
        ratio = np.maximum(risks, 1e-100) / np.maximum(least, 1e-100)[:, None]
        return np.sqrt(self.weights @ (ratio / (1 + ratio / WORST)) * (1 + 1 / WORST))


def _scales(view: View, top: float) -> tuple[Array, Array, Array]:
    """At some values of log(top / s): the axis of the shapes, and the log of the noise gain.

    The error that counts is the one in x. Where the solution's basis vectors grow like s^a, what A
    does to a unit of x is s^(1 - a). The shapes follow that halfway at most, since a penalty
    also states that x is not white.
    """
    knots = np.arange(0.0, 100.0)
    power = np.ones(len(knots) - 1)
    if view.spectrum.lengths is not None and view.spectrum.s.max() > 3 * view.spectrum.s.min():
        s, lengths = view.spectrum.lengths()
        if len(s) > 1:
            depth = np.log(top / s)
            rising = np.argsort(depth)
            # a is the fall of the lengths over a factor of e^2 to either side.
            ends = np.clip(knots[:-1] + np.array([[-1.5], [2.5]]), depth.min(), depth.max())
            upper, lower = np.interp(ends, depth[rising], np.log(lengths)[rising])
            power -= np.clip((upper - lower) / np.maximum(ends[1] - ends[0], 0.5), 0, 1)
    return knots, np.append(0, np.cumsum(np.maximum(power, 0.5))), np.append(0, np.cumsum(power))


def _spread(positions: Array, weights: Array, size: int) -> Array:
    """Share each weight between the two lattice points beside it."""
    below = positions.astype(int)
    upper = weights * (positions - below)
    return np.bincount(below, weights - upper, size) + np.bincount(below + 1, upper, size)


def _normalized(log_weights: Array) -> Array:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -100))
    return weights / weights.sum()
