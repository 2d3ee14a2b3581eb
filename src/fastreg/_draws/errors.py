"""The errors of the data, as the draws repeat them: their size, their spread and their colour.

The level is the one that the automatic choice finds, or that the caller states. The residual then
shows whether the variance grows with the signal. Where the choice has found a colour, the residual
also gives its spectrum. The fit has taken up the lowest frequencies, so those get the peak's power.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fastreg._checks import Array
from fastreg._draws.bands import FEWEST, Bands
from fastreg._draws.fit import Fit
from fastreg._maps.rows import TINY
from fastreg._problem.job import Settings
from fastreg._problem.losses.poisson import LEAST_PLAUSIBLE, Poisson
from fastreg._problem.noise import OUTLIER, noise_scale
from fastreg._select import trials
from fastreg._select.folds import FOLDS

CERTAIN = 1e6  # the degrees of freedom of a level that is stated
GUESSED = 2.0  # and of one that is estimated, since the same data will judge it again
CONTRADICTS = 1.5  # times a stated level, from which the one that the data show takes its place
LEAST_NOISE = 1e-7  # of the data: below it, double precision cannot weigh a prior against them
NO_NOISE = 1e-77  # which stands in for zero, and has a fourth power
GROWTHS = (1, 2)  # powers of the signal in the variance: that of counts, and a relative error
FLOORS = (1e-3, 1e-2, 0.1, 1.0)  # of the greatest variance, which is left where there is no signal
UNEVEN = 8.0  # the gain in log likelihood that shows such growth; chance gives it once in 1000
FAINTEST = 0.01  # of the peak's power: no frequency is trusted more, since spectra leak
MEDIAN_COST = math.sqrt(math.pi / 2)  # the scatter of an L1 fit, over that of least squares


@dataclass(frozen=True, eq=False)
class Errors:
    """`sizes` are the standard deviations of the weighted data, and zero for those left out.

    Their common factor is known as if from `freedom` data. `colour` is the size of each cosine.
    """

    sizes: Array
    freedom: float
    bands: Bands | None = None
    colour: Array | float = 1.0
    is_unseen: bool = False  # whether the data have hidden their level, and none is stated

    def whitened(self, block: Array) -> Array:
        """Vectors over the data, in a basis in which the errors are independent and of size one."""
        block = block / np.where(self.sizes > 0, self.sizes, np.inf)
        return block if self.bands is None else self.bands.analyze(block) / self.colour

    def simulated(self, rng: np.random.Generator) -> Array:
        white = rng.standard_normal(len(self.sizes))
        shaped = white if self.bands is None else self.bands.synthesize(white * self.colour)
        return self.sizes * shaped


def errors_of(fit: Fit, settings: Settings) -> Errors:
    """A plain fit, or one with a stated prior, takes the errors to be as the call says."""
    problem, model, stated = fit.problem, fit.problem.model, fit.stated_sigma
    kept = np.zeros(len(fit.residual), bool)
    kept[model.weighted] = True
    if isinstance(problem.misfit, Poisson):
        return _of_counts(fit, problem.misfit, kept)
    if stated is not None and (fit.is_plain or fit.is_stated):
        return _white(fit, kept, stated, CERTAIN)
    if fit.is_plain and model.m > model.n:
        exact = model.n * problem.misfit.is_absolute  # the residuals that such a fit makes zero
        sigma = noise_scale(model.rows, fit.residual[kept], problem.misfit.is_robust, exact)
        absorbed = 1 if exact else math.sqrt(model.m / (model.m - model.n))
        return _white(fit, kept, sigma * absorbed, 0.0)
    if (fit.choice is None or fit.choice.noise_norm is None) and model.m >= FOLDS:
        fit = Fit.of(trials.automatic(problem.untied(), settings.inner()))
    found = fit.choice.noise_norm if fit.choice else None
    sigma = (model.rows.norm(fit.residual) if found is None else found) / math.sqrt(model.m)
    level, freedom = (
        (stated, CERTAIN) if stated and sigma < CONTRADICTS * stated else (sigma, GUESSED)
    )
    least = LEAST_NOISE * model.rows.norm(problem.rhs[0]) / math.sqrt(model.m)
    errors = _white(fit, kept, max(level, least), freedom)
    if fit.choice is None or model.is_mixed:
        return errors
    if fit.choice.noise_kind == "coloured":
        return _coloured(fit, errors)
    if fit.choice.noise_kind == "unseen":
        return replace(errors, is_unseen=stated is None)
    return _uneven(fit, errors) if stated is None else errors


def _white(fit: Fit, kept: Array, sigma: float, freedom: float) -> Errors:
    """Under a robust misfit, the outliers are left out."""
    problem, model, sigma = fit.problem, fit.problem.model, sigma or NO_NOISE
    if problem.misfit.is_robust:
        typical = noise_scale(model.rows, fit.residual[kept], True)
        kept = kept & (abs(fit.residual) <= OUTLIER * max(sigma, typical))
    return Errors(sigma * kept * (MEDIAN_COST if problem.misfit.is_absolute else 1), freedom)


def _of_counts(fit: Fit, misfit: Poisson, kept: Array) -> Errors:
    """Poisson's scatter, or more if Pearson's residuals show more."""
    model = fit.problem.model
    gain = model.factors
    sizes = np.sqrt(gain * np.maximum(misfit.rates(fit.residual), LEAST_PLAUSIBLE * gain)) * kept
    scatter = noise_scale(model.rows, fit.residual[kept] / sizes[kept], False)
    return Errors(sizes * (scatter if scatter > CONTRADICTS else 1), CERTAIN)


def _uneven(fit: Fit, errors: Errors) -> Errors:
    """With the likeliest of some variances that grow with the signal, and the same mean one."""
    model, sizes, kept = fit.problem.model, errors.sizes.copy(), errors.sizes > 0
    rows, residual = model.rows, errors.whitened(fit.residual)[kept]
    signal = abs(model.forward((fit.x + fit.problem.prior(0))[None])[0, kept]).astype(float)
    count, signal = rows.add(len(signal)), signal / (max(rows.gather(signal.max(initial=0))) or 1)

    def likelihood(variances: Array) -> float:
        level = rows.add((residual**2 / variances).sum()) / count
        return -(rows.add(np.log(variances).sum()) + count * math.log(level + TINY)) / 2

    most = likelihood(best := np.ones(len(signal))) + UNEVEN
    for growth, floor in itertools.product(GROWTHS, FLOORS):
        if (value := likelihood(variances := signal**growth + floor)) > most:
            best, most = variances, value
    sizes[kept] *= np.sqrt(best * (count / rows.add(best.sum())))
    return replace(errors, sizes=sizes)


def _coloured(fit: Fit, errors: Errors) -> Errors:
    """Each rank finds the spectrum of its own rows."""
    layout, length = fit.problem.layout, len(errors.sizes)
    grid = (2,) * layout.paired_b + (layout.b_grid or (length >> layout.paired_b,))
    if length < 2 * FEWEST:
        return errors
    bands = Bands(grid if math.prod(grid) == length else (length,))
    power = bands.power(errors.whitened(fit.residual)) * (length / (errors.sizes > 0).sum())
    power = np.maximum.accumulate(power[::-1])[::-1]
    power = np.maximum(power, FAINTEST * power[0]) if power[0] else power + 1
    power *= max(1, length / (power @ bands.counts))
    return Errors(errors.sizes, CERTAIN, bands, np.sqrt(power)[bands.index])
