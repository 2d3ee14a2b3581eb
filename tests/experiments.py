"""Random problems that use every part of an experiment at once, and their minima by CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse
from support import D

import fastreg as fr
from fastreg.misfits import Huber, Poisson, Quantile
from fastreg.penalties import Norm, Smoothness, Variation

MISFITS = {
    "gaussian": fr.misfits.Gaussian(),
    "l1": fr.misfits.L1(),
    "huber": Huber(0.05),
    "quantile": Quantile(0.2),
    "poisson": Poisson(0.5),
}
PENALTIES = {
    "norm": Norm(),
    "smooth": Smoothness(2),
    "variation": Variation(),
    "sparse": Norm(q=1),
}
PARTS = ("nuisance", "groups", "inequality", "equality", "bounds", "pairs", "prior", "mask")


def experiment(seed, misfit="gaussian", penalty="norm", parts=(), n=30):
    """A, b and the keywords of `invert`."""
    rng, m = np.random.default_rng(seed), 3 * n // 2
    t, s = np.linspace(0, 1, n), rng.random(m)
    A = np.exp(-(((s[:, None] - t) / 0.08) ** 2)) * (10 / n) * rng.uniform(0.5, 2, (m, 1))
    truth, labels = 1 + t**2 + (t > 0.6), rng.integers(3, size=m)
    clean, keywords = A @ truth, {"misfit": MISFITS[misfit], "penalty": PENALTIES[penalty]}
    if "nuisance" in parts:
        B = np.c_[labels == 0, s, np.sin(9 * s) ** 2]
        clean = clean + B @ rng.uniform(0.5, 3, 3)
        keywords["nuisance"] = B * 10.0 ** rng.integers(-6, 7, 3)
    levels = np.array([0.01, 0.05, 0.2])[labels] if "groups" in parts else 0.05
    b = clean + levels * rng.standard_normal(m)
    if misfit == "poisson":
        A, b = 20 * A, rng.poisson(20 * clean + 0.5).astype(float)
    elif "groups" in parts:
        keywords["groups"] = np.array(["p", "q", "r"])[labels]
    if "inequality" in parts:
        keywords["inequality"] = np.vstack([-D(n), np.ones(n)]), np.r_[np.zeros(n - 1), 1.7 * n]
    if "equality" in parts:
        keywords["equality"] = np.eye(n)[[n // 3]] + np.eye(n)[[n // 2]], 2.4
    if "bounds" in parts:
        keywords["bounds"] = (1.05, 2.8)
    if "pairs" in parts:
        chords = rng.choice(n - 3, n // 2)
        keywords["pairs"] = np.r_[np.c_[: n - 1, 1:n], np.c_[chords, chords + 3]]
    if "prior" in parts:
        keywords["prior"] = 1 + 0.2 * np.sin(5 * t)
    if "mask" in parts:
        b, keywords["weights"] = np.ma.array(b, mask=rng.random(m) < 0.1), rng.uniform(0.5, 2, m)
    return A, b, keywords


def penalty_of(term, z, pairs):
    n = z.shape[0]
    if isinstance(term, Norm):
        image = z if term.L is None else term.L @ z
    elif pairs is None:
        image = scipy.sparse.csr_array(D(n, term.order)) @ z
    else:
        steps = scipy.sparse.csr_array(np.eye(n)[pairs[:, 1]] - np.eye(n)[pairs[:, 0]])
        image = steps @ z if term.order == 1 else steps.T @ steps @ z
    is_squares = isinstance(term, Smoothness) or getattr(term, "q", 1) == 2
    return cp.sum_squares(image) if is_squares else cp.norm1(image)


def misfit_of(misfit, fit, b, weights):
    r = cp.multiply(weights, fit - b)
    if isinstance(misfit, Poisson):
        return 2 * weights @ cp.kl_div(b, fit + misfit.background)
    if isinstance(misfit, Huber):
        return cp.sum(cp.huber(r, misfit.threshold))
    if isinstance(misfit, Quantile):
        return cp.sum(cp.maximum((1 - misfit.share) * r, -misfit.share * r))
    return cp.norm1(r) if isinstance(misfit, fr.misfits.L1) else cp.sum_squares(r)


def excess(result, A, b, keywords):
    """How far the objective is above CVXPY's least, relatively. x must meet the constraints."""
    (m, n), kept, get = A.shape, ~np.ma.getmaskarray(b), keywords.get
    B = np.asarray(get("nuisance", np.zeros((m, 1))), float)
    sizes, weights = abs(B).max(axis=0) + (not B.any()), get("weights", np.ones(m))
    if "groups" in keywords:
        weights = weights / [result.choice.sigmas[label] for label in keywords["groups"]]
    x, c = cp.Variable(n), cp.Variable(B.shape[1])
    fit = (A @ x + B / sizes @ c)[kept]
    misfit = misfit_of(result.misfit, fit, np.ma.getdata(b)[kept], weights[kept])
    penalty = penalty_of(result.penalty[0], x - get("prior", 0), get("pairs"))
    constraints = []
    if "bounds" in keywords:
        constraints += [x >= keywords["bounds"][0], x <= keywords["bounds"][1]]
    if "equality" in keywords:
        constraints += [keywords["equality"][0] @ x == keywords["equality"][1]]
    if "inequality" in keywords:
        constraints += [keywords["inequality"][0] @ x <= keywords["inequality"][1]]
    problem = cp.Problem(cp.Minimize(misfit + result.lam**2 * penalty), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        least = problem.solve("CLARABEL")
    x.value, c.value = result.x, sizes * (0 if result.nuisance is None else result.nuisance)
    assert all(np.max(each.violation()) < 1e-8 * n for each in constraints)
    residual = weights * (A @ x.value + B / sizes @ c.value - np.ma.getdata(b))
    residual += weights * getattr(result.misfit, "background", 0)
    np.testing.assert_allclose(result.residual, residual * kept, atol=1e-7 * abs(weights * b).max())
    return problem.objective.value / least - 1
