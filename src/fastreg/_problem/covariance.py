"""Roots of covariance matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from fastreg._checks import Array

# A covariance that was computed in double precision can be indefinite by about this much.
INDEFINITE = 1e-10
DEPENDENT = 1e-11  # of an entry's variance: if the others leave less, it is theirs but for rounding
EXACT_WEIGHT = 1e6  # times that of the widest combination, which holds an exact one to rounding


def covariance_root(covariance: Array) -> Array:
    """G with G G^H equal to the covariance, and as many columns as its rank."""
    require_hermitian("prior_covariance", covariance)
    try:
        wide = covariance.astype(np.result_type(covariance, float))
        return scipy.linalg.cholesky(wide, lower=True)
    except np.linalg.LinAlgError:
        deviations, values, vectors = correlation_eigen("prior_covariance", covariance)
    seen = covariance.diagonal() != 0
    return (deviations * seen)[:, None] * vectors[:, values > 0] * np.sqrt(values[values > 0])


def inverse_root(name: str, covariance: Array) -> Array:
    """W with W C W^H = I. Combinations that have no variance get a great weight."""
    require_hermitian(name, covariance)
    try:
        wide = covariance.astype(np.result_type(covariance, float))
        factor = scipy.linalg.cholesky(wide, lower=True)
        if (abs(factor.diagonal()) ** 2 < DEPENDENT * abs(covariance.diagonal())).any():
            raise np.linalg.LinAlgError
        root = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    except np.linalg.LinAlgError:
        deviations, values, vectors = correlation_eigen(name, covariance)
        roots = np.sqrt(np.maximum(values, values[-1] / EXACT_WEIGHT**2))
        root = (vectors / roots).conj().T / deviations
    return np.ascontiguousarray(root, wide.dtype)


def correlation_eigen(name: str, matrix: Array) -> tuple[Array, Array, Array]:
    """The standard deviations, and the rising eigenvalues and the vectors of the correlations.

    Those have no units, so eigenvalues that are only rounding can be told, and are set to zero. An
    entry without variance takes the largest deviation as its unit.
    """
    noise = len(matrix) * float(np.finfo(matrix.dtype).eps)
    deviations = np.sqrt(abs(matrix.diagonal()).astype(float))
    deviations[deviations == 0] = deviations.max() or 1
    values, vectors = scipy.linalg.eigh(matrix / deviations / deviations[:, None])
    if values[-1] <= 0 or values[0] < -max(noise, INDEFINITE) * values[-1]:
        raise ValueError(f"{name} must be positive semidefinite, and not zero")
    rounding = noise * values[-1] / len(matrix) ** 0.5
    return deviations, np.where(values > rounding, values, 0), vectors


def require_hermitian(name: str, matrix: Array | scipy.sparse.csr_array) -> None:
    if abs(matrix - matrix.conj().T).max() > np.finfo(matrix.dtype).eps ** 0.5 * abs(matrix).max():
        raise ValueError(f"{name} must be symmetric to be a covariance matrix")
