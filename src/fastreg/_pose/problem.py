"""From a solver's arguments to frozen problems."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.foreign import Foreign
from fastreg._maps.intake import Prepared, as_map, as_matrix
from fastreg._maps.maps import Map, Tally
from fastreg._maps.rows import Rows, SplitMatrix, rows_of
from fastreg._plan.limits import obstacle
from fastreg._pose.data import read_data
from fastreg._pose.penalties import precision_root, read_covariance, read_matrix
from fastreg._pose.weighting import weighting
from fastreg._problem.model import Model
from fastreg._problem.problem import Box, Data, Problem
from fastreg._problem.terms import SQUARES, Power, Term
from fastreg._typing import DType
from fastreg._warnings import warn

MATCHED = 1e-3  # a dot test that is off by less is passed; single precision is off by 1e-6


def shape_of(A: object) -> tuple[int, int]:
    """That of the rows in this process. Nothing is copied or read."""
    m, n = (A.local if isinstance(A, SplitMatrix) else as_matrix("A", A)).shape
    return int(m), int(n)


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
    misfit: Power = SQUARES,
    loss: Power = SQUARES,
    term: Callable[[int, DType], Term] | None = None,
    real_for: str | None = None,
    needs_adjoint: bool = True,
    samples_x: bool = False,
    tally: Tally | None = None,
) -> list[Problem]:
    """Check a solver's input. Columns of b share a `Problem` unless their masks differ.

    The penalty is `loss` of L x, or the `term` for n unknowns. `real_for` names what refuses
    complex input.
    """
    rows = rows_of(A)
    given = as_matrix("A", A.local if isinstance(A, SplitMatrix) else A, empty=rows.split)
    data, mask = read_data(b, given.shape, prior, x0, noise_norm)
    linear, tally = as_map("A", given, empty=rows.split), tally or Tally()
    n, linear = linear.shape[1], linear.counted(tally)
    if L is not None and prior_covariance is not None:
        raise ValueError("give L or prior_covariance, not both")
    K = read_matrix(L, n)
    covariance = None if prior_covariance is None else read_covariance(prior_covariance, n)
    groups = _groups(data, mask, rows)
    weightings = [weighting(sigma, weights, hidden, linear.shape[0]) for _, hidden in groups]
    W = weightings[0].matrix
    if W is not None and rows.split:
        raise ValueError("with a RowBlock, sigma and weights must be scalars or vectors")
    if needs_adjoint:
        warn_of_adjoints(linear, K, W)

    # A and b set the precision. The rest can make the problem complex, but not wider.
    dtype = np.promote_types(linear.dtype, data.b.dtype)
    for other in (W, K, covariance, data.prior, data.x0):
        if other is not None and other.dtype.kind == "c":
            dtype = np.promote_types(dtype, np.complex64)
    if rows.split:
        dtypes, whitened = zip(*rows.gather((dtype, sigma is not None)))
        if len(set(whitened)) > 1:
            raise ValueError("sigma must be given on every rank, or on none")
        dtype = np.result_type(*dtypes)
    sides = checks.box(bounds, n)
    if dtype.kind == "c" and (real_for or sides):
        raise TypeError(f"{real_for or 'bounds'} needs real input, but A, b, L or prior is complex")
    if sides and covariance is not None:
        K, covariance = precision_root(covariance), None

    def typed(part: Map) -> Map:
        return rows.guard(part.astype(dtype))

    if isinstance(given, Prepared):
        linear = given.map_for(dtype).counted(tally)
    has_adjoint = needs_adjoint or all(part.entries is not None for part in (linear, K, W) if part)
    terms = (Term(typed(K), loss) if term is None else term(n, dtype),)
    linear, covariance, box = typed(linear), covariance and typed(covariance), sides and Box(*sides)
    problems = []
    for (part, _), (gain, W, m) in zip(groups, weightings):
        m = sum(rows.gather(m))
        if m == 0:
            raise ValueError("no data are left: b is all masked, or weights is all zero")
        if part.noise_norm is None and sigma is not None:
            part = part._replace(noise_norm=np.full(len(part.b), math.sqrt(m)))
        model = Model(
            linear, rows, tally, m, gain, W and typed(W), None, has_adjoint, False, samples_x
        )
        problems.append(Problem(model, part, dtype, terms, misfit, covariance, box))
    return problems


def pose_again(template: Problem, b: object, prior: object, noise_norm: object) -> Problem:
    """New data for an assembled problem, with a tally of their own."""
    model = template.model
    data, mask = read_data(b, model.bare.shape, prior, None, noise_norm)
    if mask is not None:
        raise ValueError("b is masked, but the factorization is made: give factorize weights")
    if data.noise_norm is None and (implied := template.noise(0)) is not None:
        data = data._replace(noise_norm=np.full(len(data.b), implied))
    dtype, tally = np.promote_types(template.dtype, data.b.dtype), Tally()
    if data.prior is not None and data.prior.dtype.kind == "c":
        dtype = np.promote_types(dtype, np.complex64)
    model = replace(model, bare=model.bare.counted(tally), tally=tally)
    problem = Problem(model, data, dtype, template.terms)
    return problem.astype(np.dtype(complex)) if dtype.kind != model.dtype.kind else problem


def _groups(data: Data, mask: Array | None, rows: Rows) -> list[tuple[Data, Array | None]]:
    """The columns that can share their weights, with their mask."""
    uneven = mask is not None and bool((mask != mask[0]).any())
    if rows.split:
        counts, unevens = zip(*rows.gather((len(data.b), uneven)))
        if len(set(counts)) > 1:
            raise ValueError(f"b must have as many columns on every rank, not {counts}")
        uneven = any(unevens)
    if not uneven:
        return [(data, None if mask is None else mask[0])]
    return [(data.select([c]), None if mask is None else mask[c]) for c in range(len(data.b))]


def warn_of_adjoints(*maps: Map | None) -> None:
    for linear in maps:
        if isinstance(linear, Foreign) and (mismatch := linear.adjoint_mismatch()) > MATCHED:
            warn(
                f"{linear.name}.rmatvec is not the adjoint of {linear.name}.matvec: a dot test is "
                f"off by {mismatch:.1%}. The result is no better than the match."
            )
