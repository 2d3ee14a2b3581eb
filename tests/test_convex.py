import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from routes import forced
from support import Bare, D, error, noisy, random

import fastreg as fr

# CVXPY's notes on its own backends and tolerances are no failure of ours.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")


@pytest.fixture(params=["factored", "products"])
def route(request):
    """Both kinds of method, of which small problems would take only the first."""
    with forced("planned" if request.param == "factored" else "products"):
        yield request.param


def assert_route(result, route, may_hand_over=False):
    """The route's own kind of method ran, and gave x itself unless it `may_hand_over`."""
    ran = result.plan.reason if may_hand_over and "took over" in result.plan.reason else None
    names = (
        ("Cholesky", "QR", "dual Newton") if route == "factored" else ("CG", "primal-dual", "LSQR")
    )
    assert any(f" {name}" in f" {ran or result.plan.method}" for name in names), result.plan


def spoiled(b, seed=0):
    rng = np.random.default_rng(seed)
    return b + (rng.random(len(b)) < 0.05) * rng.choice([-1, 1], len(b)) * abs(b).max()


def check_against_cvxpy(solve, objective, x, bounds, route, hard=False):
    limits = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    least = cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL)
    for rtol, allowed in ((None, 1e-3), (1e-6, 1e-6)):
        result = solve(rtol)
        assert_route(result, route, may_hand_over=hard or rtol is not None)
        x.value = result.x
        assert -1e-6 < objective.value / least - 1 < allowed
        assert bounds is None or (bounds[0] <= x.value.min() and x.value.max() <= bounds[1])


@pytest.mark.parametrize("bounds", [None, (0, 3)])
@pytest.mark.parametrize(
    ("p", "q", "order"), [(1, 2, 0), (2, 1, 0), (1, 1, 1), (1.5, 1.25, 1), (2, 2, 1)]
)
def test_irls_objective(p, q, order, bounds, route):
    A, b, *_ = noisy("tomo", 10, 0.02)
    b, L, x = spoiled(b), fr.operators.difference((10, 10), order), cp.Variable(100)
    w = np.linspace(0.5, 2, 100)
    objective = cp.sum(cp.abs(cp.multiply(w, A @ x - b)) ** p) + 0.49 * cp.sum(
        cp.abs(L @ (x - 1)) ** q
    )
    keywords = {"p": p, "q": q, "lam": 0.7, "L": L, "prior": 1, "weights": w, "bounds": bounds}
    check_against_cvxpy(
        lambda rtol: fr.irls(Bare(A), b, rtol=rtol, **keywords),
        objective,
        x,
        bounds,
        "products" if p == q == 2 and bounds is None else route,  # plain least squares
        hard=p == q == 1 and bounds is not None,
    )


@pytest.mark.parametrize("shape", [(60,), (6, 10), (3, 4, 5)])
@pytest.mark.parametrize(
    ("isotropic", "beta", "p", "bounds"),
    [
        (True, 0, 2, None),
        (False, 0, 2, (0, 2)),
        (True, 0, 1, (0, 2)),
        (True, 0.01, 2, None),
        (False, 0.01, 1, None),
    ],
)
def test_total_variation_objective(shape, isotropic, beta, p, bounds, route):
    rng, spacing, x = np.random.default_rng(0), [0.5, 2, 1][: len(shape)], cp.Variable(60)
    A = rng.random((50, 60)) * (rng.random((50, 60)) < 0.2)
    b = spoiled(fr.problems.add_noise(A @ (np.arange(60) // 17), 0.05))
    cells = np.eye(60).reshape(*shape, 60)
    parts = [
        np.diff(cells, axis=a, append=cells.take([-1], a)).reshape(60, 60) / h
        for a, h in enumerate(spacing)
    ]
    if not isotropic:
        parts = [np.vstack([part[part.any(axis=1)] for part in parts])]
    groups = cp.vstack([*(part @ x for part in parts), np.full(len(parts[0]), beta**0.5)])
    objective = cp.sum(cp.abs(A @ x - b) ** p) + 0.25 * cp.sum(cp.norm(groups, axis=0))
    keywords = {"isotropic": isotropic, "beta": beta, "p": p, "bounds": bounds, "spacing": spacing}

    def solve(rtol):
        return fr.total_variation(sp.csr_array(A), b, shape, lam=0.5, rtol=rtol, **keywords)

    check_against_cvxpy(solve, objective, x, bounds, route)


def test_total_variation_on_a_mesh(route):
    rng, x = np.random.default_rng(0), cp.Variable(40)
    pairs = np.column_stack([np.arange(90) % 40, (np.arange(90) + rng.integers(1, 5, 90)) % 40])
    lengths, b = rng.uniform(1, 2, 90), np.arange(40) // 10 + random(rng, 40) / 3
    objective = cp.sum_squares(x - b) + cp.norm1((x[pairs[:, 0]] - x[pairs[:, 1]]) / lengths)

    def solve(rtol):
        return fr.total_variation(None, b, pairs=pairs, spacing=lengths, lam=1, rtol=rtol)

    check_against_cvxpy(solve, objective, x, None, route)


@pytest.mark.parametrize("method", ["direct", "krylov"])
@pytest.mark.parametrize("bounds", [(0, np.inf), (0.1, 0.7), (-np.inf, np.linspace(0, 1, 50))])
@pytest.mark.parametrize(("lam", "order"), [(0.01, 0), (0.02, 1), (0.001, 0)])
def test_bounds_give_the_constrained_minimizer(lam, order, bounds, method):
    A, b, *_ = noisy("heat", 50, 0.05)
    L = D(50, order)
    rhs = np.append(b, lam * L @ np.full(50, 0.2))
    expected = scipy.optimize.lsq_linear(np.vstack([A, lam * L]), rhs, bounds, "bvls", 1e-14).x
    with forced("products" if method == "krylov" else "planned"):
        result = fr.tikhonov(A, b, lam=lam, L=L, prior=0.2, bounds=bounds, method=method)
    assert_route(result, "factored" if method == "direct" else "products")
    x = result.x
    assert error(x, expected) < 1e-6 and (x >= bounds[0]).all() and (x <= bounds[1]).all()


def test_bounds_with_a_prior_covariance_and_fixed_unknowns():
    A, b, *_ = noisy("shaw", 12, 0.05)
    variances, bounds = np.linspace(1, 3, 12), (np.zeros(12), np.append(0, np.ones(11)))
    x = fr.tikhonov(A, b, lam=0.1, prior_covariance=variances, bounds=bounds).x
    assert x[0] == 0
    for solver, p in ((fr.tikhonov, {}), (fr.irls, {"p": 1.999999})):
        assert (
            error(solver(A, b, lam=0.1, L=np.diag(variances**-0.5), bounds=bounds, **p).x, x) < 1e-4
        )


def test_small_exact_answers(route):
    tight = {"rtol": 1e-8} if route == "products" else {}
    for spacing, expected in ((1, [0.1, 0.9]), (2, [0.05, 0.95])):
        result = fr.total_variation(None, [0, 1], 2, lam=0.2**0.5, spacing=spacing, **tight)
        assert_route(result, route)
        assert_allclose(result.x, expected, atol=1e-4)
    assert_allclose(fr.irls(np.ones((5, 1)), [1, 1, 1, 1, 50], p=1, q=1, lam=1, **tight).x, 1, 1e-6)
    for method in ("direct", "krylov"):
        x = fr.tikhonov([[1, 1], [0, 1]], [1, -1], lam=0, bounds=(0, None), method=method).x
        assert_allclose(x, [1, 0])


@pytest.mark.parametrize("lam", [1e3, 1e12, 1e200])
def test_a_huge_lam_gives_the_best_constant(lam, route):
    assert_allclose(fr.total_variation(None, np.arange(10.0), lam=lam).x, 4.5, 1e-3)


@pytest.mark.parametrize("p", [1, 2])
def test_long_signal_on_the_banded_route(p):
    b, x = np.arange(900) // 100 % 3 + random(np.random.default_rng(0), 900) / 10, cp.Variable(900)
    objective = cp.sum(cp.abs(x - b) ** p) + 9 * cp.norm1(cp.diff(x))

    def solve(rtol):
        return fr.total_variation(None, b, lam=3, p=p, bounds=(0.1, 3), rtol=rtol)

    check_against_cvxpy(solve, objective, x, (0.1, 3), "factored")
    result = solve(None)
    assert result.iterations < 100 and "banded" in result.plan.method


def test_constant_data():
    result = fr.total_variation(None, np.full((4, 5, 6), 3.0))
    assert_allclose(result.x, 3)
    assert np.isfinite(result.choice.curve).all()


def test_bounds_on_an_ill_conditioned_operator():
    A, b, *_ = noisy("gravity", 60, 0.01)
    keywords = {"lam": 1e-5, "L": D(60), "bounds": (0, None)}
    assert error(fr.tikhonov(Bare(A), b, **keywords).x, fr.tikhonov(A, b, **keywords).x) < 1e-6


def test_q_below_one_recovers_a_sparse_vector():
    rng = np.random.default_rng(0)
    A, x = random(rng, (30, 80)), np.isin(np.arange(80), [3, 20, 41, 42, 70]) * 2.0
    assert error(fr.irls(A, A @ x, p=2, q=0.5, lam=0.3).x, x) < 0.01


@pytest.mark.parametrize(
    "keywords", [{}, {"isotropic": False}, {"pairs": [[0, 5], [5, 7], [2, 3]]}]
)
def test_smoothed_variation_has_its_gradient(keywords):
    def function(x):
        return fr.smoothed_variation(x.reshape(3, 4), beta=0.1, spacing=2, **keywords)

    x = np.random.default_rng(0).random(12)
    numeric = scipy.optimize.approx_fprime(x, lambda x: function(x)[0])
    assert_allclose(function(x)[1].ravel(), numeric, atol=1e-6)


@pytest.mark.parametrize("stated", [False, True])
def test_automatic_total_variation(stated):
    A, b, x, noise = noisy("tomo", 32, 0.02)
    result = fr.total_variation(A, b, (32, 32), noise_norm=noise if stated else None)
    others = [fr.total_variation(A, b, (32, 32), lam=lam).x for lam in np.geomspace(0.5, 5, 9)]
    assert error(result.x, x) < 1.3 * min(error(other, x) for other in others)
    assert_allclose(result.choice.noise_norm, noise, 0.3)
    with pytest.warns(fr.ConvergenceWarning, match="contradict"):
        fr.total_variation(A, b, (32, 32), noise_norm=noise * (10 if stated else 0.1))


@pytest.mark.parametrize("sigma", [0.1, 1.0])
def test_denoising_a_large_picture_finds_its_noise_and_nearly_its_best_lam(sigma):
    picture = fr.problems.blur(80).x.reshape(80, 80)
    b = picture + sigma * np.random.default_rng(0).standard_normal(picture.shape)
    result = fr.total_variation(None, b)
    others = [fr.total_variation(None, b, lam=result.lam * f).x for f in (0.6, 0.8, 1.25, 1.6)]
    assert abs(result.choice.sigma / sigma - 1) < 0.15
    assert error(result.x, picture) < 1.05 * min(error(x, picture) for x in others)


def test_denoising_keeps_the_shape_of_a_picture():
    picture = fr.problems.tomo(48).x.reshape(48, 48)
    b = picture + 0.3 * random(np.random.default_rng(0), picture.shape)
    x = fr.total_variation(None, b).x
    assert x.shape == b.shape and error(x, picture) < 0.5 * error(b, picture)


@pytest.mark.parametrize("lam", ["auto", "discrepancy"])
def test_l1_misfit_ignores_outliers(lam):
    A, b, x, noise = noisy("phillips", 120, 0.01)
    assert error(fr.irls(A, spoiled(b), lam=lam, noise_norm=noise).x, x) < 0.1
    assert error(fr.tikhonov(A, spoiled(b)).x, x) > 0.15


@pytest.mark.long
def test_wing_with_non_negative_total_variation():
    errors = []
    for seed in range(4):
        A, b, x, noise = noisy("wing", 64, 0.001, seed)
        errors.append(error(fr.total_variation(A, b, 64, bounds=(0, None), noise_norm=noise).x, x))
    assert np.mean(errors) < 0.4


@pytest.mark.parametrize(
    "rule", ["auto", "gcv", "robust_gcv", "lcurve", "fixed_point", "upre", "ncp"]
)
def test_rules_with_loose_bounds_choose_as_without(rule):
    A, b, x, noise = noisy("phillips", 100, 0.01)
    free, held = (
        fr.tikhonov(A, b, lam=rule, noise_norm=noise, bounds=box) for box in (None, (-1e3, 1e3))
    )
    assert error(held.x, x) < 1.5 * error(free.x, x)


def test_targets_are_met_by_the_constrained_solution():
    A, b, _, noise = noisy("heat", 80, 0.02)
    keywords = {"bounds": (0, None), "noise_norm": noise}
    assert_allclose(fr.tikhonov(A, b, lam="discrepancy", **keywords).residual_norm, noise, 1e-3)
    assert_allclose(
        fr.total_variation(A, b, 80, lam="discrepancy", **keywords).residual_norm, noise, 1e-3
    )
    assert_allclose(
        fr.tikhonov(A, b, lam=fr.rules.NormBound(1.5), **keywords).solution_norm, 1.5, 1e-3
    )
    with pytest.warns(fr.ConvergenceWarning, match="unreachable"):
        fr.tikhonov(A, b, lam="discrepancy", bounds=(0, None), noise_norm=noise / 10)
