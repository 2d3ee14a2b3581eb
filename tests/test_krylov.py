import itertools
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose, assert_array_equal
from routes import forced
from support import Bare, D, error, noisy, random, stacked

import fastreg as fr
from fastreg._methods.krylov import rational, space
from fastreg._plan import limits

SOLVERS = [fr.lsqr, fr.gmres, fr.rrgmres]


@pytest.fixture(params=["factored", "products"])
def penalty_route(request):
    """Both routes for a general L, of which small problems would take only the first."""
    with forced("planned" if request.param == "factored" else "unaided"):
        yield request.param


def test_lsqr_iterates_match_scipy():
    A, b, *_ = noisy("tomo", 64, 0.01)
    for lam in (0, 3):
        assert (
            error(
                fr.lsqr(A, b, stop=None, maxiter=7, lam=lam).x, spla.lsqr(A, b, lam, iter_lim=7)[0]
            )
            < 1e-9
        )


@pytest.mark.parametrize("dtype", [float, complex])
def test_gmres_iterates_match_scipy(dtype):
    rng = np.random.default_rng(0)
    A, b = random(rng, (50, 50), dtype) + 9 * np.eye(50), random(rng, 50, dtype)
    operator = spla.LinearOperator(A.shape, A.dot)
    expected = spla.gmres(A, b, rtol=0, restart=12, maxiter=1)[0]
    assert error(fr.gmres(operator, b, stop=None, maxiter=12).x, expected) < 1e-10


@pytest.mark.parametrize("shape", [(14, 9), (9, 14), (10, 10)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.long
def test_every_combination_of_keywords_on_every_path(shape, dtype, penalty_route):
    rng, (m, n) = np.random.default_rng(0), shape
    A, b, prior, x0 = (random(rng, size, dtype) for size in (shape, m, n, n))
    s, w, W, root = rng.uniform(1, 2, m), np.arange(m) % 3, random(rng, (m, m)), random(rng, (n, n))
    noises = [
        ({}, None),
        ({"sigma": 2}, np.eye(m) / 2),
        ({"sigma": s}, np.diag(1 / s)),
        ({"sigma": W @ W.T}, np.linalg.inv(W)),
        ({"weights": w}, np.diag(w)),
        ({"weights": Bare(W)}, W),
    ]
    tall = random(rng, (n + 3, n), dtype)
    penalties = [
        ({}, None),
        ({"L": D(n, 2)}, D(n, 2)),
        ({"L": Bare(tall)}, tall),
        ({"prior_covariance": spla.aslinearoperator(root @ root.T)}, np.linalg.inv(root)),
    ]
    starts = [{}, {"prior": prior}, {"x0": x0}, {"prior": prior, "x0": x0}]
    for (noise, W), (penalty, L), start in itertools.product(noises, penalties, starts):
        keywords = {"lam": 0.7, **noise, **penalty, **start}
        expected = stacked(A, b, 0.7, L, W, start.get("prior", 0))
        results = [fr.tikhonov(A, b, method=method, **keywords) for method in ("direct", "krylov")]
        if m == n and noise.get("weights") is not w:
            results.append(fr.gmres(A, b, **keywords))
            assert results[2].plan.method == "hybrid GMRES"
        assert results[0].plan.method == ("GSVD" if "L" in penalty else "SVD")
        assert "LSQR" in results[1].plan.method
        if "L" in penalty and dtype is float:
            factored = penalty_route == "factored"
            assert results[1].plan.method == (
                "LSQR in standard form" if factored else "stacked LSQR"
            )
        residual, shifted = A @ expected - b, expected - start.get("prior", 0)
        norms = [
            np.linalg.norm(v if M is None else M @ v) for M, v in ((W, residual), (L, shifted))
        ]
        for result in results:
            assert error(result.x, expected) < 1e-6
            assert_allclose([result.residual_norm, result.solution_norm], norms, 1e-5)


@pytest.mark.parametrize("rule", ["auto", "gcv", "discrepancy", "upre", "robust_gcv", "ncp"])
@pytest.mark.long
def test_smoothing_on_a_grid(rule, penalty_route):
    A, b, x, noise = noisy("tomo", 24, 0.03)
    keywords = {"L": fr.operators.difference((24, 24)), "noise_norm": noise}
    krylov = fr.tikhonov(Bare(A), b, lam=rule, **keywords)
    assert error(krylov.x, x) < 1.1 * error(fr.tikhonov(A, b, lam=rule, **keywords).x, x)
    assert error(krylov.x, fr.tikhonov(A, b, lam=krylov.lam, L=keywords["L"]).x) < 0.01
    factored = penalty_route == "factored"
    assert krylov.plan.method == ("hybrid LSQR in standard form" if factored else "rational Krylov")


@pytest.mark.parametrize("method", ["direct", "krylov"])
def test_null_spaces(method, penalty_route):
    for scale, lam in itertools.product((1, 1e-12), (0.1, 10)):
        assert_allclose(fr.tikhonov([[1, 2, 0]], [6], L=scale * D(3), lam=lam, method=method).x, 2)
    shared = fr.tikhonov([[1, -1, 0]], [6], L=D(3), lam=1, method=method)
    assert "share a null space" in shared.message
    assert_allclose(shared.x, [2, -1, -1])
    result = fr.tikhonov([[1, 0], [0, 1], [1, 1]], [1, 3, 4], L=D(2), lam=1, method=method)
    assert_allclose(result.x, [5 / 3, 7 / 3])


@pytest.mark.parametrize("solver", [*SOLVERS, fr.tikhonov])
def test_start_does_not_change_the_problem_but_prior_does(solver):
    assert_allclose(solver(np.eye(2), [2, 4], lam=1, x0=[6, 6]).x, [1, 2])
    assert_allclose(solver(np.eye(2), [2, 4], lam=1, prior=[6, 6]).x, [4, 5])


def test_start_leaves_no_trace_in_the_null_space():
    assert_allclose(fr.tikhonov([[1, 1]] * 2, [2, 2], lam=0, x0=[5, -5], method="krylov").x, 1)
    assert_allclose(fr.lsqr([[1, 1]], [2], stop="converged", x0=[5, -5]).x, 1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_start_is_where_the_steps_begin(solver):
    A, b, x, _ = noisy("gravity", 20, 0.01)
    result = solver(A, b, x0=x, stop=None, maxiter=2)
    assert_allclose(result.x, x + solver(A, b - A @ x, stop=None, maxiter=2).x)
    assert_allclose(result.solution_norm, np.linalg.norm(result.x))


@pytest.mark.parametrize("stop", [None, "converged", "auto", "morigi", "lcurve"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_exhausted_space(solver, stop):
    result = solver(3 * np.eye(3), [0, 6, 0], stop=stop, maxiter=10)
    assert result.iterations == 1 and result.converged
    assert_allclose(result.x, [0, 2, 0])


@pytest.mark.parametrize("solver", SOLVERS)
def test_maxiter_and_callback(solver):
    A, b, states = np.diag(np.arange(1.0, 31)), np.ones(30), []
    with pytest.warns(fr.ConvergenceWarning, match="maxiter") as caught:
        short = solver(A, b, stop="converged", maxiter=3)
    assert caught[0].filename == __file__ and short.status is fr.Status.MAXITER
    result = solver(A, b, stop=None, maxiter=3, callback=states.append)
    assert result.converged and not short.converged
    assert_array_equal(result.x, short.x)
    assert [state.iteration for state in states] == [1, 2, 3]
    iterates = np.array([solver(A, b, stop=None, maxiter=k).x for k in range(4)])
    assert_array_equal([state.x for state in states], iterates[1:])
    assert_allclose(result.history.residual_norm, np.linalg.norm(iterates @ A - b, axis=1)[1:])
    assert_allclose(result.history.solution_norm, np.linalg.norm(iterates, axis=1)[1:])
    assert_allclose(result.history.step_norm, np.linalg.norm(np.diff(iterates, axis=0), axis=1))


def test_singular_gmres():
    for solver, last in ((fr.gmres, 2), (fr.rrgmres, 1e-12)):
        result = solver(np.diag([1, 2, 0]), np.ones(3), stop="converged")
        assert_allclose([result.residual_norm, *result.x[:2]], [1, 1, 0.5])
        assert abs(result.x[2]) < last


@pytest.mark.parametrize("stop", ["auto", "discrepancy", "morigi", "lcurve", "min_product"])
@pytest.mark.parametrize("reorthogonalize", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
def test_stopping_rules_return_the_iterate_they_name(solver, reorthogonalize, stop):
    A, b, x, noise = noisy("phillips", 200, 0.01)
    if stop == "min_product" and solver is not fr.lsqr:
        with pytest.raises(ValueError, match="use lsqr"):
            solver(A, b, stop=stop)
        return
    result = solver(A, b, stop=stop, noise_norm=noise, reorthogonalize=reorthogonalize)
    again = solver(A, b, stop=None, maxiter=result.iterations, reorthogonalize=reorthogonalize)
    assert error(result.x, again.x) < 1e-3 and error(result.x, x) < 0.2
    assert result.choice.value == result.iterations <= len(result.history)


def test_stopping_rules_meet_their_definitions():
    A, b, _, noise = noisy("heat", 200, 0.01)
    history = fr.lsqr(A, b, stop=None, maxiter=60).history
    first = np.argmax(history.residual_norm <= 1.01 * noise) + 1
    product, moves = history.residual_norm * history.solution_norm, history.step_norm
    minima = [k for k in range(1, 59) if moves[k - 1] > moves[k] <= moves[k + 1]]
    expected = {
        "discrepancy": first,
        "morigi": min(k for k in minima if k >= first),
        fr.stopping.Morigi(anchored=False): minima[0],
        "min_product": np.argmax(np.diff(product) > -1e-4 * product[0]) + 1,
    }
    for stop, k in expected.items():
        assert fr.lsqr(A, b, stop=stop, noise_norm=noise).iterations == k


def test_morigi_falls_back_when_no_minimum_follows():
    s = 10.0 ** -np.arange(8)
    result = fr.lsqr(np.diag(s), s + 1e-3, stop="morigi", noise_norm=0.01)
    assert result.status is fr.Status.FALLBACK and "discrepancy" in result.message
    assert (
        result.iterations
        == fr.lsqr(np.diag(s), s + 1e-3, stop="discrepancy", noise_norm=0.01).iterations
    )


def test_auto_stop_on_noisy_tomography():
    A, b, x, _ = noisy("tomo", 25, 0.05)
    errors = []
    fr.lsqr(A, b, stop=None, maxiter=100, callback=lambda state: errors.append(error(state.x, x)))
    assert error(fr.lsqr(A, b).x, x) < 1.1 * min(errors)


@pytest.mark.parametrize(
    "keywords", [{}, {"lam": "auto"}, {"lam": [0.01, 0.1, 1]}, {"stop": "morigi"}]
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_columns_are_separate_problems(solver, keywords):
    A, b, *_ = fr.problems.gravity(64)
    B = np.column_stack([fr.problems.add_noise(b, level) for level in (1e-4, 1e-2, 0.1)])
    together = solver(A, B, **keywords)
    assert len({*zip(together.lam, together.iterations)}) == 3
    for c, column in enumerate(B.T):
        own = {k: v[c] if isinstance(v, list) else v for k, v in keywords.items()}
        assert error(together.x[:, c], solver(A, column, **own).x) < 1e-5


def test_past_the_budget_x_is_rebuilt():
    A, b, *_ = noisy("tomo", 80, 0.01)
    A = fr.operators.prepare(A)
    stored = fr.tikhonov(A, b)
    tracemalloc.start()
    rebuilt = fr.tikhonov(A, b, basis_memory=1e5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rebuilt.lam == stored.lam and error(rebuilt.x, stored.x) < 1e-3
    assert peak < stored.iterations * b.nbytes / 2
    assert error(stored.x, fr.tikhonov(A, b, lam=stored.lam).x) < 1e-3


@pytest.mark.parametrize("solver", [fr.tikhonov, fr.rrgmres])
def test_deblurring_without_a_matrix(solver):
    A, b, x, _ = noisy("blur", 48, 0.01)
    assert error(solver(A, b, lam="auto").x, x) < 0.8 * error(b, x)


def test_prior_covariance_with_a_rule():
    A, b, x, _ = noisy("gravity", 80, 0.01)
    C = scipy.linalg.toeplitz(np.exp(-np.arange(80) / 20))
    direct = fr.tikhonov(A, b, prior_covariance=C)
    krylov = fr.tikhonov(Bare(A), b, prior_covariance=Bare(C))
    assert error(krylov.x, direct.x) < 0.01 and error(direct.x, x) < 0.1


def hills(shape):
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    return sum(np.exp(-8 * sum((axis - at) ** 2 for axis in axes)) for at in (-0.3, 0.4))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_gram_matrices_stand_in_for_the_qr_of_a_large_rational_space(dtype, monkeypatch):
    truth, psf = hills((70, 66)), np.exp(-np.hypot(*np.ogrid[-3:4, -3:4]))
    psf = psf * np.exp(0.2j * np.arange(7)) if dtype is np.complex128 else psf
    A = fr.operators.convolution(psf.astype(dtype), truth.shape, boundary="zero")
    b = fr.problems.add_noise(A @ truth.ravel(), 0.02).astype(dtype)
    smooth = {"shape": truth.shape, "penalty": fr.penalties.Smoothness(1)}
    with monkeypatch.context() as patched:
        patched.setattr(space, "triangle", None)
        result = fr.invert(A, b, **smooth)
    monkeypatch.setattr(space, "MOST_FOR_QR", np.inf)
    expected = fr.invert(A, b, **smooth)
    assert result.plan.method == "rational Krylov" and result.converged and result.x.dtype == dtype
    assert abs(result.lam / expected.lam - 1) < 0.01 and error(result.x, expected.x) < 1e-3


def test_cosines_shorten_strong_smoothing():
    """Without them it takes thousands of products."""
    A = fr.operators.parallel_beam((64, 64), np.arange(24) * np.pi / 24)
    b = fr.problems.add_noise(A @ hills(A.dims).ravel(), 0.1)
    result = fr.tikhonov(A, b, L=fr.operators.difference(A.dims, 2), lam=lambda view: 300.0)
    assert result.converged and result.plan.method == "rational Krylov" and result.products < 1500


def test_cosines_do_not_pick_among_many_minimizers(monkeypatch):
    """Two views at a right angle miss the saddle x y, and so do second differences."""
    saddle = np.outer(*[np.linspace(-1, 1, 64)] * 2).ravel()
    A, L = (
        fr.operators.parallel_beam((64, 64), [0, np.pi / 2]),
        fr.operators.difference((64, 64), 2),
    )
    b = fr.problems.add_noise(A @ hills((64, 64)).ravel(), 0.01)
    monkeypatch.setattr(limits, "FEW_DATA_GAINS", ((np.inf, 0),))
    monkeypatch.setattr(rational, "SLOW", 0)
    monkeypatch.setattr(rational, "tried_cosines", tried := mock.Mock(wraps=rational.tried_cosines))
    x = fr.tikhonov(A, b, L=L, lam=lambda view: 10.0).x.ravel()
    assert tried.called and abs(x @ saddle) < 1e-6 * np.linalg.norm(x) * np.linalg.norm(saddle)
