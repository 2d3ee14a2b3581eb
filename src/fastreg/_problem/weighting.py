"""The weight matrix W, from `sigma`, `weights` and the mask of b."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Map
from fastreg._maps.matrices import Dense


class Weighting(NamedTuple):
    """W as a row of factors (`gain`) or as a `matrix`; `m` data carry weight."""

    gain: Array | None
    matrix: Map | None
    m: int


def weighting(sigma: Any, weights: Any, mask: Array | None, m: int) -> Weighting:
    if sigma is not None and weights is not None:
        raise ValueError("give sigma or weights, not both")
    if _is_matrix(sigma, m):
        return _whitening(sigma, mask, m)
    if _is_matrix(weights, m):
        return _weight_matrix(weights, mask, m)
    if sigma is not None:
        gain = checks.vector("sigma", sigma, m, real=True).astype(float)
        if (gain <= 0).any():
            raise ValueError(
                f"sigma must be positive, but is {gain.min():g} at index {gain.argmin()}. "
                "To drop a datum, mask it or give it a zero in weights."
            )
        gain = 1 / gain
    elif weights is not None:
        gain = checks.vector("weights", weights, m, real=True).astype(float)
        if (gain < 0).any():
            raise ValueError(f"weights must not be negative, as at index {gain.argmin()}")
    elif mask is None:
        return Weighting(None, None, m)
    else:
        gain = np.ones(m)
    if mask is not None:
        gain[mask] = 0
    return Weighting(gain[None], None, int(np.count_nonzero(gain)))


def hermitian_eigen(name: str, matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, with rounding set to zero, and eigenvectors of a covariance."""
    noise = len(matrix) * float(np.finfo(matrix.dtype).eps)
    require_hermitian(name, matrix)
    values, vectors = scipy.linalg.eigh(matrix.astype(np.result_type(matrix, float)))
    if values[-1] <= 0 or values[0] < -max(noise, 1e-10) * values[-1]:
        raise ValueError(f"{name} must be positive semidefinite, and not zero")
    return np.where(values > noise * values[-1] / len(matrix) ** 0.5, values, 0), vectors


def require_hermitian(name: str, matrix: Any) -> None:
    if abs(matrix - matrix.conj().T).max() > np.finfo(matrix.dtype).eps ** 0.5 * abs(matrix).max():
        raise ValueError(f"{name} must be symmetric to be a covariance matrix")


def _is_matrix(value: Any, m: int) -> bool:
    if value is None:
        return False
    if scipy.sparse.issparse(value) or hasattr(value, "matvec"):
        return True
    shape = checks.numeric("sigma or weights", value).shape
    return len(shape) == 2 and (shape != (m, 1) or m == 1)


def _weight_matrix(weights: Any, mask: Array | None, m: int) -> Weighting:
    matrix = as_map("weights", weights)
    if matrix.shape[1] != m:
        raise ValueError(f"weights must have {m} columns, one a datum, not {matrix.shape[1]}")
    if mask is not None:
        raise ValueError("b cannot be masked when weights is a matrix, which mixes the data")
    probe = np.random.default_rng(0).standard_normal((1, m))
    return Weighting(None, matrix, min(m, int(np.count_nonzero(matrix.forward(probe)))))


def _whitening(sigma: Any, mask: Array | None, m: int) -> Weighting:
    """W with W C W^H = I for the covariance C of the data that are not masked."""
    if hasattr(sigma, "matvec"):
        raise TypeError("sigma cannot be an operator; pass the whitening operator as weights")
    given = as_map("sigma", sigma)
    if given.shape != (m, m):
        raise ValueError(f"sigma as a covariance must have shape {(m, m)}, not {given.shape}")
    if given.matrix is not None:
        variances = given.matrix.diagonal().real
        diagonal = (given.matrix != 0).sum() == m and (variances > 0).all()
        if diagonal:
            return weighting(np.sqrt(variances), None, mask, m)
    kept = np.arange(m) if mask is None else np.flatnonzero(~mask)
    covariance = given.dense()[np.ix_(kept, kept)]
    require_hermitian("sigma", covariance)
    whitening = np.zeros((len(kept), m), np.result_type(covariance, float))
    try:
        factor = scipy.linalg.cholesky(covariance.astype(whitening.dtype), lower=True)
        if (abs(factor.diagonal()) ** 2 < 1e-11 * abs(covariance.diagonal())).any():
            raise np.linalg.LinAlgError
        whitening[:, kept] = scipy.linalg.solve_triangular(factor, np.eye(len(kept)), lower=True)
    except np.linalg.LinAlgError:
        # Data without variance are exact. A weight of a million holds them to rounding.
        values, vectors = hermitian_eigen("sigma", covariance)
        whitening[:, kept] = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).conj().T
    return Weighting(None, Dense(whitening), len(kept))
