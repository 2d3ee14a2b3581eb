import functools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from routes import forced
from support import NOISE_RULES, RULES, Bare, D, error, least_error, noisy, stacked

import fastreg as fr

METHODS = ["direct", "krylov"]
S = 10.0 ** -np.arange(9)
GRADED = np.diag(S), S + 1e-4 * (-1) ** np.arange(9)
ignore_failures = pytest.mark.filterwarnings("ignore::fastreg.ConvergenceWarning")


def test_view_against_its_definitions():
    A, b, *_ = noisy("heat", 30, 0.01)
    A, L, lam = A[:, :24], D(24, 2), 0.03
    view, x = fr.factorize(A, L=L).view(b), stacked(A, b, lam, L)
    influence = A @ np.linalg.solve(A.T @ A + lam**2 * L.T @ L, A.T)
    moved = (L @ stacked(A, b, lam * (1 + 1e-6), L) - L @ x) / 1e-6
    assert_allclose(view.residuals(lam)[0], A @ x - b, atol=1e-12)
    assert_allclose(view.residual_norm(lam), np.linalg.norm(A @ x - b))
    assert_allclose(view.solution_norm(lam), np.linalg.norm(L @ x))
    assert_allclose([view.trace(lam), 30 - view.freedom(lam)], np.trace(influence))
    assert_allclose(view.trace_of_square(lam), np.trace(influence @ influence))
    assert_allclose(view.change(lam), np.linalg.norm(moved) / 2, 1e-4)
    assert_allclose(view.slope(lam), -(L @ x) @ moved / np.linalg.norm(L @ x) ** 2, 1e-4)


def test_rules_meet_their_definitions():
    A, b, _, noise = noisy("gravity", 64, 0.01)
    factors = fr.factorize(A)
    view, solve = factors.view(b), lambda rule: factors.tikhonov(b, lam=rule, noise_norm=noise)
    assert_allclose(solve(fr.rules.Discrepancy(1.2)).residual_norm, 1.2 * noise)
    damped, fixed = solve("damped_discrepancy"), solve("fixed_point")
    assert_allclose(np.hypot(damped.residual_norm, damped.lam * damped.solution_norm), noise)
    assert_allclose(fixed.lam, fixed.residual_norm / fixed.solution_norm)
    assert any(low < fixed.lam < high for low, high in fixed.choice.convex)

    lams = np.geomspace(1e-3, 3, 4000)
    u, t = view.residual_norm(lams) ** 2, view.trace(lams)
    p, q = np.log(u) / 2, np.log(view.solution_norm(lams))
    (p1, q1), g = np.gradient([p, q], axis=1), np.gradient
    curves = {
        "upre": u + 2 * noise**2 / 64 * t,
        "robust_gcv": u / (64 - t) ** 2 * (0.1 + 0.9 * view.trace_of_square(lams) / 64),
        "lcurve": -(p1 * g(q1) - g(p1) * q1) / (p1**2 + q1**2) ** 1.5,
    }
    for rule, curve in curves.items():
        assert_allclose(solve(rule).lam, lams[curve.argmin()], 0.01)


def test_fixed_point_safeguards():
    # With heavy noise phi starts above lam, so the inverse sequence has to go first.
    A, b, *_ = noisy("shaw", 64, 0.3)
    view = fr.factorize(A).view(b)
    start = view.lam_range(above=3**-0.5)[1]
    lams = np.geomspace(start / 100, start, 100)
    needed = (lams * view.solution_norm(lams) / view.residual_norm(lams)) ** 2
    mu = (needed[-1] + needed.max()) / 2
    assert mu > needed[-1]
    result = fr.tikhonov(A, b, lam=fr.rules.FixedPoint(mu))
    assert result.status is fr.Status.CONVERGED and result.lam < lams[needed.argmax()]
    assert_allclose(result.lam, mu**0.5 * result.residual_norm / result.solution_norm)
    lowered = fr.tikhonov(A, b, lam=fr.rules.FixedPoint(mu=1000))
    assert lowered.status is fr.Status.FALLBACK and lowered.converged and "mu" in lowered.message


@pytest.mark.parametrize("method", METHODS)
def test_corner_of_a_graded_problem(method):
    assert_allclose(fr.tikhonov(*GRADED, lam="lcurve", method=method).lam, 1.9e-4, 0.05)


@ignore_failures
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", RULES + NOISE_RULES)
def test_lam_scales_with_A_alone(rule, method):
    def lam(a, c):
        noise = 3e-4 * c if rule in NOISE_RULES else None
        return fr.tikhonov(
            a * GRADED[0], c * GRADED[1], lam=rule, noise_norm=noise, method=method
        ).lam

    for a, c in ((1e8, 1e8), (1e-8, 1e-8), (1, 1e8), (1, 1e-170), (1, 1e170), (1e100, 1)):
        assert_allclose(lam(a, c), a * lam(1, 1), 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("rule", "words"), [("lcurve", "no corner"), ("fixed_point", "no convex")])
def test_an_end_of_the_range_is_no_answer(rule, words, method):
    with pytest.warns(fr.ConvergenceWarning, match=words):
        result = fr.tikhonov(np.eye(3), [1, 2, 3], lam=rule, method=method)
    assert result.status is fr.Status.NO_ANSWER and not result.converged


@pytest.mark.parametrize("method", METHODS)
def test_gcv_takes_the_global_minimum_and_lists_the_other(method):
    A = np.vstack([np.diag([1, 1e-2, 1e-4, 1e-6]), np.zeros(4)])
    choice = fr.tikhonov(A, [1, 0.03, 0.1, 0.01, 0.01], lam="gcv", method=method).choice
    assert 0.5e-5 < choice.value < 2e-5
    assert np.isclose(choice.candidates, 0.083, 0.03).any()


def test_gcv_at_a_tiny_lam():
    factors = fr.factorize([[1, 0], [0, 2], [1, 1]])
    assert_allclose(factors.tikhonov([1, 2, 3], lam=1e-12).x, [13 / 9, 10 / 9])
    assert_allclose(fr.rules.GCV().curve(factors.view([1, 2, 3]), 1e-12), 4 / 9)


@pytest.mark.parametrize("method", METHODS)
def test_discrepancy_and_its_limits(method):
    for noise in ({"sigma": 1}, {"noise_norm": 2}):
        result = fr.tikhonov(np.eye(4), [2] * 4, lam="discrepancy", method=method, **noise)
        assert_allclose([result.lam, *result.x], 1)
    for noise, words in ((1, "below 1.414"), (3, "above 2")):
        with pytest.warns(fr.ConvergenceWarning, match=words):
            result = fr.tikhonov(
                [[1], [1]], [0, 2], lam="discrepancy", noise_norm=noise, method=method
            )
        assert result.status is fr.Status.UNREACHABLE


@ignore_failures
@pytest.mark.parametrize("rule", RULES + NOISE_RULES)
def test_i_laplace_gives_no_nan(rule):
    A, b, _, noise = noisy("i_laplace", 512, 0.01)
    assert np.isfinite(fr.tikhonov(A, b, lam=rule, noise_norm=noise).x).all()


@ignore_failures
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("name", ["heat", "baart", "deriv2", "gravity", "phillips", "shaw", "tomo"])
@pytest.mark.long
def test_both_paths_choose_alike(name, order):
    A, b, x, noise = noisy(name, 16 if name == "tomo" else 100, 0.01)
    L = fr.operators.difference((16, 16) if name == "tomo" else 100) if order else None
    for rule in RULES + NOISE_RULES:
        keywords = {"lam": rule, "L": L, "noise_norm": noise if rule in NOISE_RULES else None}
        direct, krylov = (error(fr.tikhonov(A, b, method=m, **keywords).x, x) for m in METHODS)
        # Where the direct GCV falls into a spurious minimum, the Krylov path may miss it.
        assert abs(krylov / direct - 1) < 0.1 or (direct > 1 and krylov < direct), rule


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["heat", "deriv2", "gravity", "phillips", "shaw", "wing"])
@pytest.mark.long
def test_auto_is_near_the_best_lam_and_finds_the_noise(name, method):
    pairs = []
    for seed, level in enumerate([1e-4, 1e-3, 1e-2, 0.1] * 2):
        A, b, x, noise = noisy(name, 128, level, seed)
        result = fr.tikhonov(A, b, method=method)
        assert_allclose(result.choice.noise_norm, noise, 0.3)
        pairs.append(error(result.x, x) / least_error(A, b, x))
    assert np.median(pairs) < 1.3 and max(pairs) < 5


def test_auto_does_not_fail_on_small_noisy_problems():
    A, exact, x = fr.problems.heat(60)
    B = fr.problems.add_noise(np.tile(exact, (400, 1)).T, 0.1)
    assert max(error(column, x) for column in fr.tikhonov(A, B).x.T) < 1


@pytest.mark.parametrize("solver", [fr.tikhonov, fr.tsvd, fr.lsqr, fr.gmres])
def test_auto_leaves_exact_well_conditioned_systems_alone(solver):
    rng = np.random.default_rng(0)
    for A in (np.eye(30), np.diag(np.arange(1.0, 31)), 4 * np.eye(30) - np.eye(30, k=1)):
        for b in (np.ones(30), A @ rng.standard_normal(30)):
            assert error(solver(A, b).x, np.linalg.solve(A, b)) < 1e-3


@pytest.mark.parametrize("lam", [0, "auto"])
@pytest.mark.parametrize("n", [30, 200])
def test_krylov_auto_waits_for_a_system_that_converges_fast(n, lam):
    A = 2.5 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    X = np.random.default_rng(0).standard_normal((n, 20))
    assert error(fr.lsqr(A, A @ X, lam=lam).x, X) < 1e-3


@pytest.mark.parametrize("solver", [fr.tikhonov, fr.tsvd, fr.lsqr])
def test_auto_warns_of_a_wrong_noise_level(solver):
    A, b, x, noise = noisy("gravity", 100, 0.01)
    assert solver(A, b, noise_norm=noise).converged
    for factor in (10, 0.01):
        with pytest.warns(fr.ConvergenceWarning, match="contradict"):
            result = solver(A, b, noise_norm=factor * noise)
        assert result.status is fr.Status.NOISE_MISMATCH and error(result.x, x) < 0.3


def test_auto_uses_a_stated_noise_level():
    b = np.random.default_rng(0).standard_normal(400) * 2
    assert_allclose(fr.tikhonov(np.eye(400), b, sigma=1).x, b * (1 - 1 / b.var()), 0.08)


@pytest.mark.parametrize(
    "keywords",
    [
        {"penalty": fr.penalties.Smoothness()},
        {"penalty": fr.penalties.Norm(), "bounds": (0, None)},
        {"penalty": fr.penalties.Variation()},
        {"penalty": fr.penalties.Variation(), "misfit": "l1"},
    ],
    ids=str,
)
@pytest.mark.parametrize("n", [100, pytest.param(500, marks=pytest.mark.long)])
@pytest.mark.long
def test_one_policy_for_a_noise_level_that_the_data_contradict(n, keywords):
    A, _, x = fr.problems.gravity(n, example=3)
    b = A @ x + 0.01 * np.random.default_rng(0).standard_normal(n)
    free = fr.invert(A, b, n, **keywords)
    results = {}
    for factor in (0.1, 10):
        with pytest.warns(fr.ConvergenceWarning, match="The larger was used"):
            results[factor] = fr.invert(A, b, n, noise_norm=factor * 0.01 * n**0.5, **keywords)
        assert results[factor].status is fr.Status.NOISE_MISMATCH
        assert results[factor].choice.sigma == pytest.approx(0.01, 0.25)
    assert results[0.1].lam == pytest.approx(free.lam, 0.02) and results[10].lam > 1.5 * free.lam


def differencing(name):
    """A matrix that takes differences, a smooth x, and its shape."""
    eye, t = np.eye(80), np.arange(1, 81) / 81
    if name == "network":
        return np.vstack([eye[k:] - eye[:-k] for k in (1, 2, 3)])[:, 1:], t[:-1], 79
    if name == "slopes":
        x = np.add.outer(t[::6] ** 2, np.sin(3 * t[::6]))
        return fr.operators.difference(x.shape) @ np.eye(x.size), (x - x.mean()).ravel(), x.shape
    laplacian = 2 * eye - np.eye(80, k=1) - np.eye(80, k=-1)
    blur = np.exp(-(((t[:, None] - t) * 20) ** 2))
    matrices = {
        "Laplacian": laplacian,
        "tall Laplacian": np.vstack([laplacian, laplacian[::2]]),
        "high pass": eye - 0.98 * blur / blur[40].sum(),
    }
    return matrices[name], t * (1 - t * t), 80


@pytest.mark.parametrize("route", [*METHODS, "lsqr"])
@pytest.mark.parametrize("name", ["network", "slopes", "Laplacian", "tall Laplacian", "high pass"])
def test_auto_finds_a_signal_at_the_least_singular_values(name, route):
    """Least squares is near the best here, and has no luck with lam as the best does."""
    A, x, shape = differencing(name)
    sigma, rng = 0.1 * np.sqrt(np.mean((A @ x) ** 2)), np.random.default_rng(0)
    b = A @ x + sigma * rng.standard_normal(len(A))
    plain = error(np.linalg.lstsq(A, b, rcond=None)[0], x)
    calls = [{}, {"L": fr.operators.difference(shape)}] if name != "slopes" else [{}]
    for keywords in calls[: 1 if route == "lsqr" else 2]:
        solve = fr.lsqr if route == "lsqr" else functools.partial(fr.tikhonov, method=route)
        for stated in (None, sigma):
            result = solve(A, b, sigma=stated, **keywords)
            assert result.converged and error(result.x, x) < max(2 * plain, 0.05)
            found = result.choice.sigma * (stated or 1)
            assert result.choice.noise_kind == "unseen" or 0.5 < found / sigma < 2


def test_differences_keep_the_trend_of_a_network_of_differences():
    """A and L are alike, so that their singular values do not tell smooth from rough."""
    eye, x = np.eye(80), np.linspace(0, 1, 80)[1:]
    A = np.vstack([eye[1:] - eye[:-1], (eye[4:] - eye[:-4])[::5]])[:, 1:]
    B = fr.problems.add_noise(np.tile(A @ x, (10, 1)).T, 0.3)
    found, plain = fr.tikhonov(A, B, L=D(79, 1)).x, np.linalg.lstsq(A, B, rcond=None)[0]
    assert np.linalg.norm(found.T - x) < 1.3 * np.linalg.norm(plain.T - x)


def test_a_large_laplacian_is_not_taken_for_noise():
    line, t = fr.operators.difference(66, 2).tocsr()[:, 1:-1], np.arange(1, 65) / 65
    A = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    x = np.outer(np.sin(np.pi * t), np.sin(np.pi * t)).ravel()
    assert error(fr.tikhonov(A, fr.problems.add_noise(A @ x, 0.1)).x, x) < 0.01


@ignore_failures
def test_krylov_steps_go_on_while_the_residual_is_no_noise():
    A = fr.operators.difference(402, 2).tocsr()[:, 1:-1]
    x = np.sin(np.pi * np.arange(1, 401) / 401)
    result = fr.tikhonov(A, fr.problems.add_noise(A @ x, 0.1), method="krylov")
    assert error(result.x, x) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_differences_leave_a_white_x_of_a_well_conditioned_system_alone(method):
    rng = np.random.default_rng(0)
    for _ in range(5):
        A, x = rng.standard_normal((40, 40)) / 7 + 2 * np.eye(40), rng.standard_normal(40)
        b = A @ x + 0.002 * rng.standard_normal(40)
        result = fr.tikhonov(A, b, L=D(40, 1), method=method)
        assert error(result.x, x) < 0.01 and result.choice.noise_kind == "unseen"
        assert error(fr.tikhonov(A, b, L=D(40, 2), sigma=0.002, method=method).x, x) < 0.01


@pytest.mark.parametrize("A", [None, np.eye(50), scipy.sparse.eye_array(50)], ids=type)
def test_samples_of_pure_noise_are_smoothed(A):
    B = np.random.default_rng(0).standard_normal((50, 20))
    assert fr.tikhonov(A, B, L=fr.operators.difference(50)).x.std() < 0.3


@pytest.mark.parametrize("order", [0, 2])
def test_auto_ignores_the_unit_of_an_unpenalized_unknown(order):
    A, b, *_ = noisy("gravity", 60, 0.01)
    L, drift = D(60, order) if order else np.eye(60), np.linspace(-1, 1, 60) ** 3
    L = np.pad(L, [(0, 0), (0, 1)])
    lams = [fr.tikhonov(np.c_[A, unit * drift], b + drift, L=L).lam for unit in (1, 1e-18, 1e9)]
    assert_allclose(lams, lams[0], 0.01)


@pytest.mark.parametrize("order", [3, 4])
def test_high_differences_on_random_times_keep_the_signal(order):
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 4, 1000))
    L = fr.operators.difference(1000, order, spacing=np.diff(t))
    result = fr.tikhonov(None, np.sin(3 * t) + 0.03 * rng.standard_normal(1000), L=L)
    assert result.converged and error(result.x, np.sin(3 * t)) < 0.01
    assert result.choice.sigma == pytest.approx(0.03, 0.1)


@pytest.mark.parametrize("solve", [functools.partial(fr.tikhonov, method="krylov"), fr.lsqr])
def test_dark_pixels_count_as_data(solve):
    t = np.arange(32)
    A, x = np.kron(*[np.exp(-((t[:, None] - t) ** 2) / 8) / 5] * 2), np.zeros(1024)
    x[[300, 690]] = 3000
    b = np.random.default_rng(0).poisson(A @ x)
    assert np.mean(b == 0) > 0.7
    assert_allclose(solve(A, b).choice.noise_norm, np.linalg.norm(b - A @ x), 0.25)


def test_a_rational_space_leaves_the_null_space_of_the_penalty_out_of_its_view():
    A, b, truth, _ = noisy("gravity", 32, 0.01)
    with forced("products"):
        result = fr.tikhonov(Bare(A), b, L=fr.operators.difference(32))
    assert result.plan.method == "rational Krylov" and error(result.x, truth) < 0.07
