"""The data read as signal plus an error that is not white: correlated noise, or a wrong model.

Such an error is large where the signal is, and fades further down the spectrum. A white reading
takes it for signal all the way. What gives it away is the Picard condition: it falls more slowly
than s for a stretch, which no signal does. What it does after that stretch is of no interest.

So each hypothesis here is judged on the top of the spectrum alone, through a window. Its variance
is that of a signal plus noise of variance min(s / tau, 1)^a, with a < 2. With w the window,

    misfit = sum(w power / variance),    n = sum(w counts),
    log likelihood = -sum(w counts log(variance)) / 2 - n log(misfit) / 2.

A window's evidence is the log of the odds that it holds noise, against signal alone.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastreg._checks import Array
from fastreg._rules.lattice import REACH, Lattice, Reading, abscissa, quantiles, signal_shapes

# The hypotheses, fewer than for white noise since the windows tell less. They are empirical.
SMOOTHNESS, KNEE_SMOOTHNESS, KNEES = (0, 1, 2, 4), (1, 2.5, 5), (0, 2, 4, 8)
COLOURS, COLOUR_PRIOR = np.array([0, 0.6, 1.2, 1.6]), np.array([0.5, 0.3, 0.15, 0.05])  # a
LARGE_ERROR, LARGE_ERROR_PRIOR = 0.1, 1e-3  # a share of the energy, and the odds of exceeding it
DECISIVE = 20  # evidence that settles the matter, so that no wider window is needed

# Neither a signal nor an error follows a shape exactly, so a crowded bin counts for at most this
# many coefficients. The crowding is averaged by these weights over its neighbours.
MOST_COUNTED, NEIGHBOURS = 8, np.hanning(11) / np.hanning(11).sum()

# In lattice points.
TAPER = 8  # of a window's edge, which a Krylov space's few nodes can then stand in for
EDGE_STEP, TAU_STEP = 3, 2  # between the windows, and between the values of tau
OVERHANG = 3  # by which a window may pass the crossing of the reading that it tests
INSIDE = 2  # how far the noise must begin above both the window's edge and that crossing
TAU_ABOVE, TAU_BELOW = 4, 40  # the reach of tau above the spectrum, and below a window
TAU_SPAN = 40  # over which the prior of a noise's tau is spread, as that of a signal's is
DRAWS = 64
TINY = np.finfo(float).tiny


class Shapes(NamedTuple):
    """A row for each shape and colour, of which the first `white` have a = 0."""

    log_variance: Array
    precision: Array
    noise: Array  # the share
    prior: Array
    white: int


@functools.cache
def _shapes() -> Shapes:
    signal, prior = signal_shapes(SMOOTHNESS, KNEE_SMOOTHNESS, KNEES)
    noise = np.repeat(np.outer(COLOURS, np.minimum(abscissa(), 0)), len(signal), axis=0)
    total = np.logaddexp(np.tile(signal, (len(COLOURS), 1)), noise)
    priors = np.add.outer(np.log(COLOUR_PRIOR), prior).ravel()
    return Shapes(total, np.exp(-total), np.exp(noise - total), priors, len(signal))


def coloured(lattice: Lattice, crossing: float) -> tuple[float, Reading] | None:
    """The evidence that noise begins above the crossing of another reading, and that reading."""
    last = int(min(lattice.size + TAPER // 2, crossing + OVERHANG))
    edges = np.arange(last, INSIDE, -EDGE_STEP)[::-1]
    if not len(edges) or crossing <= INSIDE - TAU_ABOVE:
        return None
    shapes, bins = _shapes(), np.arange(min(lattice.size, last + TAPER // 2))
    crowding = np.convolve(lattice.counts, NEIGHBOURS)[len(NEIGHBOURS) // 2 :][: len(bins)]
    windows = np.clip((edges - bins[:, None]) / TAPER + 1 / 2, 0, 1)
    windows /= 1 + crowding[:, None] / MOST_COUNTED
    power, counts = lattice.power[bins], lattice.counts[bins]
    taus = np.arange(-TAU_ABOVE, last + TAU_BELOW, TAU_STEP)

    def summed(table: Array, weights: Array) -> Array:
        """The sums over the bins, for every tau, of a table in x = tau - bin."""
        span = table[:, REACH + taus[0] - bins[-1] : REACH + taus[-1] + 1]
        padding = np.zeros((taus[-1] - taus[0], weights.shape[1]))
        shifted = sliding_window_view(
            np.vstack([padding, weights[::-1], padding]), span.shape[1], 0
        )
        return np.tensordot(span, shifted[::-TAU_STEP], (1, 2))

    # The axes are the shape, tau and the window.
    misfit = summed(shapes.precision, windows * power[:, None]) + TINY
    counted = counts @ windows
    log_weight = summed(shapes.log_variance, windows * counts[:, None])
    log_weight = shapes.prior[:, None, None] - (log_weight + counted * np.log(misfit)) / 2
    weight = np.exp(np.maximum(log_weight - log_weight.max(axis=(0, 1)), np.log(TINY) / 2))
    weight[summed(shapes.noise, power[:, None])[..., 0] > LARGE_ERROR] *= LARGE_ERROR_PRIOR

    noisy = taus[:, None] <= np.minimum(edges, crossing) - INSIDE
    clean = (taus[:, None] >= np.minimum(edges, crossing)) & (taus[:, None] < edges + TAU_BELOW)
    as_noise = (weight.sum(axis=0) * noisy).sum(axis=0) * (TAU_STEP / TAU_SPAN)
    as_signal = (weight[: shapes.white].sum(axis=0) * clean).sum(axis=0) / clean.sum(axis=0)
    evidence = np.log(as_noise + TINY) - np.log(as_signal / COLOUR_PRIOR[0])
    window = int(np.argmax(evidence >= min(evidence.max(), DECISIVE)))

    probability = (weight[:, :, window] * noisy[:, window]).ravel()
    picks, weights = quantiles(probability / probability.sum(), DRAWS)
    shape, tau = np.divmod(picks, len(taus))
    chosen = shape[:, None], REACH + taus[tau, None] - np.arange(lattice.size)
    noise, level = shapes.noise[chosen], misfit[shape, tau, window] / (counted[window] or 1)
    variance = level[:, None] * noise / shapes.precision[chosen]
    reading = lattice.reading(weights, noise, variance, float(weights @ taus[tau]))
    return float(evidence[window]), reading
