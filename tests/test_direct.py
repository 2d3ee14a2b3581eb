import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import D, error, noisy, random, reference, stacked

import fastreg as fr

SOLVERS = reference("solvers_n32.npz")
NAMES = sorted({key.split("__")[0] for key in SOLVERS})
seeds, sizes = st.integers(0, 2**32), st.integers(1, 9)


def fields(name):
    return {k.split("__")[1]: v.squeeze() for k, v in SOLVERS.items() if k.startswith(name)}


@pytest.mark.parametrize("name", NAMES)
def test_solutions_match_regularization_tools(name):
    r = fields(name)
    A, b = r["A"], r["b"]
    assert error(fr.tikhonov(A, b, lam=r["lam"]).x, r["tikhonov"]) < 1e-9
    assert error(fr.tikhonov(A, b, lam=r["lam"], prior=r["prior"]).x, r["tikhonov_prior"]) < 1e-9
    assert error(fr.tsvd(A, b, k=6).x, r["tsvd_6"]) < 1e-9
    for solver in (fr.lsqr, fr.rrgmres):
        for k in range(1, 7):
            x = solver(A, b, stop=None, maxiter=k).x
            assert error(x, r[solver.__name__][:, k - 1]) < 1e-7


@pytest.mark.parametrize("method", ["direct", "krylov"])
@pytest.mark.parametrize("name", NAMES)
def test_rules_match_regularization_tools(name, method):
    r = fields(name)
    rules = {"discrepancy": "discrepancy", "norm_bound": fr.rules.NormBound(r["norm_bound"])}
    for key in [*rules, "gcv", "lcurve", "quasi_optimality"]:
        if f"lam_{key}" in r:
            keywords = {"lam": rules.get(key, key), "noise_norm": r["noise_norm"], "method": method}
            lam = fr.tikhonov(r["A"], r["b"], **keywords).lam
            assert_allclose(lam, r[f"lam_{key}"], 1e-3 if key in rules else 0.05)


@given(
    seeds,
    sizes,
    sizes,
    sizes,
    st.integers(0, 9),
    st.integers(0, 9),
    st.sampled_from([float, complex]),
)
def test_gsvd_of_any_shapes_ranks_and_scales(seed, m, p, n, first, second, dtype):
    rng = np.random.default_rng(seed)
    A, L = (
        random(rng, (rows, rank), dtype)
        @ random(rng, (rank, n), dtype)
        * 10.0 ** rng.integers(-30, 30)
        for rows, rank in ((m, first), (p, second))
    )
    U, V, X, c, s, Y = fr.linalg.gsvd(A, L)
    for matrix, basis, values, rank in ((A, U, c, min(m, n, first)), (L, V, s, min(p, n, second))):
        assert_allclose(basis * values @ X.conj().T, matrix, atol=1e-12 * abs(matrix).max())
        assert_allclose(basis.conj().T @ basis, np.diag(values > 0), atol=1e-12)
        assert np.count_nonzero(values) == rank
    assert_allclose(c**2 + s**2, 1)
    assert (c[1:] * s[:-1] <= c[:-1] * s[1:] * (1 + 1e-12)).all()
    assert_allclose(np.einsum("ij,ij->j", X.conj(), Y), 1, 1e-8)


@pytest.mark.parametrize("shape", [(12, 7), (7, 12)])
def test_lam_zero_is_the_pseudoinverse(shape):
    rng = np.random.default_rng(0)
    A, b = random(rng, (shape[0], 4)) @ random(rng, (4, shape[1])), random(rng, shape[0])
    for method in ("direct", "krylov"):
        assert error(fr.tikhonov(A, b, lam=0, method=method).x, np.linalg.pinv(A) @ b) < 1e-9
        x = fr.tikhonov(A, b, lam=0, L=D(shape[1]), method=method).x
        assert error(x, stacked(A, b, 1e-4, D(shape[1]))) < 1e-6


@pytest.mark.parametrize("method", ["direct", "krylov"])
def test_data_space_form_allows_singular_covariances(method):
    rng = np.random.default_rng(0)
    A, b, root, noise = (random(rng, shape) for shape in ((6, 15), 6, (15, 9), (6, 4)))
    C, sigma = root @ root.T, noise @ noise.T
    expected = 2 + C @ A.T @ np.linalg.solve(A @ C @ A.T + 0.25 * sigma, b - 2 * A.sum(axis=1))
    result = fr.tikhonov(A, b, lam=0.5, prior=2, prior_covariance=C, sigma=sigma, method=method)
    assert error(result.x, expected) < 1e-7


def test_filters_equal_their_iterations():
    A, b, *_ = noisy("phillips", 40, 0.01)
    factors, x, y = fr.factorize(A), np.zeros(40), np.zeros(40)
    for _ in range(7):
        x, y = stacked(A, b, 0.8, prior=x), y + 0.05 * A.T @ (b - A @ y)
    assert error(factors.iterated_tikhonov(b, lam=0.8, k=7).x, x) < 1e-12
    result = factors.landweber(b, k=7, omega=0.05)
    assert error(result.x, y) < 1e-12
    assert_allclose(result.residual_norm, np.linalg.norm(A @ y - b))
    with pytest.raises(ValueError, match="omega"):
        factors.landweber(b, k=7, omega=1)


def test_truncated_gsvd():
    A, b, *_ = noisy("deriv2", 30, 0.01)
    U, _, _, c, _, Y = fr.linalg.gsvd(A, D(30, 2))
    assert error(fr.tsvd(A, b, k=3, L=D(30, 2)).x, Y[:, :5] @ (b @ U[:, :5] / c[:5])) < 1e-10


@pytest.mark.parametrize("k", ["auto", "gcv", "lcurve", "discrepancy"])
def test_truncation_rules(k):
    A, b, x, noise = noisy("phillips", 200, 0.01)
    result = fr.tsvd(A, b, k=k, noise_norm=noise)
    assert error(result.x, x) < 0.1 and result.choice.rule == k
    assert_allclose(result.x, fr.tsvd(A, b, k=result.iterations).x)


def test_picard_verdict():
    A, b, _, noise = noisy("gravity", 100, 0.001)
    factors = fr.factorize(A)
    good = factors.picard(b)
    assert good.satisfied and 5 < good.usable < 15 and 0.7 < good.sigma / (noise / 10) < 1.3
    U, s, _ = np.linalg.svd(A)
    assert not factors.picard(fr.problems.add_noise(U @ s**0.5, 1e-4)).satisfied
    assert not factors.picard(b - fr.problems.gravity(100).b).satisfied


@pytest.mark.parametrize("name", ["shaw", "gravity"])
def test_low_rank_shortcut_has_the_accuracy_of_the_svd(name):
    A, b, *_ = noisy(name, 400, 1e-6)
    U, s, Vt = np.linalg.svd(A)
    result = fr.tikhonov(A, b)
    assert error(result.x, (b @ U * s / (s * s + result.lam**2)) @ Vt) < 1e-8


def test_slower_svd_driver_gets_an_intact_matrix(monkeypatch):
    A, b, *_ = noisy("heat", 20, 0.01)
    original = scipy.linalg.svd

    def failing(matrix, *args, lapack_driver="gesdd", **keywords):
        if lapack_driver == "gesdd":
            assert not keywords.get("overwrite_a")
            raise np.linalg.LinAlgError("SVD did not converge")
        return original(matrix, *args, lapack_driver=lapack_driver, **keywords)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    for L in (None, D(20)):
        assert error(fr.tikhonov(A, b, lam=0.01, L=L).x, stacked(A, b, 0.01, L)) < 1e-10


def test_method_auto_leaves_a_large_sparse_matrix_sparse():
    assert len(fr.tikhonov(*fr.problems.tomo(40)[:2], lam=5).history) > 0
    assert len(fr.tikhonov(*fr.problems.tomo(10)[:2], lam=5).history) == 0
