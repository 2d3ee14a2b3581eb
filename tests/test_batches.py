"""Columns of b with noise of their own or with no data at all, and many of them as one job."""

import copy
import dataclasses
import functools
import pickle
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from test_table import SOLVERS, system

import fastreg as fr
from fastreg._certify.batch import BatchCertifier
from fastreg._core import threads
from fastreg._methods.direct.batch import BatchSolver, Block
from fastreg._plan.batch import METHOD
from fastreg._pose.problem import pose

A, _ = system()
B, SIGMA = np.random.default_rng(1).uniform(1, 3, (2, 8, 8))
ALL = {
    **SOLVERS,
    "auto": fr.tikhonov,
    "invert": fr.invert,
    "poisson": lambda A, b, **k: fr.invert(abs(A), b, misfit="poisson", lam=1, **k),
    "gauss_newton": lambda A, b, **k: fr.gauss_newton(A.dot, b, np.zeros(8), lam=1, **k),
}
SOLVE = functools.partial(fr.tikhonov, A, lam=1)


def looped(solve, B, **noise):
    columns = [{name: value[:, c] for name, value in noise.items()} for c in range(B.shape[1])]
    return np.column_stack([solve(b, **own).x for b, own in zip(B.T, columns)])


@pytest.mark.parametrize("name", ALL)
def test_noise_shaped_like_b(name):
    solve = functools.partial(ALL[name], A)
    for keyword in ["weights"] if name == "poisson" else ["sigma", "weights"]:
        noise = {keyword: SIGMA[:, :3]}
        assert_allclose(solve(B[:, :3], **noise).x, looped(solve, B[:, :3], **noise), atol=1e-9)


@pytest.mark.parametrize("by_mask", [True, False])
@pytest.mark.parametrize("name", ALL)
def test_columns_with_no_data_leave_the_others_alone(name, by_mask):
    used = np.tile([False, True, False, True], (8, 1))
    b, noise = (np.ma.array(B[:, :4], mask=~used), {}) if by_mask else (B[:, :4], {"weights": used})
    with pytest.warns(fr.ConvergenceWarning, match=r"Columns \[0, 2\] of b: No data") as said:
        result = ALL[name](A, b, **noise)
    assert len(said) == 1 and result.status is fr.Status.NO_DATA and not result.converged
    assert np.isnan(result.x[:, ::2]).all() and not result.residual[:, ::2].any()
    assert_array_equal(np.isnan(result.lam), ~used[0])
    assert_allclose(result.x[:, 1::2], ALL[name](A, B[:, 1:4:2]).x, atol=1e-5)
    assert len(result.history) == 4 and (result.choice is None or len(result.choice) == 4)
    assert "nan" not in str(pickle.loads(pickle.dumps(result)))


def test_other_arguments_keep_their_columns_and_each_status_is_listed():
    b = np.ma.array(B[:, :3] * [1, 0, 1], mask=np.arange(8)[:, None] < [4, 0, 0])
    noise = {"weights": np.arange(8) < 4, "prior": SIGMA[:, :3] * [1, 0, 1]}
    with pytest.warns(fr.ConvergenceWarning):
        result = fr.tikhonov(A, b, lam=[1, 2, 3], **noise)
    assert_allclose(result.x[:, 2], fr.tikhonov(A[:4], B[:4, 2], lam=3, prior=SIGMA[:, 2]).x)
    with pytest.warns(fr.ConvergenceWarning, match=r"\[2\].*MAXITER.*\[0\].*NO_DATA"):
        assert fr.lsqr(A, b, lam=1, maxiter=1, **noise).status is fr.Status.MAXITER
    with pytest.raises(ValueError, match="no data"):
        SOLVE(B[:, :3], weights=np.zeros((8, 3)))
    with pytest.raises(ValueError, match="one vector"):
        fr.diagnose(A, 1, b=b[:, :2], weights=noise["weights"])


def test_a_square_batch_keeps_a_matrix_where_it_can_be_one():
    for noise in ({"weights": SIGMA}, {"sigma": SIGMA @ SIGMA.T}):
        with pytest.warns(UserWarning, match="taken for a matrix"):
            found = SOLVE(B, **noise)
        assert_allclose(found.x, SOLVE(B, **{k: sp.csr_array(v) for k, v in noise.items()}).x)
    assert SOLVE(B, weights=SIGMA - 2).converged and SOLVE(B, sigma=np.eye(8)).converged
    assert_allclose(SOLVE(B, sigma=SIGMA).x, looped(SOLVE, B, sigma=SIGMA))
    gappy, spoilt = np.ma.masked_greater(B, 2.8), np.where(B > 2.8, np.nan, SIGMA)
    assert_allclose(SOLVE(gappy, weights=spoilt).x, looped(SOLVE, gappy, weights=SIGMA))
    counted = functools.partial(ALL["poisson"], A)
    assert_allclose(counted(B, weights=SIGMA).x, looped(counted, B, weights=SIGMA))


def test_stacked_pictures_take_stacked_weights():
    blur = fr.operators.convolution([[1, 2]], (2, 4))
    b, weights = B.reshape(2, 4, 8), SIGMA.reshape(2, 4, 8)
    expected = looped(functools.partial(fr.tikhonov, blur, lam=1), B, weights=SIGMA)
    linear = fr.tikhonov(blur, b, weights=weights, lam=1)
    fitted = fr.gauss_newton(blur.dot, b, np.zeros((2, 4)), weights=weights, lam=1)
    assert_allclose([linear.x, fitted.x], [expected.reshape(2, 4, 8)] * 2, atol=1e-6)


# Many columns as one job

T2 = np.geomspace(10, 2000, 60)
DECAYS = np.exp(-10 * np.arange(1, 33)[:, None] / T2)
POSITIVE = {"bounds": (0, None)}
SECOND = fr.operators.difference(60, order=2)


def echoes(count, sigma=0.003, width=0.3):
    """Two peaks in each spectrum, and their noisy decays."""
    rng = np.random.default_rng(0)
    centres = rng.uniform([[15], [70]], [[40], [200]], (2, count))
    peaks = np.exp(-((np.log(T2[:, None, None] / centres) / width) ** 2))
    x = (peaks * rng.uniform(0.2, 1, (2, count))).sum(axis=1)
    x /= x.sum(axis=0)
    return x, DECAYS @ x + sigma * rng.standard_normal((32, count))


def mixtures(count, sigma=0.02, members=5):
    rng = np.random.default_rng(0)
    E, x = rng.random((30, members)), rng.dirichlet(np.full(members, 0.4), count).T
    return E, x, E @ x + sigma * rng.standard_normal((30, count))


def fractions(members):
    return {"bounds": (0, None), "equality": (np.ones(members), 1)}


def is_one_job(result):
    return result.plan.method == METHOD and not result.iterations.any()


def distances(x, expected):
    x, expected = (each.reshape(-1, each.shape[-1]) for each in (x, expected))
    return np.linalg.norm(x - expected, axis=0) / np.linalg.norm(expected, axis=0)


def alone(solve, b, columns, **keywords):
    """The results of single columns, each with its part of what is given for all."""

    def own(value, c):
        return value[..., c] if np.shape(value)[-1:] == b.shape[-1:] else value

    arrays = {name for name, value in keywords.items() if isinstance(value, np.ndarray)}
    return [
        solve(b[..., c], **keywords | {name: own(keywords[name], c) for name in arrays})
        for c in columns
    ]


@pytest.mark.parametrize("simd", {0, threads.SIMD})
@pytest.mark.parametrize(
    "lam", [0, 1e-4, 0.03, np.geomspace(1e-3, 1, 70) * (np.arange(70) % 5 > 0)]
)
def test_a_batch_agrees_with_nnls(lam, simd, monkeypatch):
    monkeypatch.setattr(threads, "SIMD", simd)
    _, b = echoes(70)
    result = fr.tikhonov(DECAYS, b, lam=lam, **POSITIVE)
    expected = [
        nnls(np.vstack([DECAYS, own * np.eye(60)]), np.r_[column, np.zeros(60)], maxiter=9999)[0]
        for column, own in zip(b.T, np.broadcast_to(lam, 70))
    ]
    assert result.converged and is_one_job(result) and result.x.min() == 0
    assert distances(result.x, np.transpose(expected)).max() < 1e-6
    assert_allclose(result.residual, DECAYS @ result.x - b, atol=1e-13)
    assert_allclose(result.residual_norm, np.linalg.norm(result.residual, axis=0))
    assert_allclose(result.solution_norm, np.linalg.norm(result.x, axis=0))


@pytest.mark.parametrize("lam", [0, 0.5])
@pytest.mark.parametrize("bounds", [(0, None), (0.05, 0.5), None])
def test_a_batch_with_equalities_agrees_with_cvxpy(bounds, lam):
    cp = pytest.importorskip("cvxpy")
    E, _, b = mixtures(40)
    rng = np.random.default_rng(1)
    weights, prior = rng.uniform(0, 2, b.shape) * (rng.random(b.shape) > 0.2), rng.random((5, 40))
    C, d = np.array([[1, 1, 1, 1, 1], [1, -1, 0, 0, 0], [2, 0, 1, 1, 1]]), np.array([1, 0.1, 1.1])
    shaping = {"prior": prior, "penalty": fr.penalties.Smoothness(1)} if lam else {}
    result = fr.invert(E, b, lam=lam, bounds=bounds, equality=(C, d), weights=weights, **shaping)
    x = cp.Variable((5, 40))
    limits = [] if bounds is None else [x >= bounds[0], x <= (bounds[1] or 9)]
    misfit, rough = cp.multiply(weights, E @ x - b), cp.diff(x - prior)
    objective = cp.Minimize(cp.sum_squares(misfit) + lam**2 * cp.sum_squares(rough))
    least = cp.Problem(objective, [C @ x == d[:, None], *limits]).solve("CLARABEL")
    assert result.converged and is_one_job(result)
    assert_allclose(C @ result.x, np.tile(d, (40, 1)).T, atol=1e-12)
    assert_allclose(result.x, x.value, atol=1e-3)
    found = (result.residual_norm**2 + (lam * result.solution_norm) ** 2).sum()
    assert found == pytest.approx(least, 1e-6)


def keywords_of_all_kinds():
    rng, (_, b) = np.random.default_rng(2), echoes(36)
    gappy, levels = np.ma.array(b, mask=rng.random(b.shape) < 0.2), rng.uniform(1, 3, b.shape)
    covariance = 0.5 ** abs(np.subtract.outer(np.arange(32), np.arange(32)))
    tikhonov, invert = (functools.partial(f, DECAYS) for f in (fr.tikhonov, fr.invert))
    smooth = {"penalty": [fr.penalties.Smoothness(1), fr.penalties.Norm(weight=0.1)]}
    return {
        "masks": (tikhonov, gappy, POSITIVE),
        "masks and one sigma": (tikhonov, gappy, {"sigma": levels[:, 0], **POSITIVE}),
        "masks and sigmas": (tikhonov, gappy, {"sigma": np.where(gappy.mask, np.nan, levels)}),
        "covariance": (tikhonov, b, {"sigma": covariance, **POSITIVE}),
        "weight matrix": (tikhonov, b, {"weights": covariance[:20], **POSITIVE}),
        "priors": (tikhonov, b, {"prior": rng.random((60, 36)) / 30, "L": SECOND, **POSITIVE}),
        "masks and L": (tikhonov, gappy, {"L": SECOND, "bounds": (0.001, 0.05)}),
        "fixed unknowns": (tikhonov, b, {"bounds": (0, np.where(T2 < 500, np.inf, 0))}),
        "by rows": (tikhonov, np.asfortranarray(b), POSITIVE),
        "sparse": (functools.partial(fr.tikhonov, sp.csr_array(DECAYS)), b, POSITIVE),
        "operator": (functools.partial(fr.tikhonov, aslinearoperator(DECAYS)), b, POSITIVE),
        "single": (functools.partial(fr.tikhonov, np.float32(DECAYS)), np.float32(b), POSITIVE),
        "grid": (invert, gappy, {"shape": (6, 10), "cell_weights": T2, **smooth, **POSITIVE}),
        "complex": (invert, gappy * (1 + 0.1j), {"real": True, **smooth, **POSITIVE}),
    }


@pytest.mark.parametrize("kind", keywords_of_all_kinds())
def test_a_column_of_a_batch_gets_what_it_gets_alone(kind):
    solve, b, keywords = keywords_of_all_kinds()[kind]
    before, columns = copy.deepcopy(b), [0, 17, 35]
    result = solve(b, lam=0.05, **keywords)
    singles = alone(solve, b, columns, lam=0.05, **keywords)
    assert result.converged and is_one_job(result)
    for name in ("x", "residual", "residual_norm", "solution_norm"):
        found, expected = getattr(result, name), np.stack([getattr(r, name) for r in singles], -1)
        assert found.dtype == expected.dtype
        assert distances(found[..., columns], expected).max() < (1e-5 if kind == "single" else 2e-7)
    assert result.penalty is None or result.penalty[17] == singles[1].penalty
    assert_array_equal(b, before)


def awkward(kind):
    rng = np.random.default_rng(3)
    A, x = rng.standard_normal((20, 8)), rng.standard_normal((8, 32))
    noise = 0.1 * rng.standard_normal((20, 32))
    if kind == "ill-conditioned":
        A = np.linalg.qr(A)[0] * np.geomspace(1, 1e-11, 8) @ np.linalg.qr(x[:, :8])[0]
    A[:, 1] = {"repeated column": A[:, 0], "zero column": 0}.get(kind, A[:, 1])
    A[:3] *= 1e8 if kind == "heavy rows" else 1
    b = A @ abs(x) if kind == "exact" else A @ x + noise
    A *= {"uneven columns": np.geomspace(1e-6, 1e6, 8), "tiny": 1e-170}.get(kind, 1)
    b *= {"uneven data": 1e30 ** rng.uniform(-1, 1, 32), "faint": 1e-200}.get(kind, 1)
    return (A[:5], b[:5]) if kind == "wide" else (A, b)


AWKWARD = ["ill-conditioned", "repeated column", "zero column", "heavy rows", "exact", "wide"]
AWKWARD += ["uneven columns", "uneven data", "tiny", "faint"]


@pytest.mark.parametrize("lam", [0, 1e-3])
@pytest.mark.parametrize("bounds", [(0, None), None])
@pytest.mark.parametrize("kind", AWKWARD)
def test_an_awkward_batch_is_as_good_as_its_columns_alone(kind, bounds, lam):
    A, b = awkward(kind)
    solve = functools.partial(fr.tikhonov, A, bounds=bounds, lam=lam * abs(A[3:]).max())
    result, columns = solve(b), [1, 14, 31]
    assert result.converged
    for c, single in zip(columns, alone(solve, b, columns)):
        if lam or bounds is None:
            size = abs(single.x).max() or 1
            assert_allclose(result.x[:, c] / size, single.x / size, atol=1e-6 if lam else 1e-3)
        rounding = 1e-13 * abs(b[:, c]).max()
        assert result.residual_norm[c] <= single.residual_norm * (1 + 1e-5) + rounding


@pytest.mark.parametrize("lam", [0, 1e-6, 0.03])
def test_the_certificate_of_a_batch_sees_a_wrong_x(lam):
    """Errors along the weakest direction of a face leave almost no gradient."""
    _, b = echoes(32)
    (problem,) = pose(DECAYS, b, **POSITIVE)
    solver, block = BatchSolver(problem.assembled()), Block(b.T, np.full(32, float(lam)))
    right, tolerance = solver.solve(block), np.full(32, 1e-7)
    wrong = right.x.copy()
    for x in wrong:
        weakest = np.linalg.svd(DECAYS[:, x > 0])[2][-1]
        x[x > 0] += weakest * x[x > 0].min() / 2

    def objective(x):
        return ((DECAYS @ x.T - b) ** 2).sum(axis=0)

    measure = functools.partial(BatchCertifier(problem, solver).measure, block)
    true = distances(right.x.T, wrong.T) if lam else 1 - objective(right.x) / objective(wrong)
    assert np.median(measure(right, tolerance, tolerance).value) < 1e-7
    assert (
        measure(right._replace(x=wrong), tolerance, tolerance).value > 0.99 * true - 1e-13
    ).all()


def test_the_certificate_of_a_batch_doubts_a_bound_that_only_rounding_holds():
    """Twin columns share their weight equally at any lam, but no gradient can show that here."""
    E, _, b = mixtures(32)
    E[:, 1] = E[:, 0]
    (problem,) = pose(E, b, **POSITIVE)
    solver, block = BatchSolver(problem.assembled()), Block(b.T, np.full(32, 1e-11))
    solved, tolerance = solver.solve(block), np.full(32, 1e-7)
    value = BatchCertifier(problem, solver).measure(block, solved, tolerance, tolerance).value
    is_wrong = abs(solved.x[:, 0] - solved.x[:, 1]) > 1e-3
    assert is_wrong.any() and (value[is_wrong] > 1e-3).all()


def test_columns_that_fail_go_on_to_other_routes():
    E, _, b = mixtures(40)
    b[:, 3] *= 1e-200
    gappy = np.ma.array(b, mask=np.zeros(b.shape))
    gappy[2:, 7] = gappy[:, 9] = np.ma.masked  # too few data, and none
    with pytest.warns(fr.ConvergenceWarning, match=r"Columns \[9\] of b: No data"):
        result = fr.tikhonov(E, gappy, lam=0)
    assert_allclose(result.x[:, 3] * 1e200, np.linalg.lstsq(E, b[:, 3] * 1e200, None)[0])
    assert_allclose(result.x[:, 7], np.linalg.pinv(E[:2]) @ b[:2, 7])
    assert_allclose(result.x[:, 10:], np.linalg.lstsq(E, b[:, 10:], None)[0])
    assert np.isnan(result.x[:, 9]).all() and result.status is fr.Status.NO_DATA


def test_a_batch_with_a_common_null_space_is_nearest_the_prior():
    E, _, b = mixtures(32)
    solve = functools.partial(fr.tikhonov, E - E.mean(axis=1, keepdims=True), lam=1, bounds=(-9, 9))
    result = solve(b, L=fr.operators.difference(5))
    assert "share a null space" in result.message and abs(result.x.sum(axis=0)).max() < 1e-6


def test_exact_mixtures_and_dark_pixels_stay_in_the_batch():
    E, x, b = mixtures(50, sigma=0)
    result = fr.invert(E, b, lam=0, **fractions(5))
    assert is_one_job(result) and abs(result.x - x).max() < 1e-10
    b[:, ::2] = 0
    for lam in (0, 0.1, "auto"):
        result = fr.tikhonov(E, b + 0.01 * (b > 0.5), lam=lam, **POSITIVE)
        assert is_one_job(result) and not result.x[:, ::2].any()


def test_the_answer_does_not_depend_on_the_threads():
    _, b = echoes(300)
    expected = fr.tikhonov(DECAYS, b, lam=0.01, **POSITIVE).x
    threads.force_parts(3)
    try:
        assert_array_equal(fr.tikhonov(DECAYS, b, lam=0.01, **POSITIVE).x, expected)
    finally:
        threads.force_parts(0)


@pytest.mark.parametrize("kind", ["plain", "loud", "free", "smooth", "masks", "sigma", "coloured"])
@pytest.mark.long
def test_the_automatic_lam_of_a_batch_is_nearly_that_of_a_column_alone(kind):
    x, b = echoes(32, 0.03 if kind == "loud" else 0.003)
    rng = np.random.default_rng(4)
    keywords = {"free": {"bounds": None}, "smooth": {"L": SECOND}, "sigma": {"sigma": 0.003}}
    solve = functools.partial(fr.tikhonov, DECAYS, **POSITIVE | keywords.get(kind, {}))
    b = np.ma.array(b, mask=rng.random(b.shape) < 0.15 * (kind == "masks"))
    b += 0.001 * rng.standard_normal(b.shape).cumsum(axis=0) * (kind == "coloured")
    result, singles = solve(b), alone(solve, b, range(24))
    ratios = result.lam[:24] / [each.lam for each in singles]
    assert result.plan.method == METHOD and np.median(abs(np.log(ratios))) < np.log(1.5)
    errors = [
        distances(own, x[:, :24])
        for own in (result.x[:, :24], np.transpose([r.x for r in singles]))
    ]
    assert errors[0].mean() < 1.05 * errors[1].mean()
    sigmas = [choice.sigma / each.choice.sigma for choice, each in zip(result.choice, singles)]
    assert np.median(abs(np.log(sigmas))) < 0.02
    assert distances(result.x, solve(b, lam=result.lam).x).max() < 1e-6


def test_a_batch_sees_a_signal_that_does_not_fade_with_the_singular_values():
    A, b = awkward("uneven columns")
    singles = alone(functools.partial(fr.tikhonov, A), b, range(32))
    fitted = [each.residual_norm < 1 for each in singles]
    assert sum(fitted) > 8 and np.mean((fr.tikhonov(A, b).residual_norm < 1) == fitted) > 0.75


def test_a_batch_whose_exact_fits_are_many_gets_those_of_its_columns():
    E, _, b = mixtures(32, members=10)
    solve = functools.partial(fr.tikhonov, E[:4], lam=0, bounds=(-9, 9))
    assert_allclose(solve(b[:4]).x, looped(solve, b[:4]), atol=1e-6)


def test_a_batch_does_not_fit_a_correlated_error():
    cells, rng = np.arange(60), np.random.default_rng(0)
    blur, (x, _) = np.exp(-(((cells[:, None] - cells) / 3) ** 2)), echoes(32, width=0.5)
    b = blur @ x + 0.003 * np.sqrt(blur) ** 4 @ rng.standard_normal((60, 32))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.ConvergenceWarning)
        result, singles = (
            fr.tikhonov(blur, b),
            alone(functools.partial(fr.tikhonov, blur), b, range(12)),
        )
    kinds = [
        c.noise_kind == each.choice.noise_kind == "coloured"
        for c, each in zip(result.choice, singles)
    ]
    errors = distances(np.transpose([each.x for each in singles]), x[:, :12])
    assert sum(kinds) > 6 and np.median(distances(result.x, x)[:12] / errors) < 1.2


def test_a_batch_names_outliers_and_a_wrong_noise_level():
    E, _, b = mixtures(60)
    sigma = np.full(b.shape, 0.02)
    sigma[:, 20:] /= 10
    with pytest.warns(
        fr.ConvergenceWarning, match=r"Columns \[20, .*, 39\] and 20 more .*contradict"
    ):
        result = fr.tikhonov(E, b, sigma=sigma, **POSITIVE)
    assert [c.status is fr.Status.NOISE_MISMATCH for c in result.choice] == [False] * 20 + [
        True
    ] * 40
    rng = np.random.default_rng(0)
    E = rng.random((200, 3))
    b = E @ rng.random((3, 40)) + 0.01 * rng.standard_normal((200, 40))
    b[50, 11] += 2
    with pytest.warns(fr.ConvergenceWarning, match=r"Columns \[11\] of b.*outliers, at index 50"):
        assert fr.tikhonov(E, b, **POSITIVE).choice[11].status is fr.Status.OUTLIERS


def test_the_discrepancy_of_a_batch():
    _, b = echoes(40)
    levels = np.r_[1e-3, 99, np.linspace(0.03, 0.1, 38)]
    solve = functools.partial(fr.tikhonov, DECAYS, lam=fr.rules.Discrepancy(1.1), **POSITIVE)
    with pytest.warns(fr.ConvergenceWarning, match=r"Columns \[0, 1\] of b.*unreachable"):
        result = solve(b, noise_norm=levels)
    assert_allclose(result.residual_norm[2:], 1.1 * levels[2:], 1e-5)
    assert result.lam[5] == pytest.approx(solve(b[:, 5], noise_norm=levels[5]).lam, 0.01)
    assert "fall below" in result.choice[0].message and "rise above" in result.choice[1].message
    assert result.residual_norm[0] == pytest.approx(nnls(DECAYS, b[:, 0], maxiter=9999)[1])


def test_the_records_of_a_batch_are_tuples():
    _, b = echoes(40)
    b = np.ma.array(b, mask=np.tile(np.arange(40) == 2, (32, 1)))
    with pytest.warns(fr.ConvergenceWarning, match="No data"):
        result = fr.invert(DECAYS, b, penalty=fr.penalties.Norm(), **POSITIVE)
    for each in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        for records in (each.history, each.choice, each.penalty, each.misfit):
            assert isinstance(records, tuple) and len(records) == len(list(records)) == 40
            assert records[-1] is records[39] is records[38:][1] is next(reversed(records))
            assert (
                records == tuple(records) == (*records,) == records[:0] + records
                and records[7] in records
            )
        assert_array_equal([choice.value for choice in each.choice], result.lam)
    assert (
        result.choice[2].status is fr.Status.NO_DATA and result.choice.index(result.choice[9]) == 9
    )
    assert b"Lazy" not in pickle.dumps(result) and "auto" in repr(result)
    assert dataclasses.asdict(result)["choice"][5]["value"] == result.lam[5]
    choice = result.choice[5]
    unbounded = fr.tikhonov(DECAYS, b[:, 5], lam=choice.grid[20])
    assert choice.residual_norm[20] == pytest.approx(unbounded.residual_norm, 1e-5)
    assert choice.solution_norm[20] == pytest.approx(unbounded.solution_norm, 1e-5)


@pytest.mark.parametrize("lam", [0.1, "auto"])
def test_python_does_not_work_for_each_column(lam):
    def calls(count):
        E, _, b = mixtures(count)
        rng, seen = np.random.default_rng(0), []
        gappy = np.ma.array(b, mask=(rng.random(b.shape) < 0.1) | (np.arange(count) % 3 == 0))
        keywords = {"sigma": rng.uniform(0.015, 0.025, b.shape), "penalty": fr.penalties.Norm()}
        sys.setprofile(lambda *event: seen.append(None))
        try:
            with pytest.warns(fr.ConvergenceWarning, match="No data") as said:
                fr.invert(E, gappy, lam=lam, **keywords, **fractions(5))
        finally:
            sys.setprofile(None)
        assert len(str(said[0].message)) < 1000
        return len(seen)

    # One column by itself takes thousands. The rule's are for each stack of spectra.
    assert calls(3000) - calls(300) < (100 if lam == "auto" else 0.5) * 2700


def test_a_large_batch_shares_the_penalty_of_a_sample():
    _, b = echoes(1000, width=0.8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.ConvergenceWarning)
        result = fr.invert(DECAYS, b, **POSITIVE)
        expected = fr.invert(DECAYS, b[:, :40], penalty=result.penalty[0], **POSITIVE)
    assert "sample" in result.plan.reason and len(set(result.penalty)) == 1
    assert_allclose(result.lam[:40], expected.lam, 0.05)


@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_a_bad_sigma_in_a_batch_is_refused(value):
    E, _, b = mixtures(40)
    sigma = np.ones(b.shape)
    sigma[4, 33] = value
    with pytest.raises(ValueError, match=r"sigma must be .* index 4"):
        fr.tikhonov(E, b, sigma=sigma, lam=1)
