import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import D, error, noisy, random

import fastreg as fr


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_closed_forms(shape, dtype):
    rng = np.random.default_rng(0)
    A, x = random(rng, shape, dtype), random(rng, shape[1], dtype)
    for keywords, k in (({"lam": 0}, 5), ({"k": 3}, 3)):
        U, s, Vh = np.linalg.svd(A)
        U, s, V = U[:, :k], s[:k], Vh[:k].conj().T
        report, projector = fr.diagnose(A, sigma=0.3, **keywords), V @ V.conj().T
        assert_allclose(report.resolution(), projector, atol=1e-12)
        assert_allclose(report.information_density(), U @ U.conj().T, atol=1e-12)
        assert_allclose(report.expectation(x), projector @ x)
        assert_allclose(report.covariance(), 0.09 * V / s**2 @ V.conj().T)
        bias = np.linalg.norm(x - projector @ x)
        assert_allclose(report.mean_squared_error(x), 0.09 * np.sum(s**-2) + bias**2)
        assert_allclose(report.effective_parameters(), k)


def test_small_exact_answers():
    assert_allclose(fr.diagnose(np.diag([1, 2, 4]), 0, sigma=1).std() ** 2, [1, 1 / 4, 1 / 16])
    report = fr.diagnose(np.eye(2), 1, L=D(2), sigma=1)
    assert_allclose(
        [report.resolution(), report.posterior_covariance()], [[[2, 1], [1, 2]]] * 2 / np.array(3)
    )
    assert_allclose(report.covariance(), np.divide([[5, 4], [4, 5]], 9))


@pytest.mark.parametrize("shape", [(9, 6), (4, 6)])
@pytest.mark.parametrize("penalty", ["none", "L", "prior_covariance"])
@pytest.mark.long
def test_generic_estimator_against_formulas_and_monte_carlo(shape, penalty):
    rng = np.random.default_rng(0)
    A, x, root, G = (
        random(rng, shape),
        random(rng, 6),
        random(rng, shape[:1] * 2),
        random(rng, (6, 6)),
    )
    keywords, precision = {
        "none": ({}, np.eye(6)),
        "L": ({"L": D(6)}, D(6).T @ D(6)),
        "prior_covariance": ({"prior_covariance": G @ G.T}, np.linalg.inv(G @ G.T)),
    }[penalty]
    keywords = {**keywords, "sigma": root @ root.T, "prior": np.arange(6) / 3}
    report, weighted = fr.diagnose(A, 0.8, **keywords), np.linalg.solve(root @ root.T, A).T
    posterior = np.linalg.inv(weighted @ A + 0.64 * precision)
    R = posterior @ weighted @ A
    assert error(report.posterior_covariance(), posterior) < 1e-9
    assert error(report.std(posterior=True) ** 2, posterior.diagonal()) < 1e-9
    assert error(report.information_density(), A @ posterior @ weighted) < 1e-9
    assert error(report.resolution(), R) < 1e-9 and error(report.point_spread(2), R[:, 2]) < 1e-9
    assert error(report.resolution_diagonal(), R.diagonal()) < 1e-9

    B = (A @ x)[:, None] + root @ random(rng, (shape[0], 5000))
    X = fr.tikhonov(A, B, lam=0.8, **keywords).x
    assert (abs(X.mean(axis=1) - report.expectation(x)) < 4 * report.std() / 5000**0.5).all()
    assert error(np.cov(X), report.covariance()) < 0.08
    assert_allclose(((X.T - x) ** 2).sum(axis=1).mean(), report.mean_squared_error(x), 0.08)


@pytest.mark.parametrize("penalty", ["none", "L", "prior_covariance"])
def test_probes_are_within_their_stated_errors(penalty):
    A, _, x = fr.problems.tomo(25)
    keywords = {"L": fr.operators.difference((25, 25)), "prior_covariance": np.linspace(1, 2, 625)}
    keywords = {"sigma": 0.5, **{k: v for k, v in keywords.items() if k == penalty}}
    exact = fr.diagnose(A, 8, method="direct", **keywords)
    probed = fr.diagnose(A, 8, method="krylov", probes=48, **keywords)
    measures = [
        lambda report: report.resolution_diagonal(),
        lambda report: report.std(),
        lambda report: report.std(posterior=True),
        lambda report: report.effective_parameters(),
        lambda report: report.mean_squared_error(x),
    ]
    for measure in measures:
        estimate, truth = measure(probed), measure(exact)
        assert not truth.standard_error.any()
        scores = (estimate - truth) / estimate.standard_error
        assert 0.8 < scores.std() < 1.3 if np.ndim(scores) else abs(scores) < 3.5
    assert error(probed.point_spread([3, 300]), exact.point_spread([3, 300])) < 1e-5
    assert pickle.loads(pickle.dumps(estimate)).standard_error == estimate.standard_error


@pytest.mark.parametrize("method", ["direct", "krylov"])
def test_noise_comes_from_b_or_is_asked_for(method):
    A, b, _, noise = noisy("shaw", 100, 0.01)
    report = fr.diagnose(A, "auto", b=b, method=method)
    assert_allclose([report.sigma, report.lam], [noise / 10, fr.tikhonov(A, b).lam], 0.1)
    with pytest.raises(ValueError, match="give diagnose sigma"):
        fr.diagnose(A, 0.1, method=method).std()
    with pytest.raises(ValueError, match="give sigma"):
        fr.diagnose(np.diag([1, 2, 3]), 0, b=[1, 2, 3]).std()


def test_matrices_that_cannot_fit_are_refused():
    report = fr.diagnose(2 * sp.eye_array(200_000), 1, sigma=1, probes=2)
    for name in ("resolution", "covariance", "posterior_covariance", "information_density"):
        with pytest.raises(ValueError, match=r"resolution_diagonal.*point_spread.*std"):
            getattr(report, name)()
    assert_allclose(report.resolution_diagonal(), 0.8)


T = np.linspace(0, 5, 50)
WAVE = np.sin(T) + 0.02 * np.random.default_rng(0).standard_normal(50)
SMEAR = np.exp(-((T[:, None] - T) ** 2) / 0.1) / 5
KEPT = np.arange(50) % 7 != 3
NOISES = {
    "number": {"sigma": 0.02},
    "vector": {"sigma": np.linspace(0.01, 0.04, 50)},
    "covariance": {"sigma": 4e-4 * 0.5 ** abs(np.subtract.outer(*[np.arange(50)] * 2))},
    "weights": {"weights": np.linspace(1, 3, 50), "noise_norm": 0.3},
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("solver", ["tikhonov", "invert", "gauss_newton", "pickled"])
def test_a_result_stands_for_all_that_its_fit_used(solver, masked, noise):
    b, stated = np.ma.array(WAVE, mask=masked & ~KEPT), {**NOISES[noise], "prior": 0.3}
    expected = fr.diagnose(SMEAR, "discrepancy", b=b, L=2 * D(50, 2), **stated)
    stated |= {"lam": "discrepancy"}
    if solver == "tikhonov":
        result = fr.tikhonov(SMEAR, b, L=2 * D(50, 2), **stated)
    elif solver == "invert":
        result = fr.invert(SMEAR, b, penalty=fr.penalties.Smoothness(2, weight=4), **stated)
    else:
        stated |= {"penalty": fr.penalties.Smoothness(2, weight=4), "jac": lambda x: SMEAR}
        result = fr.gauss_newton(lambda x: SMEAR @ x, b, np.zeros(50), **stated)
    result = pickle.loads(pickle.dumps(result)) if solver == "pickled" else copy.deepcopy(result)
    found = fr.diagnose(result, expected.lam)
    assert error(found.covariance(), expected.covariance()) < 1e-6
    assert error(found.expectation(WAVE), expected.expectation(WAVE)) < 1e-6
    assert fr.diagnose(result).lam == result.lam
    again = fr.diagnose(result, expected.lam, **NOISES[noise])
    assert error(again.covariance(), expected.covariance()) < 1e-6


def test_a_result_stands_for_its_prior_covariance():
    stated = {"prior_covariance": SMEAR @ SMEAR, "sigma": 0.02}
    found = fr.diagnose(fr.tikhonov(SMEAR, WAVE, lam=1, **stated)).std(posterior=True)
    assert error(found, fr.diagnose(SMEAR, 1, **stated).std(posterior=True)) < 1e-6


def test_a_result_does_not_keep_its_matrix_alive():
    result = fr.tikhonov(2 * SMEAR, WAVE)
    for each in (result, pickle.loads(pickle.dumps(fr.tikhonov(SMEAR, WAVE)))):
        with pytest.raises(ValueError, match="does not hold its matrix"):
            fr.diagnose(each)


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"bounds": (0, None)}, "lies on its bounds"),
        ({"equality": (np.ones(50), 1)}, "equalities"),
        ({"misfit": "huber"}, "misfit is no sum"),
        ({"misfit": "l1"}, "misfit is no sum"),
        ({"penalty": fr.penalties.Variation()}, "penalty is no sum"),
    ],
)
def test_diagnose_warns_beyond_its_theory(keywords, reason):
    result = fr.invert(
        SMEAR, WAVE, **{"penalty": fr.penalties.Smoothness(), "lam": 0.1, **keywords}
    )
    plain = fr.diagnose(SMEAR, 5, L=D(50), sigma=0.02).std()
    with pytest.warns(UserWarning, match=f"{reason}.*draws="):
        assert 0.3 < np.median(fr.diagnose(result, sigma=0.02, lam=5).std() / plain) < 3


def test_bounds_that_hold_nothing_give_no_warning():
    assert fr.diagnose(fr.tikhonov(SMEAR, WAVE, bounds=(-9, 9))).std().max() < 0.2


def test_a_square_system_takes_its_noise_from_the_automatic_estimate():
    A = np.tri(50)
    b = A @ np.sin(T) + 0.3 * np.random.default_rng(0).standard_normal(50)
    fit = fr.gauss_newton(lambda x: A @ x, b, np.zeros(50), jac=lambda x: A, lam=0)
    expected = fr.tikhonov(A, b).choice.sigma
    assert_allclose([fr.diagnose(fit).sigma, fr.diagnose(A, 0, b=b).sigma], expected, 1e-6)
    rough = np.random.default_rng(1).standard_normal(50)
    assert fr.diagnose(A, 0, b=A @ rough).sigma == fr.tikhonov(A, A @ rough).choice.sigma > 0


@pytest.mark.parametrize("units", [1, 1e-9])
def test_parameters_that_the_data_leave_open_are_named_and_unbounded(units):
    y = 5 * np.exp(-T) + 1 + 0.01 * np.random.default_rng(0).standard_normal(50)

    def model(p):
        return p[0] * p[1] / units * np.exp(-T) + p[2] + 0 * p[3]

    with pytest.warns(UserWarning, match="unbounded"):
        fit = fr.gauss_newton(model, y, [units, 4, 1, 7], lam=0, draws=400)
    assert (
        "do not depend on x[3]" in fit.message and "one combination of x[0] and x[1]" in fit.message
    )
    assert fit.converged and fit.x[3] == 7
    with pytest.warns(UserWarning, match=r"x\[3\].*x\[0\] and x\[1\]"):
        std = fr.diagnose(fit).std()
    level = fr.diagnose(np.c_[np.exp(-T), np.ones(50)], 0, b=y).std()[1]
    assert_allclose(std, [np.inf, np.inf, level, np.inf], 1e-3)
    spread = fit.draws.std(axis=0)
    assert (spread > abs(fit.x))[[0, 1, 3]].all() and abs(spread[2] / level - 1) < 0.15
