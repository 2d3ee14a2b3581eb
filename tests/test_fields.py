"""The default of `invert` on ordinary jobs. benchmarks/fields.py runs many more draws."""

import field_jobs
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import error

import fastreg as fr
from fastreg.penalties import Norm, Smoothness, Variation

T = np.linspace(0, 1, 120)
BLUR = np.exp(-((np.subtract.outer(T, T) / 0.035) ** 2))
BLOCK = 1.0 * (abs(T - 0.4) < 0.2)
POSITIVE = {"bounds": (0, None)}


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def job_of(family, seed=0):
    return next(field_jobs.jobs([family], 1, seed))[1]


def solved(job, **keywords):
    return fr.invert(job.A, job.b, job.truth.shape, **job.known, **keywords)


@pytest.mark.long
def test_one_draw_of_every_field():
    scores, warned = field_jobs.run(draws=1, first_seed=50)
    assert field_jobs.summary(scores, warned)[0] < 1 and scores.max() < 5
    assert [f.__name__ for f, said in zip(field_jobs.FAMILIES, warned) if said] == ["hot_pixels"]


@pytest.mark.parametrize("baseline", [0, 3])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_a_smooth_peak_on_a_flat_baseline_is_neither_edges_nor_spikes(seed, baseline):
    truth = baseline + np.exp(-(((T - 0.3 - 0.1 * seed) / 0.04) ** 2))
    result = fr.invert(BLUR, BLUR @ truth + 1e-3 * noise(120, seed), 120)
    assert result.penalty[0] not in (Variation(), Norm(q=1))
    assert error(result.x - baseline, truth - baseline) < 0.05


@pytest.mark.parametrize(
    "family",
    [field_jobs.relaxation_times, field_jobs.falling_spectrum, field_jobs.reflectivity],
    ids=lambda family: family.__name__,
)
def test_the_penalty_can_be_passed_back(family):
    result = solved(job := job_of(family))
    assert error(solved(job, penalty=result.penalty).x, result.x) < 1e-6
    assert error(solved(job, penalty=result.penalty, lam=result.lam).x, result.x) < 1e-3


def test_a_lam_without_its_penalty_gives_a_warning_on_a_grid():
    with pytest.warns(UserWarning, match="fallen back on the plain norm"):
        assert fr.invert(BLUR, BLUR @ BLOCK, 120, lam=0.1).penalty == (Norm(),)


@pytest.mark.parametrize("misfit", ["gaussian", "huber"])
@pytest.mark.long
def test_the_order_of_the_rows_does_not_matter(misfit):
    b, order = BLUR @ BLOCK + 0.02 * noise(120), np.random.default_rng(0).permutation(120)
    first, second = (fr.invert(BLUR[rows], b[rows], 120, misfit=misfit) for rows in (..., order))
    assert first.penalty == second.penalty == (Variation(),)
    assert error(second.x, first.x) < 1e-6


@pytest.mark.parametrize("is_stated", [False, True])
def test_fourier_samples_get_total_variation_with_or_without_sigma(is_stated):
    rng, size = np.random.default_rng(0), field_jobs.N
    x = field_jobs.body(rng) * np.exp(1j * field_jobs.X / size)
    lines = (abs(np.fft.fftfreq(size)) < 0.1) | (rng.random(size) < 0.3)
    F = np.fft.fft(np.eye(size), norm="ortho")
    A = fr.operators.kronecker(F[lines], F)
    b = A @ x.ravel() + 0.01 * (noise(A.shape[0]) + 1j * noise(A.shape[0], 1))
    result = fr.invert(A, b, x.shape, sigma=0.014 if is_stated else None)
    assert result.penalty == (Variation(),) and error(result.x, x) < 0.05


def test_stars_on_a_dark_sky_keep_their_light():
    job = job_of(field_jobs.stars)
    for penalty in "auto", Variation():
        result = solved(job, penalty=penalty)
        assert result.x.sum() == pytest.approx(job.truth.sum(), 0.05)
        assert error(result.x, job.truth) < 0.6


def test_speckle_on_a_dark_ground_is_denoised():
    x = fr.problems.blur(72).x.reshape(72, 72)
    b = x * (1 + 0.2 * noise(x.shape)) + 0.002 * noise(x.shape, 1)
    lams = np.geomspace(0.1, 1, 7)
    best = min(error(fr.invert(None, b, penalty=Variation(), lam=lam).x, x) for lam in lams)
    assert error(fr.invert(None, b).x, x) < 1.5 * best


def test_hot_pixels_do_not_become_spikes():
    with pytest.warns(fr.ConvergenceWarning, match="huber"):
        result = solved(job := job_of(field_jobs.hot_pixels))
    assert result.x.max() < 1.5 * job.truth.max()


@pytest.mark.parametrize("sigma", [None, 1e-3])
@pytest.mark.parametrize("m", [40, 44])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_cross_validation_does_not_ruin_a_well_posed_system(seed, m, sigma):
    A, x = noise((m, 40), seed) / 7 + 2 * np.eye(m, 40), noise(40, 9)
    b = A @ x + 1e-3 * noise(m, 8)
    result = fr.invert(A, b, misfit="huber", penalty=Norm(), sigma=sigma)
    assert error(result.x, x) < 1.5 * error(np.linalg.lstsq(A, b)[0], x)


@pytest.mark.parametrize("m", [1, 3, 4])
def test_too_few_data_for_folds_get_the_plain_norm(m):
    A = np.random.default_rng(0).random((m, 10)) + np.eye(m, 10)
    result = fr.invert(A, b := A @ np.linspace(1, 2, 10), 10)
    assert result.penalty == (Norm(),) and error(A @ result.x, b) < 0.1


def test_an_unlike_answer_that_predicts_as_well_is_named():
    A, b, _ = fr.problems.wing(64)
    result = fr.invert(A, fr.problems.add_noise(b, 0.01), 64)
    assert result.converged and "safer answer" in result.message and "q=1" in result.message
    assert "safer" not in fr.invert(BLUR, BLUR @ BLOCK + 0.02 * noise(120), 120).message


def test_a_penalty_that_predicts_far_worse_than_the_plain_norm_is_flagged():
    b = BLUR @ np.sin(9 * T) + 0.01 * noise(120)
    with pytest.warns(fr.ConvergenceWarning, match="plain norm without constraints predicts"):
        result = fr.invert(BLUR, b, 120, penalty=Variation(), bounds=(-0.9, None))
    assert result.status is fr.Status.POOR_FIT


@pytest.mark.parametrize(("calls", "allowed"), [(1, 1.0), (400, 0.4)])
def test_a_callback_stops_the_search_with_the_best_answer_so_far(calls, allowed):
    job, seen = job_of(field_jobs.few_view_ct), []

    def stop(state):
        seen.append(state.x.shape)
        return len(seen) == calls

    result = solved(job, callback=stop)
    assert result.status is fr.Status.STOPPED and seen == [job.truth.shape] * calls
    assert result.products < 50 + 100 * calls and result.x.min() >= 0
    assert error(result.x, job.truth) < allowed
    assert_allclose(result.residual_norm, np.linalg.norm(result.residual))


def test_trials_leave_out_a_constant_that_nothing_sees():
    x = field_jobs.field(np.random.default_rng(0), 4)[:24, :24]
    A = sp.csr_array(fr.operators.difference((24, 24)))
    result = fr.invert(A, A @ x.ravel() + 0.01 * noise(A.shape[0]), (24, 24))
    assert isinstance(result.penalty[0], Smoothness)
    tried = [each.x for each in result.choice.penalties if each.x is not None]
    assert max(abs(each).max() for each in tried) < 3 * abs(x).max()


@pytest.mark.parametrize("rows", [119, 240])
def test_weights_may_be_a_matrix_that_is_not_square(rows):
    weights = np.linalg.qr(noise((240, 240)))[0][:rows, :120] if rows > 120 else np.eye(rows, 120)
    result = fr.invert(BLUR, BLUR @ BLOCK + 0.02 * noise(120), 120, weights=weights)
    assert error(result.x, BLOCK) < 0.2


def test_data_that_are_all_zero_beside_a_prior():
    assert abs(fr.invert(None, np.zeros(30), prior=1.0).x).max() < 1e-6


def test_counts_of_point_sources_get_the_low_lam_that_bounds_allow():
    job = job_of(field_jobs.stars)
    known = {"misfit": fr.misfits.Poisson(1.0), "penalty": Smoothness(), **POSITIVE}
    counts = job.b + np.random.default_rng(0).poisson(1, job.b.shape)
    assert error(fr.invert(job.A, counts, **known).x, job.truth) < 0.5


def test_blocks_under_an_integral_are_not_taken_for_a_well_posed_system():
    A, errors = np.tri(120), []
    for seed in range(6):
        b = fr.problems.add_noise(A @ BLOCK, 0.003, rng=seed)
        exact = error(np.diff(b, prepend=0), BLOCK)
        errors.append(error(fr.total_variation(A, b, 120).x, BLOCK) / exact)
    assert max(errors) < 0.7


@pytest.mark.parametrize("A", [None, np.eye(120)], ids=["none", "identity"])
def test_the_edges_of_blocks_do_not_call_for_a_large_lam(A):
    x = np.repeat([0, 2, 0.5, 1.5, 0.2, 1], 20)
    b = x + 0.01 * noise(120)
    assert error(fr.total_variation(A, b, 120).x, x) < 0.6 * error(b, x)


@pytest.mark.parametrize("shape", [(30, 20), (60, 60)])
@pytest.mark.parametrize("sigma", [0.02, 0.05])
@pytest.mark.long
def test_narrow_peaks_in_a_small_picture_are_denoised(shape, sigma):
    """Hidden pixels are best filled in with no smoothing at all."""
    x = np.outer(*(np.exp(-(((np.linspace(0, 1, n) - 0.4) / 0.06) ** 2)) for n in shape))
    b = x + sigma * np.random.default_rng(0).standard_normal(shape)
    for result in (fr.invert(None, b), fr.total_variation(None, b)):
        assert np.linalg.norm(result.x - x) < 0.7 * np.linalg.norm(b - x)
        assert 0.6 < result.choice.sigma / sigma < 1.4
