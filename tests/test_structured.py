"""Structured operators and sparse factorizations, against dense arithmetic."""

import decimal
import functools
import itertools
import pickle
import tracemalloc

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
from fastreg._maps import blurs, structured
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


@pytest.mark.parametrize("boundary", [*BOUNDARIES, "unknown"])
@pytest.mark.parametrize("size", [(1,), (2,), (5,), (6,), (3, 4)])
@pytest.mark.parametrize("kind", ["plain", "separable"])
@pytest.mark.parametrize("transform_taps", [-100, 1e9])
def test_origin_is_that_of_ndimage(boundary, size, kind, transform_taps, monkeypatch):
    monkeypatch.setattr(blurs, "TRANSFORM_TAPS", transform_taps)
    rng, shape = np.random.default_rng(0), (7, 6)[: len(size)]
    psf, mode = kernel_of(kind, rng, size, float), BOUNDARIES.get(boundary, "constant")
    x = random(rng, fr.operators.convolution(psf, shape, boundary=boundary).dims)
    for origin in itertools.product(range(-4, 5), repeat=len(size)):
        try:
            expected = scipy.ndimage.convolve(x, psf, mode=mode, origin=origin)
        except ValueError:
            with pytest.raises(ValueError, match="origin"):
                fr.operators.convolution(psf, shape, boundary=boundary, origin=origin)
            continue
        if boundary == "unknown":
            firsts = [(k - 1) // 2 - shift for k, shift in zip(size, origin)]
            expected = expected[tuple(slice(i, i + n) for i, n in zip(firsts, shape))]
        A = fr.operators.convolution(psf, shape, boundary=boundary, origin=origin)
        assert_allclose(pickle.loads(pickle.dumps(A)) @ x, expected, atol=1e-12)
        assert_allclose(dense(A.H), dense(A).T, atol=1e-12)


def test_one_origin_serves_the_axes_of_the_psf_alone():
    x = random(np.random.default_rng(0), (8, 7, 3))
    expected = scipy.ndimage.convolve(x, SLANTED[..., None], origin=(-1, -1, 0))
    assert_allclose(fr.operators.convolution(SLANTED, x.shape, origin=-1) @ x, expected, atol=1e-12)


def test_an_origin_is_whole():
    with pytest.raises(TypeError, match="origin"):
        fr.operators.convolution([1, 2, 3], 5, origin=0.5)


def kernel_of(kind, rng, size, dtype):
    if kind == "separable":
        return functools.reduce(np.multiply.outer, [random(rng, k, dtype) for k in size])
    psf = random(rng, size, dtype)
    if kind == "symmetric":
        psf = np.pad(psf, [(0, 1 - k % 2) for k in size])
        return functools.reduce(lambda psf, axis: psf + np.flip(psf, axis), range(psf.ndim), psf)
    return np.pad(psf, (2, 3)) if kind == "framed" else psf


def blurred(x, psf, boundary):
    if boundary != "unknown":
        mode = {"zero": "constant", "periodic": "wrap", "reflecting": "symmetric"}[boundary]
        x = np.pad(x, [((k - 1) // 2, k // 2) for k in psf.shape], mode)
    return scipy.signal.convolve(x, psf, "valid")


@pytest.mark.parametrize("boundary", [*BOUNDARIES, "unknown"])
@pytest.mark.parametrize("kind", ["plain", "separable", "symmetric", "framed"])
@pytest.mark.parametrize("transform_taps", [-100, 1e9])
def test_every_way_to_convolve(boundary, kind, transform_taps, monkeypatch):
    """Directly and by transforms, in slabs, with weights, and with kernels longer than the grid."""
    monkeypatch.setattr(blurs, "TRANSFORM_TAPS", transform_taps)
    monkeypatch.setattr(blurs, "COPY_TAPS", 0)
    monkeypatch.setattr(blurs, "SLAB_BYTES", 2000)
    rng = np.random.default_rng(0)
    for dtype in 6 * [np.float32, np.float64, np.complex64, np.complex128]:
        shape = tuple(rng.integers(1, 12, rng.integers(1, 5)).tolist())
        psf = kernel_of(kind, rng, rng.choice([1, 2, 3, 6, 9], len(shape)), dtype)
        A = structured.Convolution(psf, shape, boundary)
        x, gain = random(rng, (2, A.shape[1]), dtype), rng.random((2, A.shape[0]))
        y, rounding = np.zeros(gain.shape, dtype), 200 * np.finfo(dtype).eps
        given = x.copy()
        z = A.sweep(x, y, gain)
        expected = [blurred(each.reshape(A.dims), psf, boundary).ravel() for each in given]
        scale = np.linalg.norm(psf) * np.linalg.norm(x)
        assert np.linalg.norm(y - gain * expected) < rounding * scale
        other = random(rng, x.shape, dtype)
        mismatch = np.vdot(other, z) - np.vdot(A.forward(other, gain), y)
        assert abs(mismatch) < rounding * scale**2 and np.array_equal(x, given)


@pytest.mark.parametrize(
    ("kind", "k", "boundary", "ways", "most"),
    [
        ("plain", 64, "periodic", [blurs.Fourier], 6),
        ("plain", 64, "zero", [blurs.Fourier], 13),
        ("plain", 15, "reflecting", [blurs.Fourier], 8),
        ("symmetric", 33, "reflecting", [blurs.Cosine], 7),
        ("separable", 9, "unknown", [blurs.Direct] * 3, 6),
        ("framed", 3, "reflecting", [blurs.Direct], 5),
    ],
)
def test_a_volume_is_blurred_in_a_few_copies_of_it(kind, k, boundary, ways, most, monkeypatch):
    monkeypatch.setattr(blurs, "SLAB_BYTES", 2**15)
    psf = kernel_of(kind, np.random.default_rng(0), (k,) * 3, np.float32)
    A = structured.Convolution(psf, (64,) * 3, boundary)
    x, y = (np.ones((1, size), np.float32) for size in A.shape[::-1])
    tracemalloc.start()
    A.sweep(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(map(type, A.blurs)) == ways and peak < most * x.nbytes


def test_kronecker_and_its_adjoint():
    rng = np.random.default_rng(0)
    factors = [random(rng, (3, 4)), random(rng, (5, 2), complex), random(rng, (2, 3))]
    A = fr.operators.kronecker(sp.csr_array(factors[0]), *factors[1:])
    assert_allclose(dense(A), functools.reduce(np.kron, factors), atol=1e-12)
    assert_allclose(dense(A.H), dense(A).conj().T, atol=1e-12)


def blur(psf, boundary, origin=0):
    return fr.operators.convolution(psf, (18, 16), boundary=boundary, origin=origin)


STRUCTURED = {
    "periodic": lambda: blur(BELL + np.eye(7, 5), "periodic"),
    "complex": lambda: blur(BELL * np.exp(0.3j * np.arange(5)), "periodic"),
    "reflecting": lambda: blur(BELL, "reflecting"),
    "zero": lambda: blur(SLANTED, "zero"),
    "unknown": lambda: blur(SLANTED, "unknown"),
    "periodic, shifted": lambda: blur(BELL + np.eye(7, 5), "periodic", (-3, 1)),
    "reflecting, recentred": lambda: blur(np.pad(BELL, [(4, 0), (0, 2)]), "reflecting", (2, -1)),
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
    assert (result.plan.method == "fast transforms") == name.startswith("reflecting")
    assert error(result.x, exact(M, b, 0.3, L)) < 1e-7
    w = np.linspace(1, 2, len(b))
    assert error(fr.tikhonov(A, b, lam=0.3, weights=w).x, exact(w[:, None] * M, w * b, 0.3)) < 1e-7


@pytest.mark.parametrize("boundary", [*BOUNDARIES, "unknown"])
def test_a_causal_separable_blur_is_solved_by_transforms(boundary):
    A = blur(SLANTED, boundary, (-2, -1))
    result = fr.tikhonov(A, b := noisy_data(A), lam=0.3)
    assert result.plan.method == "fast transforms"
    assert error(result.x, exact(dense(A), b, 0.3)) < 1e-10


@pytest.mark.parametrize("lam", [1.0, "auto"])
@pytest.mark.parametrize("shape", [(2400, 20), (6, 2000, 5)])
def test_a_long_thin_blur_takes_no_svd_of_its_long_side(shape, lam):
    rng, profile = np.random.default_rng(0), np.exp(-(np.arange(-4, 5) ** 2) / 8)
    psf = functools.reduce(np.multiply.outer, [profile / 2] * len(shape))
    A = fr.operators.convolution(psf, shape, boundary="zero")
    result = fr.tikhonov(A, A @ random(rng, shape) + random(rng, shape), lam=lam)
    assert result.converged and "LSQR" in result.plan.method
    assert not A.map_for(A.dtype).bases


def test_the_svd_of_a_long_side_follows_steps_that_run_out():
    profile = np.exp(-(np.arange(-12, 13) ** 2) / 8)
    A = fr.operators.convolution(np.outer(profile, profile), (700, 4), boundary="zero")
    result = fr.tikhonov(A, random(np.random.default_rng(0), (700, 4)), lam=1e-4)
    assert result.converged and result.plan.method == "fast transforms"
    assert "took over" in result.plan.reason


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


def smoothed_exactly(y, L, lam):
    """Gaussian elimination on the banded normal equations, with eighty digits."""
    with decimal.localcontext(prec=80):
        wide, n, width = np.vectorize(decimal.Decimal), len(y), L.indptr[1]
        H, x = np.eye(n, dtype=int).astype(object), wide(y)
        for i, row in enumerate(wide(L.sorted_indices().data).reshape(-1, width) * wide(lam)):
            H[i : i + width, i : i + width] += np.outer(row, row)
        for i in range(n):
            rest = slice(i + 1, i + width)
            factors = H[rest, i] / H[i, i]
            H[rest, rest] -= np.outer(factors, H[i, rest])
            x[rest] -= factors * x[i]
        for i in reversed(range(n)):
            x[i] = (x[i] - H[i, i + 1 : i + width] @ x[i + 1 : i + width]) / H[i, i]
    return x.astype(float)


@pytest.mark.parametrize(("order", "lam"), [(3, 100.0), (3, 1e6), (2, 1e12), (1, 1e20)])
@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_strong_smoothing_on_random_times_keeps_to_the_band(order, lam, unit):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 6, 600))
    y = np.sin(1.5 * t) + 0.1 * random(rng, 600)
    L = fr.operators.difference(600, order, spacing=np.diff(t))
    result = fr.tikhonov(None, unit * y, L=L, lam=lam)
    assert result.converged and result.plan.method == "banded QR"
    missed = error(result.x, unit * smoothed_exactly(y, L, lam))
    assert missed < min(1e-5, 30 * result.certificate.tolerance)


def test_rounding_that_damps_the_constant_shows_in_the_certificate():
    """The rows of this L are dependent, so their rounding leaves it no null space."""
    shape, rng = (1500, 3), np.random.default_rng(0)
    L = fr.operators.difference(shape, spacing=[rng.uniform(1, 2, size - 1) for size in shape])
    y = 1 + random(rng, 4500)
    result = fr.tikhonov(None, y, L=L, lam=1e14)
    assert result.certificate.kind == "estimated error"
    assert error(result.x, np.full(4500, y.mean())) < 30 * result.certificate.tolerance < 0.01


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
        ("origin", lambda: fr.operators.convolution([1, 2, 3], (5, 5), origin=(0, 0))),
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
