"""Structured operators and sparse factorizations, against dense arithmetic."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from support import Bare, error, noisy, random

import fastreg as fr
from fastreg._plan import limits

BOUNDARIES = {"zero": "constant", "periodic": "wrap", "reflecting": "reflect"}
BELL = np.exp(-(np.hypot(*np.ogrid[-3:4, -2:3]) ** 1.5) / 2)  # symmetric, and not separable
SLANTED = np.outer([1, 4, 2, 0.5], [3, 5, 1])  # separable, and not symmetric


def dense(operator):
    return operator @ np.eye(operator.shape[1])


def exact(A, b, lam, L=None):
    L = np.eye(A.shape[1]) if L is None else L.toarray()
    return np.linalg.lstsq(np.vstack([A, lam * L]), np.append(b, np.zeros(len(L))))[0]


@pytest.mark.parametrize("boundary", [*BOUNDARIES, "unknown"])
@pytest.mark.parametrize(
    ("size", "shape"), [((4,), (9,)), ((3, 4), (7, 6)), ((5, 1), (4, 3)), ((2, 3, 3), (4, 5, 3))]
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_convolution_and_its_adjoint(boundary, size, shape, dtype):
    rng = np.random.default_rng(0)
    psf = random(rng, size, dtype)
    A = fr.operators.convolution(psf, shape, boundary=boundary)
    x = random(rng, A.dims, dtype)
    if boundary == "unknown":
        expected = scipy.signal.convolve(x, psf, "valid")
    else:
        expected = scipy.ndimage.convolve(x, psf, mode=BOUNDARIES[boundary])
    assert_allclose(A @ x.ravel(), expected.ravel(), atol=1e-12)
    assert_allclose(dense(A.H), dense(A).conj().T, atol=1e-12)


def test_kronecker_and_its_adjoint():
    rng = np.random.default_rng(0)
    factors = [random(rng, (3, 4)), random(rng, (5, 2), complex), random(rng, (2, 3))]
    A = fr.operators.kronecker(sp.csr_array(factors[0]), *factors[1:])
    assert_allclose(dense(A), functools.reduce(np.kron, factors), atol=1e-12)
    assert_allclose(dense(A.H), dense(A).conj().T, atol=1e-12)


def blur(psf, boundary):
    return fr.operators.convolution(psf, (18, 16), boundary=boundary)


STRUCTURED = {
    "periodic": lambda: blur(BELL + np.eye(7, 5), "periodic"),
    "complex": lambda: blur(BELL * np.exp(0.3j * np.arange(5)), "periodic"),
    "reflecting": lambda: blur(BELL, "reflecting"),
    "zero": lambda: blur(SLANTED, "zero"),
    "unknown": lambda: blur(SLANTED, "unknown"),
    "tall": lambda: fr.operators.kronecker(fr.problems.gravity(20).A[:, ::2], np.tri(14, 12)),
    "wide": lambda: fr.operators.kronecker(fr.problems.gravity(20).A[::2], np.tri(14, 15)),
}


def noisy_data(A):
    truth = np.sin(np.add.outer(*(np.linspace(0, 2, size) ** 2 for size in A.dims)))
    return fr.problems.add_noise(A @ truth.ravel(), 0.02)


@pytest.mark.parametrize("name", STRUCTURED)
def test_transforms_give_the_dense_answers(name):
    A = STRUCTURED[name]()
    M, b = dense(A), noisy_data(A)
    given = {"lam": 0.3, "sigma": 0.5, "prior": 0.2}
    result = fr.tikhonov(A, b, **given)
    assert result.plan.method == "fast transforms"
    assert error(result.x, fr.tikhonov(M, b, method="direct", **given).x) < 1e-10
    for rule in ("auto", "gcv", "discrepancy"):
        noise = {"noise_norm": 0.02 * np.linalg.norm(b)} if rule == "discrepancy" else {}
        ours, theirs = (fr.tikhonov(form, b, lam=rule, **noise).lam for form in (A, M))
        assert_allclose(ours, theirs, 1e-3, err_msg=rule)
    ours, theirs = (fr.diagnose(form, 0.3, sigma=0.5) for form in (A, M))
    for measure in ("std", "resolution_diagonal", "effective_parameters"):
        assert_allclose(getattr(ours, measure)(), getattr(theirs, measure)(), 1e-8, 1e-12)
    assert_allclose(ours.std(posterior=True), theirs.std(posterior=True), 1e-8)
    assert_allclose(ours.point_spread(7), theirs.point_spread(7), atol=1e-10)


@pytest.mark.parametrize("name", STRUCTURED)
def test_penalties_and_weights_that_the_basis_may_not_fit(name):
    A = STRUCTURED[name]()
    M, b, L = dense(A), noisy_data(A), fr.operators.difference(A.dims)
    result = fr.tikhonov(A, b, lam=0.3, L=L)
    assert (result.plan.method == "fast transforms") == (name == "reflecting")
    assert error(result.x, exact(M, b, 0.3, L)) < 1e-7
    w = np.linspace(1, 2, len(b))
    assert error(fr.tikhonov(A, b, lam=0.3, weights=w).x, exact(w[:, None] * M, w * b, 0.3)) < 1e-7


def test_a_picture_is_deblurred_at_a_size_that_needs_binning():
    truth = fr.problems.blur(200).x.reshape(200, 200)
    A = fr.operators.convolution(BELL, truth.shape)
    b = fr.problems.add_noise(A @ truth.ravel(), 0.02).reshape(truth.shape)
    best = min(error(fr.tikhonov(A, b, lam=lam).x, truth) for lam in np.geomspace(0.1, 3, 12))
    result = fr.tikhonov(A, b)
    assert result.x.shape == truth.shape and error(result.x, truth) < 1.15 * best


def wave(n):
    truth = np.sin(9 * np.linspace(0, 1, n))
    return truth, truth + 0.1 * random(np.random.default_rng(0), n)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_whittaker_smoothing(order):
    (truth, y), L = wave(5000), fr.operators.difference(5000, order)
    w = (np.arange(5000) % 7 > 0) * 1.0
    result = fr.tikhonov(None, y, L=L, lam=30, weights=w)
    assert result.plan.method == "banded QR"
    assert error(result.x, spla.spsolve((sp.diags_array(w) + 900 * L.T @ L).tocsc(), w * y)) < 1e-9
    lams = np.geomspace(10, 10 ** (1 + 2.5 * order), 16)
    best = min(error(fr.tikhonov(None, y, L=L, lam=lam, rtol=1e-3).x, truth) for lam in lams)
    assert error(fr.tikhonov(None, y, L=L).x, truth) < 1.3 * best


@pytest.mark.parametrize("order", [1, 2])
def test_a_ladder_of_solves_stands_in_for_the_spectrum(order, monkeypatch):
    monkeypatch.setattr(limits, "LARGEST_DENSIFIED", 0)
    n, (truth, y) = 400, wave(400)
    A = sp.diags_array([1.0, 3, 4, 2], offsets=range(-1, 3), shape=(n, n), format="csr")
    b, L, noise = A @ truth + y - truth, fr.operators.difference(n, order), y - truth
    for rule in ("auto", "upre", "discrepancy"):
        given = {"lam": rule, "L": L, "noise_norm": np.linalg.norm(noise)}
        result, reference = (fr.tikhonov(A, b, method=how, **given) for how in ("auto", "direct"))
        assert result.plan.method == "banded QR"
        assert error(result.x, truth) < 1.05 * error(reference.x, truth)
    assert_allclose(result.lam, reference.lam, 1e-3)


def test_gridding_takes_a_sparse_factorization():
    rng, side = np.random.default_rng(0), 120
    cells = rng.choice(side**2, 900, replace=False)
    A = sp.csr_array((np.ones(900), (np.arange(900), cells)), (900, side**2))
    truth = np.add.outer(*[np.sin(np.linspace(0, 5, side))] * 2).ravel()
    b, L = A @ truth + 0.05 * random(rng, 900), fr.operators.difference((side, side), 2)
    result = fr.tikhonov(A, b, L=L, lam=2)
    assert result.plan.method == "sparse LU"
    assert error(result.x, spla.spsolve((A.T @ A + 4 * L.T @ L).tocsc(), A.T @ b)) < 1e-8
    assert error(fr.tikhonov(A, b, L=L).x, truth) < error(result.x, truth)


@pytest.mark.parametrize("form", ["kronecker", "operator"])
@pytest.mark.parametrize("lam", [0.01, 1])
def test_bounds_on_a_kernel_of_low_rank(form, lam):
    T = np.geomspace(0.1, 1e3, 24)
    K1 = 1 - 2 * np.exp(-np.geomspace(1, 3e3, 16)[:, None] / T)
    K2, peak = np.exp(-np.geomspace(0.1, 100, 32)[:, None] / T), np.exp(-2 * np.log(T / 10) ** 2)
    M = np.kron(K1, K2)
    b = fr.problems.add_noise(M @ np.kron(peak, peak), 1e-3)
    A = fr.operators.kronecker(K1, K2) if form == "kronecker" else Bare(M)
    result = fr.tikhonov(A, b, lam=lam, bounds=(0, None))
    assert "compressed" in result.plan.method
    expected = nnls(np.vstack([M, lam * np.eye(576)]), np.pad(b, (0, 576)), maxiter=10**5)[0]
    assert error(result.x, expected) < 1e-6


@pytest.mark.parametrize("kind", ["even", "smooth"])
@pytest.mark.parametrize("bounds", [None, (0, 0.5)])
def test_lasso_has_exact_zeros(kind, bounds):
    """Coordinate descent finishes the first kind, and leaves the second to Newton's method."""
    rng, x = np.random.default_rng(0), cp.Variable(600)
    A = random(rng, (60, 600)) if kind == "even" else fr.problems.gravity(600).A[::10] * 50
    b = fr.problems.add_noise(A[:, ::75].sum(axis=1), 0.01)
    objective = cp.sum_squares(A @ x - b) + 0.25 * cp.norm1(x)
    limits = [] if bounds is None else [x >= 0, x <= 0.5]
    least = cp.Problem(cp.Minimize(objective), limits).solve(solver=cp.CLARABEL)
    result = fr.irls(A, b, p=2, q=1, lam=0.5, bounds=bounds)
    x.value = result.x
    assert "working sets" in result.plan.method and objective.value < least * (1 + 1e-7)
    assert np.count_nonzero((result.x != 0) & (result.x != 0.5)) <= 60


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("factors", lambda: fr.operators.kronecker()),
        ("factors", lambda: fr.operators.kronecker(np.ones(3), np.eye(2))),
        ("psf", lambda: fr.operators.convolution(np.ones((2, 2)), 5)),
        ("psf", lambda: fr.operators.convolution([1, np.nan], 5)),
        ("boundary", lambda: fr.operators.convolution([1], 5, boundary="mirror")),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises(ValueError, match=name):
        call()


def test_products_of_the_automatic_calls():
    """With an operator of the caller's, they are all that matters."""
    A, b, truth, _ = noisy("tomo", 64, 0.01)
    A, L = spla.aslinearoperator(A), fr.operators.difference((64, 64))
    for result, most, allowed in [
        (fr.lsqr(A, b), 250, 0.195),
        (fr.tikhonov(A, b), 400, 0.188),
        (fr.tikhonov(A, b, L=L), 600, 0.14),
        (fr.tikhonov(A, b, bounds=(0, None)), 1000, 0.063),
        (fr.total_variation(A, b, (64, 64)), 1200, 0.03),
    ]:
        assert result.products <= most and error(result.x.ravel(), truth) < allowed, result
