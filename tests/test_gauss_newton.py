import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from counting import Counting
from numpy.testing import assert_allclose
from refraction import Survey
from routes import forced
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


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -T * decay(p)])


DECAY = fr.problems.add_noise(decay([2, 1.3]), 0.02)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
BEST, COVARIANCE = scipy.optimize.curve_fit(lambda t, *p: decay(p), T, DECAY, [2, 1], **TIGHT)
SPREAD = np.sqrt(COVARIANCE.diagonal())


@pytest.mark.parametrize(
    "keywords", [{}, {"transform": "log"}, {"transform": "logit", "bounds": (0, 5)}]
)
@pytest.mark.parametrize("jac", [None, decay_jacobian])
def test_standard_errors_are_those_of_curve_fit(jac, keywords):
    result = fr.gauss_newton(decay, DECAY, [1, 2], jac=jac, lam=0, **keywords)
    assert_allclose(result.x, BEST, 1e-6)
    assert_allclose(result.jacobian, decay_jacobian(result.x), 1e-4, 1e-8)
    assert_allclose(fr.diagnose(result).covariance(), COVARIANCE, 1e-4)


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array, Bare])
@pytest.mark.parametrize("prior", [None, 2])
@pytest.mark.parametrize(
    ("transform", "bounds"), [("log", None), ("log", (1.3, 3)), ("logit", (0.5, 4))]
)
def test_the_penalty_acts_on_the_transformed_model(transform, bounds, prior, form):
    L, limits = np.vstack([D(24), 0.3 * np.eye(24)]), (-np.inf, np.inf)
    if transform == "log":
        outer, inner, limits = np.exp, np.log, np.log(bounds) if bounds else limits
    else:
        outer, inner = (
            lambda u: 0.5 + 3.5 * scipy.special.expit(u),
            lambda x: np.log((x - 0.5) / (4 - x)),
        )
    centre, seen = 0 if prior is None else inner(prior), []

    def residual(u):
        return np.append((G @ outer(u) - DATA) / SIGMA, 3 * L @ (u - centre))

    def model(x):
        seen.append(x)
        return G @ x

    x0, stated = np.full(24, 1.5), {"L": L, "sigma": SIGMA}
    expected = scipy.optimize.least_squares(residual, inner(x0), "3-point", limits, **TIGHT)
    keywords = {"jac": form and (lambda x: form(G)), "prior": prior, "bounds": bounds, **stated}
    result = fr.gauss_newton(model, DATA, x0, lam=3, transform=transform, **keywords)
    assert result.converged and error(result.x, outer(expected.x)) < 1e-5
    assert_allclose(result.solution_norm, np.linalg.norm(L @ (expected.x - centre)), 1e-4)
    lower, upper = bounds or (0, np.inf)
    assert lower <= np.min(seen) and np.max(seen) <= upper
    slope = (outer(expected.x + 1e-6) - outer(expected.x - 1e-6)) / 2e-6
    std = slope * np.linalg.norm(np.linalg.pinv(expected.jac), axis=1)
    is_on_bounds = expected.active_mask.any()
    with pytest.warns(UserWarning, match="on its bounds") if is_on_bounds else nullcontext():
        trust = fr.diagnose(result, method="direct", **stated)
    assert_allclose(trust.std(posterior=True), std, 1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"transform": "exp"}, "transform"),
        ({"transform": "log", "x0": [0, 1]}, "x0 must be positive"),
        ({"transform": "log", "prior": 0}, "prior must be positive"),
        ({"transform": "log", "bounds": (None, -1)}, "bounds must allow"),
        ({"transform": "logit"}, "finite bounds"),
        ({"transform": "logit", "bounds": (0, None)}, "finite bounds"),
        ({"transform": "logit", "bounds": (1, 3)}, "x0 must be strictly between"),
        ({"diff_step": 0}, "diff_step must be positive"),
        ({"diff_step": [1e-3] * 3}, "diff_step"),
    ],
)
def test_bad_transforms_and_steps(keywords, message):
    with pytest.raises(ValueError, match=message):
        fr.gauss_newton(decay, DECAY, **{"x0": [1, 2], **keywords})


@pytest.mark.parametrize("step", [1e-3, [1e-2, 1e-4]])
def test_diff_step_is_relative_to_each_entry(step):
    seen = []
    result = fr.gauss_newton(
        lambda p: seen.append(p) or decay(p), DECAY, [10, 0.5], lam=0, diff_step=step
    )
    assert_allclose(abs(np.array(seen[1:3]) / [10, 0.5] - 1), np.eye(2) * step, 1e-6)
    assert result.converged and error(result.x, BEST) < 1e-4


COARSE = {
    "float32": lambda p: decay(p).astype(np.float32),
    "float32 inside": lambda p: decay(p.astype(np.float32)).astype(np.float32).astype(float),
    "six decimals": lambda p: decay(p).round(6),
    "jitter": lambda p: decay(p) * (1 + 1e-7 * np.sin(1e12 * (p[0] + 3 * p[1]) * (T + 1))),
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", COARSE)
def test_coarse_models(name, exact):
    truth = np.array([2, 1.3])
    result = fr.gauss_newton(COARSE[name], COARSE[name](truth) if exact else DECAY, [1, 1], lam=0)
    assert result.converged
    assert (abs(result.x - (truth if exact else BEST)) < 0.1 * SPREAD).all()


@pytest.mark.parametrize("jac", [None, lambda p: np.zeros((40, 2))])
def test_a_zero_jacobian_is_not_convergence(jac):
    with pytest.warns(fr.ConvergenceWarning, match="Jacobian is zero"):
        result = fr.gauss_newton(lambda p: np.ones(40), DECAY, [1, 1], jac=jac, lam=0)
    assert result.status is fr.Status.STALLED


def test_a_column_that_is_zero_only_at_the_start():
    assert_allclose(fr.gauss_newton(decay, DECAY, [0, 1], lam=0).x, BEST, 1e-6)


def test_a_far_start_needs_damping():
    t, truth = np.arange(1, 16), [699.6415127, 5.2771253025, 0.75962938329, 1.2792483859]

    def growth(p):
        return p[0] / (1 + np.exp(p[1] - p[2] * t)) ** (1 / p[3])

    result = fr.gauss_newton(growth, growth(truth), [100, 10, 1, 1], lam=0)
    assert result.converged and result.plan.method == "Levenberg-Marquardt"
    assert_allclose(result.x, truth, 1e-6)


@pytest.mark.parametrize("form", [np.asarray, Bare])
@pytest.mark.parametrize("kind", ["small", "large", "rows", "entries"])
def test_a_jacobian_that_is_a_quarter_off(kind, form):
    signs = np.random.default_rng(0).choice([-1, 1], (24, 24))
    off = 1 + 0.25 * {"small": -1, "large": 1, "rows": signs[:, :1], "entries": signs}[kind]
    problem, keywords = (forward, DATA, np.zeros(24)), {"lam": 10, "L": D(24), "sigma": SIGMA}
    exact = fr.gauss_newton(*problem, jac=jacobian, **keywords)
    result = fr.gauss_newton(*problem, jac=lambda x: form(off * jacobian(x)), **keywords)
    least, found = (r.residual_norm**2 + 100 * r.solution_norm**2 for r in (exact, result))
    assert result.converged and result.forward_calls < 30
    assert found < least + 24  # less than the noise itself adds


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("given", [False, True])
def test_calls_are_counted(given, method, columns):
    calls, operators = [], []

    def jac(x):
        operators.append(Counting(jacobian(x)))
        return operators[-1]

    result = fr.gauss_newton(
        lambda x: calls.append(x) or forward(x),
        np.tile(DATA, (columns, 1)).T,
        np.zeros(24),
        jac=jac if given else None,
        lam=0.1,
        method=method,
    )
    assert (result.forward_calls, result.jacobian_calls) == (len(calls), len(operators))
    assert not given or result.products == sum(each.count for each in operators)
    assert f"{len(calls)} calls of forward and {len(operators)} of jac" in str(result)


def test_rtol_asks_for_more_than_the_noise_does():
    result = fr.gauss_newton(decay, DECAY, [1, 2], jac=decay_jacobian, lam=0, rtol=1e-10)
    step = np.linalg.lstsq(decay_jacobian(result.x), DECAY - decay(result.x))[0]
    assert result.converged and abs(step / result.x).max() < 1e-9


def test_columns_have_their_own_noise():
    result = fr.gauss_newton(
        lambda x: x, np.ones((3, 2)), np.zeros(3), lam="discrepancy", noise_norm=[0.1, 0.2]
    )
    assert result.converged
    assert_allclose(result.residual_norm, [0.1, 0.2], 2e-3)


def test_warning_about_the_zero_prior():
    x0, b = np.full(24, 5.0), np.log(forward(5 + TRUTH)) + 0.01 * np.sin(np.arange(24) ** 2)

    def solve(start=x0, **keywords):
        return fr.gauss_newton(lambda x: np.log(forward(x)), b, start, **{"lam": 0.1, **keywords})

    for lam in (0.1, "auto"):
        with pytest.warns(UserWarning, match="towards zero.*prior=x0") as caught:
            solve(lam=lam)
        assert [each.filename for each in caught] == [__file__]
    for quiet in ({"prior": x0}, {"prior": 0}, {"L": D(24)}, {"start": np.zeros(24)}):
        assert solve(**quiet).converged
    for lam in (0, "auto"):  # a curve fit's penalty is not in force
        assert fr.gauss_newton(decay, 100 * DECAY, [100, 2], lam=lam).converged


@pytest.mark.parametrize("stated", [{}, {"sigma": 0.05}])
@pytest.mark.parametrize("bounds", [(0, None), (-100, 100)])
@pytest.mark.parametrize("rule", ["auto", "gcv"])
def test_rules_under_bounds(rule, bounds, stated):
    b = G @ TRUTH + SIGMA * np.random.default_rng(0).standard_normal(24)
    keywords = {"lam": rule, "bounds": bounds, **stated}
    result = fr.gauss_newton(G.dot, b, np.full(24, 0.1), jac=lambda x: G, **keywords)
    linear = fr.tikhonov(G, b, **keywords)
    assert result.converged and error(result.x, TRUTH) < 1.5 * error(linear.x, TRUTH)


@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("lam", [0, 0.3])
def test_zero_data(lam, method):
    result = fr.gauss_newton(
        lambda x: x + 0.1 * np.sin(x), [0, 0], [0.1, 0.2], lam=lam, method=method
    )
    assert result.converged and abs(result.x).max() < 1e-10


@pytest.mark.parametrize("keywords", [{"lam": 0}, {"lam": 1, "L": D(2)}])
def test_bounds_that_fix_every_unknown(keywords):
    result = fr.gauss_newton(lambda x: 2 * x, [1, 3], [1, 1], bounds=(1, 1), **keywords)
    assert result.converged and (result.x == 1).all()


@pytest.mark.parametrize(
    ("width", "form"), [(20, np.asarray), (31, np.asarray), (31, sp.csr_array), (34, Bare)]
)
@pytest.mark.long
def test_rays_are_followed_to_a_minimum_at_any_size(width, form):
    survey = Survey(width, 0)
    result = survey.solve(form, lam=2)
    reached = survey.objective(result.x, 2)
    assert result.converged and result.plan.method == "Levenberg-Marquardt" and result.products
    assert reached < 1.1 * survey.marquardt(survey.start, 2, 20)
    assert reached < 1.01 * survey.marquardt(result.x, 2, 10)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.long
def test_the_lam_that_is_quoted_was_used_to_the_end(seed):
    result = (survey := Survey(18, seed)).solve()
    assert result.converged and result.choice.value == result.lam
    assert f"chose lam = {result.lam:.4g}." in result.message
    assert survey.objective(result.x, result.lam) < 1.01 * survey.marquardt(
        result.x, result.lam, 10
    )


def test_rays_meet_a_target_or_say_that_none_can():
    survey = Survey(20, 2)
    met = survey.solve(lam="discrepancy", sigma=0.16)
    assert met.converged and met.residual_norm == pytest.approx(len(survey.b) ** 0.5, 0.05)
    with pytest.warns(fr.ConvergenceWarning, match="levels off"):
        missed = survey.solve(lam="discrepancy", sigma=0.05)
    assert missed.status is fr.Status.UNREACHABLE and missed.lam > 0


def test_a_first_lam_far_too_large_is_no_plateau():
    """The misfit falls once, by the constant that L leaves free, and then waits for lam."""
    A, _, truth = fr.problems.tomo(16)
    stated = {"L": fr.operators.difference((16, 16)), "sigma": 0.002, "lam": "discrepancy"}
    b = np.exp(-A @ truth / 20) + 0.002 * np.random.default_rng(0).standard_normal(256)
    with forced("products"):
        result = fr.gauss_newton(
            lambda x: np.exp(-A @ x),
            b,
            np.zeros(256),
            jac=lambda x: A * -np.exp(-A @ x)[:, None],
            method="krylov",
            **stated,
        )
    assert result.converged and result.residual_norm == pytest.approx(16, 0.01)


@pytest.mark.parametrize("misfit", ["huber", "l1"])
@pytest.mark.parametrize("x0", [[1872.1, 5, 1.3], [3, 0.02, 90], [4000, 30, 0.01]])
@pytest.mark.long
def test_no_logarithm_collapses_on_the_way(x0, misfit):
    def peak(x):
        return x[0] * np.exp(-((T - 2.5) ** 2) / x[1]) + x[2]

    b = peak([150, 0.5, 4]) + np.random.default_rng(0).standard_normal(40)
    b[[3, 33]] += 1e6
    result = fr.gauss_newton(peak, b, x0, lam=0, misfit=misfit, transform="log")
    assert result.converged
    assert_allclose(result.x, [150, 0.5, 4], 0.1)


@pytest.mark.parametrize("worst", [0, 1, 2])
def test_the_jacobian_is_that_of_the_column_whose_status_is_reported(worst):
    b = np.where(np.arange(3) == worst, 800.0, 1.0)[None]
    keywords = {"jac": lambda x: 3 * x**2, "lam": 0, "transform": "log", "maxiter": 2}
    with pytest.warns(fr.ConvergenceWarning, match=rf"Columns \[{worst}\]"):
        result = fr.gauss_newton(lambda x: x**3, b, [1.0], **keywords)
    assert_allclose(result.jacobian, [3 * result.x[:, worst] ** 2])
    assert_allclose(result.transform_slope, result.x[:, worst])
