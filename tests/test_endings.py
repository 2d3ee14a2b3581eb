"""Problems on which a method's own measure of progress misleads, and the ways to fail."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from routes import ROUTES, forced
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import Bare, D, error, noisy, random, stacked

import fastreg as fr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
each_route = pytest.mark.parametrize("route", ROUTES)
aided_routes = pytest.mark.parametrize("route", ["planned", "products"])


def krylov(A, b, **keywords):
    return fr.tikhonov(A, b, method="krylov", **keywords)


def variation(A, b, **keywords):
    return fr.total_variation(A, b, A.shape[1], **keywords)


STEPPING = [krylov, fr.lsqr, fr.gmres, fr.rrgmres]


@aided_routes
@pytest.mark.parametrize("kind", ["variation", "sparsity", "bounds"])
def test_a_few_heavy_rows(kind, route):
    A, b, *_ = noisy("tomo", 22, 0.01)
    w, x, L = np.where(np.arange(484) < 3, 1e4, 1), cp.Variable(484), sp.csr_array(D(22))
    misfit, limits = cp.sum_squares(cp.multiply(w, A @ x - b)), []
    with forced(route):
        if kind == "variation":
            result = fr.total_variation(A, b, (22, 22), lam=1, weights=w, maxiter=5000)
            L = sp.vstack([L, sp.csr_array((1, 22))])
            parts = sp.kron(L, sp.eye(22)), sp.kron(sp.eye(22), L)
            penalty = cp.sum(cp.norm(cp.vstack([part @ x for part in parts]), axis=0))
        elif kind == "sparsity":
            result, penalty = fr.irls(A, b, p=2, q=1, lam=1, weights=w), cp.norm1(x)
        else:
            result = fr.tikhonov(A, b, lam=1, weights=w, bounds=(0, None))
            penalty, limits = cp.sum_squares(x), [x >= 0]
    least = cp.Problem(cp.Minimize(misfit + penalty), limits).solve(solver=cp.CLARABEL)
    x.value = result.x.ravel()
    assert result.converged and (misfit + penalty).value < 1.001 * least


@each_route
@pytest.mark.parametrize("order", [None, 1])
@pytest.mark.parametrize("start", [None, 0, 1])
@pytest.mark.parametrize("solver", STEPPING)
def test_rtol_bounds_the_error_from_any_start(solver, start, order, route):
    A, b, *_ = noisy("heat", 64, 0.01)
    L, x0 = order and D(64, order), None if start is None else np.full(64, start)
    with forced(route):
        result = solver(A, b, lam=1e-4, L=L, rtol=1e-3, x0=x0)
    assert result.converged and error(result.x, stacked(A, b, 1e-4, L)) < 2e-3


@aided_routes
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("bounds", [None, (-1e6, None), (-1e6, 1e6)])
def test_a_bound_that_is_never_touched_changes_nothing(bounds, form, route):
    A, b = (part.astype(np.float32) for part in noisy("shaw", 64, 0.001)[:2])
    with forced(route):
        result = fr.tikhonov(form(A), b, lam=1e-4, bounds=bounds)
    assert result.converged and error(result.x, stacked(A.astype(float), b, 1e-4)) < 5e-3


@pytest.mark.parametrize("name", ["heat", "shaw", "deriv2"])
@pytest.mark.parametrize("solver", [fr.lsqr, fr.gmres, fr.rrgmres])
def test_least_squares_on_a_numerically_singular_matrix(solver, name):
    A, b, *_ = noisy(name, 64, 0.01)
    result, residual = solver(A, b, stop="converged"), np.linalg.norm
    assert result.converged
    truncated = np.linalg.lstsq(A, b, rcond=1e-10)[0]
    assert residual(A @ result.x - b) <= residual(A @ truncated - b) * 1.001 + 1e-9 * residual(b)


@each_route
@pytest.mark.parametrize("lam", [0, 0.1])
@pytest.mark.parametrize("solver", STEPPING)
def test_steps_that_leave_x_at_zero_are_not_the_end(solver, lam, route):
    A, b = np.roll(np.eye(20), 1, 0), np.eye(20)[0]
    with forced(route):
        result = solver(A, b, lam=lam, **({} if solver is krylov else {"stop": "converged"}))
    assert result.converged and error(result.x, A.T @ b / (1 + lam**2)) < 1e-8


@pytest.mark.parametrize(
    ("solver", "keywords"),
    [
        *((solver, {}) for solver in (*STEPPING, fr.tikhonov, fr.irls, variation)),
        (fr.tikhonov, {"bounds": (0, None)}),
    ],
)
def test_damped_and_undamped_columns_are_separate(solver, keywords):
    name = "shaw" if solver in (fr.lsqr, fr.gmres, fr.rrgmres) else "deriv2"
    (A, b, *_), lams = noisy(name, 32, 0.01), [0.1, 0, 0.01]
    together = solver(A, np.column_stack([b, 2 * b, 3 * b]), lam=lams, **keywords)
    assert together.converged
    for c, lam in enumerate(lams):
        assert error(together.x[:, c], solver(A, (c + 1) * b, lam=lam, **keywords).x) < 1e-5


@pytest.mark.parametrize("stop", ["discrepancy", "auto", "morigi", "lcurve", "converged"])
@pytest.mark.parametrize("solver", [fr.lsqr, fr.gmres, fr.rrgmres])
def test_no_steps_meet_no_rule(solver, stop):
    A, b, _, noise = noisy("shaw", 32, 0.01)
    with pytest.warns(fr.ConvergenceWarning, match="Raise maxiter"):
        result = solver(A, b, stop=stop, noise_norm=noise, maxiter=0)
    assert result.status is fr.Status.MAXITER and not result.x.any()


@each_route
@pytest.mark.parametrize("c", [1e-170, 1e170])
@pytest.mark.parametrize("keywords", [{}, {"p": 1.5}, {"bounds": (0, None)}])
def test_extreme_matrix_in_irls(keywords, c, route):
    with forced(route):
        result = fr.irls(c * np.diag([1.0, 2, 3]), np.ones(3), **keywords)
    assert result.converged and error(result.x * c, [1, 1 / 2, 1 / 3]) < 1e-6


@each_route
@pytest.mark.parametrize("phase", [1, 1 + 1j])
def test_counted_steps_under_a_rule(phase, route):
    A, b, *_ = noisy("heat", 40, 0.01)
    with forced(route):
        result = fr.lsqr(A, b, L=phase * D(40), lam="gcv", stop=None, maxiter=10)
    assert result.status is fr.Status.STEPS_TAKEN and result.iterations == 10


@pytest.mark.long
def test_automatic_variation_on_a_relaxation_map():
    """The operator's norm over all rows is well above that over a fold's."""
    grid = (np.arange(32) + 0.5) / 32
    decays = np.exp(-np.logspace(-4, 1, 64)[:, None] / 10 ** (5 * grid - 4))
    P, Q = (1 - 2 * decays) / 32, decays / 32
    A = LinearOperator(
        (4096, 1024),
        lambda x: (P @ x.reshape(32, 32) @ Q.T).ravel(),
        lambda y: (P.T @ y.reshape(64, 64) @ Q).ravel(),
        dtype=float,
    )
    u, v = grid - 0.35, grid[:, None] - 0.45
    x = np.exp(-(u**2 + v**2 - 1.4 * u * v) / 0.006)
    x += 0.6 * np.exp(-((u - 0.27) ** 2 + (v - 0.25) ** 2) / 0.004)
    result = fr.total_variation(A, fr.problems.add_noise(A @ x.ravel(), 0.01, rng=1), (32, 32))
    assert result.converged and error(result.x, x) < 0.9


@aided_routes
@pytest.mark.parametrize("form", [np.asarray, Bare])
@pytest.mark.parametrize("solver", [fr.tikhonov, krylov, fr.irls])
def test_fractions_that_sum_to_one_exactly(solver, form, route):
    spectra = np.exp(-((np.linspace(0, 1, 60)[:, None] - np.linspace(0.1, 0.9, 8)) ** 2) / 0.03)
    A, x = np.vstack([0.01 * spectra, np.ones(8)]), np.array([0.5, 0, 0, 0.3, 0, 0.2, 0, 0])
    covariance = np.diag([4e-8] * 60 + [0])
    with forced(route):
        result = solver(form(A), A @ x, lam=0, bounds=(0, None), sigma=covariance)
    assert result.converged and error(result.x, x) < 1e-3


def reusing(A):
    out, back = np.empty(A.shape[0]), np.empty(A.shape[1])
    return LinearOperator(
        A.shape,
        lambda v: np.dot(A, v.ravel(), out=out),
        lambda v: np.dot(A.T, v.ravel(), out=back),
        dtype=float,
    )


@aided_routes
@pytest.mark.parametrize(
    ("solver", "keywords"),
    [
        *((solver, {}) for solver in (fr.tikhonov, fr.tsvd, fr.lsqr, fr.gmres, fr.rrgmres)),
        (fr.tikhonov, {"L": D(32)}),
        (fr.tikhonov, {"L": D(32), "weights": np.eye(32) + np.eye(32, k=1), "lam": 0.1}),
        (fr.tikhonov, {"lam": 0.1, "bounds": (0, 1)}),
        (fr.irls, {"lam": 0.3}),
        (variation, {"lam": 0.3}),
    ],
)
def test_operators_may_reuse_their_buffers(solver, keywords, route):
    A, b, *_ = noisy("gravity", 32, 0.01)

    def solve(form):
        given = {k: form(v) if isinstance(v, np.ndarray) else v for k, v in keywords.items()}
        with forced(route):
            return solver(form(A), b, **given)

    result = solve(reusing)
    assert result.converged and error(result.x, solve(aslinearoperator).x) < 1e-3


@pytest.mark.parametrize("keyword", ["sigma", "weights", "L", "prior_covariance"])
@pytest.mark.parametrize("solver", [fr.tikhonov, *STEPPING])
def test_unsorted_sparse_keywords_keep_their_values(solver, keyword):
    differences = sp.csr_array(D(9).astype(int))
    C, b = differences @ differences.T, np.arange(8.0)
    dense, indices = C.toarray(), C.indices.copy()
    result = solver(np.eye(8), b, lam=1, **{keyword: C})
    assert_array_equal(C.toarray(), dense)
    assert_array_equal(C.indices, indices)
    assert_allclose(result.x, solver(np.eye(8), b, lam=1, **{keyword: dense}).x, atol=1e-6)


def failure(solver, *arguments, **keywords):
    """A result that admits its failure, in a warning that repeats its message."""
    with pytest.warns(fr.ConvergenceWarning) as caught:
        result = solver(*arguments, **keywords)
    said = [str(each.message) for each in caught if each.category is fr.ConvergenceWarning]
    assert said == [result.message]
    assert not result.converged and np.isfinite(result.x).all()
    return result


@pytest.mark.parametrize("maxiter", [0, 2])
@pytest.mark.parametrize("route", ["planned", "unaided"])
@pytest.mark.parametrize("solver", [*STEPPING, fr.irls, variation])
def test_more_steps_are_advised_where_they_help(solver, route, maxiter):
    A, b, *_ = noisy("phillips", 40, 0.01)
    with forced(route):
        short = failure(solver, A, b, lam=0.3, maxiter=maxiter)
        assert solver(A, b, lam=0.3, maxiter=5000).converged
    assert short.status is fr.Status.MAXITER and short.iterations == maxiter
    assert "Raise maxiter" in short.message
    assert short.certificate.value > short.certificate.tolerance


@pytest.mark.parametrize("solver", [fr.tikhonov, *STEPPING])
def test_an_rtol_below_rounding_is_refused(solver):
    A, b = (part.astype(np.float32) for part in noisy("shaw", 40, 0.01)[:2])
    result = failure(solver, A, b, lam=0.01, rtol=1e-13)
    assert result.status is fr.Status.STALLED and error(result.x, stacked(A, b, 0.01)) < 1e-4
    assert "float64" in result.message and "maxiter" not in result.message


def test_stagnation():
    """Without an adjoint, the range-restricted space of a nilpotent A never reaches x."""
    A = LinearOperator((20, 20), np.eye(20, k=-1).dot, dtype=float)
    with forced("unaided"):
        result = failure(fr.rrgmres, A, np.eye(20)[1], stop="converged")
    assert result.status is fr.Status.STALLED and "maxiter" not in result.message


def test_breakdown():
    A, b, *_ = noisy("heat", 64, 0.01)
    result = failure(fr.rrgmres, A, b, stop=None, maxiter=64)
    assert result.status is fr.Status.STALLED
    assert "broke down" in result.message and "fewer steps" in result.message


@pytest.mark.filterwarnings("ignore:.*is not the adjoint")
@pytest.mark.parametrize("solver", [krylov, fr.irls, variation])
def test_a_wrong_adjoint_never_overflows_or_passes(solver):
    rng = np.random.default_rng(0)
    A, b = random(rng, (30, 20)), random(rng, 30)
    wrong = LinearOperator(A.shape, A.dot, (-A.T).dot, dtype=float)
    with forced("unaided"):
        result = failure(solver, wrong, b, lam=1)
    assert "Raise maxiter" not in result.message
    if solver is variation:
        assert "diverged" in result.message and "adjoint" in result.message


def test_the_message_names_the_columns_that_failed():
    B = np.column_stack([np.eye(30)[0], np.ones(30), np.zeros(30)])
    result = failure(krylov, np.diag(np.arange(1.0, 31)), B, lam=0.1, maxiter=3)
    assert result.message.startswith("Columns [1] of b")


@pytest.mark.parametrize("L", [None, np.diag([1, 1e5])])
def test_a_zero_matrix_without_damping(L):
    result = fr.tikhonov(np.zeros((3, 2)), np.ones(3), lam=0, L=L)
    assert result.converged and not result.x.any()


@aided_routes
@pytest.mark.parametrize("solver", [fr.tikhonov, fr.irls, variation])
def test_zero_data_inside_uneven_bounds(solver, route):
    with forced(route):
        result = solver(np.eye(3), np.zeros(3), lam=1, bounds=(None, [0.6, 0.1, 0.3]))
    assert result.converged and abs(result.x).max() < 1e-10


def test_rounding_excuses_no_x_that_has_lost_its_fit():
    """The columns nearly cancel, so x is 1e7 times the data, and float32 cannot hold its fit."""
    rng = np.random.default_rng(0)
    first = rng.standard_normal(40).astype(np.float32)
    A = np.c_[first, first + np.float32(3e-7) * rng.standard_normal(40).astype(np.float32)]
    b = A @ [0.1 - 3e6, 3e6] + 0.01 * rng.standard_normal(40)
    with pytest.warns(fr.ConvergenceWarning, match="rounding allows no better"):
        assert not fr.irls(A, b.astype(np.float32), p=1.5).converged
