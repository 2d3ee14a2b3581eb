"""Free parameters, mixed transforms, covariances, constraints and groups in `gauss_newton`."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import D, error

import fastreg as fr
from fastreg.penalties import Smoothness, Variation

N = 24
CELLS, PLACES, ONES = np.linspace(0, 1, N), np.linspace(0, 1, 120), np.ones(N)
KERNEL = np.exp(-(((PLACES[:, None] - CELLS) / 0.08) ** 2)) / 3
TRUTH = 1 + np.exp(-(((CELLS - 0.5) / 0.15) ** 2))
NOISE = np.random.default_rng(0).standard_normal(120)


def forward(x):
    return np.log1p(KERNEL @ x**2)


B = forward(TRUTH) + 0.005 * NOISE


def minimizer(penalty, constraints=()):
    def objective(x):
        return np.sum((forward(x) - B) ** 2) + 0.01 * penalty(x)

    options = {"method": "SLSQP", "tol": 1e-16, "options": {"maxiter": 2000}}
    return scipy.optimize.minimize(objective, TRUTH, constraints=constraints, **options).x


def roughness(x):
    return np.sum(np.diff(x) ** 2)


def test_a_covariance_is_the_penalty():
    C = np.exp(-abs(CELLS[:, None] - CELLS) / 0.3)
    result = fr.gauss_newton(forward, B, ONES, prior_covariance=C, prior=1, lam=0.1)
    assert error(result.x, minimizer(lambda x: (x - 1) @ np.linalg.solve(C, x - 1))) < 1e-5


def test_a_singular_covariance_has_an_automatic_lam_and_draws():
    C = np.exp(-(((CELLS[:, None] - CELLS) / 0.16) ** 2))
    result = fr.gauss_newton(forward, B, ONES, prior_covariance=C, prior=1, draws=200)
    low, high = result.interval()
    assert error(result.x, TRUTH) < 0.01 and np.mean((low < TRUTH) & (high > TRUTH)) > 0.8


def test_cell_weights_scale_the_penalty():
    result = fr.gauss_newton(forward, B, ONES, cell_weights=1 + CELLS, prior=1, lam=0.1)
    assert error(result.x, minimizer(lambda x: np.sum(((1 + CELLS) * (x - 1)) ** 2))) < 1e-5


def test_sensitivities_are_those_at_the_start():
    norms = np.linalg.norm(2 * KERNEL / (1 + KERNEL @ ONES)[:, None], axis=0)
    found, expected = (
        fr.gauss_newton(forward, B, ONES, cell_weights=weights, prior=1, lam=0.5).x
        for weights in ("sensitivity", norms / norms.max())
    )
    assert error(found, expected) < 1e-6


def test_constraints_give_the_constrained_minimum():
    keywords = {"equality": (ONES, 31), "inequality": (D(N)[:6], 0), "penalty": Smoothness(1)}
    result = fr.gauss_newton(forward, B, ONES, lam=0.1, **keywords)
    constraints = [
        {"type": "eq", "fun": lambda x: x.sum() - 31},
        {"type": "ineq", "fun": lambda x: -np.diff(x)[:6]},
    ]
    assert result.converged and error(result.x, minimizer(roughness, constraints)) < 1e-5


@pytest.mark.parametrize("lam", ["auto", "discrepancy"])
def test_a_rule_and_the_draws_keep_to_an_equality(lam):
    keywords = {"equality": (ONES, TRUTH.sum()), "penalty": Smoothness(2), "sigma": 0.005}
    result = fr.gauss_newton(forward, B, ONES, lam=lam, draws=10, **keywords)
    assert error(result.x, TRUTH) < 0.01
    assert_allclose([result.x.sum(), *result.draws.sum(axis=1)], TRUTH.sum())


def test_a_plain_fit_of_fractions_and_rates():
    def decay(p):
        return p[0] * np.exp(-p[1] * 4 * PLACES) + p[2] * np.exp(-p[3] * 4 * PLACES)

    y = decay([0.3, 3, 0.7, 0.5]) + 0.001 * NOISE
    keywords = {"equality": ([1, 0, 1, 0], 1), "transform": [None, "log", None, "logit"]}
    bounds = ([-np.inf] * 3 + [0], [np.inf] * 3 + [1])
    result = fr.gauss_newton(decay, y, [0.5, 2, 0.6, 0.3], lam=0, bounds=bounds, **keywords)
    fit = scipy.optimize.least_squares(
        lambda p: decay([p[0], p[1], 1 - p[0], p[2]]) - y, [0.5, 2, 0.3], xtol=1e-14, ftol=1e-14
    )
    assert_allclose(result.x[[0, 1, 3]], fit.x, 1e-5)
    assert_allclose(result.transform_slope[:3], [1, result.x[1], 1])


@pytest.mark.parametrize("penalty", [Smoothness(1), Variation(), "auto"])
def test_the_units_of_free_parameters_do_not_matter(penalty):
    def fit(unit):
        def model(x):
            return (
                forward(x[:N]) + x[N] / unit * np.cos(60 * PLACES) + np.exp(-x[-1] * unit * PLACES)
            )

        x0, b = np.r_[ONES, 0, 20 / unit], model(np.r_[TRUTH, -0.4 * unit, 30 / unit])
        keywords = {"transform": ["log"] * N + [None, "log"], "cell_weights": np.r_[ONES, 0, 0]}
        return fr.gauss_newton(
            model, b + 0.005 * NOISE, x0, shape=N + 2, penalty=penalty, **keywords
        )

    first, other = fit(1), fit(1e-7)
    assert error(first.x[:N], TRUTH) < 0.06 and first.penalty == other.penalty
    assert_allclose(first.x[N:], [-0.4, 30], 0.1)
    assert_allclose(other.x / np.r_[ONES, 1e-7, 1e7], first.x, 2e-3)


def test_a_mesh_has_an_automatic_penalty():
    order = np.random.default_rng(0).permutation(N)
    pairs = np.c_[order[:-1], order[1:]]
    result = fr.gauss_newton(lambda x: forward(x[order]), B, ONES, pairs=pairs, penalty="auto")
    assert isinstance(result.penalty[0], Smoothness) and error(result.x[order], TRUTH) < 0.01


def test_groups_get_their_levels():
    labels = np.arange(120) % 2
    sigma = np.where(labels, 0.1, 0.002)
    b = forward(TRUTH) + sigma * NOISE
    result = fr.gauss_newton(forward, b, ONES, groups=labels, penalty=Smoothness(2))
    told = fr.gauss_newton(forward, b, ONES, sigma=sigma, penalty=Smoothness(2))
    assert_allclose(list(result.choice.sigmas.values()), [0.002, 0.1], 0.3)
    assert error(result.x, TRUTH) < 1.25 * error(told.x, TRUTH)


@pytest.mark.parametrize(
    ("message", "keywords"),
    [
        ("one for each of the 24", {"transform": ["log", None]}),
        ("transform must be one of", {"transform": ["sqrt"] * N}),
        ("that have a transform", {"transform": "log", "equality": (ONES, 30)}),
        ("prior must be positive", {"transform": ["log"] + [None] * (N - 1), "prior": 0}),
        ("prior_covariance or else", {"prior_covariance": ONES, "L": D(N)}),
        ("either shape", {"shape": N, "pairs": [[0, 1]], "penalty": "auto"}),
    ],
)
def test_bad_input_is_named(message, keywords):
    with pytest.raises(ValueError, match=message):
        fr.gauss_newton(forward, B, ONES, **keywords)


@pytest.mark.parametrize("penalty", ["auto", fr.penalties.Smoothness(2)])
def test_a_flat_start_is_a_line_for_the_penalty_and_the_levels(penalty):
    """A size distribution from two instruments, of which one has a background and one a gain."""
    sizes = np.linspace(2.3, 9.2, 80)
    x = 1e4 * np.exp(-2 * (sizes - 4) ** 2) + 2e3 * np.exp(-2.5 * (sizes - 6.3) ** 2) + 20
    fine = np.exp(-20 * (np.linspace(2.5, 6.3, 40)[:, None] - sizes) ** 2)
    coarse = np.exp(-10 * (np.linspace(5.6, 9, 30)[:, None] - sizes) ** 2)

    def forward(p):
        return np.r_[fine @ p[:80] + p[81], p[80] * (coarse @ p[:80])]

    labels, x0 = np.repeat([0, 1], [40, 30]), np.r_[np.full(80, 1e3), 1, 0]
    b = forward(np.r_[x, 0.7, -500]) + np.random.default_rng(5).normal(0, 300 / 10**labels)
    keywords = {"transform": ["log"] * 81 + [None], "cell_weights": np.arange(82) < 80}
    result = fr.gauss_newton(forward, b, x0, penalty=penalty, prior=x0, groups=labels, **keywords)
    assert error(result.x[:80], x) < 0.1 and result.x[80] == pytest.approx(0.7, 0.1)
