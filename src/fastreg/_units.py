"""Arguments that carry units, brought to one system before anything reads them.

b sets the unit of the data, and b over A that of x; a plain A has none. Lengths follow `starts` or
`cell_size`. The results are plain numbers in those units.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from fastreg._carriers import PLAIN, Opened, opened, stripped

F = TypeVar("F", bound=Callable[..., Any])

UNKNOWNS = ("prior", "x0", "bounds", "diff_step")
LENGTHS = (
    "starts",
    "ends",
    "edges",
    "cell_size",
    "pixel_size",
    "source_distance",
    "detector_distance",
)
GROUPED = ("bounds", "edges", "cell_size", "pixel_size", "equality", "noise_norm")  # may be tuples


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
    parts = {name: _parts(name, value) for name, value in given.items()}
    units = {name: next(_units_in(own), None) for name, own in parts.items()}
    targets, needs_match = _targets(units), units.get("A") is not None

    def plain(name: str, part: Opened) -> Any:
        wanted = targets.get(name)
        if part.unit is None or wanted is None:
            return stripped(name, part)
        if name == "sigma" and _factor(part.unit, wanted) is None and np.ndim(part.values) == 2:
            wanted = wanted**2  # a covariance
        if (factor := _factor(part.unit, wanted)) is not None:
            return part.values if factor == 1 else part.values * factor
        if name == "weights" or (name in UNKNOWNS and not needs_match):  # A may hide a unit
            return stripped(name, part)
        raise ValueError(f"{name} is in {part.unit}, which no factor converts to {wanted}")

    for name, own in parts.items():
        given[name] = (
            plain(name, own) if isinstance(own, Opened) else tuple(plain(name, p) for p in own)
        )
    if callable(forward := given.get("forward")) and units["b"] is not None:
        given["forward"] = lambda x: plain("forward(x)", opened("forward(x)", forward(x)))
    return dict(given)


def _parts(name: str, value: Any) -> Opened | list[Opened]:
    if name in GROUPED and isinstance(value, tuple | list):
        return [opened(name, part) for part in value]
    return opened(name, value)


def _units_in(parts: Opened | list[Opened]) -> Iterator[Any]:
    listed = [parts] if isinstance(parts, Opened) else parts
    return (part.unit for part in listed if part.unit is not None)


def _targets(units: Mapping[str, Any]) -> dict[str, Any]:
    """The unit in which each argument is wanted, where the others settle that."""
    A, b, length = units.get("A"), units.get("b"), units.get("starts", units.get("cell_size"))
    x = units.get("x0") if "forward" in units else b
    if "b" not in units:  # a factorization, whose data may come in any unit
        A = None
    if A is not None:
        x = A**-1 if b is None else b / A
    return {
        **dict.fromkeys(("b", "sigma", "noise_norm", "forward(x)"), b),
        **dict.fromkeys(UNKNOWNS, x),
        **dict.fromkeys(LENGTHS, length),
        "A": A,
        "weights": None if b is None or units.get("weights") is None else b**-1,
        "angles": "rad",
    }


def _factor(unit: Any, target: Any) -> float | None:
    """None where there is none, as between metres and seconds, or degrees Celsius and kelvins."""
    try:
        if not isinstance(target, str) and unit == target:
            return 1.0
        one, two = (float(opened("", (size * unit).to(target)).values) for size in (1.0, 2.0))
    except Exception:  # each library has errors of its own
        return None
    return one if math.isclose(two, 2 * one) else None
