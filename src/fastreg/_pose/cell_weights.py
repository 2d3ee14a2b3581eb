"""Weights on the cells, such as the depth weights of Li and Oldenburg (1996)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.composite import ScaledRows
from fastreg._maps.intake import as_map
from fastreg._maps.penalty_factors import MOST_ASSEMBLED
from fastreg._pose.shapes import flattened
from fastreg._problem.losses.proximal import Proximal
from fastreg._problem.model import column_norms
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term

# Of the largest sensitivity. A cell that the data hardly touch must still cost something, or it
# would be free to fit the noise.
LEAST_SENSITIVITY = 1e-3
MOST_ROWS_READ = 2048  # of an operator, at a product each, for its exact column norms
COLUMN_PROBES = 512  # beyond that, which give them to 3 %


def read_cell_weights(value: object, problem: Problem) -> Array | None:
    """One for each of the methods' unknowns."""
    if value is None:
        return None
    parts = 1 + problem.layout.paired_x
    if isinstance(value, str):
        checks.option("cell_weights", value, ["sensitivity"])
        norms = column_norms(problem.model, MOST_ROWS_READ, COLUMN_PROBES)
        norms = np.hypot.reduce(norms.reshape(parts, -1), axis=0)
        weights = np.maximum(norms / (norms.max() or 1), LEAST_SENSITIVITY)
    else:
        n, grid = problem.model.n // parts, problem.grid or problem.layout.x_shape
        given = checks.unrepeated(checks.numeric("cell_weights", value), n)
        weights = checks.vector("cell_weights", flattened(given, grid, stacks=False), n, real=True)
        if weights.min() < 0 or not weights.any():
            raise ValueError("cell_weights must be positive or zero, and not all zero")
    return np.tile(weights.astype(float), parts)


def with_cell_weights(problem: Problem, weights: Array | None) -> Problem:
    return replace(problem, terms=tuple(weighted(term, weights) for term in problem.terms))


def weighted(term: Term, weights: Array | None) -> Term:
    """The term with each group scaled by the mean weight of the cells that it is made of.

    A cell of weight zero is free: the rows that it has a part in are dropped.
    """
    if weights is None:
        return term
    if isinstance(term.loss, Proximal):
        raise ValueError("cell_weights cannot be given with Proximal: put them in its prox")
    if term.K.entries is None and term.K.shape[1] > MOST_ASSEMBLED:
        raise ValueError(
            "cell_weights need the entries of a large L or Wavelet: pass L as a sparse matrix"
        )
    matrix = term.K.csr()
    kept = abs(matrix) @ (weights == 0) == 0
    sums, sizes = (
        (abs(matrix) @ values * kept).reshape(term.components, -1).sum(axis=0)
        for values in (weights, np.ones(len(weights)))
    )
    means = np.divide(sums, sizes, np.full(len(sums), weights.max()), where=sizes > 0)
    scales = np.tile(means, term.components)
    if not (scales := scales * kept).any():
        raise ValueError("cell_weights has zeros in every row of a term of the penalty")
    longest = term.longest and term.longest / scales[kept].min()
    if longest is not None and kept.all():
        return replace(term, K=ScaledRows(term.K, scales), longest=longest)
    scaled = scipy.sparse.csr_array(scipy.sparse.diags_array(scales) @ matrix)
    scaled = scaled[kept] if term.components == 1 else scaled
    return replace(term, K=as_map("L", scaled).astype(term.K.dtype), longest=longest)
