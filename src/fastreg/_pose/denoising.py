"""The operator of a call with A=None."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._pose.shapes import Shape


def identity_for(
    b: object, shape: object, columns: bool = False
) -> tuple[scipy.sparse.csr_array, Shape | None]:
    """The identity on the cells of b, and their grid. Without a shape, all of b is one picture,
    unless its `columns` are known to be problems.
    """
    values = b if isinstance(b, np.ma.MaskedArray) else checks.numeric("b", b)
    if not values.size or not values.ndim:
        raise ValueError(f"b must be an array that is not empty; its shape is {values.shape}")
    grid = checks.grid_shape(shape) if shape is not None else None if columns else values.shape
    cells = len(values) if grid is None or values.shape[: len(grid)] != grid else np.prod(grid)
    return scipy.sparse.eye_array(int(cells), format="csr", dtype=np.float32), grid
