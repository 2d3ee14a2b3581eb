"""No answer depends on the units of an unknown or of a datum."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from nist import POLYNOMIALS, polynomial
from numpy.testing import assert_allclose
from routes import forced
from scipy.sparse.linalg import aslinearoperator
from support import D, error, random

import fastreg as fr

PLAIN = {
    "tikhonov": lambda A, b: fr.tikhonov(A, b, lam=0),
    "krylov": lambda A, b: fr.tikhonov(A, b, lam=0, method="krylov"),
    "lsqr": lambda A, b: fr.lsqr(A, b, stop="converged"),
    "bounds": lambda A, b: fr.tikhonov(A, b, lam=0, bounds=(-1e30, None)),
    "irls": lambda A, b: fr.irls(A, b, p=2),
    "factorize": lambda A, b: fr.factorize(A).tikhonov(b, lam=0),
    "gauss_newton": lambda A, b: fr.gauss_newton(
        lambda x: A @ x, b, np.zeros(A.shape[1], b.dtype), jac=lambda x: A, lam=0
    ),
}
each_solver = pytest.mark.parametrize("name", PLAIN)
each_form = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
each_route = pytest.mark.parametrize("route", ["planned", "products"])


def deviations(J):
    sizes = np.linalg.norm(J, axis=0)
    return np.linalg.norm(np.linalg.pinv(J / sizes), axis=1) / sizes


@each_form
@each_solver
def test_line_through_years_in_single_precision(name, form):
    year = np.repeat(np.arange(2000, 2021, dtype=np.float32), 50)
    result = PLAIN[name](form(np.vander(year, 2)), 10 + (year - 2000) / 2)
    assert result.converged
    assert_allclose(result.x, [0.5, -990], 2e-3)


@each_route
@each_form
@each_solver
def test_line_through_timestamps(name, form, route):
    t = 1.7e9 + 60 * np.arange(1000)
    with forced(route):
        result = PLAIN[name](form(np.vander(t, 2)), 20 + 1e-4 * (t - t[0]))
    assert result.converged
    assert_allclose(result.x, [1e-4, 20 - 1.7e5], 1e-6)


@each_route
@each_form
@each_solver
@pytest.mark.parametrize("span", [10, 24])
def test_columns_in_any_units(span, name, form, route):
    rng, units = np.random.default_rng(1), np.logspace(0, -span, 6)
    A = rng.random((100, 6))
    b = A @ [1, 2, 0, 3, 1, 2] + 0.01 * random(rng, 100)
    with forced(route):
        result = PLAIN[name](form(A * units), b)
    assert result.converged and error(result.x * units, np.linalg.lstsq(A, b)[0]) < 1e-6


@pytest.mark.parametrize("name", ["tikhonov", "lsqr", "bounds", "gauss_newton"])
@pytest.mark.parametrize("case", POLYNOMIALS)
def test_polynomials_in_raw_powers(case, name):
    A, b, exact = polynomial(case)
    result, theirs = PLAIN[name](A, b), scipy.linalg.lstsq(A, b)[0]
    assert result.converged
    assert abs(result.x / exact - 1).max() <= min(abs(theirs / exact - 1).max(), 1e-5)


@pytest.mark.parametrize("name", [name for name in PLAIN if name != "bounds"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_repeated_column_gives_the_least_norm(name, unit):
    rng = np.random.default_rng(0)
    A, b = random(rng, (20, 3)), random(rng, 20)
    x = np.linalg.lstsq(A, b)[0]
    share = x[2] / (1 + unit**2)
    result = PLAIN[name](np.column_stack([A, unit * A[:, 2]]), b)
    assert result.converged and error(result.x, [*x[:2], share, unit * share]) < 1e-7


@pytest.mark.parametrize("x0", [[1, 1, 1], [0.5, -0.5, 0]])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("keywords", [{}, {"prior": [1, 0, 2]}, {"L": np.diag([1, 3, 1.0])}])
def test_a_redundant_parameter_gives_the_least_penalty(keywords, given, x0):
    t, C = np.linspace(0, 1, 20), np.array([[1.0, 2, 0], [0, 0, 1]])

    def forward(p):
        return (p[0] + 2 * p[1] + 1) * np.exp(-p[2] * t)

    def jac(p):
        return np.column_stack([np.exp(-p[2] * t), -t * forward(p)]) @ C

    result = fr.gauss_newton(
        forward, 4 * np.exp(-2 * t), x0, jac=jac if given else None, lam=0, **keywords
    )
    prior, inverse = keywords.get("prior", np.zeros(3)), np.linalg.inv(keywords.get("L", np.eye(3)))
    expected = prior + inverse @ np.linalg.pinv(C @ inverse) @ ([3, 2] - C @ prior)
    assert result.converged and error(result.x, expected) < 1e-5


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [
        (fr.tikhonov, {}),
        (fr.lsqr, {}),
        (fr.tikhonov, {"bounds": (-100, None)}),
        (fr.tikhonov, {"L": np.vstack([D(15), np.ones(15)])}),
    ],
)
def test_singular_covariance_in_mixed_units(solver, keywords):
    rng, units = np.random.default_rng(3), np.repeat([1e-13, 1e-5], 10)
    P = scipy.linalg.block_diag(np.eye(10), np.eye(10) - 0.1)  # ten are referred to their mean
    A, L = P @ random(rng, (20, 15)), keywords.get("L", np.eye(15))
    b = A @ random(rng, 15) + 0.01 * P @ random(rng, 20)
    covariance = 1e-4 * P * np.outer(units, units)
    result = solver(A * units[:, None], b * units, sigma=covariance, lam=1, **keywords)
    expected = np.linalg.solve(1e4 * A.T @ A + L.T @ L, 1e4 * A.T @ b)
    assert result.converged and error(result.x, expected) < 1e-4


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("keywords", [{}, {"bounds": (0, None)}, {"transform": "log"}])
@pytest.mark.parametrize("truth", [[1e6, 1e-9], [1e-12, 1e7]])
def test_decay_in_si_units(truth, keywords, given):
    t = np.linspace(0, 5, 100) * truth[1]

    def forward(p):
        return p[0] * np.exp(-t / p[1])

    def jac(p):
        return np.column_stack([forward(p) / p[0], forward(p) * t / p[1] ** 2])

    x0, J = np.multiply(truth, [0.7, 2]), jac(truth)
    result = fr.gauss_newton(
        forward, forward(truth), x0, jac=jac if given else None, lam=0, **keywords
    )
    assert result.converged
    assert_allclose(result.x, truth, 1e-6)
    assert_allclose(fr.diagnose(result, sigma=1).std(), deviations(J), 1e-4)
    assert_allclose(fr.diagnose(J, 0, sigma=1).std(), deviations(J), 1e-8)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_standard_errors_of_longleys_regression(form):
    table = np.array(
        [
            [60323, 83.0, 234289, 2356, 1590, 107608],
            [61122, 88.5, 259426, 2325, 1456, 108632],
            [60171, 88.2, 258054, 3682, 1616, 109773],
            [61187, 89.5, 284599, 3351, 1650, 110929],
            [63221, 96.2, 328975, 2099, 3099, 112075],
            [63639, 98.1, 346999, 1932, 3594, 113270],
            [64989, 99.0, 365385, 1870, 3547, 115094],
            [63761, 100.0, 363112, 3578, 3350, 116219],
            [66019, 101.2, 397469, 2904, 3048, 117388],
            [67857, 104.6, 419180, 2822, 2857, 118734],
            [68169, 108.4, 442769, 2936, 2798, 120445],
            [66513, 110.8, 444546, 4681, 2637, 121950],
            [68655, 112.6, 482704, 3813, 2552, 123366],
            [69564, 114.2, 502601, 3931, 2514, 125368],
            [69331, 115.7, 518173, 4806, 2572, 127852],
            [70551, 116.9, 554894, 4007, 2827, 130081],
        ]
    )
    A = np.column_stack([np.ones(16), table[:, 1:], np.arange(1947, 1963)])
    report = fr.diagnose(form(A), 0, b=table[:, 0])
    assert_allclose(report.sigma, 304.854073561965, 1e-8)  # as certified by NIST
    assert_allclose(report.std(), 304.854073561965 * deviations(A), 1e-7)
