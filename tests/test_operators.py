import numpy as np
import pytest
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from support import D, error, random, reference

import fastreg as fr

PROBLEMS = reference("problems_n32.npz")


@pytest.mark.parametrize(
    ("start", "end", "lengths"),
    [
        ((1, -1), (1, 3), [0, 0, 1, 1]),  # along an inner line
        ((0, 0), (0, 2), [1, 1, 0, 0]),  # along the first edge
        ((2, 2), (0, 2), [0, 1, 0, 1]),  # along the last, backwards
        ((0, 2), (2, 0), [0, 2**0.5, 2**0.5, 0]),  # through the centre
        ((-1, 1), (1, -1), [0, 0, 0, 0]),  # touching one corner
        ((0.5, 0.5), (0.5, 0.5), [0, 0, 0, 0]),
        ((3, -5), (3, 5), [0, 0, 0, 0]),
        ((0.25, 0.5), (0.75, 0.5), [0.5, 0, 0, 0]),
    ],
)
def test_awkward_rays(start, end, lengths):
    A = fr.operators.ray_matrix([start], [end], [[0, 1, 2]] * 2)
    assert_allclose(A.toarray()[0], lengths, atol=1e-15)
    assert A.nnz == np.count_nonzero(lengths)


def test_ray_along_an_edge_in_three_dimensions_counts_once():
    A = fr.operators.ray_matrix([[1, 1, -4]], [[1, 1, 4]], [[0, 1, 2]] * 3)
    assert A.nnz == 2 and A.sum() == 2


@pytest.mark.parametrize("order", [1, 2])
def test_difference(order):
    x = np.random.default_rng(0).random((4, 5, 3))
    expected = [np.diff(x, order, axis=a).ravel() / h**order for a, h in enumerate((1, 2, 0.5))]
    L = fr.operators.difference(x.shape, order, spacing=(1, 2, 0.5))
    assert_allclose(L @ x.ravel(), np.concatenate(expected), atol=1e-14)
    assert_allclose(fr.operators.difference(6, order).toarray(), D(6, order))


def test_order_zero_and_pairs():
    assert_allclose(fr.operators.difference((2, 3), 0).toarray(), np.eye(6))
    assert_allclose(fr.operators.pair_difference([[0, 1], [1, 2], [2, 3]], 4).toarray(), D(4))


@pytest.mark.parametrize("pack", [True, False])
def test_prepared_operator(pack):
    A, b, x = fr.problems.tomo(64)
    P = fr.operators.prepare(A.astype(np.float32), pack=pack)
    A, X = A.astype(np.float32).astype(float), random(np.random.default_rng(0), (4096, 3), complex)
    assert isinstance(P, spla.LinearOperator) and (P @ x.astype(np.float32)).dtype == np.float32
    assert error(P @ x, A @ x) < 1e-14 and error(P.H @ X, A.T @ X) < 1e-14
    assert error(spla.lsqr(P, b, iter_lim=5)[0], spla.lsqr(A, b, iter_lim=5)[0]) < 1e-10
    assert all((linear.packed is not None) == pack for linear in list(P.map_for.maps.values())[:2])


@pytest.mark.parametrize("key", sorted({key.split("__")[0] for key in PROBLEMS}))
def test_problems_match_regularization_tools(key):
    name, number = (key[:-2], [int(key[-1])]) if key[-2] == "_" else (key, [])
    problem = (
        fr.problems.heat(32, 5) if key == "heat_kappa5" else getattr(fr.problems, name)(32, *number)
    )
    for field, value in problem._asdict().items():
        assert error(value, PROBLEMS[f"{key}__{field}"]) < 1e-8


@pytest.mark.parametrize("n", [33, 510])
@pytest.mark.parametrize("name", ["baart", "deriv2", "foxgood", "i_laplace", "phillips", "shaw"])
def test_data_from_formulas_fit_the_matrix(name, n):
    A, b, x = getattr(fr.problems, name)(n)
    assert error(A @ x, b) < 0.2 / n


def test_tomo_blur_and_noise():
    A, b, x = fr.problems.tomo(32, rng=1)
    assert A.shape == (1024, 1024) and 1.25 < A.nnz / 32**3 < 1.4 and set(x) == {0, 1, 2, 3, 4}
    assert (A != fr.problems.tomo(32, rng=1).A).nnz == 0 < (A != fr.problems.tomo(32, rng=2).A).nnz
    assert_allclose(error(fr.problems.add_noise(b, 0.03), b), 0.03)
    blur = fr.problems.blur(12).A @ np.eye(144)
    assert_allclose(blur, blur.T, atol=1e-16)
