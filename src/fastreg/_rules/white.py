"""The data read as signal plus white noise.

The coefficient of the data at singular value s is Gaussian with variance sigma^2 (1 + snr(s)).
Each hypothesis, a shape of log snr and the place tau where it meets the noise, is weighed by its
likelihood, with sigma integrated out.

Energies are shares of the data's energy. With m data, whose shares are `power`, a hypothesis has

    noise = 1 / (1 + snr)            the share of noise in a coefficient's variance,
    misfit = sum(noise * power)      which is m sigma^2 at its likeliest sigma,
    log likelihood = sum(log noise) / 2 - m log(sigma) - misfit / (2 sigma^2),

and with sigma integrated out the last two terms become -m log(misfit) / 2. The model is that of
generalized maximum likelihood (Wahba 1985). The shapes and the priors are fastreg's own.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastreg._checks import Array
from fastreg._maps.unthreaded import product
from fastreg._rules.lattice import DEEPEST, REACH, STEP, Lattice, quantiles, signal_shapes
from fastreg._rules.view import View

# The hypotheses and their priors. These values are empirical.
SMOOTHNESS = (0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 6.0)  # p of the lines
KNEE_SMOOTHNESS, KNEES = (1.0, 2.0, 3.5, 6.0), range(12)  # p and x of the bent shapes
ROUGHNESS = 30.0  # how much larger an exact solution's last coefficients may be than its first
ROUGHNESS_POWERS = (1 / 3, 2 / 3, 1)  # the hypotheses of exact data grow by these powers of it
EXACT_NOISE = 1e-10  # the share of noise in exact data at the least s: negligible, but with a log
NO_NOISE = 0.05  # the prior odds of noise that shows nowhere; a well-posed system inverts them
NO_SIGNAL = 1e-4  # and of data that hold more noise than signal
EVEN_SPLIT = 0.5  # the misfit above which they do
WELL_POSED = 50.0  # below this condition number, an exact solve amplifies noise only mildly
MOSTLY_NOISE = 0.1  # a misfit, 32 % noise, that in such a system is taken for a rough solution
VISIBLE_COUNT = 2  # with fewer coefficients' worth of plain noise, sigma is only an upper bound

# A stated noise level is contradicted only if it is both surely wrong and far off.
DECISIVE_EVIDENCE = 10  # a log likelihood ratio that chance alone hardly ever gives
MISMATCH_FACTOR = 2  # in sigma, so that a fair guess draws no warning
ROUNDING_VARIANCE = 1e-24  # a stated variance this small means exact data, so is never too large

HEAD, MARGIN = 15, 40  # lattice points of tau above and below the spectrum
UNSEEN = 5  # with tau this many points (a factor e) below the spectrum, the noise shows nowhere
DRAWS = 128  # quantiles that stand in for the posterior; the cost of a risk grows with them

# Guards of the floating-point range.
ROUNDING = 1e-30  # the least share of the data's energy that counts as noise
LEAST_STATED = 1e3 * ROUNDING  # a stated share stays above it, so rounding is no excess misfit
LEAST_LOG_WEIGHT = -100  # against the likeliest: as good as zero, and safe from underflow


@functools.cache
def _shapes() -> tuple[Array, Array, Array]:
    """For each shape on the lattice: 1 / (1 + snr), its logarithm, and the log prior."""
    log_snr, prior = signal_shapes(SMOOTHNESS, KNEE_SMOOTHNESS, KNEES)
    log_noise = -np.logaddexp(0, log_snr)
    return np.exp(log_noise), log_noise, prior


class White:
    """What the data of a view say about their signal, if their noise is white.

    `sigma` is estimated from the data alone. A stated noise level takes its place in the choice,
    unless it is `understated`.
    """

    def __init__(self, view: View, lattice: Lattice) -> None:
        spectrum, self.size, self.power, self.counts = (
            view.spectrum,
            lattice.size,
            lattice.power,
            lattice.counts,
        )
        # Data without noise of their own would pass for evidence that there is little.
        idle = min(spectrum.noiseless, spectrum.spare)
        self.spare, self.m = (
            spectrum.spare - idle,
            max(view.m - spectrum.free - idle - lattice.heavy, 1),
        )
        self.view, self.rest = view, spectrum.rest + ROUNDING
        # Such a system can be solved exactly, at little risk. It is never taken for mostly noise.
        narrow = spectrum.s.max() < WELL_POSED * spectrum.s.min()
        self.well_posed = self.spare < 1 and narrow and not spectrum.has_null
        # tau must reach down to any noise level that shows outside the spectrum, or is stated.
        levels = [self.rest / self.spare * self.m] if self.spare >= 1 else []
        if view.noise_norm is not None:
            levels.append(max((view.noise_norm / spectrum.unit) ** 2, ROUNDING))
        noise_depth = int(-math.log(min(levels, default=1)) / 2 / STEP)
        self.taus = HEAD + min(max(self.size, noise_depth) + MARGIN, DEEPEST)
        self._weigh()
        # The log weights when sigma is free, and so is integrated out.
        free = self.log_weight - self.m / 2 * np.log(self.misfit)
        if self.well_posed and self.misfit[free.argmax()] > MOSTLY_NOISE:
            free[: -len(self.exact)] = -np.inf  # leaves only the hypotheses of exact data
        probability, variance = _normalized(free), self.misfit / self.m
        level = math.exp(probability @ np.log(variance) / 2)  # the geometric mean of sigma
        self.sigma, self.understated, self.overstated = level * view.spectrum.unit, False, False
        self._likeliest = free.argmax(keepdims=True)
        if view.noise_norm is not None:
            # The stated variance, and the log weights when sigma is known to be its root.
            stated = max((view.noise_norm / view.spectrum.unit) ** 2, LEAST_STATED) / view.m
            known = self.log_weight - self.misfit / (2 * stated)
            # The log likelihood ratio of the best sigma to the stated one. Its last term restores
            # the constants that `free` and `known` leave out.
            evidence = free.max() - known.max() + self.m / 2 * (math.log(self.m * stated) - 1)
            decisive = evidence > DECISIVE_EVIDENCE
            far_above = level > MISMATCH_FACTOR * math.sqrt(stated)
            far_below = level < math.sqrt(stated) / MISMATCH_FACTOR
            # Data that are said to be exact are doubted only if no x could fit them.
            visible = self.visible if view.noise_norm > 0 else self.spare >= 1
            self.understated = bool(decisive and far_above and visible)
            self.overstated = bool(decisive and far_below and stated > ROUNDING_VARIANCE)
            if not self.understated:
                probability, variance = _normalized(known), np.full(len(known), stated)
        picks, weights = quantiles(probability, DRAWS)
        exact = picks >= len(probability) - len(self.exact)
        crossings = np.where(exact, self.taus, picks % self.taus) - HEAD
        noise = self._noise(picks)
        self.reading = lattice.reading(weights, noise, variance[picks, None], weights @ crossings)

    @property
    def visible(self) -> bool:
        """Whether the data hold enough plain noise for `sigma` to be more than an upper bound."""
        if self.spare >= 1:
            return True
        noisy_coefficients = self._noise(self._likeliest)[0] @ self.counts
        return noisy_coefficients >= VISIBLE_COUNT

    def _weigh(self) -> None:
        """For every hypothesis: the whitened sum of squares, and all else in its log weight."""
        noise, log_noise, shape_prior = _shapes()
        # At bin b and tau index t, x is t - HEAD - b: the sums over b are convolutions.
        span = slice(REACH - HEAD - self.size + 1, REACH - HEAD + self.taus)

        def convolved(table: Array, weights: Array) -> Array:
            padded = np.zeros(self.size + 2 * self.taus - 2)
            padded[self.taus - 1 : self.taus - 1 + self.size] = weights[::-1]
            toeplitz = sliding_window_view(padded, self.taus)[:, ::-1]
            return product(table[:, span], np.ascontiguousarray(toeplitz))

        # Exact data from a solution that grows as s falls: only a short spectrum allows much.
        # A white solution's share of noise rises as 1 / s^2, and growth lowers it by its square.
        log_white = 2 * STEP * (np.arange(self.size) - self.size)
        log_growth = np.outer(ROUGHNESS_POWERS, np.linspace(0, 2 * math.log(ROUGHNESS), self.size))
        self.exact = EXACT_NOISE * np.exp(log_white - log_growth)

        unseen = np.arange(self.taus) > HEAD + self.size + UNSEEN
        no_noise = -math.log(NO_NOISE) if self.well_posed else math.log(NO_NOISE)
        prior = np.add.outer(shape_prior, no_noise * unseen)
        # With a null space of L, the signal may well lie in there and leave only noise.
        penalized = not self.view.spectrum.has_null
        exact_prior = math.log(NO_NOISE) if penalized else -np.inf
        # The hypotheses are listed by shape, then by tau, and those of exact data come last.
        self.misfit = np.append(convolved(noise, self.power), self.exact @ self.power) + self.rest
        self.log_weight = np.append(
            prior + convolved(log_noise, self.counts) / 2,
            exact_prior + np.log(self.exact) @ self.counts / 2,
        )
        if penalized:
            self.log_weight[self.misfit > EVEN_SPLIT] += math.log(NO_SIGNAL)

    def _noise(self, picks: Array) -> Array:
        """The share of noise in each bin, under each of these hypotheses, in rising order."""
        table = _shapes()[0]
        regular = len(table) * self.taus
        shape, tau = np.divmod(picks[picks < regular], self.taus)
        noise = table[shape[:, None], (REACH - HEAD + tau)[:, None] - np.arange(self.size)]
        return np.vstack([noise, self.exact[picks[picks >= regular] - regular]])


def _normalized(log_weights: Array) -> Array:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), LEAST_LOG_WEIGHT))
    return weights / weights.sum()
