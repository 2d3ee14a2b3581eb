"""What a result remembers of its call, so that `diagnose` need not be told again.

One of `gauss_newton` holds a dictionary of plain arrays, since that is pickled with its Jacobian.
Any other holds its problem, and a weak reference to A, which may be large. Losses other than
squares are taken for the weighted squares that have their gradient at x.
"""

from __future__ import annotations

import contextlib
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from fastreg._checks import Array
from fastreg._maps.composite import ScaledRows
from fastreg._maps.intake import Prepared
from fastreg._maps.maps import Map, Zero
from fastreg._pose.penalties import read_matrix, read_term
from fastreg._problem.losses.base import lengths
from fastreg._problem.losses.huber import Huber
from fastreg._problem.losses.poisson import LEAST_PLAUSIBLE, Poisson
from fastreg._problem.losses.power import ABSOLUTE, Power
from fastreg._problem.model import white_noise
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term, penalty_of
from fastreg._records.choice import Choice
from fastreg._records.result import SETTING, Result
from fastreg._typing import MatrixLike
from fastreg._warnings import warn
from fastreg.misfits import Gaussian
from fastreg.penalties import Norm, Smoothness

FLOOR = 0.01  # of the mean size of K x, below which the weight of an entry grows no further
DRAWS = "For error bars that hold, pass draws=200 to the solver and take result.interval()."
BY_HAND = "Pass the matrix, result.lam and the solver's keywords in its place."


def remember_linear(result: Result, problem: Problem, A: object) -> None:
    model, data = problem.model, problem.data
    if data.single and not (model.rows.split or problem.layout.paired_b or problem.has_own_term):
        model = replace(model, bare=Zero(model.bare.shape, model.dtype))
        bare = replace(problem, model=model, data=data._replace(b=np.zeros((1, 0)), moved=None))
        with contextlib.suppress(TypeError):  # a list has no weak reference
            vars(result)[SETTING] = {"A": weakref.ref(A), "problem": bare}


def remember_nonlinear(result: Result, problem: Problem, z: Array, residual: Array) -> None:
    """For the linearization at z = u - prior."""
    if not problem.has_own_term:
        vars(result)[SETTING] = _described(problem, z, residual)


def _described(problem: Problem, z: Array, residual: Array) -> dict[str, Any]:
    model, misfit, (lower, upper) = problem.model, problem.misfit, problem.shifted_box(0)
    is_smooth, gain = all(term.loss.is_squares for term in problem.terms), model.gain
    limits = {
        "its misfit is no sum of squares": not misfit.is_squares,
        "its penalty is no sum of squares": not is_smooth,
        "x lies on its bounds": ((z.real <= lower) | (z.real >= upper)).any(),
        "x is held by equalities": problem.equality is not None,
        "x is held by inequalities": problem.inequality is not None,
    }
    if not misfit.is_squares:
        gain = _misfit_roots(problem, residual) * (1 if gain is None else gain)
    W = model.W if gain is None or model.W is None else ScaledRows(model.W, gain[0])
    seen = W.adjoint(white_noise(1, W.shape[0]))[0] if W else 1 if gain is None else gain[0]
    return {
        "weights": _matrix(W) if W or gain is None else gain[0].copy(),
        "mask": np.broadcast_to(seen == 0, model.length),
        "noise_norm": model.m**0.5 if misfit.noise else problem.noise(0),
        "L": _matrix(problem.L if is_smooth else _reweighted(problem, z)),
        "prior_covariance": _matrix(problem.covariance),
        "precision": problem.precision,
        "z": z,
        "nuisances": model.nuisance.rank / model.m if model.nuisance else 0,  # for each datum left
        "limits": [limit for limit, applies in limits.items() if applies],
    }


def _matrix(linear: Map | None) -> MatrixLike | None:
    """A copy, if it has entries."""
    if linear is None or linear.entries is None:
        return linear and Prepared(linear)
    return linear.matrix.copy() if linear.is_array else linear.csr()


def _misfit_roots(problem: Problem, residual: Array) -> Array:
    misfit, sizes = problem.misfit, abs(residual).astype(float)[None]
    if isinstance(misfit, Poisson):
        return np.maximum(misfit.rates(residual), LEAST_PLAUSIBLE)[None] ** -0.5
    if isinstance(misfit, Huber):
        return np.sqrt(misfit.threshold / np.maximum(sizes, misfit.threshold))
    misfit = misfit if isinstance(misfit, Power) else ABSOLUTE
    return np.sqrt(misfit.weights(sizes, sizes.mean() or 1)[0] / 2)[None]


def _reweighted(problem: Problem, z: Array) -> Map:
    terms = []
    for term in problem.terms:
        assert isinstance(term.loss, Power)
        t = term.apply(z)
        roots = np.sqrt(term.loss.weights(t, FLOOR * lengths(t).mean() or 1)[0] / 2)
        terms.append(Term(ScaledRows(term.K, np.tile(roots, term.components)), weight=term.weight))
    return penalty_of(terms, problem.model.dtype)


def recalled(result: Result, given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `diagnose`: those that are given, and for the rest what the fit used."""
    if isinstance(result.history, tuple) or given["b"] is not None:
        raise ValueError("A as a result must be that for one vector, and takes no b")
    has_weights = given["sigma"] is not None or given["weights"] is not None
    if has_weights and result.nuisance is not None:
        raise ValueError(
            "A as a result with a nuisance keeps its own sigma: give noise_norm instead"
        )
    A, known = _known(result, has_weights or given["noise_norm"] is not None)
    call, x = given | {"A": A, "precision": known.get("precision")}, result.x
    if given["lam"] is None and given["k"] is None:
        call["lam"] = result.lam
    key = "mask" if has_weights else "weights"  # whose zeros hold the mask already
    call[key] = known.get(key)
    if given["sigma"] is None and given["noise_norm"] is None:
        found = result.choice.noise_norm if isinstance(result.choice, Choice) else None
        noise = (None if has_weights else known.get("noise_norm")) or found
        call["noise_norm"] = noise and noise * (1 + known.get("nuisances", 0)) ** 0.5
    if given["L"] is None and given["prior_covariance"] is None:
        call |= {key: known.get(key) for key in ("L", "prior_covariance")}
    slope = 1 if result.transform_slope is None else result.transform_slope.ravel()
    if result.transform_slope is not None:  # L acts on the transformed model
        call["L"] = read_matrix(call["L"], x.size).csr() @ scipy.sparse.diags_array(1 / slope)
    if given["prior"] is None and "z" in known:
        call["prior"] = x.ravel() - slope * known["z"]
    if limits := known.get("limits"):
        warn(f"diagnose holds only roughly for this result, since {' and '.join(limits)}. {DRAWS}")
    return call


def _known(result: Result, is_told_noise: bool) -> tuple[MatrixLike, dict[str, Any]]:
    """The matrix, and what is known of the rest."""
    setting = vars(result).get(SETTING)
    if result.jacobian is not None:
        return result.jacobian, setting or _of_old(result, is_told_noise)
    if setting is None or (A := setting["A"]()) is None or result.residual is None:
        raise ValueError(f"A is a result that does not hold its matrix. {BY_HAND} {DRAWS}")
    problem = setting["problem"].unlifted()
    return A, _described(problem, result.x.ravel() - problem.prior(0), result.residual.ravel())


def _of_old(result: Result, is_told_noise: bool) -> dict[str, Any]:
    """What else a result shows, which an earlier release has pickled."""
    dtype, terms = np.dtype(float), []
    for each in result.penalty or ():
        if isinstance(each, Smoothness) or (isinstance(each, Norm) and each.q == 2):
            terms.append(replace(read_term(each, result.x.shape, dtype), weight=float(each.weight)))
    if len(terms) < len(result.penalty or ()) or not isinstance(result.misfit, Gaussian | None):
        raise ValueError(f"A as this result must come from least squares. {DRAWS}")
    if not is_told_noise:
        warn("This result has not kept its fit's sigma, weights and mask. Pass any that it had.")
    L = penalty_of(terms, dtype) if terms else None
    return {"L": None if L is None or L.is_identity else _matrix(L)}
