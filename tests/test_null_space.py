"""A null space that A and the penalty share: x is the minimizer nearest the prior."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from routes import forced
from support import Bare, D, error, stacked

import fastreg as fr

A, L, PRIOR = D(50), D(50, 2), np.linspace(3, 4, 50)
B = fr.problems.add_noise(A @ np.sin(np.arange(50) / 8), 0.05)


@pytest.mark.parametrize("lam", [0.1, "auto"])
@pytest.mark.parametrize(
    ("route", "method"), [("planned", "direct"), ("planned", "krylov"), ("unaided", "krylov")]
)
def test_least_squares(route, method, lam):
    start = {} if method == "direct" else {"x0": 100}
    with forced(route):
        result = fr.tikhonov(A, B, L=L, lam=lam, prior=PRIOR, method=method, **start)
    assert error(result.x, stacked(A, B, result.lam, L, prior=PRIOR)) < (
        1e-7 if lam == 0.1 else 1e-3
    )
    assert "share a null space" in result.message


def test_other_linear_solvers():
    factors = fr.factorize(A, L=L, prior=PRIOR)
    results = [
        factors.tikhonov(B, lam=0),
        factors.tsvd(B, k=5),
        fr.lsqr(Bare(A), B, L=L, prior=PRIOR),
    ]
    for result in results:
        assert "share a null space" in result.message
        assert_allclose(result.x.mean(), PRIOR.mean())
    assert_allclose(A @ results[0].x, B, atol=1e-12)
    with pytest.raises(ValueError, match="infinite along the null space"):
        fr.diagnose(A, 1, L=L, sigma=1).std(posterior=True)


def test_rows_too_uneven_for_an_svd():
    weights = np.where(np.arange(49) % 10, 1, 1e6)
    result = fr.tikhonov(A, B, L=L, lam=0, prior=PRIOR, weights=weights)
    assert result.plan.method == "pivoted QR" and "share a null space" in result.message
    assert error(result.x, stacked(A, B, 0, prior=PRIOR)) < 1e-9


@pytest.mark.parametrize("route", ["planned", "products"])
@pytest.mark.parametrize("penalty", [fr.penalties.Variation(), fr.penalties.Smoothness(2)], ids=str)
def test_other_problems_move_as_near_as_their_bounds_allow(penalty, route):
    with forced(route):
        free, held = (
            fr.invert(A, B, penalty=penalty, lam=0.1, prior=3, x0=20, bounds=bounds)
            for bounds in ((-50, None), (2.5, None))
        )
    assert "share a null space" in free.message and "share a null space" in held.message
    assert_allclose([free.x.mean(), held.x.min()], [3, 2.5])
    assert error(held.x - held.x.min(), free.x - free.x.min()) < 0.02


def test_an_equality_that_sees_it_leaves_nothing_shared():
    result = fr.invert(A, B, penalty=fr.penalties.Variation(), lam=0.1, equality=(np.eye(50)[0], 7))
    assert "null space" not in result.message and result.x[0] == pytest.approx(7)


def test_post_stack_inversion():
    wavelet = pylops.utils.wavelets.ricker(np.arange(11) * 0.004, 30)[0]
    operator = pylops.avo.poststack.PoststackLinearModelling(wavelet, nt0=30, spatdims=8)
    laplacian, prior = pylops.Laplacian((30, 8)), np.full((30, 8), 8.0)
    data = operator @ (prior + (np.arange(30)[:, None] > 12 + np.arange(8)))
    result = fr.tikhonov(operator, data, L=laplacian, lam=0.5, prior=prior)
    expected = stacked(operator.todense(), data.ravel(), 0.5, laplacian.todense(), prior=8)
    assert result.x.shape == (30, 8) and error(result.x, expected) < 1e-7
