"""Arguments that carry units, brought to one system before anything reads them.

b sets the unit of the data, and b over A that of x; a plain A has none. Lengths follow `starts` or
`cell_size`. The results are plain numbers in those units.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from fastreg._carriers import PLAIN, Opened, PerDatum, conversion, first_unit, opened, stripped
from fastreg._labels import match_axes

F = TypeVar("F", bound=Callable[..., Any])

SPREADS = ("sigma", "noise_norm", "diff_step", "jac(x)")  # which no offset of a scale moves
UNKNOWNS = ("prior", "x0", "bounds", "diff_step")
POSITIONS = ("starts", "ends", "edges")
DISTANCES = ("cell_size", "pixel_size", "source_distance", "detector_distance", "offset")
# These may be tuples.
GROUPED = (
    "bounds",
    "edges",
    "cell_size",
    "pixel_size",
    "offset",
    "noise_norm",
    "equality",
    "inequality",
)


def converting(function: F) -> F:
    """Let a public function take other libraries' arrays."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if PLAIN.issuperset(map(type, (*args, *keywords.values()))):
            return function(*args, **keywords)
        return function(**plain_arguments(function, args, keywords))

    return cast(F, call)


_signature = functools.cache(inspect.signature)


def plain_arguments(
    function: Callable[..., Any], args: Sequence[object], keywords: Mapping[str, object]
) -> dict[str, Any]:
    """The arguments of a call by name, each without a unit."""
    try:
        given = _signature(function).bind(*args, **keywords).arguments
    except TypeError as error:
        raise TypeError(f"{function.__name__}() {error}") from None
    like_b = match_axes(given)
    groups = {name for name in GROUPED if isinstance(given.get(name), tuple | list)}
    parts = {
        name: [opened(name, part) for part in (value if name in groups else [value])]
        for name, value in given.items()
    }
    units = {name: first_unit(own) for name, own in parts.items()}
    targets = _targets(units)
    for name, own in parts.items():
        values = tuple(_plain(name, part, targets.get(name)) for part in own)
        given[name] = values if name in groups else values[0]
    given.update({name: PerDatum(given[name]) for name in like_b})
    if callable(given.get("forward")) and units["b"] is not None:
        model = _Converted(given["forward"], given.get("jac"), units["b"], units["x0"])
        given["forward"] = model.forward
        given["jac"] = model.jac if callable(model.slope) else model.slope
    return dict(given)


def _plain(name: str, part: Opened, wanted: Any) -> Any:
    if part.unit is None or wanted is None:
        return stripped(name, part)
    found = conversion(part.unit, wanted)
    if found is None and name == "sigma" and np.ndim(part.values) == 2:  # a covariance
        found = conversion(part.unit, _ratio(wanted, _ratio(None, wanted)))
    if found is None:  # which may be right, since a plain A can hide a unit
        return stripped(name, part)
    factor, offset = found[0], found[1] * (name not in SPREADS)
    values = part.values if factor == 1 else part.values * factor
    return values + offset if offset else values


class _Converted:
    """A forward model in the unit of b. A plain Jacobian is taken to be in the model's own unit."""

    def __init__(self, model: Callable[..., Any], slope: Any, b_unit: Any, x_unit: Any) -> None:
        self.model, self.slope, self.factor = model, slope, 1.0
        self.b_unit, self.slope_unit = b_unit, _ratio(b_unit, x_unit)

    def forward(self, x: object) -> Any:
        fit = opened("forward(x)", self.model(x))
        found = None if fit.unit is None else conversion(fit.unit, self.b_unit)
        self.factor = 1.0 if found is None else found[0]
        return _plain("forward(x)", fit, self.b_unit)

    def jac(self, x: object) -> Any:
        matrix = opened("jac(x)", self.slope(x))
        if matrix.unit is not None and conversion(matrix.unit, self.slope_unit):
            return _plain("jac(x)", matrix, self.slope_unit)
        values = stripped("jac(x)", matrix)
        if self.factor == 1:
            return values
        if hasattr(values, "matvec"):
            return self.factor * aslinearoperator(values)
        return self.factor * (values if hasattr(values, "nnz") else np.asarray(values))


def _targets(units: Mapping[str, Any]) -> dict[str, Any]:
    """The unit in which each argument is wanted, where the others settle that."""
    b, length = units.get("b"), units.get("starts", units.get("cell_size"))
    A = units.get("A") if "b" in units else None  # a factorization's data may come in any unit
    return {
        **dict.fromkeys(("b", "sigma", "noise_norm"), b),
        **dict.fromkeys(UNKNOWNS, units.get("x0") if "forward" in units else _ratio(b, A)),
        **dict.fromkeys(POSITIONS + DISTANCES, length),
        "A": A,
        "weights": _ratio(None, b),
        "angles": "rad",
    }


def _ratio(top: Any, bottom: Any) -> Any:
    """Of two units, where None is no unit. Some, such as magnitudes, have no ratio."""
    try:
        return top if bottom is None else bottom**-1 if top is None else top / bottom
    except Exception:  # each library has errors of its own
        return None
