"""The automatic choices on correlated noise, model error and rows without noise of their own."""

import functools

import numpy as np
import pytest
import scipy.ndimage
from imperfect_cases import development, gaussian_blur, midpoints, noise, smoothed
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import error, least_error, noisy

import fastreg as fr

ignore_doubts = pytest.mark.filterwarnings("ignore:The data allow two readings")
# A zero boundary on a bright scene misses the data by a sixth, which is rightly a poor fit.
WRONG_BOUNDARY = pytest.param(
    "wrong boundary", marks=pytest.mark.filterwarnings("ignore:.*is not white.*Check the model")
)
LINEAR = {
    "direct": fr.tikhonov,
    "krylov": functools.partial(fr.tikhonov, method="krylov"),
    "lsqr": fr.lsqr,
}


@functools.cache
def cases():
    return {(case.kind, case.name): case for case in development()}


def draw(kind, name, seed=0):
    case = cases()[kind, name]
    return case.A, *case.draw(np.random.default_rng(seed))


@ignore_doubts
@pytest.mark.parametrize("kind", ["correlated", "model error", "other spectra", WRONG_BOUNDARY])
@pytest.mark.parametrize("route", LINEAR)
@pytest.mark.long
def test_linear_choices_stay_near_the_best(route, kind):
    ratios = []
    for seed, name in enumerate(name for each, name in cases() if each == kind):
        A, b, x = draw(kind, name, seed)
        ratios.append(error(LINEAR[route](A, b).x, x) / least_error(A, b, x))
    assert np.exp(np.log(ratios).mean()) < 1.4 and max(ratios) < 10


@pytest.mark.parametrize("route", LINEAR)
def test_the_kind_of_noise_is_reported(route):
    for kind, name in [("white", "blur 0.01"), ("correlated", "blur 2 samples")]:
        A, b, x = draw(kind, name)
        choice = LINEAR[route](A, b).choice
        assert choice.noise_kind == ("white" if kind == "white" else "coloured")
        assert_allclose(choice.noise_norm, np.linalg.norm(b - A @ x), 0.4)


@pytest.mark.parametrize("height", [0.3, 1, 2])
def test_a_ripple_that_could_be_hum_gives_both_readings(height):
    A, x = np.tri(200), np.sin(3 * midpoints(200)) + height * np.sin(100 * midpoints(200))
    b = fr.problems.add_noise(A @ x, 1e-5)
    with pytest.warns(fr.ConvergenceWarning, match="two readings"):
        result = fr.tikhonov(A, b)
    safe, bold = result.choice.candidates
    assert result.status is fr.Status.AMBIGUOUS and result.lam == safe > 3 * bold
    assert error(fr.tikhonov(A, b, lam=bold).x, x) < 1.5 * least_error(A, b, x)


@pytest.mark.parametrize("level", [0.01, 0.02, 0.05])
@pytest.mark.parametrize("side", [32, 48, 64])
@pytest.mark.long
def test_the_flat_floor_of_a_picture_is_no_noise(side, level):
    A, b, x, _ = noisy("tomo", side, level)
    result = fr.tikhonov(A, b)
    others = [fr.tikhonov(A, b, lam=result.lam / k, rtol=1e-3).x for k in (1.5, 3)]
    assert error(result.x, x) < 1.15 * min(error(other, x) for other in others)
    sharp = fr.total_variation(A, b, (side, side))
    assert sharp.choice.noise_kind == "white" and error(sharp.x, x) < 0.7 * error(result.x, x)


def test_a_stated_sigma_leaves_room_for_model_error():
    A, b, x = draw("model error", "blur bump")
    result = fr.tikhonov(A, b, sigma=2e-4 * np.sqrt(np.mean(b**2)))
    assert result.converged and error(result.x, x) < 2 * least_error(A, b, x)


@ignore_doubts
@pytest.mark.parametrize(
    "solve",
    [
        functools.partial(fr.tikhonov, bounds=(0, None)),
        functools.partial(fr.tikhonov, L=fr.operators.difference(200)),
        functools.partial(fr.total_variation, shape=200),
        fr.irls,
        lambda A, b, lam: fr.gauss_newton(lambda x: A @ x, b, 0 * A[0], jac=lambda x: A, lam=lam),
    ],
    ids=["bounds", "differences", "variation", "irls", "gauss_newton"],
)
@pytest.mark.long
def test_other_estimators_do_not_fit_correlated_noise(solve):
    """The last two cases are the hardest that there are, since their noise looks like signal."""
    ratios = []
    for name in ["blur 2 samples", "gravity AR(1)", "heat 5 samples", "deriv2 5 samples"]:
        A, b, x = draw("correlated", name)
        result = solve(A, b, lam="auto")
        others = [solve(A, b, lam=result.lam * factor).x for factor in 4.0 ** np.arange(-2, 7)]
        ratios.append(error(result.x, x) / min(error(other, x) for other in others))
    assert np.exp(np.log(ratios).mean()) < 2.2 and max(ratios) < 10


@ignore_doubts
def test_a_nonlinear_model_with_correlated_noise():
    A, t = gaussian_blur(0.03, 80), midpoints(80)
    x, rng = np.sin(5 * t), np.random.default_rng(0)
    b = A @ np.exp(x)
    result = fr.gauss_newton(
        lambda x: A @ np.exp(x),
        b + noise(0.01, smoothed(2))(rng, b),
        np.zeros(80),
        jac=lambda x: A * np.exp(x),
        L=fr.operators.difference(80),
        lam="auto",
    )
    assert error(result.x, x) < 0.1


@pytest.mark.parametrize("route", LINEAR)
@pytest.mark.parametrize("extra", ["zero", "repeated"])
def test_rows_without_noise_of_their_own(extra, route):
    A, b, x, _ = noisy("deriv2", 100, 0.01)
    copies = np.arange(0, 100, 5)
    share = float(extra == "repeated")
    longer = np.vstack([A, share * A[copies]]), np.append(b, share * b[copies])
    assert error(LINEAR[route](*longer).x, x) < 1.3 * error(LINEAR[route](A, b).x, x)


@pytest.mark.parametrize("solve", [fr.tikhonov, functools.partial(fr.total_variation, shape=100)])
def test_an_exact_datum_does_no_harm(solve):
    A, b, x, level = noisy("phillips", 100, 0.01)
    covariance = np.diag([level**2 / 100] * 100 + [0])
    exact = solve(np.vstack([A, np.ones(100)]), np.append(b, x.sum()), sigma=covariance)
    assert error(exact.x, x) < 1.5 * error(solve(A, b, sigma=level / 10).x, x)


def test_bounds_lower_lam_for_stars():
    rng, line = np.random.default_rng(0), scipy.ndimage.gaussian_filter1d(np.eye(24), 1.3, axis=0)
    x = (rng.random(576) < 0.02) * rng.uniform(0.3, 1, 576)
    A = np.kron(line, line)
    b = fr.problems.add_noise(A @ x, 0.05)
    result = fr.tikhonov(aslinearoperator(A), b, bounds=(0, None))
    others = [fr.tikhonov(A, b, bounds=(0, None), lam=result.lam / k).x for k in (3, 27)]
    assert result.lam < fr.tikhonov(A, b).lam / 2
    assert error(result.x, x) < 2 * min(error(other, x) for other in others)


def test_a_flat_score_is_no_answer():
    x = np.where(np.arange(30) % 10, 0.0, 5.0)
    b = x + 0.1 * np.random.default_rng(0).standard_normal(30)
    with pytest.warns(fr.ConvergenceWarning, match="no datum helps"):
        result = fr.irls(np.eye(30), b, p=2, q=1, lam="auto")
    assert result.status is fr.Status.NO_ANSWER and error(result.x, x) < error(b, x)
    assert error(fr.irls(np.eye(30), b, p=2, q=1, lam="auto", sigma=0.1).x, x) < error(b, x)


@pytest.mark.parametrize(
    "solve",
    [
        fr.tikhonov,
        fr.tsvd,
        fr.lsqr,
        functools.partial(fr.tikhonov, bounds=(0, None), prior=0.1),
        functools.partial(fr.total_variation, shape=60, lam=0.1),
        lambda A, b, **w: fr.gauss_newton(lambda x: A @ x, b, np.zeros(60), lam=0.1, **w),
    ],
)
def test_the_result_holds_the_weighted_residual(solve):
    (A, b, *_), weights = noisy("phillips", 60, 0.01), np.arange(60) % 4
    B = np.column_stack([b, 1e6 * b])[:, : 1 + (solve is fr.tikhonov)].squeeze()
    result = solve(A, B, weights=weights)
    assert_allclose(result.residual.T, weights * (A @ result.x - B).T, 1e-7, 1e-12)
