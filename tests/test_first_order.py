"""The primal-dual method on what each operator offers, and the choices that large problems make."""

import tracemalloc
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from counting import Counting
from numpy.testing import assert_allclose, assert_array_equal
from routes import forced
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import aslinearoperator
from support import error

import fastreg as fr
from fastreg._maps.intake import as_map
from fastreg._methods.convex import primal_dual, subsets
from fastreg._select import pilot
from fastreg.misfits import Huber, Poisson
from fastreg.operators import cone_beam, convolution, fan_beam, parallel_beam
from fastreg.penalties import Norm, Smoothness, Variation

POSITIVE = {"bounds": (0, None)}
FAR = {"source_distance": 150, "detector_distance": 50}


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def turn(count):
    return np.arange(count) * np.pi / count


def blocks(size):
    return fr.problems.blur(size).x.reshape(size, size)


def bell(reach, width, axes=2):
    squares = sum(axis**2 for axis in np.ogrid[(slice(-reach, reach + 1),) * axes])
    return (psf := np.exp(-squares / (2 * width**2))) / psf.sum()


def seen(A, x):
    return (A @ x.ravel()).reshape(A.dimsd)


def objective(result):
    return result.residual_norm**2 + (result.lam * result.solution_norm) ** 2


def true_gap(A, b, lam, **keywords):
    """The answer, and its excess over that of plain steps in double precision, run far longer."""
    result = fr.total_variation(A, b, lam=lam, **keywords)
    plain = Counting(A), np.ma.ravel(b), result.x.shape
    least = fr.total_variation(*plain, lam=lam, rtol=2e-5, **keywords)
    assert result.converged and least.converged
    return result, objective(result) / objective(least) - 1


@pytest.mark.parametrize(
    "make",
    [
        lambda: parallel_beam((9, 11), turn(7)),
        lambda: parallel_beam((3, 9, 11), turn(7)),
        lambda: fan_beam((9, 11), turn(7), **FAR),
        lambda: cone_beam((4, 9, 11), turn(7), **FAR),
        lambda: fr.operators.rays(*(9 * abs(noise((2, 7, 2)))), [np.arange(10.0)] * 2),
        lambda: sp.csr_array(noise((7, 5))),
        lambda: sp.csc_array(noise((7, 5))),
        lambda: np.asfortranarray(noise((7, 5))),
    ],
)
def test_a_subset_of_views_has_their_rows(make):
    linear, views = as_map("A", make()), np.array([1, 4, 5])
    expected = linear.dense().reshape(7, -1, linear.shape[1])[views].reshape(-1, linear.shape[1])
    part = linear.select(views)
    assert linear.views == 7
    assert_allclose(part.forward(np.eye(linear.shape[1])).T, expected, atol=1e-12)
    assert_allclose(part.adjoint(np.eye(len(expected))), expected, atol=1e-12)


@pytest.mark.parametrize("lam", [1.5, 5])
@pytest.mark.long
def test_a_tomogram_takes_few_passes(lam):
    A = parallel_beam((128, 128), turn(48))
    b = fr.problems.add_noise(A @ blocks(128).ravel(), 0.01).reshape(A.dimsd)
    result, gap = true_gap(A, b, lam, **POSITIVE)
    assert result.products <= 160 and gap < 1e-3
    assert_allclose(result.residual, seen(A, result.x) - b, atol=1e-10)


def test_a_wild_start_costs_no_steps():
    A = parallel_beam((64, 64), turn(30))
    b = seen(A, blocks(64)) + noise(A.dimsd)
    cold, wild = (fr.total_variation(A, b, lam=2, x0=x0) for x0 in (None, 1e6 * noise((64, 64))))
    assert wild.converged and wild.iterations == cold.iterations


def test_stored_rays_take_half_the_products_of_an_operator():
    A, b, _ = fr.problems.tomo(48)
    b = fr.problems.add_noise(b, 0.01)
    stored, plain = (fr.total_variation(M, b, (48, 48), lam=1) for M in (A, aslinearoperator(A)))
    assert stored.products < plain.products / 2
    assert_allclose(objective(stored), objective(plain), 1e-3)


def test_an_l1_misfit_keeps_the_steps_that_its_penalty_damps():
    """With no outliers and a small lam, x swings for long, which must not shorten its steps."""
    A, b, _ = fr.problems.tomo(64)
    result = fr.irls(aslinearoperator(A), fr.problems.add_noise(b, 0.01), lam=1)
    assert result.converged and result.iterations < 600


def test_steps_in_single_precision_end_on_the_bounds_themselves():
    A, truth = parallel_beam((96, 96), turn(40)), 0.1 + blocks(96) / 3
    x = fr.total_variation(A, seen(A, truth) + noise(A.dimsd), lam=2, bounds=(0.1, 0.7)).x
    assert (x.min(), x.max()) == (0.1, 0.7)
    assert not ((x > 0.1) & (x < 0.1 + 1e-8)).any()


@pytest.mark.long
def test_a_nearly_exact_fit_goes_on_in_double_precision():
    """The first tau is a thousand times too long here, and x swings until it has been cut."""
    A, truth = parallel_beam((64, 64), turn(220)), blocks(64)
    result = fr.total_variation(A, seen(A, truth) + 1e-4 * noise(A.dimsd), lam=0.02)
    assert result.converged and result.iterations < 600 and error(result.x, truth) < 1e-4


def test_subsets_that_diverge_are_given_up():
    """These rows are orthogonal, so the plan would not have split them."""
    A = np.linalg.qr(noise((900, 900)))[0][:500]
    b = A @ blocks(30).ravel() + 0.01 * noise(500)
    expected = fr.total_variation(A, b, (30, 30), lam=0.03)
    unstable = primal_dual.Steps.is_unstable
    with (
        mock.patch.object(subsets, "FEWEST_VIEWS", 1e-3),
        mock.patch.object(primal_dual.Steps, "is_unstable", autospec=True) as spy,
    ):
        verdicts = []
        spy.side_effect = lambda steps: verdicts.append(unstable(steps)) or verdicts[-1]
        result = fr.total_variation(A, b, (30, 30), lam=0.03)
    assert any(verdicts) and result.converged and result.plan.method == "primal-dual"
    assert_allclose(objective(result), objective(expected), 1e-3)


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
@pytest.mark.long
def test_the_steps_of_a_convolution_do_not_grow_with_its_condition(boundary):
    A = convolution(bell(6, 2), (64, 64), boundary=boundary)
    b = seen(A, gaussian_filter(blocks(64), 1)) + 1e-3 * noise((64, 64))
    result, gap = true_gap(A, b, 3e-3)
    assert result.iterations < 150 and gap < 1e-3
    plain = fr.total_variation(Counting(A), b.ravel(), b.shape, lam=3e-3)
    assert result.products < plain.products / 3


@pytest.mark.parametrize("boundary", ["periodic", "reflecting", "zero"])
@pytest.mark.parametrize("misfit", ["gaussian", "l1", Huber(0.5), Poisson(3.0)], ids=str)
def test_a_convolution_by_its_transform_against_cvxpy(boundary, misfit):
    shape, rng, x = (14, 15), np.random.default_rng(0), cp.Variable(210)
    psf = bell(7, 1.5) * (1 if boundary == "reflecting" else 1 + rng.random((15, 15)))
    A = convolution(psf, shape, boundary=boundary)
    assert as_map("A", A).circulant is not None
    b = rng.poisson(seen(A, 20.0 * (gaussian_filter(noise(shape), 2) > 0)) + 3).ravel()
    w = (rng.random(210) > 0.1) * rng.uniform(0.5, 2, 210)
    fit = (A @ np.eye(210)) @ x
    r = cp.multiply(w, fit - b)
    losses = {"gaussian": cp.sum_squares(r), "l1": cp.norm1(r), Huber: cp.sum(cp.huber(r, 0.5))}
    loss = losses.get(misfit if isinstance(misfit, str) else type(misfit))
    loss = 2 * w @ cp.kl_div(b, fit + 3) if loss is None else loss
    total = loss + 0.3**2 * cp.norm1(fr.operators.difference(shape) @ x)
    least = cp.Problem(cp.Minimize(total), [x >= 0]).solve(solver=cp.CLARABEL)
    stated = {"penalty": Variation(False), "misfit": misfit, "lam": 0.3, "weights": w}
    with forced("unaided"):
        result = fr.invert(A, b, shape, **stated, **POSITIVE)
    x.value = result.x.ravel()
    assert result.plan.method == "primal-dual" and -1e-6 < total.value / least - 1 < 1e-3


def bead(size):
    radius = np.linalg.norm(np.indices((size,) * 3) - size // 2, axis=0)
    A = convolution(bell(5, 1.5, 3).astype("f4"), radius.shape, boundary="periodic")
    truth = 500.0 * ((radius < size / 3) & (radius > size / 7))
    return A, truth, np.random.default_rng(0).poisson(seen(A, truth) + 50).astype("f4")


def test_a_volume_of_counts_is_chosen_for_without_a_linear_fit_or_a_basis():
    A, truth, counts = bead(24)
    stated = {"misfit": Poisson(50.0), **POSITIVE}
    named = fr.invert(A, counts, penalty=Variation(), **stated)
    tracemalloc.start()
    with mock.patch.object(pilot, "linear_fits", side_effect=AssertionError):
        result = fr.invert(A, counts, **stated)
    copies = tracemalloc.get_traced_memory()[1] / counts.nbytes
    tracemalloc.stop()
    assert result.penalty == (Variation(),) and error(result.x, truth) < 0.3
    assert_array_equal(result.x, named.x)
    assert result.products < 3 * named.products and copies < 130


def test_a_large_smooth_picture_gets_a_smooth_penalty():
    A, truth = convolution(bell(5, 1.5), (72, 72)), 300 * gaussian_filter(noise((72, 72)), 4) + 90
    counts = np.random.default_rng(0).poisson(seen(A, truth))
    result = fr.invert(A, counts, misfit="poisson", **POSITIVE)
    stated = {"misfit": "poisson", "penalty": Smoothness(2), **POSITIVE}
    best = min(error(fr.invert(A, counts, lam=f, **stated).x, truth) for f in (0.1, 0.2, 0.4, 0.8))
    assert isinstance(result.penalty[0], Smoothness) and error(result.x, truth) < 1.2 * best


def test_coloured_noise_on_a_large_picture_is_not_fitted():
    A, truth, colour = convolution(bell(5, 1.7), (80, 80)), blocks(80), noise((80, 80))
    colour = gaussian_filter(colour, 1)
    b = seen(A, truth) + 0.05 * colour / colour.std()
    result = fr.total_variation(A, b)
    fitted = fr.total_variation(A, b, lam=result.choice.grid[result.choice.curve.argmin()])
    assert result.choice.noise_kind == "coloured" and result.lam > 4 * fitted.lam
    assert error(result.x, truth) < error(fitted.x, truth)


def test_stars_under_a_bound_are_called_sparse():
    rng, truth = np.random.default_rng(0), np.zeros((72, 72))
    truth[tuple(rng.integers(4, 68, (2, 25)))] = rng.uniform(500, 5000, 25)
    A = convolution(bell(6, 1.7), truth.shape)
    counts = rng.poisson(seen(A, truth).clip(0) + 5)
    result = fr.invert(A, counts, misfit=Poisson(5.0), **POSITIVE)
    assert result.penalty == (Norm(q=1),) and error(result.x, truth) < 0.25


@pytest.mark.parametrize("after", [1, 30, 150])
def test_a_callback_stops_the_search_on_a_large_problem(after):
    A, _, counts = bead(18)
    calls = []
    steered = {"callback": lambda state: calls.append(0) or len(calls) >= after}
    result = fr.invert(A, counts, misfit=Poisson(50.0), **steered, **POSITIVE)
    assert result.status is fr.Status.STOPPED and len(calls) == after
    assert np.isfinite(result.x).all() and result.x.min() >= 0


def test_a_large_texture_is_not_taken_for_coloured_noise():
    """Under second differences its spectrum looks so, but the folds have shown white noise."""
    A, truth = convolution(bell(5, 1.7), (72, 72)), 1 + gaussian_filter(noise((72, 72)), 1.5)
    result = fr.invert(A, seen(A, truth) + 0.005 * noise((72, 72), 1))
    assert isinstance(result.penalty[0], Smoothness) and result.converged
    assert error(result.x - 1, truth - 1) < 0.3


def test_stars_on_a_black_sky_cost_about_as_much_as_on_a_bright_one():
    rng, truth = np.random.default_rng(1), np.zeros((32, 32))
    truth[tuple(rng.integers(4, 28, (2, 5)))] = rng.uniform(500, 5000, 5)
    A, stated = convolution(bell(6, 2.0), truth.shape), {"penalty": Norm(q=1), "lam": 0.1}
    black, bright = (
        fr.invert(
            A, rng.poisson(seen(A, truth).clip(0) + sky), misfit=Poisson(sky), **stated, **POSITIVE
        )
        for sky in (0.0, 5.0)
    )
    assert black.converged and bright.converged and black.products < 2.5 * bright.products
