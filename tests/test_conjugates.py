"""The proximal step of each loss's conjugate."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import split_into

import fastreg as fr
from fastreg._problem.losses import power
from fastreg._problem.losses.huber import Huber
from fastreg._problem.losses.poisson import Poisson
from fastreg._problem.losses.power import Power
from fastreg.penalties import Norm, Variation

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(3, 300) * 10 ** RNG.uniform(-3, 3, 300)


def powers(q, beta=0.0):
    return Power(q, beta), lambda t: q * t * ((t * t).sum(axis=0) + beta) ** (q / 2 - 1)


SLOPES = [
    *map(powers, (1, 1.001, 1.2, 1.5, 1.999, 2)),
    powers(1, 1e-10),
    powers(1, 3),
    (Huber(0.5), lambda t: 2 * t / np.maximum(np.linalg.norm(t, axis=0) / 0.5, 1)),
    (Poisson(COUNTS, COUNTS >= 0, 1, 0), lambda t: 2 * t / (t + COUNTS)),
]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("step", [np.float64(0.3), 10 ** RNG.uniform(-3, 3, 300)], ids=np.ndim)
@pytest.mark.parametrize(("loss", "slope"), SLOPES)
def test_a_gradient_is_a_fixed_point(loss, slope, step, dtype):
    rng = np.random.default_rng(1)
    t = rng.standard_normal((2, 300)) * 10 ** rng.uniform(-6, 3, 300)
    t = t[:1] * (abs(t[:1]) < COUNTS / 2) + abs(t[1:]) if isinstance(loss, Poisson) else t
    u = 1.7 * slope(t)
    with split_into(3):
        v = loss.conjugate_step((u + step * t).astype(dtype), step, np.float64(1.7))
    assert v.dtype == dtype
    assert_allclose(v, u, rtol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("q", [1.001, 1.5, 1.999])
def test_a_power_leaves_zeros_and_takes_steps_of_any_size(q):
    u, steps = np.array([[0.0, 2, 2, 2, 1e-300]]), np.array([1, 0, 1e-300, 1e300, 1])
    v = Power(q).conjugate_step(u, steps, 3.0)[0]
    assert_allclose(v[:4], [0, 2, 2, 3 * q * ((2 - v[3]) / 1e300) ** (q - 1)], rtol=1e-9)
    assert 0 < v[4] <= 1e-300


@pytest.mark.parametrize("loss", [Power(1), Power(1.5), Power(2), SLOPES[-1][0]])
def test_sums_do_not_depend_on_their_runs(loss):
    t, u = np.random.default_rng(2).random((2, 1, 300))

    def sums():
        return [loss.value(t), loss.finite_value(t), loss.gap(t, u), *loss.errors(t[0])]

    whole = sums()
    with mock.patch.object(power, "RUN", 7):
        assert_allclose(sums(), whole, rtol=1e-12)


def test_a_power_beside_variation_takes_first_order_steps():
    b = (np.random.default_rng(0).random((27, 26)) > 0.9) + np.linspace(0, 0.1, 26)
    given = {"penalty": [Variation(), Norm(q=1.5)], "lam": 0.5, "bounds": (0, None)}
    results = fr.invert(None, b, **given), fr.invert(None, b, rtol=1e-6, **given)
    quick, exact = (each.residual_norm**2 + each.solution_norm**2 / 4 for each in results)
    assert results[0].plan.method == "primal-dual" != results[1].plan.method
    assert quick < 1.001 * exact
