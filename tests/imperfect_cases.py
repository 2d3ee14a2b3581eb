"""Problems whose data are not white noise on an exact model, and white ones to compare with.

No constant of the library was set on the cases of `held_out`.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import fastreg as fr


class Case(NamedTuple):
    kind: str
    name: str
    A: np.ndarray
    draw: object  # gives b and the true x from a generator
    shape: tuple


def midpoints(n):
    return (np.arange(n) + 0.5) / n


def gaussian_blur(width, n=200, shift=0.0):
    t = midpoints(n)
    return np.exp(-(((t[:, None] - t - shift) / width) ** 2) / 2) / width


def two_peaks(t):
    return np.exp(-(((t - 0.35) / 0.08) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.05) ** 2))


# An error takes a generator and the exact data.


def noise(level, colour=lambda e: e):
    def error(rng, b):
        e = colour(rng.standard_normal(len(b)))
        return e * (level * norm(b) / norm(e))

    return error


def smoothed(width, shape=-1):
    return lambda e: gaussian_filter(e.reshape(shape), width).ravel()


def autoregressive(memory):
    return lambda e: lfilter([1], [1, -memory], np.tile(e, 2))[len(e) :]


def power_law(exponent):
    def colour(e):
        waves = np.fft.rfft(e)
        return np.fft.irfft(waves / np.arange(1, len(waves) + 1) ** (exponent / 2), len(e))

    return colour


def held(run):
    """Each value is repeated, as in data that were resampled."""
    return lambda e: np.repeat(e, run)[: len(e)]


def bump(rng, b):
    shape = np.exp(-(((midpoints(len(b)) - rng.uniform(0.2, 0.8)) / 0.05) ** 2))
    return 0.003 * abs(b).max() * shape + noise(2e-4)(rng, b)


def gain_step(rng, b):
    return 0.01 * b * (midpoints(len(b)) > rng.uniform(0.3, 0.7)) + noise(5e-4)(rng, b)


def hum(rng, b):
    t = midpoints(len(b))
    waves = sum(np.sin(rng.uniform(30, 120) * t + rng.uniform(0, 6)) for _ in range(4))
    return 0.002 * norm(b) / len(b) ** 0.5 * waves + noise(5e-4)(rng, b)


def clipped(rng, b):
    top = rng.uniform(0.96, 0.99) * abs(b).max()
    return b.clip(-top, top) - b + noise(3e-4)(rng, b)


def case(kind, name, A, x, error, exact=None, shape=None):
    b = A @ x if exact is None else exact
    return Case(kind, name, A, lambda rng: (b + error(rng, b), x), shape or (len(x),))


@functools.cache
def smooth_problems():
    T = np.geomspace(1e-3, 1e3, 100)
    decay = np.exp(-np.geomspace(0.01, 100, 200)[:, None] / T), np.exp(-(np.log(T) ** 2) / 8)
    named = {
        name: getattr(fr.problems, name)(200)[::2]
        for name in ("heat", "deriv2", "gravity", "phillips", "shaw")
    }
    return {"blur": (gaussian_blur(0.03), two_peaks(midpoints(200))), "decay": decay, **named}


def cropped(mode, level, side=24, width=2):
    """A part of a blurred scene, taken for the whole of it."""
    line = gaussian_filter(np.eye(side), (width, 0), mode=mode)

    def draw(rng):
        scene = 0.5 + gaussian_filter(rng.standard_normal((2 * side, 2 * side)), 2)
        part = np.s_[side // 2 : -side // 2, side // 2 : -side // 2]
        b = gaussian_filter(scene, width)[part].ravel()
        return b + noise(level)(rng, b), scene[part].ravel()

    return Case("wrong boundary", f"{mode} {level}", np.kron(line, line), draw, (side, side))


def beam(side, angles, offset=0.0):
    turn = np.repeat(np.pi * np.arange(angles) / angles + 0.05, side)
    across = np.tile(midpoints(side) - 0.5 + offset / side, angles)[:, None]
    normal, along = np.c_[np.cos(turn), np.sin(turn)], np.c_[-np.sin(turn), np.cos(turn)]
    return lambda cells: fr.operators.ray_matrix(
        across * normal - along, across * normal + along, [np.linspace(-0.5, 0.5, cells + 1)] * 2
    ).toarray()


def discs(side):
    y, x = np.meshgrid(*[midpoints(side) - 0.5] * 2)
    return (1.0 * (np.hypot(x, y) < 0.4) + (np.hypot(x - 0.1, y + 0.1) < 0.15)).ravel()


def rough_cases():
    rng, t = np.random.default_rng(5), midpoints(200)
    solutions = {
        "spikes": 1.0 * (rng.random(200) < 0.05),
        "random": rng.standard_normal(200),
        "walk": np.cumsum(rng.standard_normal(200)),
        "ripple": np.sin(3 * t) + 0.3 * np.sin(60 * t),
    }
    matrices = {
        "narrow blur": gaussian_blur(0.008),
        "blur": gaussian_blur(0.03),
        "integration": np.tri(200),
        "Abel": np.triu(1 / np.sqrt(abs(t[:, None] - t) + 0.003)),
        "random": rng.standard_normal((260, 200)),
    }
    for name, A in matrices.items():
        for label, x in solutions.items():
            for level in (1e-5, 1e-3, 0.03):
                yield case("white, rough x", f"{name} {label} {level}", A, x, noise(level))


def development():
    colours = {"2 samples": smoothed(2), "5 samples": smoothed(5), "AR(1)": autoregressive(0.8)}
    for name, (A, x) in smooth_problems().items():
        for level in (0.001, 0.01, 0.05):
            yield case("white", f"{name} {level}", A, x, noise(level))
        for label, colour in colours.items():
            yield case("correlated", f"{name} {label}", A, x, noise(0.01, colour))
        for error in (bump, gain_step):
            yield case("model error", f"{name} {error.__name__}", A, x, error)
        for label, colour in {"1/f": power_law(1), "held": held(4)}.items():
            yield case("other spectra", f"{name} {label}", A, x, noise(0.003, colour))
    for mode in ("constant", "reflect", "wrap"):
        yield from (cropped(mode, level) for level in (0.001, 0.01))
    yield from rough_cases()

    A, x = smooth_problems()["blur"]
    for label, true in {"narrower": gaussian_blur(0.028), "wider": gaussian_blur(0.032)}.items():
        yield case("wrong kernel", label, A, x, noise(1e-3), true @ x)
    line = gaussian_filter(np.eye(24), (1.5, 0))
    A = np.kron(line, line)
    for width in (0.7, 1.2):
        colour = smoothed(width, (24, 24))
        yield case("2-D noise", f"{width}", A, discs(24), noise(0.02, colour), shape=(24, 24))
    A, fine = beam(20, 30)(20), discs(60)
    coarse = fine.reshape(20, 3, 20, 3).mean(axis=(1, 3)).ravel()
    yield case("finer grid", "rays", A, coarse, noise(1e-3), beam(20, 30)(60) @ fine, (20, 20))

    def rings(rng, b):
        return b * np.tile(0.02 * rng.standard_normal(20), 30) + noise(1e-3)(rng, b)

    yield case("ring artefacts", "30 angles", A, coarse, rings, shape=(20, 20))
    pictures = {"beam": (A, coarse), "blur": (np.kron(line, line), discs(24))}
    for side in (16, 24, 32):
        rays, _, x = fr.problems.tomo(side)
        pictures[f"random rays {side}"] = rays.toarray(), x
    for name, (A, x) in pictures.items():
        shape = (round(len(x) ** 0.5),) * 2
        for level in (0.005, 0.02, 0.05):
            yield case("white, 2-D", f"{name} {level}", A, x, noise(level), shape=shape)


def held_out():
    t, s = midpoints(150), midpoints(240)
    apart = s[:, None] - t
    x = np.sin(5 * t) ** 2 + np.exp(-(((t - 0.6) / 0.07) ** 2))
    kernels = {
        "Lorentzian": 1 / (1 + (apart / 0.04) ** 2),
        "exponential": np.exp(-abs(apart) / 0.1),
        "causal": np.exp(-apart / 0.3) * (apart > 0) * apart,
        "Fourier": np.cos(25 * s[:, None] * t) / (1 + 5 * s[:, None]),
        "Gaussian, wide": np.exp(-((apart[::3] / 0.05) ** 2)),
    }
    colours = {"3 samples": smoothed(3), "AR(0.95)": autoregressive(0.95), "walk": power_law(2)}
    for name, A in kernels.items():
        for level in (1e-4, 0.02):
            yield case("white", f"{name} {level}", A, x, noise(level))
            steps = 1.0 * (abs(t - 0.3) < 0.1) + 2 * (abs(t - 0.75) < 0.02)
            yield case("white, rough x", f"{name} steps {level}", A, steps, noise(level))
        for label, colour in colours.items():
            yield case("correlated", f"{name} {label}", A, x, noise(0.02, colour))
        for error in (hum, clipped, gain_step):
            yield case("model error", f"{name} {error.__name__}", A, x, error)
    for mode in ("nearest", "mirror"):
        yield cropped(mode, 0.003, 28, 1.5)
    A, x = smooth_problems()["blur"]
    lorentzian = 0.97 * A + 0.03 / 0.03 * 0.8 / (
        1 + ((midpoints(200)[:, None] - midpoints(200)) / 0.03) ** 2
    )
    for label, true in {"shifted": gaussian_blur(0.03, shift=0.002), "tails": lorentzian}.items():
        yield case("wrong kernel", label, A, x, noise(3e-4), true @ x)
    A, fine = beam(24, 20)(24), discs(48)
    coarse = fine.reshape(24, 2, 24, 2).mean(axis=(1, 3)).ravel()
    off_centre = beam(24, 20, 0.3)(24) @ coarse
    yield case("wrong kernel", "axis off centre", A, coarse, noise(1e-3), off_centre, (24, 24))
    yield case("finer grid", "rays", A, coarse, noise(1e-4), beam(24, 20)(48) @ fine, (24, 24))
    yield case(
        "2-D noise", "sinogram", A, coarse, noise(0.03, smoothed(1, (20, 24))), shape=(24, 24)
    )

    def rings(rng, b):
        return np.tile(0.03 * rng.standard_normal(24), 20) + noise(1e-3)(rng, b)

    yield case("ring artefacts", "20 angles", A, coarse, rings, shape=(24, 24))
