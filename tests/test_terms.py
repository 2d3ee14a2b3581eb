"""Second-order variation, wavelets and a user's own term, against CVXPY."""

import copy
import itertools
import pickle
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from support import DTYPES, error, random

import fastreg as fr
from fastreg._pose.penalties import read_term
from fastreg.penalties import Norm, Proximal, Smoothness, Variation, Wavelet

SPACING = np.random.default_rng(0).uniform(0.5, 2, 8)


def shrink(v, t):
    return v * np.maximum(1 - t / np.maximum(abs(v), 1e-30), 0)


def elastic(v, t):
    return shrink(v, t) / (1 + 2 * t)


ELASTIC = Proximal(elastic, lambda x: (abs(x) + abs(x) ** 2).sum())  # which is not homogeneous


def matrix_of(function, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return scipy.sparse.csr_array(np.array([function(unit).ravel() for unit in units]).T)


def details(x, term):
    axes = [axis for axis, size in enumerate(x.shape) if size > 4]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of levels at which the filter wraps around
        levels = pywt.wavedecn(x, term.name, "periodization", term.levels, axes)[1:]
    return np.concatenate([part.ravel() for level in levels for part in level.values()])


def hessian(x, term):
    """Of shape (entries and channels, cells)."""
    axes = range(x.ndim) if term.axes is None else term.axes
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    steps = term.spacing if np.iterable(term.spacing) else [term.spacing] * len(axes)

    def slope(x, axis, centred=False):
        x = np.moveaxis(x, axis, -1)
        h = np.broadcast_to(steps[axis], x.shape[-1] - 1)
        d = np.diff(np.diff(x) / h) / ((h[1:] + h[:-1]) / 2) if centred else np.diff(x) / h
        return np.moveaxis(np.pad(d, [(0, 0)] * (x.ndim - 1) + [(int(centred), 1)]), -1, axis)

    pairs = itertools.product(range(-len(axes), 0), repeat=2)
    entries = np.array([slope(x, a, True) if a == b else slope(slope(x, a), b) for a, b in pairs])
    cells = np.prod(x.shape[-len(axes) :])
    if term.isotropic:
        return entries.reshape(-1, cells)
    return np.hstack(entries.reshape(len(entries), -1, cells))


def penalty_of(term, x, shape):
    if isinstance(term, Wavelet):
        return cp.norm1(matrix_of(lambda x: details(x, term), shape) @ x)
    if isinstance(term, Variation):
        groups = hessian(np.zeros(shape), term).shape
        entries = cp.reshape(matrix_of(lambda x: hessian(x, term), shape) @ x, groups, order="C")
        parts = cp.vstack([cp.real(entries), cp.imag(entries)]) if x.is_complex() else entries
        return cp.sum(cp.norm(parts, axis=0))
    if isinstance(term, Smoothness):
        return cp.sum_squares(fr.operators.difference(shape) @ x)
    return cp.norm1(x) + cp.sum_squares(x)


def job(shape, kind=float, share=1.5):
    rng, n = np.random.default_rng(1), np.prod(shape)
    truth = gaussian_filter(random(rng, shape, kind), 1.5)
    truth = 10 * (truth.clip(0) if kind is float else truth)
    A = random(rng, (int(share * n), n), kind) / n**0.5
    A = abs(A) if share == 2 else A
    return A, A @ truth.ravel() + 0.1 * random(rng, len(A), kind), truth


def assert_optimal(result, A, b, terms, misfit="gaussian", bounds=None, prior=0, total=None):
    x, shape = cp.Variable(A.shape[1], complex=np.iscomplexobj(result.x)), result.x.shape
    fit = {
        "gaussian": lambda: cp.sum_squares(A @ x - b),
        "l1": lambda: cp.norm1(A @ x - b),
        "huber": lambda: cp.sum(cp.huber(A @ x - b, result.misfit.threshold)),
        "poisson": lambda: 2 * cp.sum(cp.kl_div(b, A @ x)),
    }[misfit]()
    penalty = sum(term.weight * penalty_of(term, x - prior, shape) for term in terms)
    objective = fit + result.lam**2 * penalty
    constraints = [x >= bounds[0]] if bounds else []
    constraints += [cp.sum(x) == total] if total else []
    least = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    x.value = result.x.ravel().astype(np.result_type(result.x, float))
    is_nonlinear = result.jacobian is not None  # whose certificate is the root of such a gap
    allowed = result.certificate.tolerance**2 if is_nonlinear else 1e-3
    assert result.converged and -1e-5 < objective.value / least - 1 < allowed
    if all(getattr(term, "value", True) for term in terms):
        assert result.solution_norm**2 == pytest.approx(penalty.value, rel=1e-4)


TERMS = [
    ((40,), Variation(order=2)),
    ((9,), Variation(spacing=[SPACING], order=2)),
    ((9, 8), Variation(order=2)),
    ((9, 8), Variation(False, spacing=(SPACING, 2), order=2)),
    ((6, 3, 5), Variation(axes=(0, 2), order=2)),
    ((6, 3, 5), Variation(False, axes=(0, 2), order=2)),
    ((4, 3, 5), Variation(order=2)),
    ((64,), Wavelet()),
    ((37,), Wavelet("sym4", 3)),
    ((8, 8), Wavelet("haar", weight=2)),
    ((9, 7, 2), Wavelet("db2", 2)),
    ((9, 8), ELASTIC),
    ((9, 8), Proximal(elastic, weight=2)),
]
KINDS = [Variation(order=2), Wavelet("db2"), ELASTIC, Proximal(elastic)]


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(("shape", "term"), TERMS, ids=str)
def test_the_objective_is_least(shape, term, kind):
    A, b, _ = job(shape, kind)
    assert_optimal(fr.invert(A, b, shape, penalty=term, lam=0.4), A, b, [term])


@pytest.mark.parametrize("misfit", ["gaussian", "l1", "huber", "poisson"])
@pytest.mark.parametrize("term", KINDS, ids=str)
@pytest.mark.long
def test_with_any_misfit_bounds_and_another_term(term, misfit):
    A, b, _ = job(shape := (12, 6), share=2)
    b = np.random.default_rng(0).poisson(5 * abs(b)) if misfit == "poisson" else b
    terms, given = [term, Smoothness(weight=0.3)], {"misfit": misfit, "bounds": (0, None)}
    terms[0] = Wavelet("db2", 1) if isinstance(term, Wavelet) else term
    assert_optimal(fr.invert(A, b, shape, penalty=terms, lam=0.4, **given), A, b, terms, **given)


@pytest.mark.parametrize("term", KINDS, ids=str)
def test_with_a_prior_and_an_equality(term):
    A, b, _ = job((40,))
    given = {"lam": 0.5, "prior": np.cos(np.arange(40)), "equality": (np.ones(40), 7)}
    result = fr.invert(A, b, penalty=term, **given)
    assert_optimal(result, A, b, [term], prior=given["prior"], total=7)


@pytest.mark.parametrize("term", KINDS, ids=str)
def test_beyond_the_size_of_a_factorization(term):
    shape, rng = (72, 60), np.random.default_rng(0)
    b = 10 * gaussian_filter(random(rng, shape), 2) + 0.1 * random(rng, shape)
    result = fr.invert(None, b.astype("f4"), penalty=term, lam=0.3)
    if isinstance(term, Proximal):
        assert_allclose(result.x, elastic(b, 0.045), atol=1e-3)
        assert np.mean((result.x == 0) == (elastic(b, 0.045) == 0)) > 0.999
    else:
        tight = fr.invert(None, b, penalty=term, lam=0.3, rtol=1e-5)
        sizes = [
            each.residual_norm**2 + (0.3 * each.solution_norm) ** 2 for each in (result, tight)
        ]
        assert sizes[0] < 1.001 * sizes[1]
        groups = hessian(tight.x, term) if isinstance(term, Variation) else [details(tight.x, term)]
        assert tight.solution_norm**2 == pytest.approx(np.linalg.norm(groups, axis=0).sum())
    assert result.converged and result.x.dtype == "f4"


@pytest.mark.parametrize("shape", [(16, 8), (13, 6), (5, 7, 9), (2, 3), (1, 11)])
def test_the_wavelet_map_has_its_adjoint_and_its_norm(shape):
    K = read_term(Wavelet("db2"), shape, np.dtype(float)).K
    matrix = K.forward(np.eye(K.shape[1])).T
    assert_allclose(K.adjoint(np.eye(K.shape[0])), matrix, atol=1e-14)
    assert np.allclose(matrix @ matrix.T, np.eye(len(matrix))) == (K.norm == 1)


@pytest.mark.parametrize("term", KINDS, ids=str)
def test_the_automatic_lam_is_near_the_best(term):
    A, b, truth = job(shape := (16, 12))
    result = fr.invert(A, b, shape, penalty=term)
    others = (fr.invert(A, b, shape, penalty=term, lam=result.lam * f) for f in (0.25, 0.5, 2, 4))
    assert result.converged
    assert error(result.x, truth) < 1.25 * min(error(other.x, truth) for other in others)


@pytest.mark.parametrize("lam", [0.3, "auto"])
@pytest.mark.parametrize("term", KINDS, ids=str)
def test_gauss_newton_ends_at_the_minimum_of_its_own_linearization(term, lam):
    A, _, truth = job((40,), share=3)

    def forward(x):
        return A @ np.exp(x / 3)

    b = forward(truth) + 0.05 * random(np.random.default_rng(2), len(A))
    result = fr.gauss_newton(forward, b, np.zeros(40), penalty=term, lam=lam)
    J = A * np.exp(result.x / 3) / 3
    assert_optimal(result, J, b - forward(result.x) + J @ result.x, [term])
    assert error(result.x, truth) < 0.3


@pytest.mark.parametrize(("a", "c"), [(1e-9, 1e3), (1e7, 1e-4), (1, 1e6)])
@pytest.mark.parametrize("term", KINDS[2:], ids=str)
def test_an_own_term_sees_the_callers_units(term, a, c):
    A, b, _ = job((30,))
    own = Proximal(
        lambda v, t: c * term.prox(v / c, t / c**2), term.value and (lambda x: term.value(x / c))
    )
    result = fr.invert(a * A, a * c * b, penalty=own, lam=0.4 * a * c)
    assert error(result.x / c, fr.invert(A, b, penalty=ELASTIC, lam=0.4, rtol=1e-6).x) < 0.01


@pytest.mark.parametrize("dtype", DTYPES)
def test_prox_gets_arrays_like_x_and_may_overwrite_them(dtype):
    b, seen = random(np.random.default_rng(0), (5, 6), dtype), set()

    def prox(v, t):
        seen.add((v.shape, v.dtype, type(t)))
        v[:] = shrink(v, t)
        return v

    def value(x):
        seen.add((x.shape, x.dtype, float))
        total, x[:] = abs(x).sum(), np.nan
        return total

    result = fr.invert(None, b, penalty=Proximal(prox, value), lam=1, rtol=1e-4)
    assert seen == {(b.shape, b.dtype, float)}
    assert_allclose(result.x, shrink(b, 0.5), atol=3e-3)


def test_a_denoiser_is_at_its_fixed_point():
    def denoise(v, t):  # whose fixed point depends on the step
        return gaussian_filter(v, 3 * t**0.5)

    rng = np.random.default_rng(0)
    b, seen = random(rng, (20, 20)), rng.random((20, 20)) < 0.5
    result = fr.invert(None, np.ma.array(b, mask=~seen), penalty=Proximal(denoise), lam=0.5)
    step = 1 / (2 * seen.mean())
    v = result.x - step * 2 * seen * (result.x - b)
    missed = np.linalg.norm(denoise(v, step * 0.25) - result.x) / np.linalg.norm(v - result.x)
    assert result.converged and missed < 0.02
    assert result.certificate.kind == "residual of the fixed point"


def test_a_denoiser_with_no_fixed_point_is_reported():
    rng = np.random.default_rng(0)
    term = Proximal(lambda v, t: v + rng.standard_normal(v.shape))
    with pytest.warns(fr.ConvergenceWarning, match="fixed point"):
        assert not fr.invert(None, np.arange(9.0), penalty=term, lam=1, maxiter=200).converged


@pytest.mark.parametrize("inside", [True, 0.0, -50.0])
def test_an_indicator_is_a_constraint(inside):
    A, b, _ = job((30,))
    outside = False if inside is True else np.inf
    term = Proximal(
        lambda v, t: v.clip(0, 1), lambda x: inside if 0 <= x.min() <= x.max() <= 1 else outside
    )
    result, bounded = fr.invert(A, b, penalty=term, lam=1), fr.invert(A, b, lam=0, bounds=(0, 1))
    assert result.converged and term.value(result.x) == inside
    assert result.residual_norm**2 < 1.001 * bounded.residual_norm**2


@pytest.mark.parametrize("term", KINDS, ids=str)
def test_no_term_acts_at_a_lam_of_zero(term):
    A, b, _ = job((30,))
    with pytest.warns(UserWarning, match="no effect"):
        result = fr.invert(A, b, penalty=term, lam=0)
    assert result.converged
    assert result.residual_norm**2 < 1.001 * np.linalg.lstsq(A, b, rcond=None)[1][0]


@pytest.mark.parametrize(
    ("prox", "value", "match"),
    [
        (lambda v, t: None, None, "prox"),
        (lambda v, t: v.T, None, "prox.*shape"),
        (lambda v, t: v * np.nan, None, "prox.*finite"),
        (lambda v, t: v * 1j, None, "prox.*real"),
        (lambda v, t: "v", None, "prox"),
        (shrink, abs, "value"),
        (shrink, lambda x: np.nan, "value"),
        (shrink, lambda x: None, "value"),
        (3, None, "prox"),
        (shrink, 3, "value"),
    ],
)
def test_rubbish_from_an_own_term_is_refused(prox, value, match):
    with pytest.raises((TypeError, ValueError), match=match):
        fr.invert(None, np.eye(3, 4), penalty=Proximal(prox, value), lam=1)


def test_bad_terms_are_refused(monkeypatch):
    for name in ("bior2.2", "rbio1.3", "dmey", "morl", "db0", 4):
        with pytest.raises(ValueError, match="name"):
            Wavelet(name)
    for order in (0, 3):
        with pytest.raises(ValueError, match="order"):
            Variation(order=order)
    for term, match in ((Wavelet(levels=2), "levels"), (Variation(order=2), "order 2")):
        with pytest.raises(ValueError, match=match):
            fr.invert(None, [1, 2], penalty=term, lam=1)
    with pytest.raises(ValueError, match="cell_weights"):
        fr.invert(None, [1, 2], penalty=ELASTIC, lam=1, cell_weights=[1, 2])
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match="PyWavelets"):
        Wavelet()


def test_a_result_pickles_without_its_functions():
    terms = [ELASTIC, Wavelet("haar"), Norm()]
    result = fr.invert(None, np.arange(8.0), penalty=terms, lam=1)
    opened = pickle.loads(pickle.dumps(result))
    assert str(opened) == str(result) and "<elastic>" in repr(opened.penalty)
    assert copy.deepcopy(result).penalty == tuple(terms)
    with pytest.raises(TypeError, match="pickling"):
        fr.invert(None, np.arange(8.0), penalty=opened.penalty, lam=1)


def test_the_automatic_lam_is_one_at_which_the_denoiser_settles():
    A, b, _ = job(shape := (16, 12))
    rng, strengths = np.random.default_rng(0), []

    def steady(v, t):
        strengths.append(t)
        return elastic(v, t)

    def restless(v, t):
        return elastic(v, t) + (t < least) * 0.02 * rng.standard_normal(v.shape)

    best = fr.invert(A, b, shape, penalty=Proximal(steady)).lam
    least = 3 * strengths[-1]
    result = fr.invert(A, b, shape, penalty=Proximal(restless))
    assert result.converged and best < result.lam < 4 * best
