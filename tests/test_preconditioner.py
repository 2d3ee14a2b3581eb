"""A preconditioner saves products, and never changes the answer."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from routes import forced
from scipy.optimize import lsq_linear

import fastreg as fr

N = 300


def distance(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def scaled():
    """Well-conditioned but for the units of its columns."""
    rng = np.random.default_rng(0)
    units = np.geomspace(1e-3, 1e2, N)
    A = rng.standard_normal((2 * N, N)) * (rng.random((2 * N, N)) < 0.03) * units
    return A, A @ (rng.standard_normal(N) / units) + 0.1 * rng.standard_normal(2 * N)


def stacked(A, b, lam, L=None):
    L = np.eye(A.shape[1]) if L is None else L.toarray()
    return np.vstack([A, lam * L]), np.append(b, np.zeros(len(L)))


def inverses(A, lam):
    diagonal = 1 / (np.sum(abs(A) ** 2, axis=0) + lam**2)
    most = A[: len(A) * 9 // 10]  # of the rows
    return {
        "jacobi": "jacobi",
        "vector": diagonal,
        "sparse": sp.diags_array(diagonal),
        "operator": spla.aslinearoperator(np.linalg.inv(most.T @ most + lam**2 * np.eye(N))),
    }


@pytest.mark.parametrize("kind", ["jacobi", "vector", "sparse", "operator"])
@pytest.mark.parametrize(("lam", "order"), [(0, None), (1e-3, None), (1e-3, 1)])
def test_fewer_products_and_the_same_x(scaled, kind, lam, order):
    (A, b), L = scaled, order and fr.operators.difference(N, order)
    truth, operator = np.linalg.lstsq(*stacked(A, b, lam, L))[0], spla.aslinearoperator(A)
    given = {"lam": lam, "L": L, "stop": "converged"}
    result = fr.lsqr(operator, b, preconditioner=inverses(A, lam)[kind], **given)
    assert result.plan.method == "preconditioned CG"
    assert distance(result.x, truth) < 1e-7
    assert result.products < 0.6 * fr.lsqr(operator, b, **given).products


@pytest.mark.parametrize("flaw", ["singular", "indefinite", "useless", "unsymmetric", "huge"])
@pytest.mark.parametrize("lam", [0, 1e-3])
def test_a_bad_one_changes_nothing(scaled, flaw, lam):
    (A, b), rng = scaled, np.random.default_rng(1)
    good = inverses(A, lam)["vector"]
    M = {
        "singular": good * (np.arange(N) != 5),
        "indefinite": good * np.where(np.arange(N) % 3, 1, -1),
        "useless": 1 / good,
        "unsymmetric": np.diag(good) @ (np.eye(N) + np.triu(rng.random((N, N)))),
        "huge": good * 1e250,
    }[flaw]
    result = fr.tikhonov(A, b, lam=lam, method="krylov", preconditioner=M)
    assert distance(result.x, np.linalg.lstsq(*stacked(A, b, lam))[0]) < 1e-7


@pytest.mark.parametrize("shape", [(40, 60), (60, 40)])
def test_of_many_minimizers_the_shortest_is_still_found(shape):
    rng = np.random.default_rng(2)
    A = rng.standard_normal((shape[0], 39)) @ rng.standard_normal((39, shape[1]))
    b, M = rng.standard_normal(shape[0]), rng.uniform(0.1, 10, shape[1])
    result = fr.tikhonov(A, b, lam=0, method="krylov", preconditioner=M)
    assert distance(result.x, np.linalg.pinv(A, 1e-10) @ b) < 1e-4


def test_complex_columns_weights_and_a_start(scaled):
    A, b = scaled
    A, B, w = A * np.exp(1j * np.arange(N)), np.c_[b, 1j * b[::-1]], np.linspace(1, 2, 2 * N)
    given = {"lam": [1e-3, 0.1], "weights": w, "prior": 3.0}
    result = fr.tikhonov(A, B, method="krylov", preconditioner="jacobi", x0=np.ones(N), **given)
    assert distance(result.x, fr.tikhonov(A, B, method="direct", **given).x) < 1e-7


def test_a_rule_chooses_the_same_lam(scaled):
    plain, given = (
        fr.tikhonov(*scaled, lam="gcv", method="krylov", preconditioner=M) for M in (None, "jacobi")
    )
    assert given.lam == plain.lam


def test_bounds(scaled):
    A, b = scaled
    with forced("unaided"):
        result = fr.tikhonov(
            sp.csr_array(A), b, lam=1e-3, bounds=(0, None), preconditioner="jacobi"
        )
    assert "preconditioned" in result.plan.method
    assert distance(result.x, lsq_linear(*stacked(A, b, 1e-3), (0, np.inf), "bvls").x) < 1e-6


@pytest.mark.parametrize("kind", ["jacobi", "operator"])
def test_other_losses(scaled, kind):
    A, b = scaled

    def objective(x):
        return np.sum(abs(A @ x - b) ** 1.2) + 1e-6 * x @ x

    with forced("unaided"):
        result = fr.irls(sp.csr_array(A), b, p=1.2, lam=1e-3, preconditioner=inverses(A, 0)[kind])
    assert objective(result.x) <= 1.002 * objective(fr.irls(A, b, p=1.2, lam=1e-3).x)


def test_gmres_takes_an_inverse_of_a():
    A = sp.diags_array([-1.3, 2.1, -0.7], offsets=[-1, 0, 1], shape=(N, N), format="csc")
    b, rough = np.ones(N), spla.splu(A + 0.01 * sp.eye_array(N, format="csc"))
    M = spla.LinearOperator(A.shape, rough.solve, dtype=float)
    result, plain = (fr.gmres(A, b, stop="converged", preconditioner=given) for given in (M, None))
    assert distance(result.x, spla.spsolve(A, b)) < 1e-8
    assert result.iterations < plain.iterations / 5


def test_it_is_left_out_where_the_steps_regularize(scaled):
    with pytest.warns(UserWarning, match="preconditioner has no effect"):
        result = fr.lsqr(*scaled, stop=None, maxiter=5, preconditioner="jacobi")
    assert np.array_equal(result.x, fr.lsqr(*scaled, stop=None, maxiter=5).x)


@pytest.mark.parametrize("M", ["ilu", np.ones(3), np.eye(3), 1j * np.eye(N), np.full(N, np.nan)])
def test_bad_input_is_named(scaled, M):
    with pytest.raises((ValueError, TypeError), match="preconditioner"):
        fr.tikhonov(*scaled, lam=1, preconditioner=M)
