"""The weight matrix W, from `sigma`, `weights` and the mask, and the columns of b that share it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._carriers import PerDatum
from fastreg._checks import Array
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense
from fastreg._maps.pairs import as_pairs
from fastreg._maps.rows import Rows
from fastreg._pose.shapes import shape_of_array
from fastreg._problem.covariance import inverse_root
from fastreg._problem.model import white_noise
from fastreg._problem.problem import Data
from fastreg._warnings import warn

NO_MATRIX = "with a RowBlock, sigma and weights must be scalars, vectors or shaped like b"


class Weighting(NamedTuple):
    """W as a row of factors (`gain`) or as a `matrix`; `m` data carry weight."""

    gain: Array | None
    matrix: Map | None
    m: int

    def paired(self) -> Weighting:
        gain = None if self.gain is None else np.tile(self.gain, 2)
        return Weighting(gain, self.matrix and as_pairs(self.matrix, False), 2 * self.m)


def weighting(name: str, given: object, mask: Array | None, m: int) -> Weighting:
    """From `sigma` or from `weights`, as `name` says."""
    if given is None:
        gain = None if mask is None else (~mask)[None].astype(float)
        return Weighting(gain, None, m if gain is None else int(gain.sum()))
    if _is_matrix(name, given, m):
        return (_whitening if name == "sigma" else _weight_matrix)(given, mask, m)
    gain = checks.vector(name, _unmasked(given, mask), m, real=True).astype(float)
    if name == "sigma":
        if (gain <= 0).any():
            raise ValueError(
                f"sigma must be positive, but is {gain.min():g} at index {gain.argmin()}. "
                "To drop a datum, mask it or give it a zero in weights."
            )
        gain = 1 / gain
    elif (gain < 0).any():
        raise ValueError(f"weights must not be negative, as at index {gain.argmin()}")
    if mask is not None:
        gain[mask] = 0
    return Weighting(gain[None], None, int(np.count_nonzero(gain)))


def _unmasked(values: object, mask: Array | None) -> object:
    """With ones for the masked data, whose own entries may be anything."""
    if mask is None or np.size(values) != len(mask):  # type: ignore[arg-type]
        return values
    return np.ma.where(mask, 1, np.ma.ravel(values))  # type: ignore[call-overload]


def _is_matrix(name: str, value: object, m: int) -> bool:
    if isinstance(value, PerDatum):
        return False
    if scipy.sparse.issparse(value) or hasattr(value, "matvec"):
        return True
    unmasked = value.data if isinstance(value, np.ma.MaskedArray) else value
    shape = checks.numeric(name, unmasked).shape
    return len(shape) == 2 and (shape != (m, 1) or m == 1)


def _weight_matrix(weights: object, mask: Array | None, m: int) -> Weighting:
    matrix = as_map("weights", weights)
    if matrix.shape[1] != m:
        raise ValueError(
            f"weights must have {m} columns, one a datum, or b's shape; not {matrix.shape}"
        )
    if mask is not None:
        raise ValueError("b cannot be masked when weights is a matrix, which mixes the data")
    probe = white_noise(1, m)
    return Weighting(None, matrix, min(m, int(np.count_nonzero(matrix.forward(probe)))))


def _whitening(sigma: object, mask: Array | None, m: int) -> Weighting:
    """W with W C W^H = I for the covariance C of the data that are not masked."""
    if hasattr(sigma, "matvec"):
        raise TypeError("sigma cannot be an operator; pass the whitening operator as weights")
    given = as_map("sigma", sigma)
    if given.shape != (m, m):
        raise ValueError(
            f"sigma must be a covariance of shape {(m, m)}, or like b; not {given.shape}"
        )
    matrix = given.csr()
    if matrix.nnz == m and ((variances := matrix.diagonal().real) > 0).all():
        return weighting("sigma", np.sqrt(variances), mask, m)
    kept = np.arange(m) if mask is None else np.flatnonzero(~mask)
    root = inverse_root("sigma", given.dense()[np.ix_(kept, kept)])
    whitening = np.zeros((len(kept), m), root.dtype)
    whitening[:, kept] = root
    return Weighting(None, Dense(whitening), len(kept))


def require_alike(rows: Rows, name: str, columns: object, has_sigma: bool) -> None:
    counts, whitened = zip(*rows.gather((columns, has_sigma)))
    if len(set(counts)) > 1:
        raise ValueError(f"{name} must have as many columns on every rank, not {counts}")
    if len(set(whitened)) > 1:
        raise ValueError("sigma must be given on every rank, or on none")


def groups(
    data: Data, mask: Array | None, sigma: object, weights: object, rows: Rows, are_counts: bool
) -> list[tuple[Data, Weighting, int]]:
    """Each with its weights and its number of data on all ranks. Empty columns are in none."""
    if sigma is not None and weights is not None:
        raise ValueError("give sigma or weights, not both")
    (width, m), name = data.b.shape, "weights" if sigma is None else "sigma"
    require_alike(rows, "b", width, sigma is not None)
    given = weights if sigma is None else sigma
    table = _table(name, given, mask, m, width, rows.split or are_counts) if width > 1 else None

    unused = mask
    if table is not None and name == "weights":
        unused = (table.filled(1) == 0) | (False if mask is None else mask)
    live = data.columns
    if any(rows.gather(unused is not None)):
        bare = np.full(width, not m) if unused is None else unused.all(axis=1)
        live = np.flatnonzero(~np.all(rows.gather(bare), axis=0))
    parts = [mask] if table is None else [mask, table.data, np.ma.getmaskarray(table)]
    uneven = any(
        (part != part[live[:1]]).any(axis=1)[live].any()
        for part in parts
        if part is not None and len(live)
    )

    found, uneven = [], any(rows.gather(uneven))
    for columns, own, gain in _weightings(name, given, table, mask, m, live, uneven, rows.split):
        if own.matrix is not None and rows.split:
            raise ValueError(NO_MATRIX)
        if count := sum(rows.gather(own.m)):
            part = data._replace(gain=gain)
            part = part if len(columns) == width else part.select(columns)
            if part.noise_norm is None and sigma is not None:
                each = count if part.gain is None else np.count_nonzero(part.gain, axis=1)
                part = part._replace(noise_norm=np.full(len(columns), np.sqrt(each)))
            found.append((part, own, count))
    if not found:
        raise ValueError("no data are left: b is all masked, or weights is all zero")
    if sum(len(part.b) for part, _, _ in found) == width:
        return found
    solved = np.concatenate([part.columns for part, _, _ in found])
    empty = tuple(np.setdiff1d(data.columns, solved, assume_unique=True).tolist())
    return [(part._replace(empty=empty), own, count) for part, own, count in found]


def _weightings(
    name: str,
    given: object,
    table: np.ma.MaskedArray[Any, Any] | None,
    mask: Array | None,
    m: int,
    live: Array,
    uneven: bool,
    split: bool,
) -> Iterator[tuple[Array, Weighting, Array | None]]:
    """Columns with the weights that they share, or else with a table of gains for all of b."""

    def of(c: int) -> Weighting:
        hidden = mask[c] if mask is not None and mask[c].any() else None
        return weighting(name, given if table is None else table[c], hidden, m)

    if not len(live):
        return
    if not uneven:
        yield live, of(live[0]), None
    elif split or (table is None and given is not None and _is_matrix(name, given, m)):
        yield from ((live[[i]], of(c), None) for i, c in enumerate(live))
    else:
        if table is None:
            assert mask is not None
            shared = weighting(name, given, np.asarray(mask.all(axis=0)), m).gain
            gain = ~mask if given is None else ~mask * shared
        else:
            with np.errstate(all="ignore"):
                gain = np.array(table.data.real, float)
                gain = np.reciprocal(gain, out=gain) if name == "sigma" else gain
            is_bad = ~np.isfinite(gain) | (gain <= 0 if name == "sigma" else gain < 0)
            is_bad |= np.ma.getmaskarray(table) | (table.dtype.kind == "c")
            if mask is not None:
                gain[mask], is_bad[mask] = 0, False
            for c in live[is_bad[live].any(axis=1)]:
                of(c)  # which says what is wrong
        live = live[np.count_nonzero(gain, axis=1)[live] > 0]
        if len(live):
            yield live, Weighting(None, None, m), gain


def _table(
    name: str, given: Any, mask: Array | None, m: int, width: int, never_matrix: bool
) -> np.ma.MaskedArray[Any, Any] | None:
    """A row of `sigma` or `weights` for each column, if they are shaped like b and no matrix."""
    if given is None or shape_of_array(given) != (m, width):
        return None
    values = checks.numeric(name, np.ma.getdata(given))
    table = np.ma.array(values, mask=np.ma.getmask(given)).T
    if m != width or never_matrix or isinstance(given, PerDatum):
        return table
    used = values.T if mask is None else values.T[~mask]
    if values.dtype.kind == "c" or not (used > 0 if name == "sigma" else used >= 0).all():
        return None
    try:
        weighting(name, given, None if mask is None else mask[mask.sum(axis=1).argmin()], m)
    except ValueError:
        return table
    warn(
        f"{name} is taken for a matrix, though it is also shaped like b. If it is one, pass it as "
        "a sparse matrix. If it has an entry for each datum, solve the columns in two calls."
    )
    return None
