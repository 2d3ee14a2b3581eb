import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import Bare, D, error

import fastreg as fr

G, _, TRUTH = fr.problems.gravity(24)
SIGMA = 0.05
DATA = G @ np.exp(TRUTH) + SIGMA * np.random.default_rng(0).standard_normal(24)


def forward(x):
    return G @ np.exp(x)


def jacobian(x):
    return G * np.exp(x)


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array, Bare])
@pytest.mark.parametrize(("order", "bounds"), [(0, (-np.inf, np.inf)), (2, (0.2, 1.1))])
def test_against_least_squares(form, order, bounds):
    L, x0 = D(24, order), np.full(24, 0.5)

    def residual(x):
        return np.append((forward(x) - DATA) / SIGMA, 3 * L @ (x - 0.3))

    expected = scipy.optimize.least_squares(
        residual, x0, "3-point", bounds, ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    jac = form and (lambda x: form(jacobian(x)))
    result = fr.gauss_newton(
        forward, DATA, x0, jac=jac, lam=3, L=L, prior=0.3, sigma=SIGMA, bounds=bounds
    )
    assert result.converged and error(result.x, expected.x) < 1e-5
    assert_allclose(pickle.loads(pickle.dumps(result)).x, result.x)


@pytest.mark.parametrize("rule", ["auto", "discrepancy", "gcv", "lcurve", "upre", "fixed_point"])
def test_rules_lower_lam_gradually(rule):
    lams = []
    keywords = {
        "jac": jacobian,
        "L": D(24, 2),
        "sigma": SIGMA,
        "callback": lambda s: lams.append(s.lam),
    }
    result = fr.gauss_newton(forward, DATA, np.zeros(24), lam=rule, **keywords)
    assert result.converged and error(result.x, TRUTH) < 0.3
    assert (np.divide(lams[:-1], lams[1:]) < 3.0001).all()
    if rule == "discrepancy":
        assert_allclose(result.residual_norm, 24**0.5, 1e-3)


def test_step_is_shortened_where_the_model_is_not_finite():
    assert_allclose(fr.gauss_newton(np.log, [0], [10], lam=0).x, 1)


T = np.linspace(0, 5, 40)


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize(
    ("model", "truth", "x0"),
    [
        (lambda p: p[0] * np.exp(-((T - p[1]) ** 2) / p[2] ** 2), [3, 2, 0.5], [1, 2.5, 1]),
        (lambda p: p[0] + p[1] * T, [1, 2], [0, 0]),
        (lambda p: p[0] * np.exp(-p[1] * T) + p[2], [2, 1.3, 0.5], [1, 1, 0]),
    ],
)
def test_curve_fits_need_no_settings(model, truth, x0, level):
    result = fr.gauss_newton(model, fr.problems.add_noise(model(truth), level), x0)
    assert error(abs(result.x), truth) < 1e-6 + 2 * level


def test_columns_have_their_own_lam():
    x = fr.gauss_newton(lambda x: x, np.ones((2, 2)), [0.5, 0.5], lam=[0, 1]).x
    assert_allclose(x, [[1, 0.5]] * 2)


def test_honest_endings():
    with pytest.warns(fr.ConvergenceWarning, match="Check jac"):
        wrong = fr.gauss_newton(forward, DATA, np.zeros(24), jac=lambda x: -jacobian(x), lam=0.1)
    with pytest.warns(fr.ConvergenceWarning, match="maxiter"):
        short = fr.gauss_newton(forward, DATA, np.zeros(24), lam=0.1, maxiter=1)
    with pytest.warns(fr.ConvergenceWarning):
        rough = DATA + (-1) ** np.arange(24)
        unfit = fr.gauss_newton(forward, rough, np.zeros(24), lam="discrepancy", sigma=SIGMA)
    statuses = [result.status.name for result in (wrong, short, unfit)]
    assert statuses == ["STALLED", "MAXITER", "UNREACHABLE"] and abs(unfit.x).max() < 10


def test_exception_passes_through():
    problem = FloatingPointError("mesh collapsed")

    def fragile(x):
        if x.max() > 0.2:
            raise problem
        return forward(x)

    with pytest.raises(FloatingPointError) as caught:
        fr.gauss_newton(fragile, DATA, np.zeros(24), lam=0.1)
    assert caught.value is problem


def test_diagnosis_at_the_final_jacobian():
    result = fr.gauss_newton(forward, DATA, np.zeros(24), lam=2, sigma=SIGMA)
    J = jacobian(result.x) / SIGMA
    expected = np.linalg.inv(J.T @ J + 4 * np.eye(24))
    assert error(fr.diagnose(result, sigma=SIGMA).posterior_covariance(), expected) < 1e-5
