"""The inference behind every automatic choice; docs/automatic.md explains it.

The coefficient of the data at singular value s is Gaussian with variance sigma^2 (1 + snr(s)).
In x = log(s / tau), log snr is a line of slope 2 + p, or has slope 2 up to a knee and 2 + p
beyond. Slope 2 is a white solution. Each hypothesis (shape, tau) is weighed by its likelihood,
with sigma integrated out, and knows the error that any estimate would have if it were true.

Energies are shares of the data's energy. With m data, whose shares are `power`, a hypothesis has

    noise = 1 / (1 + snr)            the share of noise in a coefficient's variance,
    misfit = sum(noise * power)      which is m sigma^2 at its likeliest sigma,
    log likelihood = sum(log noise) / 2 - m log(sigma) - misfit / (2 sigma^2),

and with sigma integrated out the last two terms become -m log(misfit) / 2. The model is that of
generalized maximum likelihood (Wahba 1985). The shapes, the priors and the loss are fastreg's own.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastreg._checks import Array
from fastreg._rules.view import View

# The hypotheses, their priors and the loss. These values are empirical.
SMOOTHNESS = (0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 6.0)  # p of the lines
KNEE_SMOOTHNESS, KNEES = (1.0, 2.0, 3.5, 6.0), range(12)  # p and x of the bent shapes
BENT_PRIOR = 0.5  # the bent shapes together weigh as much as the lines, however many they are
ROUGHNESS = 30.0  # how much larger an exact solution's last coefficients may be than its first
ROUGHNESS_POWERS = (1 / 3, 2 / 3, 1)  # the hypotheses of exact data grow by these powers of it
EXACT_NOISE = 1e-10  # the share of noise in exact data at the least s: negligible, but with a log
NO_NOISE = 0.05  # the prior odds of noise that shows nowhere; a well-posed system inverts them
NO_SIGNAL = 1e-4  # and of data that hold more noise than signal
EVEN_SPLIT = 0.5  # the misfit above which they do
WELL_POSED = 50.0  # below this condition number, an exact solve amplifies noise only mildly
MOSTLY_NOISE = 0.1  # a misfit, 32 % noise, that in such a system is taken for a rough solution
VISIBLE_COUNT = 2  # with fewer coefficients' worth of plain noise, sigma is only an upper bound
WORST = 100.0  # a squared error this many times the least possible counts as a total loss

# A stated noise level is contradicted only if it is both surely wrong and far off.
DECISIVE_EVIDENCE = 10  # a log likelihood ratio that chance alone hardly ever gives
MISMATCH_FACTOR = 2  # in sigma, so that a fair guess draws no warning
ROUNDING_VARIANCE = 1e-24  # a stated variance this small means exact data, so is never too large

# The lattice.
STEP, REACH = 0.2, 500  # the lattice of log s and log tau, and its points to either side of zero
DEEPEST = REACH // 2  # the most points that s or tau descends, which keeps every x on the lattice
HEAD, MARGIN = 15, 40  # lattice points of tau above and below the spectrum
UNSEEN = 5  # with tau this many points (a factor e) below the spectrum, the noise shows nowhere
DRAWS = 128  # quantiles that stand in for the posterior; the cost of a risk grows with them

# The growth of the solution's basis vectors under a penalty, in `_scales`. These are empirical.
LEAST_SPREAD = 3  # singular values within this factor of each other are too close to show a trend
TREND_REACH = 2.0  # a slope is taken over this much of log s to either side, to smooth it
LEAST_RUN = 0.5  # and is divided by no less than this where the spectrum's end cuts that short
LEAST_POWER = 0.5  # the shapes follow the growth halfway at most

# Guards of the floating-point range.
ROUNDING = 1e-30  # the least share of the data's energy that counts as noise
LEAST_STATED = 1e3 * ROUNDING  # a stated share stays above it, so rounding is no excess misfit
LOG_SNR_LIMIT = 300  # so that a share of noise can be squared without underflow
LEAST_LOG_WEIGHT = -100  # against the likeliest: as good as zero, and safe from underflow
LEAST_RISK = 1e-100  # so that two risks of zero have a ratio of one


@functools.cache
def _shapes() -> tuple[Array, Array, Array]:
    """For each shape on the lattice: 1 / (1 + snr), its logarithm, and the log prior."""
    x = STEP * np.arange(-REACH, REACH + 1)
    lines = [(2 + p) * x for p in SMOOTHNESS]
    bent = [2 * x + np.logaddexp(0, p * (x - knee)) for p in KNEE_SMOOTHNESS for knee in KNEES]
    log_noise = -np.logaddexp(0, np.clip(lines + bent, -LOG_SNR_LIMIT, LOG_SNR_LIMIT))
    each = [(1 - BENT_PRIOR) / len(lines), BENT_PRIOR / len(bent)]
    prior = np.repeat(each, [len(lines), len(bent)])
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
        # The log weights when sigma is free, and so is integrated out.
        free = self.log_weight - self.m / 2 * np.log(self.misfit)
        if self.well_posed and self.misfit[free.argmax()] > MOSTLY_NOISE:
            free[: -len(self.exact)] = -np.inf  # leaves only the hypotheses of exact data
        probability, variance = _normalized(free), self.misfit / self.m
        level = math.exp(probability @ np.log(variance) / 2)  # the geometric mean of sigma
        self.sigma, self.contradicted = level * view.spectrum.unit, False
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
            visible = self.visible if view.noise_norm > 0 else view.spectrum.spare >= 1
            understated = decisive and far_above and visible
            overstated = decisive and far_below and stated > ROUNDING_VARIANCE
            self.contradicted = bool(understated or overstated)
            if not understated:
                probability, variance = _normalized(known), np.full(len(known), stated)
        self._draw(probability, variance)

    @property
    def visible(self) -> bool:
        """Whether the data hold enough plain noise for `sigma` to be more than an upper bound."""
        if self.view.spectrum.spare >= 1:
            return True
        noisy_coefficients = self._noise(self._likeliest)[0] @ self.counts
        return noisy_coefficients >= VISIBLE_COUNT

    def _measure(self) -> None:
        """Place the data and the singular values on the lattice, in steps below the largest."""
        view = self.view
        top = max(view.spectrum.s.max(), view.spectrum.nodes.max(initial=0))
        knots, stretched, amplified = _scales(view, top)
        self.depth, nodes = (
            np.minimum(np.interp(np.log(top / s), knots, stretched) / STEP, DEEPEST - 2)
            for s in (view.spectrum.s, view.spectrum.nodes)
        )
        self.size = int(max(self.depth.max(), nodes.max(initial=0))) + 2
        # What turns a squared error in a coefficient of the data into one in x.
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
        noise_depth = int(-math.log(min(levels, default=1)) / 2 / STEP)
        self.taus = HEAD + min(max(self.size, noise_depth) + MARGIN, DEEPEST)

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
        # A white solution's share of noise rises as 1 / s^2, and growth lowers it by its square.
        log_white = 2 * STEP * (np.arange(self.size) - self.size)
        log_growth = np.outer(ROUGHNESS_POWERS, np.linspace(0, 2 * math.log(ROUGHNESS), self.size))
        self.exact = EXACT_NOISE * np.exp(log_white - log_growth)

        unseen = np.arange(self.taus) > HEAD + self.size + UNSEEN
        no_noise = -math.log(NO_NOISE) if self.well_posed else math.log(NO_NOISE)
        prior = np.add.outer(shape_prior, no_noise * unseen)
        # With a null space of L, the signal may well lie in there and leave only noise.
        penalized = not self.view.spectrum.free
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
        """The squared error, under each hypothesis, of the filters 1 - losses in the rows.

        It is ``unavoidable + sum(energy * abs(losses - noise)**2)``: the posterior variance, and
        the distance from the Wiener filter 1 - noise.
        """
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
        ratio = np.maximum(risks, LEAST_RISK) / np.maximum(least, LEAST_RISK)[:, None]
        saturated = ratio / (1 + ratio / WORST)
        # The last factor makes the regret one for a candidate that is always the best.
        return np.sqrt(self.weights @ saturated * (1 + 1 / WORST))


def _scales(view: View, top: float) -> tuple[Array, Array, Array]:
    """At some values of log(top / s): the axis of the shapes, and the log of the noise gain.

    The error that counts is the one in x. Where the solution's basis vectors grow like s^a, what A
    does to a unit of x is s^(1 - a). The shapes follow that halfway at most, since a penalty
    also states that x is not white.
    """
    spectrum = view.spectrum
    knots = np.arange(0.0, STEP * REACH)
    power = np.ones(len(knots) - 1)  # 1 - a, between each knot and the next
    if spectrum.lengths is not None and spectrum.s.max() > LEAST_SPREAD * spectrum.s.min():
        s, lengths = spectrum.lengths()
        if len(s) > 1:
            depth = np.log(top / s)
            rising = np.argsort(depth)
            # a is the slope at which the log lengths fall, around the middle of each interval.
            around = knots[:-1] + 0.5 + np.array([[-TREND_REACH], [TREND_REACH]])
            ends = np.clip(around, depth.min(), depth.max())
            upper, lower = np.interp(ends, depth[rising], np.log(lengths)[rising])
            run = np.maximum(ends[1] - ends[0], LEAST_RUN)
            power -= np.clip((upper - lower) / run, 0, 1)
    stretched = np.append(0, np.cumsum(np.maximum(power, LEAST_POWER)))
    amplified = np.append(0, np.cumsum(power))
    return knots, stretched, amplified


def _spread(positions: Array, weights: Array, size: int) -> Array:
    """Share each weight between the two lattice points beside it."""
    below = positions.astype(int)
    upper = weights * (positions - below)
    return np.bincount(below, weights - upper, size) + np.bincount(below + 1, upper, size)


def _normalized(log_weights: Array) -> Array:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), LEAST_LOG_WEIGHT))
    return weights / weights.sum()
