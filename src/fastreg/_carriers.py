"""Other libraries' arrays as NumPy's and SciPy's, with nothing that they carry lost in silence.

They are known by their attributes, so none of those libraries is ever imported.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastreg._warnings import warn

# These carry nothing, and are told apart at once.
PLAIN = frozenset({np.ndarray, float, int, bool, str, type(None)})


class Opened(NamedTuple):
    """An object's values, masked if it had a mask, and its unit or None."""

    values: Any
    unit: Any = None


def opened(name: str, value: Any) -> Opened:
    if type(value) in PLAIN or isinstance(value, type) or hasattr(value, "matvec"):
        return Opened(value)
    library = type(value).__module__.partition(".")[0]
    if library == "xarray" and hasattr(value, "dims") and hasattr(value, "data"):
        return opened(name, value.data)
    if hasattr(value, "magnitude") and hasattr(value, "units"):  # pint
        return Opened(opened(name, value.magnitude).values, value.units)
    if hasattr(value, "__dask_graph__"):
        return opened(name, value.compute())
    if isinstance(value, list | tuple):  # NumPy would stack masked rows without their masks
        masked = any(isinstance(item, np.ma.MaskedArray) for item in value)
        return Opened(np.ma.stack(value) if masked else value)
    if isinstance(value, np.ndarray):
        carries = library == "astropy" or _unit_of(value) is not None
    else:  # as NDData does; astropy's models and kernels are left alone
        carries = library == "astropy" and hasattr(value, "data") and hasattr(value, "mask")
    if carries:
        return Opened(_with_mask(value), _unit_of(value))
    if hasattr(value, "to_scipy_sparse"):
        return Opened(_from_pydata(name, value))
    if library == "jax" and hasattr(value, "nse"):
        return Opened(_from_jax(name, value))
    return Opened(_from_gimli(value) if hasattr(value, "transMult") else value)


def bare(name: str, value: Any) -> Any:
    return stripped(name, opened(name, value))


def stripped(name: str, part: Opened) -> Any:
    """The values of an object whose unit, if it has one, there is no way to honour."""
    values, unit = part
    if unit is not None and str(unit) not in ("", "dimensionless"):
        warn(
            f"{name} is in {unit}, but the other arguments do not say what to convert it to, so "
            "its numbers are used as they stand. Pass plain numbers in matching units."
        )
    return values


def _unit_of(value: object) -> Any:
    return getattr(value, "unit", getattr(value, "units", None))


def _with_mask(value: Any) -> NDArray[Any]:
    inner = value if isinstance(value, np.ndarray) else getattr(value, "data", value)  # of NDData
    values = np.asarray(inner)
    mask = getattr(value, "mask", None)
    return values if mask is None else np.ma.array(values, mask=np.broadcast_to(mask, values.shape))


def _from_pydata(name: str, value: Any) -> Any:
    if value.ndim != 2:
        return value.todense()
    if value.fill_value != 0:
        raise ValueError(f"{name} is filled with {value.fill_value}, not 0: pass {name}.todense()")
    return value.to_scipy_sparse()


def _from_jax(name: str, value: Any) -> Any:
    if value.ndim != 2:
        return np.asarray(value.todense())
    value = value.to_bcoo() if hasattr(value, "to_bcoo") else value
    if getattr(value, "n_sparse", None) != 2:
        raise TypeError(
            f"{name} must be a BCOO or BCSR with no batch or dense axis: "
            f"pass {name}.update_layout(n_batch=0, n_dense=0)"
        )
    indices, data = np.asarray(value.indices), np.asarray(value.data)
    real = (indices < value.shape).all(axis=1)  # the others are padding
    return scipy.sparse.coo_array((data[real], tuple(indices[real].T)), value.shape)


def _from_gimli(value: Any) -> Any:
    kind, shape = type(value).__name__, (value.rows(), value.cols())
    if kind in ("RMatrix", "CMatrix"):
        return np.array([np.asarray(value[row]) for row in range(shape[0])])
    if kind in ("RSparseMapMatrix", "RSparseMatrix") and "pygimli" in sys.modules:
        entries = sys.modules["pygimli"].utils.sparseMatrix2coo(value)
        return scipy.sparse.coo_array((entries.data, (entries.row, entries.col)), shape)
    return _GimliOperator(value, shape)


class _GimliOperator:
    dtype = np.dtype(float)

    def __init__(self, matrix: Any, shape: tuple[int, int]) -> None:
        self.shape, self.matvec, self.rmatvec = shape, matrix.mult, matrix.transMult
