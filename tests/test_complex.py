"""Real x from complex data, L1 norms of complex numbers, and operators linear over the reals."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from routes import forced
from support import FORMS, D, error, random, stacked
from test_invert import judge

import fastreg as fr
from fastreg.misfits import Huber
from fastreg.penalties import Norm, Variation

rng = np.random.default_rng(0)
A, B = random(rng, (14, 20), complex), random(rng, 14, complex)
PAIRS = np.block([[A.real, -A.imag], [A.imag, A.real]])


def moduli(pairs):
    return cp.norm(cp.reshape(pairs, (2, -1), "C"), 2, axis=0)


def pairs(x):
    return np.append(x.real, x.imag)


@pytest.mark.parametrize("form", ["array", "csr", "operator"])
def test_a_real_x(form):
    sigma = np.linspace(1, 2, 14)
    result = fr.invert(FORMS[form](A), B, lam=0.5, real=True, sigma=sigma, prior=1)
    expected = stacked(PAIRS[:, :20], pairs(B), 0.5, W=np.diag(1 / np.tile(sigma, 2)), prior=1)
    assert result.x.dtype == float and error(result.x, expected) < 1e-7
    assert_allclose(result.residual, (A @ result.x - B) / sigma, atol=1e-10)
    fitted = fr.invert(FORMS[form](A), B, penalty=Norm(), real=True, lam="discrepancy", sigma=0.8)
    assert_allclose(np.linalg.norm(A @ fitted.x - B), 0.8 * 14**0.5, 1e-3)


@pytest.mark.parametrize("route", ["planned", "unaided"])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("misfit", ["gaussian", "l1", Huber(0.3)], ids=str)
def test_moduli_in_misfits_and_penalties(misfit, real, route):
    M, parts = (PAIRS[:, :20], np.eye(20)) if real else (PAIRS, np.eye(40))
    steps, sizes = (D(20), cp.abs) if real else (np.kron(np.eye(2), D(20)), moduli)
    fit = {"gaussian": cp.square, "l1": cp.abs}.get(misfit, lambda r: cp.huber(cp.pos(r), 0.3))
    bounds = (-0.1, None) if real else (None, None)
    for penalty, K in ((Norm(q=1), parts), (Variation(), steps)):
        excess = judge(
            lambda x, K=K: cp.sum(fit(moduli(M @ x - pairs(B)))) + 2 * cp.sum(sizes(K @ x)),
            len(parts),
            bounds,
        )
        keywords = {"penalty": penalty, "misfit": misfit, "real": real, "bounds": bounds}
        with forced(route):
            x = fr.invert(FORMS["operator"](A), B, lam=2**0.5, **keywords).x
        assert np.isrealobj(x) == real
        assert abs(excess(x if real else pairs(x))) < (1e-6 if route == "planned" else 1e-3)


def test_soft_thresholding_keeps_the_phase():
    x = fr.irls(np.eye(3), [3 + 4j, 0.6 + 0.6j, -2j], p=2, q=1, lam=2**0.5).x
    assert_allclose(x, [2.4 + 3.2j, 0, -1j], 1e-7)


def test_a_complex_equality():
    C = random(rng, (2, 20), complex)
    assert_allclose(C @ fr.invert(A, B, lam=1, equality=(C, [1, 2j])).x, [1, 2j], 1e-12)
    assert_allclose(C @ fr.invert(A, B, lam=1, equality=(C, [1, 2j]), real=True).x, [1, 2j], 1e-12)


def test_what_cannot_be_complex():
    with pytest.raises(TypeError, match="real=True"):
        fr.tikhonov(A, B, bounds=(0, 1))
    with pytest.raises(TypeError, match="prior must be real"):
        fr.invert(A, B, real=True, prior=1j)


def test_a_real_fourier_transform():
    F, truth = pylops.signalprocessing.FFT(64, real=True), np.sin(np.arange(64) / 5)
    results = fr.tikhonov(F, F @ truth, lam=1), fr.factorize(F).tikhonov(F @ truth, lam=1)
    for result in (*results, fr.lsqr(F, F @ truth, lam=1)):
        assert result.x.dtype == float and error(result.x, truth / 2) < 1e-8
    assert fr.total_variation(F, F @ truth, 64, lam=0.01, bounds=(0, None)).x.min() >= 0
    assert_allclose(fr.diagnose(F, 1, method="direct").resolution(), np.eye(64) / 2, atol=1e-12)


def test_an_operator_that_conjugates():
    conjugating = pylops.MatrixMult(A, dtype=complex) @ pylops.Conj(20)
    assert error(fr.tikhonov(conjugating, B, lam=1).x, stacked(A, B, 1).conj()) < 1e-7


@pytest.mark.parametrize("shape", [(30,), (5, 6), (40, 50)])
@pytest.mark.parametrize("term", [fr.penalties.Smoothness(), fr.penalties.Variation()])
@pytest.mark.long
def test_a_real_picture_is_found_from_complex_data(shape, term):
    rng = np.random.default_rng(0)
    z = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    stated = {"penalty": term, "lam": 1.0, "rtol": 1e-8}
    found, expected = fr.invert(None, z, real=True, **stated), fr.invert(None, z.real, **stated)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-2)
    assert found.residual.shape == shape and fr.invert(None, z, real=True).x.dtype == float
