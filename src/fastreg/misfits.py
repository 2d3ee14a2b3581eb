"""The measures of fit, for `invert` and `gauss_newton`. Below, r is ``W (A x - b)``.

Each but `Quantile` also goes by its name in lower case, with its default settings.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastreg import _checks as checks

__all__ = ["L1", "Gaussian", "Huber", "Poisson", "Quantile"]
__dir__ = __all__.copy


@dataclass(frozen=True)
class Gaussian:
    """``sum(abs(r)**2)``."""


@dataclass(frozen=True)
class L1:
    """``sum(abs(r))``, which ignores outliers."""


@dataclass(frozen=True)
class Huber:
    """``abs(r)**2`` up to the threshold d, and ``2 d abs(r) - d**2`` beyond it, summed.

    It ignores outliers, and is nearly as precise as the Gaussian misfit where there are none.

    Attributes
    ----------
    threshold : float, optional
        The default is 1.345 standard deviations of the weighted noise, which is estimated unless
        `sigma` or `noise_norm` states it. ``result.misfit`` holds the value that was used.
    """

    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            checks.number("threshold", self.threshold, strict=True)


@dataclass(frozen=True, eq=False)
class Poisson:
    """For counts b, the deviance ``2 sum(mu - b + b log(b / mu))`` of ``mu = A x + background``.

    No mu may be negative. `weights` multiply the terms of the sum.

    Attributes
    ----------
    background : float or array_like
        The counts that are expected where x is zero: one number, or one for each datum.
    """

    background: ArrayLike = 0

    def __post_init__(self) -> None:
        if (checks.finite_array("background", self.background, real=True) < 0).any():
            raise ValueError("background must not be negative")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Poisson) and np.array_equal(self.background, other.background)

    def __hash__(self) -> int:
        return hash(np.shape(self.background))


@dataclass(frozen=True)
class Quantile:
    """The pinball loss: ``(1 - share) * r`` where the fit is above a datum, else ``-share * r``.

    It leaves that share of the data below the fit. A small one gives a baseline under peaks.

    Attributes
    ----------
    share : float
        Between 0 and 1. One half gives half of the `L1` misfit.

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.invert(np.ones((9, 1)), np.arange(9), misfit=fr.misfits.Quantile(0.25), lam=0).x.round(6)
    array([2.])
    """

    share: float

    def __post_init__(self) -> None:
        if checks.number("share", self.share, 0, 1, strict=True) == 1:
            raise ValueError("share must be below 1")


Misfit: TypeAlias = Gaussian | L1 | Huber | Poisson | Quantile
