"""The record of a rule, and that of the steps."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastreg._checks import Array
from fastreg._records.status import Status
from fastreg.penalties import Penalty


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """How one penalty, or one ratio of weights, fared when the data chose among several.

    Attributes
    ----------
    penalty : tuple of terms
    score : float
        How far it is from the winner, in units of chi-squared, or NaN if it was spared a trial.
        Edges and spikes need a clear lead, so theirs may be a lead that was too small.
    lam : float
    x : ndarray or None
        Its solution, which is only roughly converged.
    """

    penalty: tuple[Penalty, ...]
    score: float
    lam: float
    x: Array | None = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    """What a rule chose, and the curve behind it.

    Attributes
    ----------
    rule : str
        The rule's name.
    value : float
        The chosen lam, or the chosen number of steps or components.
    grid, curve : ndarray
        The values that were tried, and the rule's function at each.
    residual_norm, solution_norm : ndarray
        The L-curve on `grid`.
    candidates : ndarray
        Every local optimum, corner or convex fixed point, the best first. From ``"auto"``, the
        choice, and after it the bolder one if the data allow two.
    convex : ndarray of shape (count, 2)
        The stretches of lam on which the L-curve is convex, from the rules that look.
    noise_norm, sigma : float or None
        The norm of the weighted noise, and its standard deviation a datum, as ``"auto"``
        estimated them from the data.
    noise_kind : str or None
        What ``"auto"`` found: ``"white"``; ``"coloured"``, for correlated noise or model error; or
        ``"unseen"``, where the data show none and `sigma` is only an upper bound.
    correlation : tuple of float
        From ``"auto"``, that of neighbouring residuals along each axis of the data. A correct fit
        leaves it near or below zero. It is empty if x failed its certificate.
    parameters : float or None
        From ``"auto"`` on a linear problem, how many numbers the data determine at this lam.
    prediction_error : float or None
        From cross-validation, the root mean square of its capped errors on left-out data.
    sigmas : dict or None
        From `groups`, the noise level of each label, or its factor on the given `sigma`. The data
        were divided by these, so `sigma` above is then about one.
    penalties : tuple of Candidate
        From ``penalty="auto"`` or ``weight="auto"``, all that were compared, the chosen one first.
    status, message
        Whether the rule found its answer, and if not, why; and what the residual shows.
    """

    rule: str
    value: float
    grid: Array = field(default_factory=_empty, repr=False)
    curve: Array = field(default_factory=_empty, repr=False)
    residual_norm: Array = field(default_factory=_empty, repr=False)
    solution_norm: Array = field(default_factory=_empty, repr=False)
    candidates: Array = field(default_factory=_empty)
    convex: Array = field(default_factory=lambda: np.empty((0, 2)), repr=False)
    noise_norm: float | None = None
    sigma: float | None = None
    noise_kind: str | None = None
    correlation: tuple[float, ...] = ()
    parameters: float | None = None
    prediction_error: float | None = None
    penalties: tuple[Candidate, ...] = ()
    status: Status = Status.CONVERGED
    message: str = ""
    sigmas: dict[Any, float] | None = None


def _on_whole(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *others: operation(tuple(self), *others)


class LazyChoices(tuple[Choice, ...]):
    """The choices of a large batch, each made when it is first read. It pickles as a plain tuple.

    Where `rows` is not negative, `make` gives the choice from it, in place of the one in `known`.
    """

    _rows: Array
    _make: Callable[[int], Choice]
    _made: dict[int, Choice]

    def __new__(cls, known: Iterable[Choice], *source: Any) -> Any:
        """`source` is `rows` and `make`. Without it, as from `dataclasses.asdict`, none is lazy."""
        if not source:
            return tuple(known)
        self = super().__new__(cls, known)
        (self._rows, self._make), self._made = source, {}
        return self

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(map(self.__getitem__, range(len(self))[index]))
        known, row = super().__getitem__(index), int(self._rows[operator.index(index)])
        if row < 0:
            return known
        return self._made.get(row) or self._made.setdefault(row, self._make(row))

    def __iter__(self) -> Iterator[Choice]:
        return map(self.__getitem__, range(len(self)))

    def __reversed__(self) -> Iterator[Choice]:
        return map(self.__getitem__, reversed(range(len(self))))

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return tuple, (list(self),)

    # A tuple's own methods would read what is stored.
    __add__, __radd__ = _on_whole(operator.add), _on_whole(lambda own, other: other + own)
    __mul__ = __rmul__ = _on_whole(operator.mul)
    __eq__, __ne__ = _on_whole(operator.eq), _on_whole(operator.ne)
    __contains__ = _on_whole(operator.contains)
    __hash__, __repr__ = _on_whole(hash), _on_whole(repr)
    count, index = _on_whole(tuple.count), _on_whole(tuple.index)


@dataclass(frozen=True, eq=False)
class History:
    """Norms for every step taken: entry j belongs to step j + 1. Empty for a direct solve.

    Attributes
    ----------
    residual_norm, solution_norm : ndarray
        As in `Result`.
    step_norm : ndarray
        The size of the change that the step made.
    """

    residual_norm: Array = field(default_factory=_empty)
    solution_norm: Array = field(default_factory=_empty)
    step_norm: Array = field(default_factory=_empty)

    def __len__(self) -> int:
        return len(self.residual_norm)
