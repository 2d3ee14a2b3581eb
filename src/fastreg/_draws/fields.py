"""Random values of x - prior for a large problem, before any data.

Their spectrum is Matérn's, drawn by Whittle's (1953) likelihood. In each band of wavenumbers, the
power of a linear answer should be gain * spectrum + noise, and one probe of each shows those two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy

from fastreg._checks import Array
from fastreg._draws.bands import Bands, MeshBands
from fastreg._draws.fit import Fit
from fastreg._draws.priors import LENGTHS, SMOOTHNESS, envelope
from fastreg._maps.maps import Map
from fastreg._maps.rows import TINY, dot, norm

# Given a probe x, the linear answers for the data, for the probe's data, and for noise alone.
Response: TypeAlias = Callable[[Array], Array]

PROBE_FALL = 0.5  # nu of the probe's spectrum, so that its power leaks between bands as that of x
MOST_COUNTED = 30  # cosines of a band, since no x follows a spectrum more closely
LEAST_GAIN = 0.02  # of the greatest, in a band whose power still tells of x
STRENGTHS = np.geomspace(1e-4, 1e4, 65)  # times the answer's greatest power
ENVELOPED = 0.5  # the share of the fields that are stronger where the answer is large
ROOT_STEPS = 40  # of Lanczos, which give the root of a covariance to about a thousandth
EXHAUSTED = 1e-7  # of a product, below which what is new in it is rounding


def like_answer(fit: Fit, respond: Response, rng: np.random.Generator) -> Iterator[Array]:
    bands, unit = MeshBands(fit.mesh) if fit.mesh else Bands(fit.grid), abs(fit.x).max() or 1.0
    falls = (bands.squares / bands.squares[0]) ** -(PROBE_FALL + bands.dimension / 2)
    probe = bands.field(falls, rng)
    x, blurred, noise = respond(unit * probe) / unit
    gain = bands.power(blurred) / bands.power(probe)
    spectra, chances = _spectra(bands, bands.power(x - x.mean()), gain, bands.power(noise))
    local, level = envelope(fit), fit.x.mean()
    while True:
        values = unit * bands.field(spectra[rng.choice(len(chances), p=chances)], rng)
        yield values * (local if rng.random() < ENVELOPED else 1) + level * rng.standard_normal()


def _spectra(
    bands: Bands | MeshBands, power: Array, gain: Array, noise: Array
) -> tuple[Array, Array]:
    """One a row, with their chances."""
    bases = 1 + np.outer(np.geomspace(0.1, bands.extent, 2 * LENGTHS) ** 2, bands.squares)
    shapes = np.vstack([(bases / bases[:, :1]) ** -(nu + bands.dimension / 2) for nu in SMOOTHNESS])
    strengths = (power + noise).max() / (gain.max() or 1) * STRENGTHS
    spectra = np.multiply.outer(strengths, shapes).reshape(-1, len(power))
    counted = np.minimum(bands.counts, MOST_COUNTED) * (gain >= LEAST_GAIN * gain.max())
    expected = gain * spectra + noise + TINY**0.5
    return spectra, scipy.special.softmax(-(np.log(expected) + power / expected) @ counted / 2)


def of_covariance(covariance: Map, strength: float, rng: np.random.Generator) -> Iterator[Array]:
    """Its root times white noise, by Lanczos's method (Chow and Saad, 2014)."""
    while True:
        white = rng.standard_normal(covariance.shape[0])
        basis, diagonal, beside = [white / norm(white)], list[float](), list[float]()
        while len(diagonal) < min(ROOT_STEPS, len(basis)):
            product = covariance.forward(basis[-1][None])[0].astype(float)
            diagonal.append(dot(basis[-1], product))
            rest = product - sum(dot(vector, product) * vector for vector in basis)
            if norm(rest) > EXHAUSTED * norm(product):
                beside.append(norm(rest))
                basis.append(rest / beside[-1])
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[: len(diagonal) - 1])
        weights = vectors @ (np.sqrt(values.clip(0)) * vectors[0])
        yield strength * norm(white) * (weights @ basis[: len(diagonal)])
