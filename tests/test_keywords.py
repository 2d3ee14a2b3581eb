"""A keyword that can have no effect warns, and indeed has none."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import D, random

import fastreg as fr

RNG = np.random.default_rng(0)
A, B = random(RNG, (8, 8)) + 4 * np.eye(8), random(RNG, 8)


def call(solver, **keywords):
    return functools.partial(solver, A, B, **keywords)


def fit(A, b, **keywords):
    return fr.gauss_newton(A.dot, b, np.zeros(8), **keywords)


def factored(method, **keywords):
    return functools.partial(getattr(fr.factorize(A), method), B, **keywords)


NOISE = {"noise_norm": 0.1}
IDLE = [
    *((call(s, lam=1), NOISE) for s in (fr.tikhonov, fr.irls, fit)),
    (call(fr.total_variation, shape=8, lam=1), NOISE),
    (call(fr.tsvd, k=3), NOISE),
    (factored("tsvd", k=3), NOISE),
    (factored("tikhonov", lam=1), NOISE),
    (call(fit, lam=1, jac=lambda x: A), {"diff_step": 1e-3}),
    (call(fr.irls), {"q": 1, "L": D(8), "prior": 1}),
    (call(fr.irls, p=2, bounds=(0, None)), {"L": D(8), "prior": 1}),
    (
        call(fr.total_variation, shape=(2, 4), lam=0),
        {"isotropic": False, "spacing": 2, "beta": 1, "prior": 1},
    ),
    (call(fr.tikhonov, lam=1, bounds=(0, None)), {"reorthogonalize": True}),
    (call(fr.tikhonov, lam=0, bounds=(0, None)), {"L": D(8), "prior_covariance": np.ones(8)}),
    (
        call(fr.tikhonov, lam=1, method="direct"),
        {
            "maxiter": 1,
            "reorthogonalize": False,
            "basis_memory": 1e3,
            "callback": lambda state: True,
            "progress": True,
        },
    ),
    *(
        (call(solver, stop=None, maxiter=3), {"rtol": 0.5, **NOISE})
        for solver in (fr.lsqr, fr.gmres, fr.rrgmres)
    ),
]


@pytest.mark.parametrize(
    ("solve", "name", "value"),
    [
        pytest.param(solve, name, value, id=f"{solve.func.__name__}-{name}")
        for solve, keywords in IDLE
        for name, value in keywords.items()
    ],
)
def test_idle_keyword(solve, name, value):
    with pytest.warns(UserWarning, match=f"^{name} has no effect") as caught:
        result = solve(**{name: value})
    assert [each.filename for each in caught] == [__file__]
    assert result.converged
    assert_allclose(result.x, solve().x, atol=1e-6)


def test_one_warning_names_them_all():
    with pytest.warns(UserWarning, match="^q, L and prior have no effect at lam = 0"):
        fr.irls(A, B, q=1, L=D(8), prior=1)


@pytest.mark.parametrize("keywords", [{"lam": 1, "method": "direct"}, {"k": 3}])
def test_idle_probes(keywords):
    with pytest.warns(UserWarning, match="probes has no effect"):
        fr.diagnose(A, probes=5, **keywords)


def test_no_warning_if_one_column_uses_the_keyword():
    assert fr.irls(A, np.column_stack([B, B]), lam=[0, 1], q=1, L=D(8)).converged


def test_no_warning_where_the_penalty_picks_among_solutions():
    assert_allclose(fr.tikhonov([[1, 2, 0]], [6], lam=0, L=D(3)).x, 2)
    assert_allclose(fr.irls([[1, 2, 0]], [6], p=2, L=D(3)).x, 2)
