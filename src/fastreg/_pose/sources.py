"""The keywords `nuisance` and `groups`, which say where the data came from."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._maps.composite import ScaledRows
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Identity, Map
from fastreg._maps.matrices import Sparse
from fastreg._maps.mesh import Mesh
from fastreg._maps.pairs import as_pairs
from fastreg._maps.rows import Rows
from fastreg._pose.cell_weights import read_cell_weights, weighted
from fastreg._pose.job import warn_idle, width_of
from fastreg._pose.misfits import with_counts
from fastreg._pose.penalties import candidates, read_term
from fastreg._pose.problem import paired_term
from fastreg._pose.shapes import Shape, shape_of_array
from fastreg._problem.equality import Matrix
from fastreg._problem.losses.power import SQUARES
from fastreg._problem.model import white_noise
from fastreg._problem.noise import Groups
from fastreg._problem.nuisance import Nuisance
from fastreg._problem.problem import Problem
from fastreg._problem.terms import Term
from fastreg.misfits import Misfit, Poisson
from fastreg.penalties import Norm, Penalty, Smoothness, Variation

MOST_DENSE = 16  # columns, whose basis is as quick in an array as in any other form
SPARSE = 0.1  # the share of entries below which more of them are kept sparse
UNMIXED = 0.01  # the error that rounding may leave in a group's number, but for this share of rows


class Sources(NamedTuple):
    """B is that of `nuisance`. `groups` is None unless they have noise levels to be found."""

    B: Map | None
    groups: Groups | None

    def stated(self, problem: Problem) -> Problem:
        """The problem as a rule will see it, for which the levels of groups are known."""
        return problem.with_unit_noise() if self.groups else problem

    def warn_of_idle_noise(self, noise_norm: object, is_needed: bool) -> None:
        if self.groups or not is_needed:
            where = "beside groups" if self.groups else "at a given lam"
            warn_idle(where, noise_norm=noise_norm is not None)

    def posed(self, problems: list[Problem], misfit: Misfit) -> list[Problem]:
        """With their counts and their nuisance. Counts and groups are taken a column at a time."""
        B, width = None if self.B is None else _in_form_of(problems[0], self.B), width_of(problems)
        if isinstance(misfit, Poisson) or self.groups:
            apart = [part for own in problems for part in own.apart()]
            problems = [part.select([c]) for part in apart for c in range(part.count)]
        if isinstance(misfit, Poisson):
            lit = B is not None and abs(B).sum(axis=1) != 0
            problems = [
                with_counts(own, misfit, own.data.columns[0], width, lit=lit) for own in problems
            ]
        return problems if B is None else [_with_nuisance(problem, B) for problem in problems]

    def of_rows(self, problem: Problem) -> Groups:
        """The groups of the rows of W A."""
        assert self.groups is not None
        index, model = np.tile(self.groups.numbers, 1 + problem.layout.paired_b), problem.model
        if model.is_mixed and (D := model.nuisance.D if model.nuisance else model.W):
            probe = white_noise(1, len(index))
            plain, marked = D.forward(np.vstack([probe, probe * index]))
            index = (marked / np.where(plain == 0, np.inf, plain)).real.round().astype(int)
            if (abs(marked - index * plain) > UNMIXED * abs(plain)).mean() > UNMIXED:
                raise ValueError("sigma or weights must not mix data that are in different groups")
        return self.groups._replace(numbers=index.clip(0, len(self.groups.labels) - 1))


def read_sources(nuisance: object, groups: object, misfit: Misfit, rows: Rows, m: int) -> Sources:
    if rows.split and (nuisance is not None or groups is not None):
        raise ValueError("nuisance and groups need all rows in one place, and A is a RowBlock")
    labelled = _read_groups(groups, m)
    B = _read_nuisance(nuisance, labelled, m)
    if isinstance(misfit, Poisson):
        is_idle = labelled is not None and not isinstance(nuisance, str)
        warn_idle("on counts, which state their own noise", groups=is_idle)
        return Sources(B, None)
    return Sources(B, labelled)


def _read_groups(groups: object, m: int) -> Groups | None:
    """For m data."""
    if groups is None:
        return None
    labels = np.asarray(groups)
    if labels.size != m or isinstance(groups, str):
        raise ValueError(f"groups must hold a label for each of the {m} data, not {labels.size}")
    if not hasattr(groups, "dtype") and labels.dtype.kind in "SU":  # which has turned 1 into "1"
        labels = np.array(groups, object)
    if labels.dtype.kind == "O":
        numbers: dict[object, int] = {}
        index = np.array([numbers.setdefault(label, len(numbers)) for label in labels.flat])
        names = tuple(numbers)
    else:
        unique, index = np.unique(labels.ravel(), return_inverse=True)
        names = tuple(unique if unique.dtype.kind in "mM" else unique.tolist())
    if any(name is None or str(name) in ("nan", "NaT", "<NA>") for name in names):
        raise ValueError("groups must have no missing label. To leave data out, mask them in b.")
    return Groups(names, index)


def _read_nuisance(nuisance: object, groups: Groups | None, m: int) -> Map | None:
    """B, from a column, a picture like b, several of those along a last axis, or a matrix."""
    if nuisance is None:
        return None
    if isinstance(nuisance, str):
        checks.option("nuisance", nuisance, ["offset"])
        index = np.zeros(m, int) if groups is None else groups.numbers
        return Sparse(scipy.sparse.csr_array((np.ones(m), (np.arange(m), index))))
    shape = shape_of_array(nuisance)
    if shape and m in (np.prod(shape), np.prod(shape[:-1])):
        nuisance = checks.numeric("nuisance", nuisance).reshape(m, -1)
    B = as_map("nuisance", nuisance) if len(shape) != 1 or shape == (m,) else None
    if B is None or B.shape[0] != m:
        found = shape if B is None else B.shape
        raise ValueError(f"nuisance must have a row for each of the {m} data, not shape {found}")
    return B


def _in_form_of(problem: Problem, B: Map) -> Matrix:
    """c is complex if x is."""
    if problem.layout.paired_b:
        B = as_pairs(B, not problem.layout.paired_x)
    if B.shape[1] > MOST_DENSE and problem.dtype.kind != "c":
        matrix = B.csr()
        if 0 < matrix.nnz < SPARSE * np.prod(B.shape):
            return matrix
    checks.affordable("nuisance, as an array,", 4 * 8 * np.prod(B.shape, dtype=float))
    return B.dense().copy()


def _with_nuisance(problem: Problem, B: Matrix) -> Problem:
    """The problem with P D as its weights, and with as many fewer data as B fits."""
    model, D = problem.model, problem.model.W or Identity(len(problem.data.b[0]), problem.dtype)
    W = Nuisance(B, D if model.gain is None else ScaledRows(D, model.gain[0]))
    if not W.rank:
        raise ValueError("nuisance is zero on all the data that carry weight")
    if W.rank >= model.m:
        raise ValueError(f"nuisance can fit all of the {model.m} data, and leaves none for x")
    gain = None if model.gain is None or model.gain.all() else (model.gain != 0) * 1.0
    data, m = problem.data, model.m - W.rank
    if data.noise_norm is not None:  # of which B fits its share
        data = data._replace(noise_norm=data.noise_norm * np.sqrt(m / model.m))
    return replace(problem, model=replace(model, W=W, gain=gain, m=m), data=data)


def pilot_terms(
    problem: Problem,
    penalties: tuple[Penalty, ...],
    cells: Shape | Mesh | None,
    cell_weights: object,
) -> list[tuple[Term, ...]]:
    """Sums of squares that can show the noise: of the caller's own maps, or else the usual ones.

    An automatic answer can then be repeated by naming its penalty.
    """
    # Sensitivities depend on the noise levels, and so must wait for them.
    weights = None if isinstance(cell_weights, str) else read_cell_weights(cell_weights, problem)
    is_own = any(map(_is_own, penalties, problem.terms))
    if is_own or problem.covariance is not None:
        return [tuple(replace(weighted(term, weights), loss=SQUARES) for term in problem.terms)]
    n, pilots = problem.model.n // (1 + problem.layout.paired_x), list[tuple[Term, ...]]()
    if cells is None and any(isinstance(each, Smoothness | Variation) for each in penalties):
        cells = (n,)
    for penalty in candidates(cells, problem.model.samples_x):
        if (term := read_term(penalty, cells or (n,), problem.dtype)).loss.is_squares:
            term = paired_term(term, False) if problem.layout.paired_x else term
            pilots.append((weighted(term.astype(problem.model.dtype), weights),))
    return pilots


def _is_own(penalty: Penalty, term: Term) -> bool:
    if isinstance(penalty, Norm):
        return not term.K.is_identity
    return np.iterable(getattr(penalty, "spacing", 1))
