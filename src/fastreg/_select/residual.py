"""The last check of an automatic answer: is what it leaves of the data noise?

With e the weighted residuals, or the deviance residuals of counts, three things are asked.

1. Are neighbours alike? Along each axis, their correlation is 2 sum(e e') / sum(e^2 + e'^2). Its
   significance is sum(e e') / sqrt(sum((e e')^2)), the robust t of Dalla, Giraitis and Phillips
   (2022), which is about standard normal even where the noise is uneven. A correct fit takes the
   smooth part of the noise away and leaves a negative correlation, so only a positive one counts.
2. Do counts scatter more than Poisson's law allows? Pearson's sum((count - rate)^2 / (rate + 1))
   is compared with its expectation, sum(rate / (rate + 1)). Unlike the deviance's, that is exact at
   any rate, and the added one keeps a stray count in the dark from ruling the sum.
3. Under the Gaussian misfit, do single data stand out? An outlier is far larger than the mean |e|,
   than the residuals beside it, which rules out an edge, and than those at like fitted values,
   which rules out noise that grows with the signal. A penalty that allows spikes can fit most of an
   outlier. So a significant residual counts with its datum's whole height, where that one datum
   jumps from level neighbours, which the fit overshoots.

Under MPI, data on different ranks are no neighbours in space.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastreg._checks import Array, plain
from fastreg._maps.pairs import unpaired
from fastreg._maps.rows import TINY, Rows, dot
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.noise import MEDIAN_TO_SIGMA, OUTLIER, noise_scale
from fastreg._problem.problem import Problem
from fastreg._records.choice import Choice
from fastreg._records.status import Status
from fastreg._run import Answer

SIGNIFICANT = 4  # standard deviations, which chance exceeds once in 30,000 times
HARMLESS = 1e-3  # of the data: a smaller residual may be only the tolerance of the solve
ALIKE = 0.3  # the correlation that is worth telling; a correct fit of few counts leaves up to 0.2
SMOOTH = 0.7  # the correlation from which a residual is mostly structure
LARGE = 0.1  # of the data, or of the misfit: what real models and real noise stay below
SCATTER = 1.8  # times Poisson's: twice, less what the fit has absorbed
FAR = 10  # times the typical residual, which even the long tails of real noise seldom reach
ALONE = 2  # times the residuals beside it, since a fit spreads less than half of an outlier there
REACH = 2  # cells, since the two sides of an edge may have a well fitted datum between them
PEERS = 30  # data of like fitted value, whose median a few other outliers do not move
MOST_SUSPECTS = 1000  # which keeps the messages between ranks small
LISTED = 5  # outliers in the message

CHECK_MODEL = (
    "Check the model, such as its geometry, axis or point spread function, and the bounds, or try "
    "another penalty."
)
CHECK_COUNTS = "Check also the background, and that b is in counts."
CHECK_NOISE = "If the noise is correlated, pass its covariance as sigma."


def examined(answer: Answer, choice: Choice) -> tuple[Choice, str]:
    """The choice with what its residual shows, and that in words. A rule's own status stands."""
    problem, rows, misfit = answer.problem, answer.problem.model.rows, answer.problem.misfit
    e, b, kept = _weighted(answer)
    unit = rows.norm(e)
    if not TINY < unit < math.inf:
        return choice, ""
    are_counts, is_mixed = isinstance(misfit, Poisson), problem.model.is_mixed
    share = (rows.norm(answer.residual) if are_counts else unit) / (rows.norm(b) or math.inf)
    shape = _shape(rows, None if is_mixed else problem.layout.b_grid, len(e))
    e, kept = (e / unit).reshape(shape), kept.reshape(shape)
    correlation, significance = _correlations(rows, e, kept)
    alike = [value * (z > SIGNIFICANT) for value, z in zip(correlation, significance)]
    most, said, status, kind = max(alike), [], Status.CONVERGED, choice.noise_kind
    if most > ALIKE and share > HARMLESS:
        along = f" along axis {alike.index(most)}" * (len(shape) > 1)
        said += [f"The residual, {share:.1%} of the data, is not white:"]
        said += [f"neighbours{along} correlate at {most:.2f}."]
        kind = "coloured" if kind == "white" else kind
        status = Status.POOR_FIT if most > SMOOTH and share > LARGE else status
    if isinstance(misfit, Poisson) and (scatter := _scatter(rows, answer.residual, misfit)):
        said += [f"The counts miss the fit by {scatter:.1f} times Poisson's scatter."]
        status = Status.POOR_FIT
    if status is Status.POOR_FIT:
        said += [CHECK_MODEL, CHECK_COUNTS if are_counts else CHECK_NOISE]
    may_stray = misfit.is_squares and not is_mixed and share > HARMLESS
    if may_stray and (found := _outliers(rows, e, kept, b.reshape(shape) / unit)):
        is_shaped = len(shape) > 1 and any(rows.gather(problem.layout.b_shape is not None))
        places = [tuple(map(int, np.unravel_index(i, (i + 1, *shape[1:])))) for i in found[:LISTED]]
        listed = ", ".join(map(str, places if is_shaped else found[:LISTED]))
        said += [f"b has gross outliers, at index {listed}{' and more' * (len(found) > LISTED)}."]
        said += ['Mask them, or pass misfit="huber" to invert.']
        status = Status.OUTLIERS
    return replace(
        choice,
        noise_kind=kind,
        correlation=correlation,
        status=status if choice.status is Status.CONVERGED else choice.status,
        message=" ".join([choice.message, *said]).strip(),
    ), " ".join(said)


def screened(problem: Problem, e: Array, b: Array, gain: Array | None) -> tuple[Array, Array]:
    """For rows of residuals and data: their correlation, and whether `examined` could say more."""
    model = problem.model
    if problem.layout.paired_b or math.prod((problem.layout.b_grid or ())[1:]) > 1:
        return np.full(len(e), np.nan), np.ones(len(e), bool)
    gain = model.gain if gain is None else gain
    kept = np.ones((1, e.shape[1]), bool) if gain is None else gain != 0
    squares, products = e * e, e[:, 1:] * e[:, :-1]
    total, power = (
        products.sum(axis=1),
        squares[:, 1:] * kept[:, :-1] + squares[:, :-1] * kept[:, 1:],
    )
    correlation = 2 * total / np.maximum(power.sum(axis=1), TINY)
    is_alike = (correlation > ALIKE) & (total > SIGNIFICANT * np.linalg.norm(products, axis=1))
    sizes, padded = abs(e), np.pad(e, ((0, 0), (1, 1)))
    mean = (sizes.sum(axis=1) / kept.sum(axis=1))[:, None]
    is_overshot = -(padded[:, 2:] + padded[:, :-2]) * np.sign(e) > 2 * ALONE * mean
    strays = (sizes > np.where(is_overshot, SIGNIFICANT, FAR) * mean).any(axis=1)
    is_large = squares.sum(axis=1) > HARMLESS**2 * (b * b).sum(axis=1)
    return np.where(mean[:, 0] > 0, correlation, np.nan), (is_alike | strays) & is_large


def has_outliers(answer: Answer) -> bool:
    return examined(answer, Choice(rule="auto", value=0.0))[0].status is Status.OUTLIERS


def _weighted(answer: Answer) -> tuple[Array, Array, Array]:
    """The errors, the data, and which of them count. A robust misfit's outliers do not."""
    problem, model = answer.problem, answer.problem.model
    wide = np.promote_types(answer.residual.dtype, float)
    e, b = problem.misfit.errors(plain(answer.residual, wide)), problem.data.b[answer.c]
    b = plain(b, wide) if problem.data.weighted else model.weigh(plain(b[None], wide))[0]
    kept = np.ones(len(e), bool) if model.gain is None else model.gain[0] != 0
    if problem.layout.paired_b:
        e, b, kept = unpaired(e), unpaired(b), kept[: len(kept) // 2]
    if problem.misfit.is_robust:
        kept &= abs(e) <= OUTLIER * noise_scale(model.rows, e[kept], True)
        e, b = e * kept, b * kept
    return e, b, kept


def _shape(rows: Rows, grid: tuple[int, ...] | None, length: int) -> tuple[int, ...]:
    """That of the data here. They are flat unless the ranks' grids stack along the first axis."""
    tails = [tail for tail, count in rows.gather(((grid or ())[1:], length)) if count]
    tail = tails[0] if len(set(tails)) == 1 and math.prod(tails[0]) > 1 else ()
    return (length // math.prod(tail), *tail)


def _correlations(rows: Rows, e: Array, kept: Array) -> tuple[tuple[float, ...], list[float]]:
    """For each axis, that of neighbours, and how many standard deviations it lies above zero."""
    sums, squares = np.empty((e.ndim, 3)), (e * e.conj()).real
    for axis in range(e.ndim):
        one, other = ((slice(None),) * axis + (part,) for part in (slice(1, None), slice(-1)))
        products = (e[one] * e[other].conj()).real
        power = dot(squares[one], kept[other]) + dot(squares[other], kept[one])
        sums[axis] = products.sum(), power / 2, dot(products, products)
    totals = rows.sum(sums).tolist()
    correlation = tuple(total / (power or 1) for total, power, _ in totals)
    return correlation, [total / math.sqrt(variance or 1) for total, _, variance in totals]


def _scatter(rows: Rows, residual: Array, misfit: Poisson) -> float:
    """That of the counts over Poisson's, or zero unless it is surely too large."""
    rates = misfit.rates(residual).clip(0)
    seen = rows.norm(residual / np.sqrt(rates + 1))
    expected = math.sqrt(rows.add((rates / (rates + 1)).sum()) or 1)
    return seen / expected if seen > max(SCATTER * expected, expected + SIGNIFICANT) else 0.0


def _outliers(rows: Rows, e: Array, kept: Array, b: Array) -> list[int]:
    """Their flat indices, the worst first, if they are much of a misfit whose norm is one."""
    sizes = abs(e)
    mean = rows.add(sizes.sum()) / rows.add(np.count_nonzero(kept))
    at = np.flatnonzero(sizes > SIGNIFICANT * mean)
    if not rows.add(len(at)):
        return []
    around, beside = _beside(np.where(kept, b, np.nan), at, np.nan), _beside(e, at, 0)
    sizes, fit, b, level = sizes.ravel(), abs(b + e).ravel(), b.ravel(), around.mean(axis=(0, 1))
    halo = abs(around[0].mean(axis=0) - around[-1].mean(axis=0))  # which a true source has
    jumps, unevenness = abs(b[at] - level), np.maximum(abs(around - level).mean(axis=(0, 1)), halo)
    overshoot = -(beside[0].mean(axis=0) * e.ravel()[at].conj()).real / sizes[at]
    is_fitted_spike = (jumps > FAR * unevenness) & (overshoot > ALONE * mean)
    heights = np.maximum(sizes[at], np.where(is_fitted_spike, jumps, 0))
    alone = heights > np.maximum(FAR * mean, ALONE * abs(beside).max(axis=(0, 1)))
    own = np.c_[heights, sizes[at], fit[at], at + rows.offset(e.size)][alone]
    suspects = np.vstack(rows.gather(own[np.argsort(-own[:, 0])[:MOST_SUSPECTS]]))
    if not len(suspects):
        return []
    heights, misses, fits, at = suspects[np.argsort(-suspects[:, 0])[:MOST_SUSPECTS]].T
    # Zeros show no noise, and a fit far above its datum may be an outlier's own halo.
    peers = kept.ravel() & (ALONE * abs(b) > fit)
    sigma = MEDIAN_TO_SIGMA * _median_near(rows, fit[peers], sizes[peers], fits)
    found = (heights > FAR * sigma) & (misses > SIGNIFICANT * sigma)
    return list(map(int, at[found])) if dot(heights[found], heights[found]) > LARGE else []


def _beside(values: Array, at: Array, outside: float) -> Array:
    """The values within reach of some flat indices, by distance, direction and index."""
    padded, axes = np.pad(values, REACH, constant_values=outside), np.eye(values.ndim, dtype=int)
    moves = np.multiply.outer(np.arange(1, REACH + 1), np.vstack([axes, -axes]))
    places = np.unravel_index(at, values.shape)
    return padded[tuple(REACH + place + moves[..., [k]] for k, place in enumerate(places))]


def _median_near(rows: Rows, keys: Array, values: Array, wanted: Array) -> Array:
    """For each wanted key, the median of the values whose keys are nearest."""
    order = np.argsort(keys)
    window = np.searchsorted(keys[order], wanted)[:, None] + np.arange(2 * PEERS)
    near = [np.pad(each[order], PEERS, constant_values=np.inf)[window] for each in (keys, values)]
    keys, values = np.concatenate(rows.gather(near), axis=-1)
    nearest = np.argsort(abs(keys - wanted[:, None]))[:, :PEERS]
    return np.median(np.take_along_axis(values, nearest, 1), axis=1)
