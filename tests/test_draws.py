"""`draws=` and `interval`."""

import pickle

import field_jobs
import more_jobs
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from bands import measured
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit
from scipy.sparse.linalg import aslinearoperator
from support import D, error

import fastreg as fr
from fastreg._draws import draw
from fastreg.penalties import Norm, Proximal, Smoothness, Variation, Wavelet

T = np.linspace(0, 1, 60)
BLUR = np.exp(-(((T[:, None] - T) / 0.05) ** 2)) / 5
PEAKS = np.exp(-(((T - 0.35) / 0.08) ** 2)) + 0.6 * np.exp(-(((T - 0.7) / 0.05) ** 2))
POSITIVE = {"bounds": (0, None)}


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


B = BLUR @ PEAKS + 0.01 * noise(60)
COUNTS = np.random.default_rng(0).poisson(300 * BLUR @ PEAKS + 2)


@pytest.fixture(params=["factored", "resampled"])
def method(request, monkeypatch):
    if request.param == "resampled":
        monkeypatch.setattr(draw, "MOST_FACTORED", 0)
    return request.param


def soft(v, t):
    return np.sign(v) * (abs(v) - t).clip(0)


CALLS = {
    "invert": lambda **k: fr.invert(BLUR, B, 60, **k),
    "bounds": lambda **k: fr.invert(BLUR, B, 60, **POSITIVE, **k),
    "tikhonov": lambda **k: fr.tikhonov(BLUR, B, **k),
    "operator": lambda **k: fr.tikhonov(aslinearoperator(BLUR), B, L=D(60), prior=0.2, **k),
    "sparse": lambda **k: fr.tikhonov(sp.csr_array(BLUR), B, lam="gcv", **k),
    "given lam": lambda **k: fr.tikhonov(BLUR, B, lam=0.05, **k),
    "single": lambda **k: fr.tikhonov(BLUR.astype("f4"), B.astype("f4"), **POSITIVE, **k),
    "masked": lambda **k: fr.tikhonov(BLUR, np.ma.array(B + 9 * (T == 0), mask=T == 0), **k),
    "noise covariance": lambda **k: fr.tikhonov(BLUR, B, sigma=1e-4 * np.eye(60), **k),
    "covariance": lambda **k: fr.tikhonov(BLUR, B, prior_covariance=BLUR @ BLUR, **k),
    "variation": lambda **k: fr.total_variation(BLUR, B, 60, **k),
    "mesh": lambda **k: fr.total_variation(BLUR, B, pairs=np.c_[:59, 1:60], **k),
    "irls": lambda **k: fr.irls(BLUR, B + (np.arange(60) == 9), L=D(60), lam="auto", **k),
    "huber": lambda **k: fr.invert(BLUR, B + (np.arange(60) == 9), 60, misfit="huber", **k),
    "counts": lambda **k: fr.invert(
        300 * BLUR, COUNTS, penalty=Smoothness(2), misfit=fr.misfits.Poisson(2), **POSITIVE, **k
    ),
    "wavelet": lambda **k: fr.invert(BLUR, B, penalty=Wavelet(), **k),
    "two terms": lambda **k: fr.invert(BLUR, B, penalty=[Variation(), Norm(weight=0.1)], **k),
    "nonlinear": lambda **k: fr.gauss_newton(
        lambda x: BLUR @ np.expm1(np.log1p(x)), B, np.full(60, 0.1), L=D(60, 2), **k
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.long
def test_every_call_has_a_band_that_holds_and_the_same_x(name, method):
    plain, result = CALLS[name](), CALLS[name](draws=40)
    assert_array_equal(result.x, plain.x)
    assert plain.draws is None and "40" in str(result)
    assert result.draws.shape == (40, 60) and result.draws.dtype == result.x.dtype
    band = measured(result, PEAKS)
    assert band.held > (0.9 if method == "factored" else 0.7)  # which is meant for large problems
    assert 0.5 < band.size < 6  # since the data leave room for a rougher x than this one


def test_an_own_term_has_draws(method):
    result = fr.invert(BLUR, B, penalty=Proximal(soft, lambda x: abs(x).sum()), lam=0.1, draws=5)
    assert np.isfinite(result.draws).all() and result.draws.std(axis=0).any()


def test_draws_repeat_with_rng(method):
    first, again, other = (fr.tikhonov(BLUR, B, draws=5, rng=seed).draws for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert error(first, other) > 1e-3
    plain, drawn = (
        fr.invert(BLUR, B, 60, draws=count, rng=np.random.default_rng(3)) for count in (None, 3)
    )
    assert_array_equal(plain.x, drawn.x)


@pytest.mark.parametrize("penalty", [Smoothness(), Variation()])
@pytest.mark.parametrize("size", [60, 300])
@pytest.mark.long
def test_draws_keep_to_bounds_and_equalities(penalty, size, method):
    t = np.linspace(0, 1, size)
    A, x = (
        np.exp(-(((T[:, None] - t) / 0.05) ** 2)) * 12 / size,
        np.interp(t, T, PEAKS).clip(0, 0.8),
    )
    stated = {"bounds": (0, 0.8), "equality": (np.ones(size), x.sum()), "prior": 0.1}
    result = fr.invert(A, A @ x + 0.01 * noise(60), penalty=penalty, draws=12, **stated)
    assert result.draws.min() >= 0 and result.draws.max() <= 0.8
    assert_allclose(result.draws.sum(axis=1), x.sum(), 1e-8)
    assert result.draws.std(axis=0).max() > 0.005
    assert abs(result.draws @ A.T - A @ x).max() < 0.08


@pytest.mark.parametrize("penalty", ["norm", "L", "covariance", "singular covariance"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.long
def test_a_stated_prior_gets_its_exact_posterior(penalty, dtype, method):
    A = noise((5, 8)) + (1j * noise((5, 8), 1) if dtype is complex else 0)
    root, sigma = noise((8, 4 if penalty.startswith("singular") else 8), 2), np.linspace(0.5, 1, 5)
    stated, prior = {"prior_covariance": root @ root.T}, root @ root.T / 0.7**2
    if penalty in ("norm", "L"):
        L = np.eye(8) if penalty == "norm" else np.vstack([D(8), 0.2 * np.eye(8)])
        stated, prior = {"L": None if penalty == "norm" else L}, np.linalg.inv(0.7**2 * L.T @ L)
    result = fr.tikhonov(A, noise(5, 3), lam=0.7, sigma=sigma, prior=1, draws=3000, **stated)
    seen = A @ prior
    exact = prior - seen.conj().T @ np.linalg.solve(seen @ A.conj().T + np.diag(sigma**2), seen)
    assert error(np.cov(result.draws.T), exact) < 0.1
    assert (abs(result.draws.mean(axis=0) - result.x) < 0.08 * exact.diagonal().real ** 0.5).all()


@pytest.mark.parametrize("sigma", [None, 0.02])
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_plain_fit_agrees_with_curve_fit(sigma, transform):
    def decay(t, height, time, level):
        return 1e6 * height * np.exp(-t / time) + level

    y, start = decay(T, 2e-6, 0.3, 0.5) + 0.02 * noise(60), [1e-6, 0.2, 0.3]
    known = {} if sigma is None else {"sigma": np.full(60, sigma), "absolute_sigma": True}
    stated = {"lam": 0, "sigma": sigma, "transform": transform, "draws": 8000}
    fit = fr.gauss_newton(lambda p: decay(T, *p), y, start, **stated)
    best, covariance = curve_fit(decay, T, y, start, **known)
    deviations = np.sqrt(covariance.diagonal())
    assert_allclose(
        np.cov((fit.draws / deviations).T), covariance / np.outer(*[deviations] * 2), atol=0.08
    )
    assert_allclose((fit.interval() - best) / deviations, [[-1.98] * 3, [1.98] * 3], atol=0.15)


def test_few_data_make_the_interval_students():
    result = fr.tikhonov(np.ones((4, 1)), [1, 2, 4, 5], lam=0, draws=40_000)
    assert_allclose(
        result.interval(of=np.sum), 3 + 3.182 * (10 / 12) ** 0.5 * np.array([-1, 1]), atol=0.15
    )


@pytest.mark.parametrize("misfit", ["l1", "huber", "poisson"])
@pytest.mark.long
def test_a_plain_fit_scatters_as_its_draws_do_under_any_misfit(misfit):
    A, rng = np.c_[np.ones(60), T], np.random.default_rng(0)

    def data():
        if misfit == "poisson":
            return rng.poisson(A @ [5, 40])
        return A @ [5, 40] + rng.standard_normal(60) + 50 * (np.arange(60) % 20 == 3)

    fits = [fr.invert(A, data(), lam=0, misfit=misfit, draws=50) for _ in range(80)]
    spread = np.sqrt(np.mean([fit.draws.var(axis=0) for fit in fits], axis=0))
    assert_allclose(spread, np.std([fit.x for fit in fits], axis=0), 0.25)


def test_the_band_is_wide_where_the_data_say_nothing(method):
    t = np.linspace(0, 1, 200)
    x, seen = np.sin(25 * t) + np.cos(9 * t), abs(t - 0.5) > 0.15
    result = fr.invert(None, np.ma.array(x + 0.02 * noise(200), mask=~seen), draws=100)
    low, high = result.interval()
    assert (high - low)[100] > 10 * np.median((high - low)[seen])
    assert np.mean(((low < x) & (x < high))[~seen]) > 0.8


def test_noise_that_grows_with_the_signal_widens_the_band_there(method):
    t = np.linspace(0, 1, 400)
    x = 0.05 + np.exp(-(((t - 0.5) / 0.15) ** 2))
    result = fr.invert(None, x * (1 + 0.1 * noise(400)), penalty=Smoothness(2), draws=100)
    widths = np.ptp(result.interval(), axis=0)
    assert widths[180:220].mean() > 2 * widths[20:60].mean() and measured(result, x).held > 0.85


def test_coloured_noise_widens_the_band(method):
    A, _, x = fr.problems.gravity(200)
    colour = scipy.ndimage.gaussian_filter1d(noise(200), 4)
    white, coloured = (
        fr.tikhonov(A, A @ x + 0.05 * e / e.std(), draws=100) for e in (noise(200), colour)
    )
    assert coloured.choice.noise_kind == "coloured" and measured(coloured, x).held > 0.9
    wide, narrow = (
        np.ptp(each.interval(of=lambda v: (A @ v).mean())) for each in (coloured, white)
    )
    assert wide > 2 * narrow


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("penalty", [Smoothness(), Variation()])
@pytest.mark.long
def test_units_do_not_matter(scale, penalty, method):
    first, second = (
        fr.invert(BLUR * a, B * b, penalty=penalty, draws=20, **POSITIVE).draws.std(axis=0) * a / b
        for a, b in ((1, 1), (scale, 1 / scale))
    )
    assert_allclose(np.linalg.norm(second), np.linalg.norm(first), 0.3)


def test_a_large_problem_that_hides_its_noise_says_so(monkeypatch):
    monkeypatch.setattr(draw, "MOST_FACTORED", 0)
    with pytest.warns(UserWarning, match="show no noise level"):
        fr.tikhonov(2 * np.eye(60) + 0.1 * noise((60, 60)), noise(60, 1), draws=3)


@pytest.mark.parametrize("penalty", [Smoothness(), Variation()])
@pytest.mark.long
def test_a_complex_picture_has_a_band_for_each_part(penalty, method):
    x = np.outer(np.sin(3 * T[::4]), T[::5]) * (1 + 2j)
    b = x + 0.05 * (noise(x.shape) + 1j * noise(x.shape, 1))
    result = fr.invert(None, b, penalty=penalty, draws=60)
    assert result.draws.shape == (60, 15, 12) and result.draws.dtype == complex
    assert measured(result, x).held > (0.9 if method == "factored" else 0.7)


@pytest.mark.parametrize("width", [3, 40])
@pytest.mark.long
def test_each_column_of_a_batch_has_its_own_draws(width):
    heights = np.geomspace(1, 100, width)
    b = np.ma.array((BLUR @ PEAKS)[:, None] * heights + 0.01 * noise((60, width)))
    b[:, 1] = np.ma.masked
    with pytest.warns(fr.ConvergenceWarning, match="No data"):
        result = fr.tikhonov(BLUR, b, draws=30, **POSITIVE)
    low, high = result.interval(of=lambda x: x.sum(axis=0))
    assert result.draws.shape == (30, 60, width) and np.isnan(result.draws[..., 1]).all()
    assert_allclose(np.delete([low, high] / heights, 1, axis=1), PEAKS.sum(), 0.05)


def test_data_without_signal_leave_a_band(method):
    for b in (0.01 * noise(60), np.zeros(60)):
        result = fr.tikhonov(BLUR, b, sigma=0.01 if b.any() else None, draws=20)
        assert np.isfinite(result.draws).all() and abs(result.draws).max() < 0.2
        assert result.draws.any() or not b.any()


def test_a_progress_bar_counts_the_draws(capsys):
    fr.tikhonov(BLUR, np.c_[B, B], draws=7, progress=True)
    assert "14/14" in capsys.readouterr().err


def test_a_stopped_run_has_no_draws():
    assert fr.tikhonov(BLUR, B, draws=7, callback=lambda state: True).draws is None


def test_intervals_are_quantiles_and_survive_a_pickle():
    result = pickle.loads(pickle.dumps(fr.tikhonov(BLUR, B, draws=199)))
    assert_allclose(result.interval(0.9), np.sort(result.draws, axis=0)[[9, 189]])
    before = result.draws.copy()
    low, high = result.interval(of=lambda x: x.fill(0) or x.argmax())
    assert low == high == 0 and (result.draws == before).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fr.tikhonov(BLUR, B, draws=-1), "draws must be at least 0"),
        (lambda: fr.invert(BLUR, B, draws=2.5), "draws must be an integer"),
        (lambda: fr.irls(BLUR, B, draws=10**12), "draws=1000000000000 would take"),
        (lambda: fr.gauss_newton(np.exp, B, B, draws=10**12), "would take"),
        (lambda: fr.tikhonov(BLUR, B).interval(), "pass draws="),
        (lambda: fr.tikhonov(BLUR, B, draws=2).interval(95), "level"),
        (lambda: fr.tikhonov(BLUR, B, draws=2).interval(1), "level"),
        (lambda: fr.tikhonov(BLUR, B, draws=2).interval(of=3), "of must be callable"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.filterwarnings("ignore::fastreg.ConvergenceWarning")
@pytest.mark.long
def test_bands_hold_on_the_lines_of_many_fields():
    bands = [
        measured(fr.invert(job.A, job.b, job.truth.shape, draws=200, **job.known), job.truth)
        for _, job in field_jobs.jobs(field_jobs.FAMILIES + more_jobs.FAMILIES, 1, 50)
        if job.truth.size < 200
    ]
    held, _, sizes, sums = np.transpose(bands)
    assert held.mean() > 0.92 and sums.mean() > 0.88 and 0.8 < np.median(sizes) < 1.7


@pytest.mark.long
@pytest.mark.parametrize("penalty", [Smoothness(), Variation()])
def test_bands_hold_on_a_large_tomogram(penalty):
    x = fr.problems.blur(64).x.reshape(64, 64)
    A = fr.operators.parallel_beam(x.shape, np.arange(24) * np.pi / 24)
    b = fr.problems.add_noise(A @ x.ravel(), 0.01)
    band = measured(fr.invert(A, b, x.shape, penalty=penalty, draws=39, **POSITIVE), x)
    assert band.held > 0.92 and band.held_where_lit > 0.8 and 0.7 < band.size < 2.5


def test_a_plain_fit_keeps_a_tiny_stated_noise(method):
    A = noise((40, 3))
    result = fr.tikhonov(A, A @ [1, 2, 3] + 1e-9 * noise(40, 1), lam=0, sigma=1e-9, draws=800)
    assert error(np.cov(result.draws.T), 1e-18 * np.linalg.inv(A.T @ A)) < 0.15


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (3, 1), (7, 3)])
@pytest.mark.parametrize("stated", [{}, {"lam": 0.1}, {"lam": 0.1, "noise_norm": 0}, POSITIVE])
@pytest.mark.filterwarnings("ignore")
def test_tiny_problems_have_finite_draws(shape, stated):
    result = fr.tikhonov(noise(shape), noise(shape[0], 1), draws=3, **stated)
    assert np.isfinite(result.draws).all() and result.draws.shape == (3, shape[1])
