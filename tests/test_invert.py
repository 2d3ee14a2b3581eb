"""`invert` at a given lam against CVXPY, and what it refuses."""

import functools
import itertools
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from awkward_cases import differences
from numpy.testing import assert_allclose, assert_array_equal
from routes import forced
from scipy.optimize import Bounds
from support import FORMS, Bare, D, error, noisy, stacked

import fastreg as fr
from fastreg.misfits import Huber, Poisson
from fastreg.penalties import Norm, Smoothness, Variation

GRID, N, LAM = (5, 6), 30, 0.8
rng = np.random.default_rng(0)
A = rng.random((40, N)) * (rng.random((40, N)) < 0.4)
TRUTH = np.pad(np.ones((2, 3)), [(2, 1), (2, 1)]).ravel()
B = rng.poisson(A @ TRUTH).astype(float)
C = np.vstack([np.ones(N), rng.standard_normal(N)])
DOWN, ACROSS = differences(GRID, padded=True)
SECOND = sp.vstack(differences(GRID, 2))


def variation(x):
    return cp.sum(cp.norm(cp.vstack([DOWN @ x, ACROSS @ x]), 2, axis=0))


TERMS = {
    "norm": (Norm(), cp.sum_squares),
    "sparsity": (Norm(q=1), cp.norm1),
    "power": (Norm(Bare(D(N)), 1.5, 2), lambda x: 2 * cp.sum(cp.abs(cp.diff(x)) ** 1.5)),
    "smoothness": (Smoothness(2), lambda x: cp.sum_squares(SECOND @ x)),
    "variation": (Variation(), variation),
    "channels": (
        Variation(axes=0, spacing=2),
        lambda x: cp.sum(cp.norm(cp.reshape(DOWN @ x, GRID, "C"), 2, axis=1)) / 2,
    ),
    "three": (
        [Smoothness(axes=1, weight=0.2), Variation(isotropic=False), Norm(q=1, weight=0.3)],
        lambda x: (
            0.2 * cp.sum_squares(ACROSS @ x) + cp.norm1(cp.hstack([DOWN @ x, ACROSS @ x, 0.3 * x]))
        ),
    ),
}
MISFITS = {
    "gaussian": ("gaussian", lambda fit: cp.sum_squares(fit - B)),
    "l1": ("l1", lambda fit: cp.norm1(fit - B)),
    "huber": (Huber(0.7), lambda fit: cp.sum(cp.huber(fit - B, 0.7))),
    "poisson": (Poisson(0.2), lambda fit: 2 * cp.sum(cp.kl_div(B, fit + 0.2 + 1e-9))),
}
LIMITS = [
    {},
    {"bounds": (0, 0.9)},
    {"equality": (C, C @ TRUTH / 2)},
    {"bounds": (0, None), "equality": (sp.csr_array(C), C @ TRUTH / 2)},
]


def judge(build, size=N, bounds=(None, None), equality=None):
    """A function that gives the relative excess of an x over CVXPY's minimum."""
    x = cp.Variable(size)
    sides = zip((x.__ge__, x.__le__), bounds)
    constraints = [side(bound) for side, bound in sides if bound is not None]
    constraints += [equality[0] @ x == equality[1]] if equality else []
    objective = build(x)
    with warnings.catch_warnings(action="ignore"):  # its notes on its backends
        program = cp.Problem(cp.Minimize(objective), constraints)
        program.solve(cp.CLARABEL)
    least = program.solution.opt_val

    def excess(found):
        x.value = found.ravel()
        assert all(np.max(each.violation()) < 1e-10 for each in constraints)
        return objective.value / least - 1

    return excess


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("misfit", MISFITS)
def test_each_misfit_with_each_term(misfit, term):
    (fit, fit_of), (penalty, penalty_of) = MISFITS[misfit], TERMS[term]
    turn = list(MISFITS).index(misfit) + list(TERMS).index(term)
    for place, limits in enumerate(LIMITS):
        excess = judge(lambda x: fit_of(A @ x) + LAM**2 * penalty_of(x), **limits)
        solve = functools.partial(fr.invert, penalty=penalty, misfit=fit, lam=LAM, **limits)
        assert abs(excess(solve(A, B, GRID, rtol=1e-6).x)) < 1e-6
        if place == turn % len(LIMITS):
            with forced("unaided"):
                assert -1e-6 < excess(solve(Bare(A), B, GRID).x) < 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_precision(form):
    solve = functools.partial(fr.invert, misfit="huber", sigma=1, lam=LAM, **LIMITS[3])
    double = solve(A, B, GRID, penalty=Variation(), cell_weights="sensitivity")
    given = FORMS[form](A.astype("f"))
    single = solve(given, B.astype("f"), GRID, penalty=Variation(), cell_weights="sensitivity")
    assert single.x.dtype == np.float32 and error(single.x, double.x) < 1e-3
    assert double.misfit == Huber(1.345) and double.penalty == (Variation(),)


def test_it_is_the_released_solvers_in_their_cases():
    L = fr.operators.difference(GRID)
    smooth, sparse = (fr.invert(A, B, GRID, penalty=p) for p in (Smoothness(), Variation()))
    assert_array_equal(smooth.x.ravel(), fr.tikhonov(A, B, L=L).x)
    assert_array_equal(sparse.x.ravel(), fr.total_variation(A, B, GRID).x)
    assert_array_equal(fr.invert(A, B, lam=2).x, fr.tikhonov(A, B, lam=2).x)


@pytest.mark.parametrize("route", ["planned", "unaided"])
def test_an_equality_alone_gives_the_exact_minimizer(route):
    d, prior = C @ TRUTH + 1, np.linspace(0, 1, N)
    system = np.block([[A.T @ A + 4 * np.eye(N), C.T], [C, np.zeros((2, 2))]])
    exact = np.linalg.solve(system, np.append(A.T @ B + 4 * prior, d))[:N]
    with forced(route):
        twice = (np.vstack([C, 3 * C]), np.append(d, 3 * d))
        x = fr.invert(A, B, lam=2, prior=prior, equality=twice).x
    assert error(x, exact) < (1e-9 if route == "planned" else 1e-4)
    assert_allclose(C @ x, d, 1e-12)


@pytest.mark.parametrize("route", ["planned", "unaided"])
def test_an_equality_that_holds_unknowns_on_their_bounds(route):
    limits = {"bounds": (0, None), "equality": (np.kron(np.eye(10), np.ones(3)), np.arange(10) % 2)}
    excess = judge(lambda x: cp.norm1(A @ x - B) + cp.sum_squares(x), **limits)
    with forced(route):
        assert abs(excess(fr.invert(A, B, misfit="l1", lam=1, **limits).x)) < 1e-3


def test_weights_on_the_cells():
    w = np.linspace(0.1, 2, N)
    solve = functools.partial(fr.invert, A, B, lam=LAM, cell_weights=w)
    assert error(solve().x, stacked(A, B, LAM, np.diag(w))) < 1e-9
    faces = (w[1:] + w[:-1]) / 2
    assert error(solve(penalty=Smoothness()).x, stacked(A, B, LAM, faces[:, None] * D(N))) < 1e-9
    excess = judge(lambda x: cp.sum_squares(A @ x - B) + LAM**2 * faces @ cp.abs(cp.diff(x)))
    with forced("unaided"):
        assert abs(excess(solve(penalty=Variation()).x)) < 1e-3
    norms = np.linalg.norm(A / (1 + B[:, None]), axis=0)
    expected = stacked(A, B, LAM, np.diag(norms / norms.max()), np.diag(1 / (1 + B)))
    for given in (A, sp.csr_array(A), Bare(A)):
        x = fr.invert(given, B, lam=LAM, cell_weights="sensitivity", sigma=1 + B).x
        assert error(x, expected) < 1e-7


def test_uneven_spacing_in_the_variation():
    gaps = np.linspace(0.5, 3, N - 1)
    excess = judge(lambda x: cp.sum_squares(A @ x - B) + cp.norm1(cp.diff(x) / gaps))
    assert abs(excess(fr.invert(A, B, penalty=Variation(spacing=gaps), lam=1).x)) < 1e-6


@pytest.mark.parametrize("route", ["planned", "unaided"])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_an_l1_penalty_gives_exact_zeros(route, bounds):
    assert_allclose(fr.irls(np.eye(3), [3, 0.2, 0.5], p=2, q=1, lam=2**0.5).x, [2, 0, 0], 1e-8)
    rng = np.random.default_rng(1)
    M, truth = rng.random((60, 150)), np.repeat([2.0, 0], [5, 145])
    b = M @ truth + 0.05 * rng.standard_normal(60)
    exact = fr.irls(M, b, p=2, q=1, lam=1, bounds=bounds, rtol=1e-10).x
    slopes = abs(2 * M.T @ (M @ exact - b))
    assert_allclose(slopes[exact != 0], 1, 1e-4)
    with forced(route):
        x = fr.invert(M, b, penalty=Norm(q=1), lam=1, bounds=bounds).x
    assert x[:5].all() and np.count_nonzero(x) <= np.count_nonzero(exact) + 5 < 40
    assert not fr.invert(M, b, penalty=Norm(q=1), lam=1e3, bounds=bounds).x.any()


def test_counts_with_masks_weights_columns_and_dark_rows():
    M, counts, w = np.vstack([A, np.zeros(N)]), np.append(B, 0), np.linspace(0, 2, 41)
    keywords = {"penalty": Smoothness(), "misfit": "poisson", "lam": 1, "bounds": (0, None)}
    excess = judge(
        lambda x: 2 * w[1:40] @ cp.kl_div(B[1:], A[1:] @ x) + cp.sum_squares(cp.diff(x)),
        bounds=(0, None),
    )
    both = fr.invert(M, np.column_stack([counts, 3 * counts]), weights=w, **keywords)
    assert abs(excess(both.x[:, 0])) < 1e-6 and both.misfit == (Poisson(), Poisson())
    masked = fr.invert(A, np.ma.masked_greater(B, 3), **keywords)
    assert error(masked.x, fr.invert(A[B <= 3], B[B <= 3], **keywords).x) < 1e-4
    assert fr.invert(A, 0 * B, **keywords).x.max() == 0


def test_a_masked_datum_needs_no_sigma():
    counts = np.array([4.0, 0, 9, 16])
    for sigma in (counts**0.5, np.ma.masked_equal(counts, 0) ** 0.5, [2, np.nan, 3, 4]):
        x = fr.tikhonov(np.ones((4, 1)), np.ma.masked_equal(counts, 0), sigma=sigma, lam=0).x
        assert_allclose(x, 3 / (1 / 4 + 1 / 9 + 1 / 16))


def test_the_bounds_of_scipy():
    assert_allclose(fr.tikhonov(np.eye(2), [1.0, -1.0], lam=0, bounds=Bounds(0, 2)).x, [1, 0])


def test_results_pickle_whatever_their_penalty_holds():
    result = fr.invert(A, B, penalty=[Norm(Bare(D(N))), Norm(D(N, 2), weight=2)], lam=1)
    assert error(result.x, stacked(A, B, 1, np.vstack([D(N), 2**0.5 * D(N, 2)]))) < 1e-7
    again = pickle.loads(pickle.dumps(result))
    assert str(again) == str(result) and "29 x 30" in str(again)
    assert_array_equal(again.penalty[1].L, D(N, 2))


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("penalty must be", {"penalty": "tv"}),
        ("penalty must be", {"penalty": Variation}),
        ("penalty must have", {"penalty": []}),
        ("chooses a ratio", {"penalty": Norm(weight="auto")}),
        ("misfit must be one of", {"misfit": "l2"}),
        ("misfit must be a name", {"misfit": Huber}),
        ("shape .* must hold", {"shape": (5, 5)}),
        ("axes must", {"penalty": Variation(axes=2)}),
        ("axes must", {"penalty": Smoothness(axes=(0, -2))}),
        ("spacing along", {"penalty": Smoothness(axes=0, spacing=np.arange(1, 6))}),
        ("L must have", {"penalty": Norm(D(5))}),
        ("equality must be a pair", {"equality": C[0]}),
        ("equality's C must have", {"equality": (C.T, 1)}),
        ("equality's d must", {"equality": (C, [1, 2, 3])}),
        ("contradicts itself", {"equality": (np.ones((2, N)), [1, 2])}),
        ("row of zeros", {"equality": (C * [[1], [0]], 1)}),
        ("both equality and bounds", {"equality": (np.ones(N), -1), "bounds": (0, None)}),
        ("cell_weights must be positive", {"cell_weights": np.arange(N) - 1}),
        ("cell_weights must be one of", {"cell_weights": "depth"}),
        ("must hold counts", {"misfit": "poisson", "b": B - 1}),
        ("sigma cannot be", {"misfit": "poisson", "sigma": 1}),
        ("background must be a scalar", {"misfit": Poisson([1, 2])}),
        ("row of zeros", {"misfit": "poisson", "A": A * (B == 0)[:, None]}),
        ("only for p = 2", {"misfit": "huber", "lam": "gcv"}),
        ("real must be", {"real": "yes"}),
    ],
)
def test_bad_input_is_named(words, keywords):
    with pytest.raises((TypeError, ValueError), match=words):
        fr.invert(**{"A": A, "b": B, "shape": GRID, "lam": 1} | keywords)


def test_bad_settings_are_named_at_once():
    makers = {"q": Norm, "weight": Variation, "order": Smoothness, "threshold": Huber}
    for (name, make), value in itertools.product(makers.items(), (-1, "big")):
        with pytest.raises((TypeError, ValueError), match=f"{name} must"):
            make(**{name: value})
    with pytest.raises(ValueError, match="background must"):
        Poisson(-1)


def test_a_penalty_without_effect_is_warned_of():
    M, b, *_ = noisy("gravity", 8, 0.01)
    with pytest.warns(UserWarning, match="penalty has no effect at lam = 0"):
        fr.invert(M, b, penalty=Variation(), lam=0)


def test_an_equality_in_a_narrow_box_far_from_zero():
    rng = np.random.default_rng(0)
    lower = 3e3 + 0.01 * rng.random(300)
    inside = lower + 0.004
    given = {"bounds": (lower, lower + 0.01), "equality": (np.ones(300), inside.sum())}
    assert abs(fr.invert(np.eye(300), inside, lam=0, **given).x - inside).max() < 1e-4
