"""What the data decide: the penalty, a ratio of weights, Huber's threshold, and lam for counts."""

import pickle

import buried_block
import field_jobs
import held_out_jobs
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from routes import forced
from scipy.ndimage import gaussian_filter
from support import Bare, error, noisy

import fastreg as fr
from fastreg.penalties import Norm, Smoothness, Variation

T = np.linspace(0, 1, 100)
BLUR = np.exp(-(np.subtract.outer(T, T) ** 2) / 0.025**2)
SIGNALS = {
    Smoothness(3): 2 + np.sin(5 * T),
    Variation(): np.select([T < 0.3, T < 0.7], [1, 3], 2),
    Norm(q=1): np.isin(np.arange(100), [20, 47, 58, 80]) * 1.0,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("penalty", SIGNALS, ids=str)
def test_each_kind_of_signal_gets_its_penalty(penalty, seed):
    b = fr.problems.add_noise(BLUR @ SIGNALS[penalty], 0.01, rng=seed)
    result = fr.invert(BLUR, b, 100)
    assert result.penalty == (penalty,) and error(result.x, SIGNALS[penalty]) < 0.1
    chosen, *others = result.choice.penalties
    assert chosen.penalty == result.penalty and chosen.score == 0 and len(others) == 5
    assert all(each.score > 0 or each.x is None for each in others)


def test_when_the_data_cannot_tell_the_plain_norm_stays():
    A, b, *_ = noisy("wing", 64, 0.01)
    assert fr.invert(A, b, 64).penalty == (Norm(),)


@pytest.mark.long
def test_the_choice_ignores_units_and_is_made_for_each_column():
    b = fr.problems.add_noise(BLUR @ np.column_stack(list(SIGNALS.values())), 0.01)
    result = fr.invert(BLUR * 1e-9, b * 1e7, 100)
    assert result.penalty == tuple((each,) for each in SIGNALS) and "Variation" in str(result)
    assert [each.penalty for each in fr.invert(BLUR, b[:, 2]).choice.penalties] == [
        (Norm(q=1),),
        (Norm(),),
    ]


def test_another_rule_takes_over_the_chosen_penalty():
    b = fr.problems.add_noise(clean := BLUR @ SIGNALS[Variation()], 0.01)
    result = fr.invert(BLUR, b, 100, lam="discrepancy", noise_norm=np.linalg.norm(b - clean))
    assert result.penalty == (Variation(),)
    assert_allclose(result.residual_norm, np.linalg.norm(b - clean), 0.01)
    again = pickle.loads(pickle.dumps(result))
    axes = fr.plot.penalties(again)
    assert "total variation" in axes[0].get_title() and "behind" in axes[1].get_title()
    plt.close("all")


@pytest.mark.long
def test_complex_spikes():
    rng = np.random.default_rng(0)
    A, x = np.fft.fft(np.eye(128))[rng.permutation(128)[:50]], np.zeros(128, complex)
    x[rng.permutation(128)[:5]] = np.exp(2j * np.pi * rng.random(5))
    result = fr.invert(A, fr.problems.add_noise(A @ x, 0.01), 128)
    assert result.penalty == (Norm(q=1),) and error(result.x, x) < 0.05


@pytest.mark.parametrize("misfit", ["l1", "huber"])
@pytest.mark.long
def test_outliers_sway_neither_the_penalty_nor_the_threshold(misfit):
    truth, rng = SIGNALS[Variation()], np.random.default_rng(0)
    b = BLUR @ truth + 0.05 * rng.standard_normal(100) + 20 * (np.arange(100) % 17 == 8)
    result = fr.invert(BLUR, b, 100, misfit=misfit)
    assert result.penalty == (Variation(),) and error(result.x, truth) < 0.05
    assert misfit == "l1" or 0.05 < result.misfit.threshold < 0.15


def test_the_threshold_of_a_plain_fit():
    A = np.vander(np.linspace(0, 1, 400), 2)
    b = A @ [2, 1] + 0.1 * np.random.default_rng(0).standard_normal(400) + (np.arange(400) < 9) * 50
    result = fr.invert(A, b, misfit="huber", lam=0)
    assert_allclose(result.misfit.threshold, 0.1345, 0.15)
    assert_allclose(result.x, [2, 1], atol=0.05)


def test_the_ratio_of_two_terms():
    rng = np.random.default_rng(0)
    A, truth = fr.problems.tomo(16).A, gaussian_filter(rng.standard_normal((16, 16)), (6, 0.7))
    b = fr.problems.add_noise(A @ truth.ravel(), 0.05)
    result = fr.invert(
        A, b, (16, 16), penalty=[Smoothness(axes=1), Smoothness(axes=0, weight="auto")]
    )
    assert result.penalty[1].weight > 30 and len(result.choice.penalties) > 2
    assert error(result.x, truth) < 0.7 * error(
        fr.invert(A, b, (16, 16), penalty=Smoothness()).x, truth
    )
    assert (
        error(fr.invert(A, b, (16, 16), penalty=result.penalty, lam=result.lam).x, result.x) < 2e-3
    )

    spikes = SIGNALS[Norm(q=1)]
    mixed = fr.invert(
        BLUR, fr.problems.add_noise(BLUR @ spikes, 0.01), penalty=[Norm(), Norm(q=1, weight="auto")]
    )
    assert error(mixed.x, spikes) < 0.4  # the plain norm gives 0.75


@pytest.mark.parametrize("rate", [2, 20])
def test_emission_tomography_beats_the_best_step_of_mlem(rate):
    A, b, truth = fr.problems.tomo(64)
    truth, counts = truth * rate / b.mean(), np.random.default_rng(0).poisson(b * rate / b.mean())
    x, errors = np.ones(64 * 64), []
    for _ in range(50):
        x = x * (A.T @ (counts / (A @ x))) / A.sum(axis=0)
        errors.append(error(x, truth))
    result = fr.invert(A, counts, (64, 64), misfit="poisson", bounds=(0, None))
    assert error(result.x, truth) < 0.85 * min(errors)
    # At the minimizer, the counts that are lost are half the penalty.
    lost = counts.sum() - (A @ result.x.ravel()).sum()
    assert_allclose(lost, (result.lam * result.solution_norm) ** 2 / 2, 0.1)
    assert lost < 0.03 * counts.sum()


def test_colours_share_their_edges():
    truth = fr.problems.blur(48).x.reshape(48, 48, 1) * [1, 0.6, -0.4]
    b = truth + 0.5 * np.random.default_rng(0).standard_normal(truth.shape)
    result = fr.invert(None, b)
    assert result.penalty == (Variation(axes=(0, 1)),) and result.choice.sigma == pytest.approx(
        0.5, 0.05
    )
    for lam in (0.7, 0.85, 1, 1.2):
        apart = fr.total_variation(None, b, (48, 48), lam=lam).x
        assert error(result.x, truth) < error(apart, truth)


def test_a_penalty_too_large_to_factor_still_leaves_the_constants_free():
    truth = gaussian_filter(np.random.default_rng(0).standard_normal((24, 24)), 3) * 10
    b = truth + np.random.default_rng(1).standard_normal(truth.shape)
    with forced("products"):
        result = fr.invert(Bare(np.eye(576)), b, (24, 24), penalty=Smoothness())
    assert result.plan.method == "rational Krylov" and error(result.x, truth) < 0.5 * error(
        b, truth
    )


def test_sensitivity_puts_a_body_near_its_depth():
    A, b, _ = buried_block.survey()
    plain, weighted = (
        fr.invert(A, b, buried_block.SHAPE, penalty=Norm(), cell_weights=weights).x.max(axis=(1, 2))
        for weights in (None, "sensitivity")
    )
    assert plain.argmax() == 0 and 30 < buried_block.DEPTHS[weighted.argmax()] < 60


@pytest.mark.parametrize("outlier", [9, 1e6, 1e20])
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("misfit", ["l1", "huber"])
def test_the_size_of_an_outlier_does_not_matter(misfit, noise, outlier):
    A = np.vander(np.linspace(0, 1, 30), 2)
    b = A @ [2, 1] + noise * np.random.default_rng(0).standard_normal(30)
    b[3] = outlier
    linear = fr.invert(A, b, lam=0, misfit=misfit)
    for result in (linear, fr.gauss_newton(A.dot, b, [0.0, 0.0], lam=0, misfit=misfit)):
        assert_allclose(result.x, [2, 1], atol=noise + 1e-5)
        assert_allclose(result.residual, A @ result.x - b, 1e-12, 1e-9)


@pytest.mark.parametrize("outlier", [1e4, 1e9])
def test_nor_does_it_sway_lam(outlier):
    A, b, truth, _ = noisy("gravity", 40, 0.002)
    b[7] = outlier
    assert error(fr.invert(A, b, misfit="huber").x, truth) < 0.05


def test_more_counts_give_a_better_answer():
    A, b, truth = fr.problems.gravity(40)
    counts = np.random.default_rng(2).poisson(b * 1e9)
    assert error(fr.invert(A * 1e9, counts, misfit="poisson").x, truth) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_sharp_body_is_no_outlier(seed):
    truth = 10 + np.pad(np.full((5, 5), 25.0), [(3, 4), (2, 3)])
    b = truth + np.random.default_rng(seed).standard_normal(truth.shape)
    assert error(fr.invert(None, b, misfit="huber").x, truth) < 0.1


def test_counts_that_no_x_can_give_are_flagged():
    with pytest.warns(fr.ConvergenceWarning, match="negative count"):
        fr.invert(np.eye(3) + 1, [3, 4, 5], misfit="poisson", bounds=(None, 0), lam=1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.long
def test_spikes_under_a_wavelet_that_is_blind_to_slow_changes(seed):
    rng, phase = np.random.default_rng(seed), (np.pi * np.arange(-20, 21) / 10) ** 2
    A = fr.operators.convolution((1 - 2 * phase) * np.exp(-phase), 200, boundary="zero")
    x = np.zeros(200)
    x[rng.choice(200, 6, replace=False)] = rng.choice([-1, 1], 6) * rng.uniform(0.5, 1, 6)
    result = fr.invert(A, A @ x + 0.02 * rng.standard_normal(200), 200)
    assert result.penalty == (fr.penalties.Norm(q=1),)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_matrix_of_weights_chooses_as_the_weighted_problem_does(bounds):
    A, b, _ = fr.problems.phillips(60)
    W = np.eye(60) - 0.3 * np.eye(60, k=1)
    b = b + np.linalg.solve(W, np.random.default_rng(0).normal(0, 0.02, 60))
    own, other = (
        [each.score for each in result.choice.penalties]
        for result in (
            fr.invert(A, b, 60, weights=W, bounds=bounds),
            fr.invert(W @ A, W @ b, 60, bounds=bounds),
        )
    )
    assert own == pytest.approx(other, abs=0.1)


@pytest.mark.long
def test_no_high_order_wins_that_swings_in_cells_that_the_data_hardly_see():
    """The last cells of a causal kernel have next to no data."""
    for _, job in field_jobs.jobs([held_out_jobs.impact_force], 4, 300):
        chosen, first = (
            fr.invert(job.A, job.b, job.truth.shape, penalty=penalty, **job.known).x
            for penalty in ("auto", Smoothness(1))
        )
        assert error(chosen, job.truth) < 1.3 * error(first, job.truth)


@pytest.mark.parametrize("columns", [4, 40])  # of which the more are solved as a batch
def test_a_bound_that_is_not_zero_leaves_differences_their_lam(columns):
    A, x = np.eye(40).repeat(9, axis=0), 100 / (1 + np.geomspace(2e3, 5e-4, 40))
    b = (A @ x)[:, None] + np.random.default_rng(0).normal(0, 5, (360, columns))
    free, held = (fr.invert(A, b, penalty=Smoothness(2), bounds=box) for box in (None, (0, 100)))
    assert (held.lam > free.lam / 2).all()
    assert np.linalg.norm(held.x.T - x) < np.linalg.norm(free.x.T - x)
