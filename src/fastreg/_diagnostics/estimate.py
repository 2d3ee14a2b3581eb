"""Arrays that know their sampling error."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastreg._checks import Array


class Estimate(np.ndarray[Any, Any]):
    """An array, or a single number, with a standard error. Arithmetic gives plain arrays.

    Attributes
    ----------
    standard_error : ndarray
        Of the same shape, from the spread of the random probes; zero if the value is exact.
    """

    standard_error: Array

    def __new__(cls, value: ArrayLike, standard_error: ArrayLike = 0.0) -> Estimate:
        estimate = np.asarray(value).view(cls)
        estimate.standard_error = np.full(estimate.shape, standard_error, estimate.dtype)
        return estimate

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: Any
    ) -> object:
        def plain(items: Iterable[object]) -> tuple[object, ...]:
            return tuple(np.asarray(item) if isinstance(item, Estimate) else item for item in items)

        if "out" in keywords:
            keywords["out"] = plain(keywords["out"])
        return getattr(ufunc, method)(*plain(inputs), **keywords)

    def __reduce__(self) -> str | tuple[object, ...]:
        if not hasattr(self, "standard_error"):  # a slice or another view
            return np.asarray(self).__reduce__()
        return Estimate, (np.asarray(self), self.standard_error)


def sample_mean(samples: Array) -> tuple[Array, Array]:
    """The mean of the rows, and its standard error."""
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5
