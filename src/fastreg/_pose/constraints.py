"""The keywords `equality` and `inequality`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._maps.pairs import as_pairs, paired
from fastreg._pose.penalties import with_columns
from fastreg._pose.shapes import Shape, shape_of_array
from fastreg._problem.box import Box
from fastreg._problem.equality import Equality, unit_rows
from fastreg._problem.inequality import Inequality, nearest_feasible
from fastreg._problem.model import white_noise
from fastreg._problem.problem import Problem

FULL = 0.1  # the share of entries from which an array is the quicker
EVENING_ROUNDS = 4  # of the columns and the rows in turn, before constraints are refused
SAME_ROW = 1e-12  # a difference between rows of length one that is only rounding


def constrained(
    problems: list[Problem], equality: object, inequality: object, grid: Shape | None
) -> list[Problem]:
    """The problems with these constraints, which are refused if no x can meet them."""
    if equality is None and inequality is None:
        return problems
    n, box = problems[0].model.n, problems[0].box
    everywhere = Box.unbounded(n)
    ties = None if equality is None else _read_equality(equality, problems[0], grid)
    limits, names = None, ["equality"] * bool(ties) + ["bounds"] * bool(box)
    if ties and ties.project(np.zeros(n), everywhere) is None:
        raise ValueError("equality contradicts itself: no x has C x = d")
    if inequality is not None:
        limits, sides = _read_inequality(inequality, problems[0], grid, box or everywhere)
        box, names = Box.of(*sides) if np.isfinite(sides).any() else None, ["inequality", *names]
    if not _can_be_met(box or everywhere, ties, limits):
        if len(names) == 1:
            raise ValueError("inequality contradicts itself: no x has G x <= h")
        raise ValueError(f"no x meets {'both ' * (len(names) == 2)}{' and '.join(names)}")
    if limits is not None:
        ties, limits = _with_room(ties, limits)
    return [replace(each, box=box, equality=ties, inequality=limits) for each in problems]


def _can_be_met(box: Box, ties: Equality | None, limits: Inequality | None) -> bool:
    """A projection fails where the unknowns have wild units, so it is tried in even ones too."""
    if (box.lower > box.upper).any():
        return False
    for _ in range(1 + EVENING_ROUNDS):
        # From far outside a narrow box, the projection would need too many steps.
        if nearest_feasible(box.clip(np.zeros(len(box.lower))), box, ties, limits) is not None:
            return True
        sizes = sum(abs(part[0]).sum(axis=0) for part in (ties, limits) if part)
        units = 1 / np.where(sizes > 0, sizes, 1)
        box = Box(box.lower / units, box.upper / units)
        ties = ties and ties.rescaled(units)
        limits = limits and limits.rescaled(units)
    return False


def _with_room(
    ties: Equality | None, limits: Inequality
) -> tuple[Equality | None, Inequality | None]:
    """The same constraints, without the rows that leave a barrier no room.

    Two opposed rows become an equality, and one that the equalities decide is left out. Products
    with a random vector find both kinds.
    """
    (G, h), (probe,) = limits, white_noise(1, limits.G.shape[1])
    marks = G @ probe
    order = np.argsort(marks)
    other = order[np.searchsorted(marks[order], -marks - SAME_ROW).clip(max=len(h) - 1)]
    is_opposed = abs(G + G[other]).sum(axis=1) <= SAME_ROW
    is_opposed &= abs(h + h[other]) <= SAME_ROW * abs(h)
    if (rows := is_opposed & ((marks > 0) | ~is_opposed[other])).any():
        C, d = ties or (G[:0], h[:0])
        C = scipy.sparse.vstack([G[rows], scipy.sparse.csr_array(C)], "csr")
        ties = _equality(C, np.append(h[rows], d))
    if ties is None:
        return None, limits
    along = ties._replace(d=0 * ties.d).project(probe, Box.unbounded(len(probe)), 1.0)
    kept = ~is_opposed if along is None else ~is_opposed & (abs(G @ along) > SAME_ROW)
    return ties, Inequality(G[kept], h[kept]) if kept.any() else None


def _equality(C: scipy.sparse.csr_array, d: Array) -> Equality:
    return Equality(C.toarray() if C.nnz > FULL * np.prod(C.shape) else C, d)


def _read_equality(equality: object, problem: Problem, grid: Shape | None) -> Equality:
    """C x = d on the methods' unknowns."""
    if not isinstance(equality, tuple | list) or len(equality) != 2:
        raise ValueError("equality must be a pair (C, d), for C x = d")
    linear = _read_rows("equality's C", equality[0], problem, grid)
    values = checks.finite_array("equality's d", equality[1])
    flat = values.ravel() if values.ndim else values
    values = checks.vector("equality's d", flat, linear.shape[0])
    if problem.layout.paired_x or "c" in (linear.dtype.kind, values.dtype.kind):
        linear, values = as_pairs(linear, not problem.layout.paired_x), paired(values)
    C, d, unmet = _normalized(linear, values)
    if unmet.any() or not len(d):
        where = " where d is not zero" if len(d) else ""
        raise ValueError(f"equality has a row of zeros in C{where}")
    return _equality(C, d)


def _read_inequality(
    inequality: object, problem: Problem, grid: Shape | None, box: Box
) -> tuple[Inequality | None, Box]:
    """The rows that join unknowns, and the box with the bounds that the other rows are."""
    if not isinstance(inequality, tuple | list) or len(inequality) != 2:
        raise ValueError("inequality must be a pair (G, h), for G x <= h")
    if problem.layout.paired_x:
        raise TypeError("inequality needs a real x, but A, b, L or prior is complex: use real=True")
    linear = _read_rows("inequality's G", inequality[0], problem, grid)
    values = checks.numeric("inequality's h", inequality[1])
    if linear.dtype.kind == "c":
        raise TypeError("inequality's G must be real, not complex")
    values = values.ravel() if values.ndim else values
    is_open = values == np.inf
    h = checks.vector("inequality's h", np.where(is_open, 0, values), linear.shape[0], real=True)
    G, h, unmet = _normalized(linear, np.where(is_open, np.inf, h))
    if (unmet < 0).any():
        raise ValueError("inequality has a row of zeros in G where h is negative")
    is_bound, (lower, upper) = np.diff(G.indptr) == 1, np.array(box)
    cells, signs = G[is_bound].indices, G[is_bound].data
    np.minimum.at(upper, cells[signs > 0], h[is_bound][signs > 0])
    np.maximum.at(lower, cells[signs < 0], -h[is_bound][signs < 0])
    rows = ~is_bound & np.isfinite(h)
    return Inequality(G[rows], h[rows]) if rows.any() else None, Box(lower, upper)


def _read_rows(name: str, rows: object, problem: Problem, grid: Shape | None) -> Map:
    n, shape = problem.model.n // (1 + problem.layout.paired_x), shape_of_array(rows)
    if shape in ((n,), grid) or (shape and shape[1:] == grid):  # one row, or a picture for each
        rows = checks.numeric(name, rows).reshape(-1, n)
    return with_columns(name, rows, n)


def _normalized(linear: Map, values: Array) -> tuple[scipy.sparse.csr_array, Array, Array]:
    """The rows at unit length with their values, and the values of the rows that are zero."""
    matrix = linear.csr().astype(float)
    is_zero = np.diff(matrix.indptr) == 0
    kept = matrix[~is_zero], values[~is_zero]
    return *(kept if is_zero.all() else unit_rows(*kept)), values[is_zero]
