"""Every route, loss and constraint at the size of a real picture.

Large arrays take other paths than small ones, in the plan, in the kernels and in NumPy, which
overwrites temporaries from 256 KiB on. A fault there may only cost steps, so each job is held to
the work that it takes on a quarter of the unknowns.
"""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import sizes
from sizes import (
    bright,
    colours,
    convolved,
    gaps,
    gradient,
    line,
    neighbours,
    noise_norm,
    noisy,
    operator,
    picture,
    single,
    smooth_kernel,
    symmetric,
    total,
    uneven,
    waves,
    wide,
)
from support import error

import fastreg as fr
from fastreg import gauss_newton, gmres, invert, irls, lsqr, rrgmres, tikhonov, total_variation
from fastreg.penalties import Norm, Smoothness, Variation

SIDE = 200
SKETCH = 16  # products by which the plan learns the rank of an A that is not instant to factor
TV, FLAT, STRAIGHT, SPARSE = Variation(), Smoothness(), Smoothness(2), Norm(q=1)
HUBER = {"misfit": fr.misfits.Huber(0.03)}
COUNTS = {"misfit": fr.misfits.Poisson(1.0)}
SMOOTH_COUNTS = {"penalty": FLAT, "lam": 0.1} | COUNTS
L1 = {"misfit": "l1"}
POSITIVE = {"bounds": (0, np.inf)}
JACOBI = {"preconditioner": "jacobi"}
STEPS = {"method": "krylov"}  # where the smaller job alone would be factored
AUTO = {"lam": "auto"}
EARLY = {"lam": 0, "stop": "discrepancy", "sigma": sizes.NOISE}

# By method: the solver, the scene and the keywords. lam is 0.3 unless it is named, and a function
# among the keywords is called with the scene.
CASES = {
    "fast transforms": {
        "blur": (tikhonov, convolved, {}),
        "blur, rule": (tikhonov, convolved, AUTO),
        "smoothing": (invert, noisy, {"penalty": FLAT}),
    },
    "banded QR": {
        "second order": (invert, line, {"penalty": STRAIGHT, "lam": 3}),
        "rule": (invert, line, {"penalty": FLAT, "lam": "gcv"}),
    },
    "sparse LU": {"gaps": (invert, gaps, {"penalty": FLAT})},
    "SVD": {"wide": (tikhonov, wide, {}), "rule": (tikhonov, smooth_kernel, AUTO)},
    "LSQR": {
        "matrix": (tikhonov, picture, {}),
        "operator": (tikhonov, operator, {}),
        "complex": (tikhonov, waves, {}),
        "float32": (tikhonov, single, {}),
        "covariance": (tikhonov, operator, {"prior_covariance": uneven}),
        "stopped": (lsqr, picture, EARLY),
        "after GMRES": (gmres, picture, {}),
        "after RRGMRES": (rrgmres, picture, {}),
    },
    "stacked LSQR": {
        "first order": (invert, operator, {"penalty": FLAT}),
        "second order": (invert, operator, {"penalty": STRAIGHT}),
        "two terms": (invert, operator, {"penalty": [FLAT, Norm(weight=0.5)]}),
        "cell weights": (invert, operator, {"penalty": FLAT, "cell_weights": uneven}),
        "start": (tikhonov, operator, {"x0": uneven}),
    },
    "LSQR in standard form": {"line": (tikhonov, wide, {"L": gradient} | STEPS)},
    "hybrid LSQR": {
        "operator": (tikhonov, operator, AUTO),
        "complex": (tikhonov, waves, AUTO),
        "float32": (tikhonov, single, AUTO),
        "after GMRES": (gmres, picture, {"lam": "discrepancy", "noise_norm": noise_norm}),
        "covariance": (tikhonov, operator, {"prior_covariance": uneven} | AUTO),
    },
    "hybrid LSQR in standard form": {"line": (tikhonov, smooth_kernel, {"L": gradient} | AUTO)},
    "rational Krylov": {"first order": (invert, operator, {"penalty": FLAT} | AUTO)},
    "GMRES": {"stopped": (gmres, picture, EARLY)},
    "RRGMRES": {"stopped": (rrgmres, picture, EARLY)},
    "hybrid GMRES": {"given": (gmres, symmetric, {}), "rule": (gmres, symmetric, AUTO)},
    "hybrid RRGMRES": {"given": (rrgmres, symmetric, {}), "rule": (rrgmres, symmetric, AUTO)},
    "preconditioned CG": {
        "Jacobi": (invert, operator, {"penalty": FLAT} | JACOBI),
        "vector": (tikhonov, operator, {"preconditioner": uneven}),
    },
    "projected Newton with LSQR": {
        "positive": (tikhonov, picture, POSITIVE),
        "box": (invert, operator, {"penalty": FLAT, "bounds": (0, 2)}),
        "float32": (tikhonov, single, POSITIVE),
        "rule": (tikhonov, picture, POSITIVE | AUTO),
    },
    "projected Newton with preconditioned CG": {"Jacobi": (tikhonov, picture, POSITIVE | JACOBI)},
    "dual Newton on a compressed A": {"positive": (tikhonov, smooth_kernel, POSITIVE)},
    "working sets with dual Newton": {"lasso": (invert, wide, {"penalty": SPARSE, "lam": 0.03})},
    "primal-dual": {
        "TV": (invert, picture, {"penalty": TV}),
        "denoising": (total_variation, noisy, {}),
        "anisotropic": (invert, picture, {"penalty": Variation(isotropic=False)}),
        "channels": (invert, colours, {"penalty": Variation(axes=(0, 1))}),
        "pairs": (total_variation, picture, {"pairs": neighbours}),
        "positive": (total_variation, convolved, POSITIVE),
        "two terms": (invert, picture, {"penalty": [TV, SPARSE]}),
        "equality": (invert, picture, {"penalty": TV, "equality": total}),
        "complex": (invert, waves, {"penalty": TV}),
        "float32": (total_variation, single, {}),
        "L1": (invert, picture, {"penalty": FLAT} | L1),
        "L1, TV": (invert, picture, {"penalty": TV, "lam": 0.7} | L1),
        "Huber": (invert, picture, {"penalty": TV} | HUBER),
        "Poisson": (invert, picture, {"penalty": TV} | COUNTS | POSITIVE),
        "Poisson, smooth": (invert, operator, SMOOTH_COUNTS | POSITIVE),
    },
    "reweighted Newton with CG": {
        "Huber": (invert, picture, {"penalty": FLAT} | HUBER),
        "Huber, Jacobi": (invert, picture, {"penalty": FLAT} | HUBER | JACOBI),
        "Huber, float32": (invert, single, {"penalty": FLAT} | HUBER),
        "Poisson": (invert, picture, SMOOTH_COUNTS),
        "Poisson, positive, Jacobi": (invert, picture, SMOOTH_COUNTS | POSITIVE | JACOBI),
        "p = 1.5": (irls, picture, {"p": 1.5}),
        "p = 1.5, complex": (irls, waves, {"p": 1.5}),
        "q = 1.5": (invert, picture, {"penalty": Norm(q=1.5)}),
        "q = 1.5, differences": (irls, picture, {"p": 2, "q": 1.5, "L": gradient}),
        "q = 1": (invert, picture, {"penalty": SPARSE}),
        "q = 1, cell weights": (invert, picture, {"penalty": SPARSE, "cell_weights": uneven}),
        "q = 0.5": (invert, picture, {"penalty": Norm(q=0.5)}),
        "smoothed TV": (total_variation, picture, {"beta": 1e-3}),
        "equality": (invert, picture, {"penalty": FLAT, "equality": total}),
        "equality, positive": (invert, picture, {"penalty": FLAT, "equality": total} | POSITIVE),
    },
    "reweighted Newton with banded QR": {
        "TV": (total_variation, line, {}),
        "L1": (invert, line, {"penalty": STRAIGHT} | L1),
        "Poisson": (invert, line, SMOOTH_COUNTS | POSITIVE),
    },
    "Levenberg-Marquardt": {
        "sparse": (gauss_newton, picture, {"penalty": FLAT} | STEPS),
        "operator": (gauss_newton, operator, {"penalty": FLAT}),
        "positive": (gauss_newton, picture, {"penalty": FLAT} | POSITIVE),
        "log, sparse": (gauss_newton, bright, {"penalty": FLAT, "transform": "log"} | STEPS),
        "log, operator": (gauss_newton, operator, {"penalty": FLAT, "transform": "log"}),
    },
    "Gauss-Newton with convex steps": {
        "TV": (gauss_newton, picture, {"penalty": TV}),
        "Huber": (gauss_newton, operator, {"penalty": FLAT} | HUBER),
    },
}
TABLE = [
    pytest.param(method, *case, id=f"{method}: {name}")
    for method, cases in CASES.items()
    for name, case in cases.items()
]


def solve(solver, scene, keywords):
    """The result, the data and the keywords as the solver got them."""
    options = {name: each(scene) if callable(each) else each for name, each in keywords.items()}
    options = {"lam": 0.3} | options
    if solver in (invert, total_variation) and "pairs" not in options:
        options["shape"] = scene.x.shape
    if solver is gauss_newton:
        forward, jac = sizes.bent(scene)
        b = sizes.data(forward(scene.x), options)
        return solver(forward, b, np.ones_like(scene.x), jac=jac, **options), b, options
    b = sizes.data(scene.matrix @ scene.x.ravel(), options)
    given = b.reshape(scene.x.shape) if scene.A is None else b.astype(scene.A.dtype)
    return solver(scene.A, given, **options), b, options


@pytest.mark.long
@pytest.mark.parametrize(("method", "solver", "pose", "keywords"), TABLE)
def test_four_times_the_unknowns_take_about_the_same_steps(method, solver, pose, keywords):
    small = solve(solver, pose(SIDE // 2), keywords)[0]
    result, b, options = solve(solver, scene := pose(SIDE), keywords)
    assert result.x.size >= 40_000
    assert result.plan.method == small.plan.method == method
    assert result.converged
    assert result.iterations <= 2 * small.iterations + 2
    assert result.products <= 2 * small.products + SKETCH

    x = result.x.ravel().astype(np.result_type(result.x, float))
    lower, upper = options.get("bounds", (-np.inf, np.inf))
    assert lower <= x.real.min() and x.real.max() <= upper
    if "equality" in options:
        assert x.sum() == pytest.approx(scene.x.sum(), rel=1e-10)
    if "stop" in options:
        assert np.linalg.norm(scene.matrix @ x - b) <= sizes.NOISE * len(b) ** 0.5
        assert error(x, scene.x.ravel()) < 0.1
        return
    evaluate = sizes.objective(solver, scene, b, result.lam, options)
    x = np.log(x) if "transform" in options else x
    if "error" in result.certificate.kind:
        assert sizes.imbalance(evaluate, x, lower, upper) <= result.certificate.tolerance
    elif method == "Levenberg-Marquardt":
        assert sizes.imbalance(evaluate, x, lower, upper) <= 1e-5
    else:
        gain = sizes.gain(evaluate, x, lower, upper, "equality" in options)
        assert gain <= min(result.certificate.tolerance, 1e-3)


def test_an_equality_holds_where_numpy_overwrites_temporaries():
    """Smoothing keeps the sum anyway, so a banded solve is the answer."""
    n = 33_000
    y = np.random.default_rng(0).random(n)
    exact = scipy.linalg.solveh_banded([np.full(n, -1.0), np.r_[2, np.full(n - 2, 3.0), 2]], y)
    result = invert(None, y, penalty=FLAT, lam=1.0, equality=(np.ones(n), y.sum()))
    assert result.converged
    assert error(result.x, exact) < 1e-4


def test_no_arithmetic_method_is_handed_out_as_a_function():
    """If the method holds the only reference to its array, NumPy takes that for a temporary."""
    uncalled = re.compile(r"\.__r?(add|sub|mul|truediv|floordiv|pow|neg|abs|and|or|xor)__(?!\()")
    sources = Path(fr.__file__).parent.rglob("*.py")
    assert not [path for path in sources if uncalled.search(path.read_text("utf-8"))]
