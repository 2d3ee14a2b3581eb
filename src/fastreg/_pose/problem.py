"""From a solver's arguments to frozen problems."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.algebra import is_combined, side_shape
from fastreg._maps.foreign import Foreign
from fastreg._maps.intake import Prepared, as_map, as_matrix
from fastreg._maps.maps import Map, Tally
from fastreg._maps.mesh import Mesh
from fastreg._maps.pairs import as_pairs, paired
from fastreg._maps.rows import SplitMatrix, rows_of
from fastreg._plan.limits import obstacle
from fastreg._pose.data import NO_SHAPES, read_data
from fastreg._pose.penalties import (
    precision_root,
    read_covariance,
    read_matrix,
)
from fastreg._pose.shapes import Shape, Shapes, flattened_noise, is_picture, warn_of_other_grid
from fastreg._pose.weighting import groups
from fastreg._problem.box import Box
from fastreg._problem.losses.base import Loss
from fastreg._problem.losses.pinball import Pinball
from fastreg._problem.losses.power import SQUARES, Power
from fastreg._problem.model import Model
from fastreg._problem.problem import Data, Problem
from fastreg._problem.terms import Term
from fastreg._typing import DType
from fastreg._warnings import warn


def shape_of(A: object) -> tuple[int, int]:
    """That of the rows in this process. Nothing is copied or read."""
    m, n = (A.local if isinstance(A, SplitMatrix) else as_matrix("A", A)).shape
    return int(m), int(n)


def no_data(A: object) -> Array:
    """A b of zeros, in a type that widens no problem."""
    return np.zeros(shape_of(A)[0], np.float32)


def shapes_of(A: object, shape: object = None) -> Shapes:
    if shape is None and type(A) is np.ndarray:
        return NO_SHAPES
    local, n = A.local if isinstance(A, SplitMatrix) else A, shape_of(A)[1]
    sides = [side_shape(local, side) if hasattr(local, "matvec") else () for side in (1, 0)]
    x, b = (side if is_picture(side) else None for side in sides)
    if shape is not None and math.prod(x := checks.grid_shape(shape)) != n:
        raise ValueError(f"shape {x} must hold the {n} unknowns")
    return Shapes(x, b, b is not None and is_combined(local))


def read_shapes(A: object, b: object, shape: object, samples_x: bool = False) -> Shapes:
    """Those of a call, with a warning if `shape` contradicts the operator."""
    shapes = shapes_of(A, shape)
    if shape is not None:
        warn_of_other_grid("shape", shapes.x, "the unknowns of A", shapes_of(A).x)
    return shapes.with_data(b, shape_of(A)[0], samples_x)


def require_direct(A: object, L: object = None, covariance: object = None) -> None:
    """Refuse from the shapes alone, and so before any copy."""
    rows = 0 if L is None else int(as_matrix("L", L).shape[0])
    reason = obstacle(shape_of(A), rows, covariance is not None, rows_of(A).split)
    if reason is not None:
        raise ValueError(f"{reason}. Use the Krylov path: tikhonov(method='krylov') or lsqr.")


def pose(
    A: object,
    b: object,
    *,
    L: object = None,
    prior_covariance: object = None,
    prior: object = None,
    x0: object = None,
    sigma: object = None,
    weights: object = None,
    noise_norm: object = None,
    bounds: object = None,
    shape: object = None,
    misfit: Loss = SQUARES,
    loss: Power = SQUARES,
    terms: Callable[[int, DType], Sequence[Term]] | None = None,
    real: bool = False,
    constrained: bool = False,
    are_counts: bool = False,
    needs_adjoint: bool = True,
    samples_x: bool = False,
    tally: Tally | None = None,
    together: bool = False,
    nuisance: Map | None = None,
) -> list[Problem]:
    """Check a solver's input. Columns of b share a `Problem` unless their weights differ.

    A column with no data is in none. The penalty is `loss` of L x, or the `terms` for n unknowns.
    `constrained` says that equalities or such follow, and `are_counts` a Poisson misfit. A complex
    problem becomes a real one unless it is linear over the complex numbers. If `together`, columns
    with weights of their own share a problem too, which the caller must take `apart` for a route.
    A `nuisance` only has its say in the type.
    """
    rows = rows_of(A)
    given = as_matrix("A", A.local if isinstance(A, SplitMatrix) else A, empty=rows.split)
    shapes = read_shapes(A, b, shape, samples_x)
    if not (samples_x or is_picture(shapes.x or ())):  # a column of cells is no picture
        shapes = shapes._replace(x=None)
    data, mask, layout = read_data(b, given.shape, prior, x0, noise_norm, shapes)
    if shapes.b is not None and (shapes.b[0] > 1 or samples_x):  # one row of weights is a matrix
        flat = [flattened_noise(part, shapes.b) for part in (sigma, weights)]
        if flat[0] is not sigma or flat[1] is not weights:
            (sigma, weights), layout = flat, layout._replace(x_shape=shapes.x)
    if rows.split and any(rows.gather(layout.x_shape is not None)):
        layout = layout._replace(x_shape=shapes.x)
    linear, tally = as_map("A", given, empty=rows.split), tally or Tally()
    n, linear = linear.shape[1], linear.counted(tally)
    if L is not None and prior_covariance is not None:
        raise ValueError("give L or prior_covariance, not both")
    dtype = np.promote_types(linear.dtype, data.b.dtype)
    parts = [Term(read_matrix(L, n), loss)] if terms is None else terms(n, np.finfo(dtype).dtype)
    covariance = None if prior_covariance is None else read_covariance(prior_covariance, n)
    grouped = groups(data, mask, sigma, weights, rows, are_counts)
    W = grouped[0][1].matrix
    maps = [part for part in (linear, W, *(term.K for term in parts)) if part]
    wrong_adjoint = max(rows.gather(check_adjoints(*maps) if needs_adjoint else ""))
    has_adjoint = needs_adjoint or all(part.entries is not None for part in maps)

    # A and b set the precision. The rest can make the problem complex, but not wider.
    for other in (*maps, covariance, nuisance, data.prior, data.x0):
        if other is not None and other.dtype.kind == "c":
            dtype = np.promote_types(dtype, np.complex64)
    real_linear = any(isinstance(part, Foreign) and part.real_linear for part in maps)
    real = real or (isinstance(linear, Foreign) and linear.real_x)
    if rows.split:
        dtypes, *found = zip(*rows.gather((dtype, real_linear, real)))
        dtype, (real_linear, real) = np.result_type(*dtypes), map(any, found)
    sides = checks.box(bounds, n)
    if dtype.kind == "c" and isinstance(misfit, Pinball):
        raise TypeError("misfit=Quantile needs real data, but A, b, L or prior is complex")
    if dtype.kind == "c" and sides and not real:
        raise TypeError(
            "bounds need a real x, but A, b, L or prior is complex: use invert(real=True)"
        )
    exact = None
    if covariance is not None and (sides or constrained or not misfit.is_squares):
        root, exact = precision_root(covariance)
        parts, covariance = [Term(root)], None
    if isinstance(given, Prepared):
        linear = given.map_for(dtype).counted(tally)

    is_quadratic = misfit.is_squares and all(term.loss.is_squares for term in parts)
    if dtype.kind == "c" and (real or real_linear or constrained or not is_quadratic):
        dtype, layout = np.finfo(dtype).dtype, layout._replace(paired_x=not real, paired_b=True)
        linear, parts = as_pairs(linear, real), [paired_term(term, real) for term in parts]
        grouped = [(paired_data(part, real), own.paired(), 2 * m) for part, own, m in grouped]
        if covariance is not None and real and covariance.dtype.kind == "c":
            raise TypeError("prior_covariance must be real, since x is")
        covariance = covariance if real else covariance and as_pairs(covariance, False)
        samples_x = samples_x and not real  # the imaginary parts are data that sample nothing

    penalty, box = tuple(term.astype(dtype) for term in parts), sides and Box.of(*sides)
    linear, covariance = linear.astype(dtype), covariance and covariance.astype(dtype)
    problems, grid = [], shapes.x
    for part, (gain, W, _), m in grouped:
        W = W and W.astype(dtype)
        model = Model(linear, rows, tally, m, gain, W, has_adjoint, samples_x, wrong_adjoint)
        problem = Problem(model, part, dtype, penalty, misfit, covariance, box, layout, grid)
        problem = _held(problem, exact) if exact is not None and exact.any() else problem
        problems += [problem] if together else problem.apart()
    return problems


def _held(problem: Problem, cells: Array) -> Problem:
    """The problem with bounds that hold these unknowns at the prior."""
    cells, priors = np.tile(cells, 1 + problem.layout.paired_x), problem.data.prior
    lower, upper = problem.box or (-np.inf, np.inf)
    prior = np.broadcast_to(problem.prior(0), len(cells))
    differs = priors is not None and (priors != prior)[:, cells].any()
    if differs or ((prior < lower) | (prior > upper))[cells].any():
        raise ValueError(
            "where prior_covariance has no variance, prior must be within the bounds, and the "
            "same for all columns of b"
        )
    return replace(problem, box=Box(np.where(cells, prior, lower), np.where(cells, prior, upper)))


def on_cells(problem: Problem, cells: Shape | Mesh | None, x_shape: Shape | None) -> Problem:
    """The problem that knows its mesh, and whose x has this shape."""
    mesh, layout = cells if isinstance(cells, Mesh) else None, problem.layout
    grid = None if mesh else problem.grid
    return replace(problem, mesh=mesh, grid=grid, layout=layout._replace(x_shape=x_shape))


def pose_again(
    template: Problem, shapes: Shapes, b: object, prior: object, noise_norm: object
) -> Problem:
    """New data for an assembled problem, with a tally of their own."""
    model, (_, _, paired_x, paired_b, _) = template.model, template.layout
    m, n = model.length // (1 + paired_b), model.bare.shape[1] // (1 + paired_x)
    data, mask, layout = read_data(b, (m, n), prior, None, noise_norm, shapes)
    if mask is not None:
        raise ValueError("b is masked, but the factorization is made: give factorize weights")
    if data.noise_norm is None and (implied := template.noise(0)) is not None:
        data = data._replace(noise_norm=np.full(len(data.b), implied))
    if paired_b:
        data = paired_data(data, not paired_x)
        layout = layout._replace(paired_x=paired_x, paired_b=True)
    dtype, tally = np.promote_types(template.dtype, data.b.dtype), Tally()
    if data.prior is not None and data.prior.dtype.kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    model = replace(model, bare=model.bare.counted(tally), tally=tally)
    problem = Problem(model, data, dtype, template.terms, layout=layout)
    return problem.astype(np.dtype(complex)) if dtype.kind != model.dtype.kind else problem


def check_adjoints(*maps: Map | None) -> str:
    """Warn of each adjoint that fails a dot test, and describe those that fail it gravely."""
    tested = (linear.adjoint_mismatch() for linear in maps if isinstance(linear, Foreign))
    found = [mismatch for mismatch in tested if mismatch is not None]
    for mismatch in found:
        warn(str(mismatch))
    return " ".join(str(mismatch) for mismatch in found if mismatch.is_grave)


def paired_data(data: Data, real_x: bool) -> Data:
    """Complex data as real ones, for the methods and constraints that need real numbers."""

    def unknowns(name: str, x: Array | None) -> Array | None:
        if x is not None and real_x and x.imag.any():
            raise TypeError(f"{name} must be real, since x is")
        return None if x is None else x.real if real_x else paired(x)

    return data._replace(
        b=paired(data.b),
        prior=unknowns("prior", data.prior),
        x0=unknowns("x0", data.x0),
        gain=None if data.gain is None else np.tile(data.gain, 2),
    )


def paired_term(term: Term, real_x: bool) -> Term:
    """The two parts of a number fall in one group."""
    if real_x and term.K.dtype.kind != "c":
        return term
    return replace(term, K=as_pairs(term.K, real_x), components=2 * term.components)
