"""A model with its data: the one place where a solver's input is checked."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.intake import as_matrix
from fastreg._maps.rows import rows_of
from fastreg._monitor import State
from fastreg._problem.model import Model

MASK_HINT = ". To leave data out, mask them: np.ma.masked_invalid(b)"


class Data:
    """b, prior, x0 and noise_norm, checked, with one problem a row."""

    def __init__(
        self, b: Any, shape: tuple[int, int], prior: Any, x0: Any, noise_norm: Any
    ) -> None:
        m, n = shape
        mask = None
        if isinstance(b, np.ma.MaskedArray):
            mask, b = np.ma.getmaskarray(b) if b.mask.any() else None, b.filled(0)
        array = checks.finite_array("b", b, hint=MASK_HINT)
        if array.ndim not in (1, 2) or len(array) != m:
            raise ValueError(f"b must have shape ({m},) or ({m}, k) to match A, not {array.shape}")
        self.single = array.ndim == 1
        self.b = array[None] if self.single else array.T
        self.mask = None if mask is None else np.atleast_2d(mask.T)
        count = self.width = len(self.b)
        self.columns = np.arange(count)  # which of the caller's `width` columns these are
        if count == 0:
            raise ValueError(f"b is empty: its shape is {array.shape}")
        self.prior = None if prior is None else checks.vectors("prior", prior, n, count)
        self.x0 = None if x0 is None else checks.vectors("x0", x0, n, count)
        self.noise_norm = (
            None if noise_norm is None else checks.one_each("noise_norm", noise_norm, count)
        )

    def select(self, columns: slice) -> Data:
        part = copy.copy(self)
        for name in ("b", "columns", "mask", "prior", "x0", "noise_norm"):
            block = getattr(self, name)
            setattr(part, name, None if block is None else block[columns])
        return part


class Problem:
    """Problems that share a model, in the unknown x - prior.

    `rhs` is W (b - A prior) and `start` is x0 - prior, with one problem a row.
    """

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data = model, data
        self.count, self.prior = len(data.b), data.prior
        rhs = checks.plain(data.b, model.dtype)
        if data.prior is not None:
            rhs = rhs - model.bare.forward(data.prior)
        self.rhs = model.weigh(rhs)
        self.start = data.x0
        if data.x0 is not None:
            shift = 0 if data.prior is None else data.prior
            self.start = checks.plain(data.x0 - shift, model.dtype)
        self.noise_norm = data.noise_norm
        if data.noise_norm is None and model.whitened:
            self.noise_norm = np.full(self.count, math.sqrt(model.m))

    def noise(self, c: int) -> float | None:
        return None if self.noise_norm is None else float(self.noise_norm[c])

    def solution(self, shifted: Array, c: int) -> Array:
        """x from x - prior."""
        x = shifted if self.prior is None else shifted + self.prior[c]
        return x.astype(self.model.dtype, copy=False)

    def public(self, values: Any) -> Any:
        """Numbers or vectors, one a problem, in the shape that the caller's b implies."""
        return values[0] if self.data.single else np.array(values).T

    def state(
        self, step: int, lam: Any, residual: Any, size: Any, shifted: Callable[[], Array]
    ) -> State:
        def solution() -> Array:
            return self.public([self.solution(x, c).copy() for c, x in enumerate(shifted())])

        return State(step, self.public(lam), self.public(residual), self.public(size), solution)

    def residual_norms(self, shifted: Array) -> Array:
        return self.model.rows.norms(self.model.forward(shifted) - self.rhs)

    def with_rhs(self, rhs: Array) -> Problem:
        """Problems on the same model with these weighted data, and no prior, start or noise."""
        other = copy.copy(self)
        other.rhs, other.count = rhs, len(rhs)
        other.prior = other.start = other.noise_norm = None
        return other

    def without_start(self) -> Problem:
        other = copy.copy(self)
        other.start = None
        return other

    def each(self) -> Iterator[Problem]:
        """The problems one at a time."""
        if self.count == 1:
            yield self
            return
        for c in range(self.count):
            yield Problem(self.model, self.data.select(slice(c, c + 1)))


def pose(
    A: Any, b: Any, *, prior: Any = None, x0: Any = None, noise_norm: Any = None, **keywords: Any
) -> list[Problem]:
    """Check a solver's input. Columns of b share a `Problem` unless their masks differ."""
    rows = rows_of(A)
    if not rows.split:
        A = as_matrix("A", A)
    data = Data(b, (A.local if rows.split else A).shape, prior, x0, noise_norm)
    groups = [slice(None)]
    uneven = data.mask is not None and bool((data.mask != data.mask[0]).any())
    if rows.split:
        counts, unevens = zip(*rows.gather((len(data.b), uneven)))
        if len(set(counts)) > 1:
            raise ValueError(f"b must have as many columns on every rank, not {counts}")
        uneven = any(unevens)
    if uneven:
        groups = [slice(c, c + 1) for c in range(len(data.b))]
    others = tuple(block.dtype for block in (data.prior, data.x0) if block is not None)
    problems = []
    for columns in groups:
        part = data.select(columns) if uneven else data
        mask = None if part.mask is None else part.mask[0]
        model = Model(A, mask=mask, like=data.b.dtype, others=others, **keywords)
        problems.append(Problem(model, part))
    return problems
