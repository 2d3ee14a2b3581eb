"""The penalty's terms, from `L`, `prior_covariance`, or the keywords of total variation."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._maps.grid import GridGradient
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Identity, Map
from fastreg._maps.matrices import Dense, Sparse
from fastreg._problem.covariance import covariance_root, require_hermitian
from fastreg._problem.terms import Power, Term
from fastreg._typing import DType
from fastreg.operators import pair_difference

MOST_INVERTED = 3000  # unknowns of a covariance whose root may be inverted, which takes seconds
SINGLE = np.dtype(np.float32)  # a type that widens no problem


def read_matrix(L: object, n: int) -> Map:
    if L is None:
        return Identity(n, SINGLE)
    linear = as_map("L", L)
    if linear.shape[1] != n:
        raise ValueError(f"L must have {n} columns, like A, not {linear.shape[1]}")
    return linear


def read_covariance(covariance: object, n: int) -> Map:
    if not hasattr(covariance, "matvec") and np.ndim(covariance) < 2:  # type: ignore[arg-type]
        variances = checks.vector("prior_covariance", covariance, n, real=True)
        if variances.min() < 0 or not variances.any():
            raise ValueError("prior_covariance must be positive semidefinite, and not zero")
        return Sparse(scipy.sparse.diags_array(variances, format="csr"))
    linear = as_map("prior_covariance", covariance)
    if linear.shape != (n, n):
        raise ValueError(f"prior_covariance must have shape {(n, n)}, not {linear.shape}")
    if linear.matrix is not None:
        require_hermitian("prior_covariance", linear.matrix if linear.is_array else linear.csr())
    return linear


def precision_root(covariance: Map) -> Map:
    """L in place of a covariance, which bounds cannot work through."""
    n = covariance.shape[0]
    root = covariance_root(covariance.dense()) if n <= MOST_INVERTED else None
    if root is None or root.shape[1] < n:
        raise ValueError(
            f"with bounds, prior_covariance must be invertible and n <= {MOST_INVERTED}; give L"
        )
    return Dense(np.linalg.inv(root))


def read_variation(
    n: int,
    dtype: DType,
    shape: object,
    pairs: object,
    spacing: object,
    isotropic: bool,
    beta: float,
) -> Term:
    """The total variation of n unknowns, on a grid or on a mesh."""
    loss = Power(1, checks.number("beta", beta))
    checks.option("isotropic", isotropic, (True, False))
    if (shape is None) == (pairs is None):
        raise ValueError("give either shape, for a grid, or pairs, for a mesh")
    if pairs is None:
        grid = checks.grid_shape(shape)
        if math.prod(grid) != n or n < 2:
            raise ValueError(f"shape {grid} must hold the {n} unknowns, and at least two")
        K = GridGradient(grid, checks.cell_spacing(spacing, len(grid)), dtype)
        if isotropic:
            return Term(K, loss, components=len(grid), longest=max(K.spacing))
        return Term(K, loss, padding=sum(n // size for size in grid), longest=max(K.spacing))
    matrix = pair_difference(checks.numeric("pairs", pairs), n)
    lengths = checks.vector("spacing", spacing, matrix.shape[0], real=True)
    if (lengths <= 0).any():
        raise ValueError("spacing must be positive")
    mesh = as_map("L", scipy.sparse.diags_array(1 / lengths) @ matrix).astype(dtype)
    return Term(mesh, loss, longest=float(lengths.max()))
