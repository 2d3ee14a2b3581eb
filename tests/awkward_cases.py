"""One call of a solver, and the matrices that state its problem."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import fastreg as fr


class CountingOperator(LinearOperator):
    """A matrix seen only through products, computed in `arithmetic`. It counts the vectors."""

    def __init__(self, entries, arithmetic):
        super().__init__(entries.dtype, entries.shape)
        self._entries = entries.astype(arithmetic)
        self.count = 0

    def _multiply(self, entries, vectors):
        self.count += 1 if vectors.ndim == 1 else vectors.shape[1]
        return entries @ vectors.astype(entries.dtype)

    def _matmat(self, vectors):
        return self._multiply(self._entries, vectors)

    def _rmatmat(self, vectors):
        return self._multiply(self._entries.T, vectors)

    _matvec = _matmat
    _rmatvec = _rmatmat


@dataclass(frozen=True, eq=False)
class Case:
    """One call of one solver, with the exact entries that it is given."""

    seed: int
    solver: str
    description: str
    A: sparse.csr_array
    form: str  # "dense", "csr", "operator", "float32 operator" or "none"
    b: np.ndarray
    keywords: dict[str, Any]  # all but x0, with L as a matrix
    truth: np.ndarray  # the x that made the data, with as many dimensions as b
    start: str | None = None
    L_form: str = "csr"
    # Total variation sums the lengths of the vectors whose components these matrices give.
    gradient: tuple[sparse.csr_array, ...] = field(default=(), repr=False)
    bend: float = 0.0
    # For `invert`, each term as such matrices, with its power and its weight.
    terms: tuple[tuple[tuple[sparse.csr_array, ...], float, float], ...] = field(
        default=(), repr=False
    )

    traits: frozenset[str] = frozenset()  # those of `awkward_traits`
    # Independent columns, the mixture of them that is B, and their coefficients in the data.
    nuisance: tuple[np.ndarray, np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    pinned: np.ndarray | None = None  # the cells that have no prior variance
    phases: np.ndarray | None = None  # factors on the rows of A, B and b, which move no minimum

    @property
    def has_levels(self):
        """Whether the weights depend on the noise levels that the solver finds."""
        return "groups" in self.keywords and not isinstance(
            self.keywords["misfit"], fr.misfits.Poisson
        )

    def as_chosen(self, result):
        """The case with the noise levels and the penalty that `invert` has chosen."""
        changes = self._levels(result.choice.sigmas) if self.has_levels else {}
        if self.keywords.get("penalty") == "auto":
            changes["terms"] = self._terms(*result.penalty)
        return replace(self, **changes)

    def _levels(self, sigmas):
        given, nuisance = self.keywords, self.nuisance
        weights = given.get("weights", 1) / np.array([sigmas[label] for label in given["groups"]])
        if isinstance(given.get("nuisance"), str):  # the offsets come in the order of the levels
            labels = given["groups"][nuisance[0].argmax(axis=0)]
            nuisance = nuisance[0], 1.0 * (labels[:, None] == list(sigmas)), nuisance[2]
        return {"keywords": given | {"weights": weights}, "nuisance": nuisance}

    def _terms(self, term):
        n, grid = self.A.shape[1], self.keywords.get("shape")
        parts = [sparse.eye_array(n, format="csr")]
        is_smooth = isinstance(term, fr.penalties.Smoothness)
        is_spatial = not isinstance(term, fr.penalties.Norm)
        if is_spatial and grid is None:
            parts = [mesh_differences(self.keywords["pairs"], n, term.order)]
        elif is_spatial:
            axes = term.axes or range(len(grid))
            parts = differences(grid, term.order if is_smooth else 1, padded=not is_smooth)
            parts = [parts[axis] for axis in axes]
            if is_smooth:
                parts = [sparse.vstack(parts, format="csr")]
            elif term.axes:  # the other axes are channels, which share their edges
                others = [axis for axis in range(len(grid)) if axis not in axes]
                cells = np.arange(math.prod(grid)).reshape(grid).transpose(*others, *axes)
                layers = cells.reshape(-1, math.prod(grid[axis] for axis in axes))
                parts = [part[layer] for part in parts for layer in layers]
        q = getattr(term, "q", 2 if is_smooth else 1)
        return ((tuple(parts), q, 1.0),)

    def warp(self, x):
        """g(x) and its slope, where the model of `gauss_newton` is A g(x)."""
        reach = abs(self.truth).max()
        curve = np.tanh(x / reach)
        return x + self.bend * reach * curve, 1 + self.bend * (1 - curve**2)

    def starting_guess(self, answer=None):
        """The warm start. Without an answer, the truth stands in for it."""
        answer = self.truth if answer is None else answer
        jitter = np.random.default_rng(self.seed).standard_normal(answer.shape)
        size = abs(answer).max() or abs(self.truth).max()
        guess = {
            "zeros": np.zeros(answer.shape),
            "near": answer * (1 + 1e-3 * jitter),
            "far": 100 * size * jitter,
            "shifted": answer + 10 * size,
        }[self.start]
        return guess.astype(self.b.dtype)

    def solve(self, answer=None):
        """The result, and the operator's own count of products where the two can be compared."""
        keywords = dict(self.keywords)
        if "L" in keywords:
            keywords["L"] = in_form(keywords["L"], self.L_form)
        if self.start:
            keywords["x0"] = self.starting_guess(answer)
        A, b = in_form(self.A, self.form), self.b.copy()
        if self.phases is not None:
            turn = sparse.diags_array(self.phases.astype(np.result_type(b, np.complex64)))
            A, b, keywords["nuisance"] = turn @ A, turn @ b, turn @ keywords["nuisance"]
        if self.solver == "factorize":
            lam = keywords.pop("lam")
            return fr.factorize(A, **keywords).tikhonov(b, lam=lam), None
        if self.solver == "gauss_newton":
            return fr.gauss_newton(self._forward(A), b, jac=self._jacobian, **keywords), None
        return getattr(fr, self.solver)(A, b, **keywords), getattr(A, "count", None)

    def _forward(self, A):
        return lambda x: A @ self.warp(x.astype(float))[0]

    def _jacobian(self, x):
        if not self.bend:
            return in_form(self.A, self.form)
        return in_form(self.A @ sparse.diags_array(self.warp(x.astype(float))[1]), self.form)


def in_form(matrix, form):
    """A fresh copy of a sparse matrix, as a solver is to see it."""
    if form == "none":
        return None
    if form == "dense":
        return matrix.toarray()
    if form == "csr":
        return matrix.copy()
    mostly_full = 4 * matrix.nnz > math.prod(matrix.shape)
    entries = matrix.toarray() if mostly_full else matrix
    return CountingOperator(entries, np.float32 if form == "float32 operator" else np.float64)


def differences(grid, order=1, padded=False):
    """The differences along each axis. Padded, they have a row a cell, zero at the far edge."""
    matrices = []
    for axis, length in enumerate(grid):
        along = sparse.eye_array(length, format="csr")
        for _ in range(order):
            along = along[1:] - along[:-1]
        if padded:
            along = sparse.vstack([along, sparse.csr_array((1, length))])
        before, after = (sparse.eye_array(math.prod(g)) for g in (grid[:axis], grid[axis + 1 :]))
        matrices.append(sparse.csr_array(sparse.kron(before, sparse.kron(along, after, "csr"))))
    return matrices


def mesh_differences(pairs, n, order, lengths=1.0):
    """D, D^T D or D D^T D, where D takes the slopes between the pairs."""
    matrix = eye = sparse.eye_array(n, format="csr")
    D = sparse.diags_array(np.ones(len(pairs)) / lengths) @ (eye[pairs[:, 1]] - eye[pairs[:, 0]])
    for k in range(order):
        matrix = (D.T if k % 2 else D) @ matrix
    return sparse.csr_array(matrix)


def cell_weighted(parts, weights):
    """Each row times the mean weight of its cells. One that touches a free cell becomes zero."""
    parts = [sparse.diags_array(1.0 * (abs(L) @ (weights == 0) == 0)) @ L for L in parts]
    touched = sum(map(abs, parts))
    means = sparse.diags_array(touched @ weights / touched.sum(axis=1).clip(1e-300))
    return tuple(sparse.csr_array(means @ part) for part in parts)
