"""b, prior, x0 and noise_norm, with one problem a row."""

from __future__ import annotations

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._problem.problem import Data

MASK_HINT = ". To leave data out, mask them: np.ma.masked_invalid(b)"


def read_data(
    b: object,
    shape: tuple[int, int],
    prior: object = None,
    x0: object = None,
    noise_norm: object = None,
) -> tuple[Data, Array | None]:
    """The data, and where they are masked."""
    (m, n), mask = shape, None
    if isinstance(b, np.ma.MaskedArray):
        mask, b = np.atleast_2d(np.ma.getmaskarray(b).T) if b.mask.any() else None, b.filled(0)
    array = checks.finite_array("b", b, hint=MASK_HINT)
    if array.ndim not in (1, 2) or len(array) != m:
        raise ValueError(f"b must have shape ({m},) or ({m}, k) to match A, not {array.shape}")
    block = array[None] if array.ndim == 1 else array.T
    if not (count := len(block)):
        raise ValueError(f"b is empty: its shape is {array.shape}")
    data = Data(
        block,
        np.arange(count),
        array.ndim == 1,
        None if prior is None else checks.vectors("prior", prior, n, count),
        None if x0 is None else checks.vectors("x0", x0, n, count),
        None if noise_norm is None else checks.one_each("noise_norm", noise_norm, count),
    )
    return data, mask
