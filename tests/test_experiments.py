"""Nuisances, groups, inequalities, quantiles, meshes and tied times, alone and together."""

import itertools
import pickle

import field_jobs
import held_out_jobs
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.spatial
from experiments import MISFITS, PARTS, PENALTIES, excess, experiment
from numpy.testing import assert_allclose
from support import FORMS, D, error, random, stacked

import fastreg as fr
from fastreg.misfits import Quantile
from fastreg.penalties import Norm, Proximal, Smoothness, Variation, Wavelet

NEW = ["nuisance", "groups", "inequality", "pairs"]


def blur(n, width, m=None):
    A = np.exp(-(((np.linspace(0, 1, m or n)[:, None] - np.linspace(0, 1, n)) / width) ** 2))
    return A / A.sum(axis=1).max()


def coverage(result, truth):
    low, high = result.interval()
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("parts", [[], *([part] for part in NEW), PARTS], ids=" ".join)
@pytest.mark.parametrize("misfit", MISFITS)
def test_the_minimum_is_that_of_cvxpy(misfit, parts):
    for seed, penalty in enumerate(PENALTIES):
        A, b, keywords = experiment(seed, misfit, penalty, parts)
        result = fr.invert(A, b, lam=0.3, **keywords)
        assert result.converged and excess(result, A, b, keywords) < 1e-6


@pytest.mark.parametrize("misfit", MISFITS)
@pytest.mark.long
def test_all_parts_work_with_the_automatic_choices_and_draws(misfit):
    A, b, keywords = experiment(7, misfit, parts=set(PARTS) - {"equality"})
    (G, h), keywords["bounds"] = keywords["inequality"], (0.9, 3)
    h[-1] *= 1.05  # so that the truth meets them all
    result = fr.invert(A, b, draws=20, **keywords | {"penalty": "auto"})
    assert result.converged and excess(result, A, b, keywords) < 1e-3
    assert (result.draws @ G.T <= h + 1e-8).all() and result.draws.min() >= keywords["bounds"][0]
    assert result.draws.std(axis=0).mean() > 1e-3


@pytest.mark.parametrize("part", ["nuisance", "inequality"])
@pytest.mark.parametrize(
    ("misfit", "penalty"), [("gaussian", "smooth"), ("huber", "variation"), ("quantile", "norm")]
)
@pytest.mark.long
def test_methods_by_products_take_them_too(part, misfit, penalty):
    A, b, keywords = experiment(1, misfit, penalty, [part], n=450)
    A = A * (A > 1e-4)
    result = fr.invert(FORMS["operator"](A), b, lam=0.5, **keywords)
    most = 2e-3 if result.certificate.kind.startswith("estimated") else 1e-3
    assert result.converged and excess(result, A, b, keywords) < most


# Nuisances


def spikes(seed=0):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 150)
    A, x, B = blur(150, 0.012), np.zeros(150), np.vander(t, 3)
    x[10::23] = rng.uniform(1, 3, 7)
    return A, A @ x + 0.005 * rng.standard_normal(150), x, B


def test_spikes_on_an_unknown_baseline_are_found_as_on_none():
    A, b, x, B = spikes()
    known = fr.invert(A, b, 150, bounds=(0, None))
    result = fr.invert(A, b + B @ [-2, 3, 5], 150, bounds=(0, None), nuisance=B)
    assert error(result.x, x) < 1.3 * error(known.x, x) < 0.3
    assert_allclose(result.nuisance, [-2, 3, 5], atol=0.03)


@pytest.mark.parametrize("form", ["array", "operator"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize(("order", "columns"), [(1, 1), (2, 1), (3, 1), (2, 3), (3, 2)])
@pytest.mark.parametrize("lam", [3, "auto"])
def test_what_a_nuisance_hides_of_x_is_taken_from_the_prior(form, dtype, order, columns, lam):
    t = np.linspace(-1, 1, 300)
    A, B = fr.operators.convolution(np.hanning(9), 300) @ np.eye(300), np.vander(t, columns)
    A = np.eye(300) if columns > 1 else A
    b = A @ np.exp(-30 * t**2) + 5 * B.sum(axis=1) + np.random.default_rng(0).normal(0, 0.1, 300)
    keywords = {"penalty": Smoothness(order), "nuisance": B, "lam": lam}
    result = fr.invert(FORMS[form](A.astype(dtype)), b.astype(dtype), **keywords)
    expected = stacked(
        np.c_[A, B], b, result.lam, np.c_[D(300, order), np.zeros((300 - order, columns))]
    )
    hidden = np.vander(t, min(order, columns))
    x = expected[:300] - hidden @ np.linalg.lstsq(hidden, expected[:300])[0]
    assert error(result.x, x) < 5e-3 and "nearest the prior" in result.message
    assert_allclose(A @ result.x + B @ result.nuisance - b, result.residual, atol=1e-3)


@pytest.mark.parametrize("penalty", [Smoothness(1), Variation()])
def test_single_precision_does_not_show_what_an_offset_hides(penalty):
    A, x = fr.operators.convolution(np.hanning(9), 60) @ np.eye(60), np.hanning(60)
    b = A @ x + 3 + np.random.default_rng(0).normal(0, 0.1, 60)
    keywords = {"penalty": penalty, "nuisance": "offset", "lam": 1, "bounds": (-1e3, None)}
    single = fr.invert(A.astype(np.float32), b.astype(np.float32), **keywords)
    assert error(single.x, fr.invert(A, b, **keywords).x) < 0.01


def test_no_penalty_wins_by_what_a_ramp_nearly_cancels():
    for _, job in field_jobs.jobs([held_out_jobs.brain_perfusion], 4, 100):
        ramp = np.vander(np.arange(len(job.b)), 2)
        result = fr.invert(job.A, job.b, job.truth.shape, nuisance=ramp, **job.known)
        assert error(result.x, job.truth) < 0.6
    with pytest.warns(fr.ConvergenceWarning, match="nearly cancels"):
        result = fr.invert(job.A, job.b, nuisance=ramp, penalty=Smoothness(3), **job.known)
    assert result.status is fr.Status.AMBIGUOUS and error(result.x, job.truth) > 10


@pytest.mark.long
def test_no_penalty_wins_with_a_level_that_the_data_hardly_see():
    """Dipoles on a closed surface, against an unknown reference: all alike, they give no field."""

    def sphere(n):
        z, turns = 1 - (2 * np.arange(n) + 1) / n, np.pi * (1 + 5**0.5) * (np.arange(n) + 0.5)
        return np.c_[np.sqrt(1 - z * z)[:, None] * np.c_[np.cos(turns), np.sin(turns)], z]

    cells = sphere(400)
    corners, lines = scipy.spatial.ConvexHull(cells).simplices, sphere(128)[:, None] - 0.8 * cells
    pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
    A = (lines * cells).sum(axis=2) / np.linalg.norm(lines, axis=2) ** 3
    x = np.exp(cells @ cells[50] / 0.04 - 25) - np.exp(cells @ cells[210] / 0.03 - 1 / 0.03)
    for seed in range(3):
        b = A @ x + np.random.default_rng(seed).normal(0, 0.05 * np.std(A @ x), 128)
        assert error(fr.invert(A, b - b[0], pairs=pairs, nuisance="offset").x, x) < 0.4


def test_what_a_ramp_nearly_cancels_is_no_coloured_noise():
    t = np.linspace(0, 1, 120)
    A, x, B = blur(120, 0.035), np.exp(-(((t - 0.55) / 0.07) ** 2)), np.vander(t, 2)
    b = A @ x + 2 - t + np.random.default_rng(0).normal(0, 2e-4, 120)
    assert fr.invert(A, b, nuisance=B, penalty=Norm()).choice.sigma == pytest.approx(2e-4, 0.3)
    assert error(fr.invert(A, b, 120, nuisance=B).x, x) < 0.02


@pytest.mark.parametrize("size", [1, 1e9])
def test_the_folds_beside_a_nuisance_are_those_of_the_projected_problem(size):
    A, b, _ = fr.problems.gravity(80)
    b, P = fr.problems.add_noise(b, 0.01), np.eye(80) - 1 / 80
    stated, projected = fr.invert(size * A, b, 80, nuisance="offset"), fr.invert(P @ A, P @ b, 80)
    for own, other in zip(stated.choice.penalties[:3], projected.choice.penalties):
        assert own.penalty == other.penalty and error(size * own.x, other.x) < 0.03


def test_data_that_share_a_nuisance_term_do_not_predict_each_others_noise():
    rng, t, ratios = np.random.default_rng(0), np.linspace(0, 1, 100), []
    A, B = np.exp(-(((rng.random((160, 1)) - t) / 0.03) ** 2)), np.eye(80).repeat(2, axis=0)
    for _ in range(3):
        b = A @ (t // 0.2 % 2) + rng.normal(0, 0.3, 160)
        differenced = (A[::2] - A[1::2]) / 2**0.5, (b[::2] - b[1::2]) / 2**0.5
        lam = fr.invert(A, b, penalty=Variation(), nuisance=B).lam
        ratios.append(lam / fr.invert(*differenced, penalty=Variation()).lam)
    assert np.prod(ratios) ** (1 / 3) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_edges_are_kept_beside_an_offset(bounds):
    A, x = fr.operators.convolution(np.hanning(9), 100), 1.0 * (np.arange(100) // 25 % 2)
    b = A @ x + 30 + np.random.default_rng(0).normal(0, 0.05, 100)
    result = fr.invert(A, b, 100, nuisance="offset", bounds=bounds)
    assert result.penalty == (Variation(),) and np.std(result.x - x) < 0.02


def test_no_penalty_runs_off_along_a_trend_that_a_ramp_cancels():
    t = np.arange(60.0)
    A, x = np.tril(np.exp(-abs(t[:, None] - t) / 2)), np.exp(-(((t - 20) / 8) ** 2))
    for seed in range(6):
        b = A @ x + 3 - t / 20 + np.random.default_rng(seed).normal(0, 0.1, 60)
        assert error(fr.invert(A, b, 60, nuisance=np.vander(t, 2)).x, x) < 0.6


@pytest.mark.parametrize("misfit", ["gaussian", "huber"])
@pytest.mark.long
def test_no_choice_depends_on_the_units_or_the_size_of_a_nuisance(misfit):
    A, b, _, B = spikes()
    units, added = np.array([1e-9, 1, 1e12]), np.array([40, -7, 300])
    first = fr.invert(A, b, 150, nuisance=B, misfit=misfit)
    other = fr.invert(A, b + B @ added, 150, nuisance=B * units, misfit=misfit)
    assert other.penalty == first.penalty and other.lam == pytest.approx(first.lam, 1e-3)
    assert error(other.x, first.x) < 1e-3
    assert_allclose(other.nuisance * units - added, first.nuisance, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_a_nuisance_is_a_padded_matrix(form, dtype):
    rng = np.random.default_rng(0)
    A, B, b, weights = (*(random(rng, (30, k), dtype) for k in (8, 2, 3)), rng.uniform(1, 2, 30))
    result = fr.invert(FORMS[form](A), b, nuisance=FORMS[form](B), lam=2, weights=weights)
    for x, c, column in zip(result.x.T, result.nuisance.T, b.T):
        expected = stacked(np.c_[A, B], column, 2, np.eye(8, 10), np.diag(weights))
        assert error(np.r_[x, c], expected) < 1e3 * np.finfo(dtype).eps ** 0.75
    assert result.nuisance.dtype == dtype


def test_a_nuisance_is_real_if_x_is():
    rng = np.random.default_rng(0)
    A, B, x = random(rng, (20, 4), complex), random(rng, (20, 2), complex), rng.random(4)
    result = fr.invert(A, A @ x + B @ [3, -1], nuisance=B, real=True, bounds=(0, None), lam=0)
    assert result.nuisance.dtype == float
    assert_allclose(np.r_[result.x, result.nuisance], [*x, 3, -1])


@pytest.mark.parametrize("misfit", ["gaussian", "l1"])
def test_station_and_event_terms_may_depend_on_each_other(misfit):
    rng = np.random.default_rng(0)
    stations, events = rng.integers(30, size=(2, 900))
    B = scipy.sparse.csr_array(np.c_[np.eye(30)[stations], np.eye(30)[events]])
    A, x, c = rng.standard_normal((900, 10)), rng.random(10), 10 * rng.standard_normal(60)
    result = fr.invert(A, A @ x + B @ c, nuisance=B, lam=0, misfit=misfit)
    assert_allclose(result.x, x, atol=1e-6)
    assert_allclose(B @ result.nuisance, B @ c, atol=1e-5)


def test_gross_outliers_do_not_move_a_robust_nuisance():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((80, 5)), rng.random(5)
    b = A @ x + 4 + 0.01 * rng.standard_normal(80) + 1e7 * (np.arange(80) % 17 == 0)
    result = fr.invert(A, b, nuisance="offset", misfit="l1", lam=0)
    assert_allclose(np.r_[result.x, result.nuisance], [*x, 4], atol=0.01)
    assert_allclose(result.residual, A @ result.x + result.nuisance - b, atol=1e-6)


def test_a_batch_takes_a_nuisance():
    rng = np.random.default_rng(0)
    A, x, c = rng.random((30, 4)), rng.random((4, 200)), rng.random((1, 200))
    result = fr.invert(A, A @ x + c, nuisance="offset", bounds=(0, None), lam=0)
    assert "compiled" in result.plan.method
    assert_allclose(np.r_[result.x, result.nuisance], np.r_[x, c], atol=1e-9)


def test_a_users_term_takes_a_nuisance_and_inequalities():
    A, b, keywords = experiment(0, "huber", "sparse", ["nuisance", "inequality"])
    own = Proximal(lambda v, t: v - v.clip(-t, t), lambda x: abs(x).sum())
    named = fr.invert(A, b, lam=0.1, **keywords)
    result = fr.invert(A, b, lam=0.1, rtol=1e-5, **keywords | {"penalty": own})
    assert result.converged and error(result.x, named.x) < 0.01


def test_errors_allow_for_the_nuisance():
    rng = np.random.default_rng(0)
    A, B = rng.random((12, 2)), np.vander(np.arange(12), 2)
    result = fr.invert(A, rng.random(12), nuisance=B, lam=0, sigma=0.5, draws=4000)
    expected = 0.5 * np.sqrt(np.linalg.inv(np.c_[A, B].T @ np.c_[A, B]).diagonal()[:2])
    assert_allclose(result.draws.std(axis=0), expected, 0.05)
    assert_allclose(fr.diagnose(result).std(), expected)


def test_the_noise_is_found_beside_many_nuisances():
    rng = np.random.default_rng(0)
    A, b, _ = fr.problems.gravity(900)
    B = scipy.sparse.csr_array(np.eye(300)[rng.permutation(900) % 300])
    b = b + B @ rng.random(300) + 0.01 * rng.standard_normal(900)
    for form in ("array", "operator"):
        result = fr.invert(FORMS[form](A), b, nuisance=B, penalty=Norm())
        assert result.choice.sigma == pytest.approx(0.01, 0.08)


# Groups


def two_sets(name, ratio, seed):
    A, b, x = getattr(fr.problems, name)(100)
    sigma = np.repeat([1, ratio], 100) * 0.002 * np.linalg.norm(b) / 10
    noise = sigma * np.random.default_rng(seed).standard_normal(200)
    return np.vstack([A, A]), np.tile(b, 2) + noise, x, sigma


@pytest.mark.long
def test_unknown_levels_are_nearly_as_good_as_known_ones():
    labels, ratios = np.repeat(["clean", "noisy"], 100), []
    cases = itertools.product(["gravity", "phillips", "deriv2", "heat"], [1, 10, 100])
    for seed, (name, ratio) in enumerate(cases):
        A, b, x, sigma = two_sets(name, ratio, seed)
        result, told = fr.invert(A, b, 100, groups=labels), fr.invert(A, b, 100, sigma=sigma)
        ratios.append(error(result.x, x) / error(told.x, x))
        found = [result.choice.sigmas[label] for label in ("clean", "noisy")]
        assert_allclose(np.log(found / sigma[::100]), 0, atol=np.log(1.5))
    assert np.mean(ratios) < 1.25


def test_the_units_of_a_group_do_not_matter_and_an_answer_can_be_repeated():
    A, b, _, _ = two_sets("gravity", 30, 0)
    labels, units = np.repeat([3, 7], 100), np.repeat([1e-8, 1e5], 100)
    first = fr.invert(A, b, 100, groups=labels)
    again = {"penalty": first.penalty, "lam": first.lam}
    for keywords in ({}, again):
        other = fr.invert(A * units[:, None], b * units, 100, groups=labels, **keywords)
        assert error(other.x, first.x) < 1e-4
        assert other.choice.sigmas[7] == pytest.approx(1e5 * first.choice.sigmas[7], 1e-4)


@pytest.mark.parametrize("form", [lambda sigma: sigma, lambda sigma: np.diag(sigma**2)])
def test_a_level_is_a_factor_on_sigma(form):
    A, b, _, sigma = two_sets("gravity", 10, 0)
    stated = form(sigma * np.repeat([5, 0.1], 100))
    if stated.ndim == 2:
        stated[0, 1] = stated[1, 0] = stated[0, 0] / 10
    result = fr.invert(A, b, groups=np.repeat([0, 1], 100), sigma=stated, lam="discrepancy")
    assert_allclose(list(result.choice.sigmas.values()), [0.2, 10], 0.25)


def test_levels_are_found_among_outliers_and_offsets():
    A, b, x, sigma = two_sets("phillips", 20, 0)
    b[::15] += 1e3 * sigma[::15]
    labels = np.repeat([0, 1], 100)
    result = fr.invert(A, b + 3 - 5 * labels, 100, groups=labels, nuisance="offset", misfit="huber")
    assert_allclose(list(result.choice.sigmas.values()), sigma[::100], 0.3)
    assert np.diff(result.nuisance) == pytest.approx(-5, abs=0.05) and error(result.x, x) < 0.1


def test_levels_of_complex_data_and_of_each_column():
    rng = np.random.default_rng(0)
    A, labels, levels = random(rng, (400, 6), complex), np.arange(400) % 2, [[0.1, 2], [1, 0.02]]
    noise = random(rng, (400, 2), complex) / 2**0.5 * np.array(levels)[labels]
    for real in (False, True):
        result = fr.invert(A, A @ np.ones((6, 2)) + noise, groups=labels, real=real, lam=0)
        found = [list(choice.sigmas.values()) for choice in result.choice]
        assert_allclose(np.transpose(found), levels, 0.12)


def test_levels_of_a_large_problem_come_from_probes():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 6000)
    labels, x = rng.integers(3, size=6000), np.sin(20 * t)
    result = fr.invert(None, x + 0.01 * 10.0**labels * rng.standard_normal(6000), groups=labels)
    assert_allclose(list(result.choice.sigmas.values()), [0.01, 0.1, 1], 0.1)
    assert error(result.x, x) < 0.005


def test_a_group_without_data_has_no_level():
    A, b, _, _ = two_sets("gravity", 1, 0)
    labels = ["a"] * 90 + [1] * 10 + [2.5] * 100
    result = fr.invert(A, np.ma.array(b, mask=np.arange(200) >= 100), groups=labels)
    assert list(result.choice.sigmas) == ["a", 1, 2.5] and np.isnan(result.choice.sigmas[2.5])


@pytest.mark.parametrize("misfit", ["gaussian", "huber"])
def test_a_group_that_its_offset_fits_whole_changes_nothing(misfit):
    A, b, _, _ = two_sets("gravity", 10, 0)
    labels = np.r_[np.repeat([0, 1], [100, 99]), 2]
    keywords = {"nuisance": "offset", "misfit": misfit, "penalty": Smoothness(2)}
    result = fr.invert(A, b, groups=labels, **keywords)
    without = fr.invert(A[:-1], b[:-1], groups=labels[:-1], **keywords)
    assert result.choice.sigmas[2] > result.choice.sigmas[0] and error(result.x, without.x) < 0.02


def test_draws_hold_the_truth_under_groups():
    A, b, x, _ = two_sets("gravity", 50, 1)
    result = fr.invert(A, b, 100, groups=np.repeat([0, 1], 100), draws=200)
    assert coverage(result, x) > 0.85 and result.draws.std(axis=0).mean() < 4 * np.std(result.x - x)


def test_counts_have_offsets_but_no_levels():
    A, _, x, _ = spikes()
    labels = np.arange(150) % 2
    counts = np.random.default_rng(0).poisson(A @ x * 2000 + 20 + 60 * labels)
    keywords = {"misfit": "poisson", "bounds": (0, None), "groups": labels, "penalty": Norm(q=1)}
    assert_allclose(fr.invert(A, counts, nuisance="offset", **keywords).nuisance, [20, 80], 0.15)
    with pytest.warns(UserWarning, match="groups has no effect on counts"):
        fr.invert(A, counts, lam=0.1, **keywords)


# Inequalities


@pytest.mark.parametrize("n", [50, 20_000])
def test_a_monotone_fit_is_isotonic_regression(n):
    y = np.linspace(0, 1, n) ** 2 + 0.1 * np.random.default_rng(0).standard_normal(n)
    result = fr.invert(None, y, inequality=(-fr.operators.difference(n), 0), lam=0)
    assert result.converged and result.iterations < 80
    assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-4)


def test_a_long_convex_fit_is_convex_and_better_than_a_free_one():
    t, G = np.linspace(0, 1, 2000), -fr.operators.difference(2000, 2)
    x = np.maximum(abs(t - 0.4), 0.1)
    y = x + 0.05 * np.random.default_rng(0).standard_normal(2000)
    result = fr.invert(None, y, inequality=(G, 0))
    assert (G @ result.x).max() < 1e-10
    assert error(result.x, x) < error(fr.invert(None, y, penalty=result.penalty).x, x)


def test_a_convex_fit_keeps_its_digits_beside_a_stiff_penalty():
    t, G = np.linspace(-1, 1, 5000), -fr.operators.difference(5000, 2)
    y = t**2 + 0.2 * np.random.default_rng(2).standard_normal(5000)
    result = fr.invert(None, y, inequality=(G, 0), penalty=Smoothness(3), lam=1e9)
    assert result.converged
    assert error(result.x, fr.invert(None, y, penalty=Smoothness(3), lam=1e9).x) < 1e-3


def test_inequalities_that_leave_no_room_act_as_equalities():
    A, b, _ = experiment(0)
    C, d = np.random.default_rng(0).random((2, 30)), np.array([20.0, 25.0])
    opposed = fr.invert(A, b, lam=0.1, inequality=(np.r_[C, -C], np.r_[d, -d]))
    assert error(opposed.x, fr.invert(A, b, lam=0.1, equality=(C, d)).x) < 1e-5


@pytest.mark.parametrize("misfit", ["gaussian", "l1"])
def test_rows_that_leave_no_room_give_the_answer_of_the_equality(misfit):
    A, b, _ = experiment(0)
    rng, keywords = np.random.default_rng(0), {"lam": 1e-3, "misfit": misfit}
    C, units = rng.random((2, 30)), 10 ** rng.uniform(-4, 4, 30)
    A, C, G, d = A * units, C * units, -D(30) * units, C @ np.linspace(1, 2, 30)
    expected = fr.invert(A, b, equality=(C, d), inequality=(G, 0), **keywords)
    opposed = {"inequality": (np.r_[C, C, -3 * C, G], np.r_[d + 1, d, -3 * d, np.zeros(29)])}
    implied = {"inequality": (np.r_[[C.sum(axis=0)], G], np.r_[d.sum(), np.zeros(29)])}
    for stated in (opposed, implied | {"equality": (C, d)}):
        result = fr.invert(A, b, **stated, **keywords)
        assert result.converged and error(units * result.x, units * expected.x) < 1e-4


def test_rows_of_one_entry_are_bounds():
    A, b, _ = experiment(0)
    G, h = np.r_[-2 * np.eye(30), np.ones((1, 30))], np.r_[np.full(30, -2.5), np.inf]
    assert (
        error(fr.invert(A, b, inequality=(G, h)).x, fr.invert(A, b, bounds=(1.25, None)).x) < 1e-9
    )


# Quantiles


@pytest.mark.parametrize("share", [0.05, 0.2, 0.9])
@pytest.mark.long
def test_an_automatic_baseline_stays_off_the_peaks(share):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 600)
    baseline, peaks = 1 + np.sin(4 * t) / 2, np.exp(-(((t[:, None] - rng.random(8)) / 0.008) ** 2))
    y = baseline + np.sign(0.5 - share) * peaks.sum(axis=1) + 0.01 * rng.standard_normal(600)
    for penalty in (Smoothness(2), "auto"):
        result = fr.invert(None, y, misfit=Quantile(share), penalty=penalty)
        assert np.mean(y < result.x) == pytest.approx(share, abs=0.02)
        assert abs(result.x - baseline).mean() < 0.025


def test_a_quantile_follows_noise_that_grows():
    t = np.linspace(0, 1, 800)
    x, sigma = np.sin(9 * t), 0.05 + 0.4 * t
    y = x + sigma * np.random.default_rng(0).standard_normal(800)
    result = fr.invert(None, y, misfit=Quantile(0.84), penalty=Smoothness(2))
    assert np.sqrt(np.mean((result.x - x - sigma) ** 2)) < 0.07


# Meshes and ties


def triangles(n, rng):
    points = rng.random((n, 2))
    corners = scipy.spatial.Delaunay(points).simplices
    edges = np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]], axis=1)
    lengths = np.linalg.norm(np.diff(points[edges], axis=1)[:, 0], axis=1)
    return points, np.unique(edges[lengths < 4 / n**0.5], axis=0)  # without the hull's long ones


@pytest.mark.parametrize(
    ("shape", "kind", "most"),
    [
        (lambda p: np.sin(5 * p[:, 0]) * np.cos(3 * p[:, 1]), Smoothness, 0.15),
        (lambda p: 1.0 * (np.hypot(*(p - 0.5).T) < 0.3), Variation, 0.3),
    ],
)
@pytest.mark.long
def test_the_penalty_and_the_draws_suit_x_on_a_mesh(shape, kind, most):
    rng = np.random.default_rng(0)
    points, pairs = triangles(500, rng)
    A, x = np.eye(500)[:300], shape(points)
    result = fr.invert(A, A @ x + 0.05 * rng.standard_normal(300), pairs=pairs, draws=100)
    assert isinstance(result.penalty[0], kind) and error(result.x, x) < most
    assert coverage(result, x) > 0.85 and result.draws.std(axis=0).mean() < 2 * np.std(result.x - x)


@pytest.mark.long
def test_draws_on_a_large_mesh_hold_the_truth():
    rng = np.random.default_rng(0)
    points, pairs = triangles(3000, rng)
    x = np.sin(5 * points[:, 0])
    b = x + 0.1 * rng.standard_normal(3000)
    result = fr.invert(None, b, pairs=pairs, penalty=Smoothness(2), draws=60)
    assert coverage(result, x) > 0.85 and result.draws.std(axis=0).mean() < 2 * np.std(result.x - x)


@pytest.mark.parametrize("penalty", [Smoothness(1), Variation(isotropic=False)])
def test_the_pairs_of_a_grid_give_its_answer(penalty):
    b, pairs = np.random.default_rng(0).random(42), fr.operators.difference((6, 7)).indices
    on_mesh = fr.invert(None, b, pairs=pairs.reshape(-1, 2), penalty=penalty, lam=0.4)
    assert error(on_mesh.x, fr.invert(None, b, (6, 7), penalty=penalty, lam=0.4).x) < 1e-6


@pytest.mark.parametrize("order", [1, 2, 3])
def test_samples_at_one_time_count_as_their_weighted_mean(order):
    rng = np.random.default_rng(0)
    t = np.sort(rng.integers(40, size=150)) / 10
    y, (times, at, counts) = np.sin(t) + rng.normal(0, 0.2, 150), np.unique(t, False, True, True)
    result = fr.invert(None, y, penalty=Smoothness(order, spacing=np.diff(t)), lam=0.2)
    L = fr.operators.difference(len(times), order, spacing=np.diff(times)).toarray()
    means = stacked(np.eye(len(times)), np.bincount(at, y) / counts, 0.2, L, np.diag(counts**0.5))
    assert_allclose(result.x, means[at], atol=1e-7)


def test_a_long_series_with_ties_is_smoothed_automatically():
    rng = np.random.default_rng(0)
    t = np.sort(rng.integers(3000, size=20_000)) / 500
    y = np.sin(t) + rng.normal(0, 0.2, len(t))
    result = fr.tikhonov(None, y, L=fr.operators.difference(len(t), 2, spacing=np.diff(t)))
    assert error(result.x, np.sin(t)) < 0.02


@pytest.mark.parametrize(("ages", "repeats"), [(150, 2), (12, 25)])
def test_ties_do_not_mislead_the_lam_of_another_misfit(ages, repeats):
    times, misfit = np.linspace(0, 18, ages), Quantile(0.5)
    t, A = times.repeat(repeats), np.eye(ages).repeat(repeats, axis=0)
    y = (175 - 125 * np.exp(-t / 7)) * np.random.default_rng(0).normal(1, 0.04, 300)
    tied = fr.invert(None, y, penalty=Smoothness(2, spacing=np.diff(t)), misfit=misfit)
    selected = fr.invert(A, y, penalty=Smoothness(2, spacing=np.diff(times)), misfit=misfit)
    assert 1 / 3 < tied.lam / selected.lam < 3 and error(tied.x, A @ selected.x) < 0.01


# Covariances and free cells


@pytest.mark.parametrize("length", [0.05, 0.3])  # the longer gives a singular covariance
def test_a_covariance_is_the_penalty_of_invert(length):
    A, b, _ = experiment(0)
    t = np.linspace(0, 1, 30)
    keywords = {"prior_covariance": np.exp(-(((t[:, None] - t) / length) ** 2)), "prior": 1.0}
    result = fr.invert(A, b, 30, **keywords)
    assert result.penalty is None and error(result.x, fr.tikhonov(A, b, **keywords).x) < 1e-9
    for idle in ({"bounds": (-9, 9)}, {"misfit": fr.misfits.Huber(1e3)}):
        assert error(fr.invert(A, b, lam=result.lam, **keywords, **idle).x, result.x) < 1e-5


@pytest.mark.parametrize("form", [np.array, np.diag])
def test_an_unknown_without_variance_stays_at_the_prior(form):
    keywords = {"prior_covariance": form([0.0, 1, 1]), "prior": 0.3, "lam": 0.01}
    A, b = 1e4 * np.eye(3), np.full(3, 1e4)
    assert_allclose(fr.invert(A, b, bounds=(-9, 9), **keywords).x, [0.3, 1, 1])
    assert_allclose(fr.gauss_newton(A.dot, b, np.zeros(3), **keywords).x, [0.3, 1, 1])


def test_a_cell_weight_of_zero_frees_a_cell():
    A, b, _ = experiment(0)
    weights = np.arange(30) != 12
    result = fr.invert(A, b, penalty=Smoothness(1), cell_weights=weights, lam=2)
    assert error(result.x, stacked(A, b, 2, np.delete(D(30), [11, 12], 0))) < 1e-9


def test_results_pickle_with_their_new_fields():
    A, b, keywords = experiment(0, "quantile", parts=["nuisance", "groups"])
    result = fr.invert(A, b, lam=1, **keywords)
    again = pickle.loads(pickle.dumps(result))
    assert again.choice.sigmas == result.choice.sigmas and again.misfit == Quantile(0.2)
    assert (again.nuisance == result.nuisance).all() and "sigmas" in str(again)


ROW, PAIRS = np.ones(30), np.c_[:29, 1:30]


@pytest.mark.parametrize(
    ("message", "keywords"),
    [
        ("nuisance must have a row for each", {"nuisance": np.ones(44)}),
        ("nuisance must have a row for each", {"nuisance": np.ones((2, 45))}),
        ("nuisance must be one of", {"nuisance": "ramp"}),
        ("nuisance must be finite", {"nuisance": np.full(45, np.nan)}),
        ("nuisance is zero", {"nuisance": np.zeros(45)}),
        ("nuisance can fit all", {"nuisance": np.eye(45)}),
        ("groups must hold a label for each", {"groups": [0, 1]}),
        ("groups must have no missing", {"groups": np.r_[np.ones(44), np.nan]}),
        ("must not mix", {"groups": np.arange(45) % 2, "sigma": np.eye(45) + 0.5}),
        ("inequality must be a pair", {"inequality": np.eye(30)}),
        ("inequality's G must have 30 columns", {"inequality": (np.eye(3), 0)}),
        ("inequality's h must be", {"inequality": (D(30), [1, 2])}),
        ("inequality's G must be real", {"inequality": (1j * ROW, 0)}),
        ("row of zeros in G", {"inequality": (0 * ROW, -1)}),
        ("inequality contradicts itself", {"inequality": ([ROW, -ROW], [1, -2])}),
        ("both inequality and bounds", {"inequality": (ROW, -1), "bounds": (0, None)}),
        ("both inequality and equality", {"inequality": (ROW, 1), "equality": (ROW, 2)}),
        ("inequality needs a real x", {"inequality": (ROW, 1), "prior": 1j}),
        ("Quantile needs real", {"misfit": Quantile(0.1), "prior": 1j}),
        ("either shape", {"shape": 30, "pairs": PAIRS}),
        ("pairs must hold cell numbers", {"pairs": PAIRS + 1}),
        ("axes beside pairs", {"pairs": PAIRS, "penalty": Smoothness(axes=0)}),
        ("Wavelet needs", {"pairs": PAIRS, "penalty": Wavelet()}),
        ("distinct positions", {"penalty": Smoothness(2, spacing=np.eye(29)[3])}),
        ("prior_covariance or else", {"prior_covariance": ROW, "penalty": Variation()}),
        ("has no variance", {"prior_covariance": np.arange(30), "bounds": (1, 9)}),
        ("not all zero", {"cell_weights": 0 * ROW}),
    ],
)
def test_bad_input_is_named(message, keywords):
    with pytest.raises((ValueError, TypeError), match=message):
        fr.invert(*experiment(0)[:2], **keywords)


@pytest.mark.parametrize("share", [0, 1, -0.1, np.nan, "low"])
def test_a_share_lies_between_zero_and_one(share):
    with pytest.raises((ValueError, TypeError), match="share"):
        Quantile(share)
