"""What a check is asked, and what it finds."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from fastreg._checks import Array
from fastreg._maps.factors import Factor
from fastreg._maps.maps import Map
from fastreg._methods.job import Outcome
from fastreg._problem.preconditioner import Preconditioner
from fastreg._problem.standard_form import StandardForm

ERROR_BOUND, ERROR_ESTIMATE = "error bound", "estimated error"
GAP_BOUND, GAP_ESTIMATE = "duality gap", "estimated gap"
RESIDUAL, DRIFT = "relative residual", "drift of the residual"
STATIONARITY = "estimated stationarity"

# A value counts as rounding up to this many times the largest of three samples of rounding.
ROUNDING_SPREAD = 10


class Standard(NamedTuple):
    """What the plan asks of x, and what it lends the check."""

    tolerance: float
    exact_fit: float = 0.0  # a relative residual that makes x a least-squares solution
    settles: bool = False  # whether an x as good as rounding allows will do, since rtol is not set
    form: StandardForm | None = None  # of a quadratic penalty
    factor: Callable[[Map], Factor | None] = lambda K: None  # of a term of another penalty
    guarantee: float = 1.0  # an estimated gap counts once the proven one is within this factor
    plain_residual: bool = False  # whether rtol is the relative residual, as for GMRES
    kept: int = 0  # vectors that a correcting solve may store
    preconditioner: Preconditioner | None = None  # for that solve's steps, never for its error


class Finding(NamedTuple):
    """`rounding` is the value that rounding alone would give, if that was measured.

    A finding is not `sure` where the check itself may have lost its digits. `better` is an
    improved outcome that the check came by.
    """

    kind: str
    value: float
    residual_norm: float
    residual: Array
    rounding: float = 0.0
    sure: bool = True
    better: Outcome | None = None
    cast: bool = False  # whether x fails only for having been rounded to the caller's type

    @property
    def is_rounding(self) -> bool:
        return self.value <= ROUNDING_SPREAD * self.rounding
