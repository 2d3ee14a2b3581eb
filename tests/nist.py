"""NIST's nonlinear regression problems: their models, starts and certified values."""

import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

FOLDER = Path(__file__).with_name("reference") / "nist_strd"


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b, x):
    waves = zip((12, b[3], b[6]), b[[1, 4, 7]], b[[2, 5, 8]])
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in waves)


def gauss(b, x):
    peaks = (a * exp(-(((x - centre) / width) ** 2)) for a, centre, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def lanczos(b, x):
    return sum(a * exp(-rate * x) for a, rate in b.reshape(3, 2))


def rational(b, x):
    top = len(b) // 2 + 1
    return np.polyval(b[:top][::-1], x) / np.polyval([*b[top:][::-1], 1], x)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


class Fit(NamedTuple):
    name: str
    forward: object
    y: np.ndarray
    start: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def fits(rng=None):
    """The 54 fits. With `rng`, each parameter and the data are in units from 1e-12 to 1e12."""
    for name, model in MODELS.items():
        text = (FOLDER / f"{name}.dat").read_text()
        table = np.array([row.split() for row in re.findall(r"^ *b\d+ = (.*)", text, re.M)], float)
        y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
        y, x = np.log(y) if name == "Nelson" else y, np.squeeze(x)
        for start in (0, 1):
            powers = (
                np.zeros(len(table) + 1) if rng is None else rng.uniform(-12, 12, len(table) + 1)
            )
            unit, units = 10 ** powers[0], 10 ** powers[1:]

            def forward(b, model=model, x=x, unit=unit, units=units):
                return unit * model(b / units, x)

            columns = (table[:, column] * units for column in (start, 2, 3))
            yield Fit(f"{name} {start + 1}", forward, unit * y, *columns)


def digits(values, certified):
    """The fewest significant digits that any entry has right."""
    with np.errstate(divide="ignore"):
        return float(np.nan_to_num(-np.log10(abs(values / certified - 1).max()), nan=-np.inf))


POLYNOMIALS = {"degree 10 on -9 to -3": (10, -9, -3), "degree 2 up to 3e6": (2, 1.5e5, 3e6)}


def polynomial(name):
    """Raw powers, noisy data, and their least-squares coefficients by exact arithmetic."""
    degree, *ends = POLYNOMIALS[name]
    t, rng = np.linspace(*ends, 82), np.random.default_rng(0)
    A = np.vander(t, degree + 1)
    b = np.tanh(np.linspace(-1, 3, 82)) + 0.003 * rng.standard_normal(82)
    rows = np.vectorize(Fraction, otypes=[object])(np.column_stack([A, b]))
    normal = rows[:, :-1].T @ rows
    for k in range(degree + 1):
        pivot = normal[k] / normal[k, k]
        normal -= np.outer(normal[:, k], pivot)
        normal[k] = pivot
    return A, b, normal[:, -1].astype(float)
