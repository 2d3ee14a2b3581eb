"""The named axes of xarray, which are matched, and the labels along axes, which are compared."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastreg._warnings import warn

OVER_DATA = ("sigma", "weights", "background", "groups")
OVER_CELLS = ("prior", "x0", "bounds", "cell_weights", "diff_step")
# What the axes of a pandas object run over.
ROLES = {
    "A": ("data", "cells"),
    "L": (None, "cells"),
    "nuisance": ("data", None),
    "prior_covariance": ("cells", "cells"),
    **dict.fromkeys(("b", *OVER_DATA), ("data", "columns")),
    **dict.fromkeys(OVER_CELLS, ("cells", "columns")),
    **dict.fromkeys(("lam", "k", "noise_norm"), ("columns",)),
}
MATRIX_ROLES = {"sigma": ("data", "data"), "weights": (None, "data")}


def is_named(value: Any) -> bool:
    return _is_from("xarray", value) and bool(getattr(value, "shape", ()))


def _is_from(library: str, value: object) -> bool:
    return type(value).__module__.partition(".")[0] == library


def match_axes(given: dict[str, Any]) -> list[str]:
    """Put the named axes of a call's arguments in one order. Names the noise that is now like b."""
    background = getattr(given.get("misfit"), "background", None)
    labelled = [
        (name, part)
        for name, value in {**given, "background": background}.items()
        for part in (value if name == "bounds" and isinstance(value, tuple | list) else [value])
        if name in ROLES and (is_named(part) or _is_from("pandas", part))
    ]
    if not labelled:
        return []
    b, A = given.get("b"), given.get("A")
    shape: Any = getattr(A, "shape", ())
    is_square = "A" in given and (A is None or (len(shape) == 2 and shape[0] == shape[1]))
    _compare(labelled, b, "A" in given and A is None)

    data = dict(b.sizes) if b is not None and is_named(b) else {}
    cells = _axes_of_x(given, labelled, data, is_square)
    for name in {name for name, part in labelled if is_named(part)}:
        value = given.get(name)
        if name == "background":
            given["misfit"] = replace(given["misfit"], background=_matched(background, data))
        elif name == "bounds" and isinstance(value, tuple | list):
            given[name] = tuple(_matched(side, cells) for side in value)
        elif name in OVER_DATA or (name in OVER_CELLS and name != "bounds"):
            given[name] = _matched(value, data if name in OVER_DATA else cells)
    if data and callable(forward := given.get("forward")):
        given["forward"] = _answering_like(forward, data)
    noise = [(name, given.get(name)) for name in MATRIX_ROLES]
    return [name for name, own in noise if own is not None and is_named(own) and own.sizes == data]


def _answering_like(forward: Callable[[Any], Any], data: dict[str, int]) -> Callable[[Any], Any]:
    def call(x: object) -> Any:
        fit = forward(x)
        dims = fit.dims if is_named(fit) else ()
        return _matched(fit, {dim: size for dim, size in data.items() if dim in dims})

    return call


def _axes_of_x(
    given: Mapping[str, Any], labelled: list[tuple[str, Any]], data: dict[str, int], is_square: bool
) -> dict[str, int]:
    """Those of b if x has them, or else those of the argument with the most."""
    named = [
        part for name in OVER_CELLS for own, part in labelled if own == name and is_named(part)
    ]
    if "forward" in given:  # which gets x just as x0 has it
        return dict(given["x0"].sizes) if is_named(given["x0"]) else {}
    shape: Any = given.get("shape")
    stated = tuple(shape if np.iterable(shape) else getattr(given.get("A"), "dims", None) or ())
    fullest = max(named, key=lambda part: (part.ndim, part.shape == stated), default=None)
    own = {} if fullest is None else dict(fullest.sizes)
    if not own.keys() <= data.keys():
        return own
    if is_square and own.items() <= data.items():
        return data
    return {dim: own[dim] for dim in data if dim in own}


def _matched(value: Any, sizes: dict[str, int]) -> Any:
    """With just these axes, repeated along those that it lacks. One with others is left alone."""
    if not is_named(value) or not value.sizes.items() <= sizes.items():
        return value
    return getattr(value, "variable", value).set_dims(sizes)


def _compare(labelled: list[tuple[str, Any]], b: object, samples_x: bool) -> None:
    first: dict[tuple[object, int], tuple[str, Any]] = {}
    for name, value in labelled:
        for axis, index in _indices(name, value, b):
            axis = "data" if axis == "cells" and samples_x else axis
            other, known = first.setdefault((axis, len(index)), (name, index))
            if not index.equals(known):
                warn(
                    f"{name} and {other} label their {axis} differently. Their entries are paired "
                    "by position, not by label: reindex one like the other, or pass plain arrays."
                )
                break


def _indices(name: str, value: Any, b: Any) -> Iterator[tuple[str, Any]]:
    if is_named(value):
        indexes = getattr(value, "indexes", {})
        return ((f"axis {dim!r}", indexes[dim]) for dim in value.dims if dim in indexes)
    shape: Any = getattr(value, "shape", ())
    is_matrix = len(shape) == 2 and shape[1] > 1 and shape != getattr(b, "shape", None)
    roles = MATRIX_ROLES.get(name, ROLES[name]) if is_matrix else ROLES[name]
    return ((role, index) for role, index in zip(roles, getattr(value, "axes", ())) if role)
