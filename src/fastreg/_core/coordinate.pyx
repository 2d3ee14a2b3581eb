"""Cyclic coordinate descent on the elastic net (Friedman, Hastie, Höfling and Tibshirani, 2007).

It lowers ||B x - h||^2 / 2 + sum of (ridge x^2 / 2 + lasso |x|) between bounds, one unknown at a
time. Row j of `columns` is column j of B.
"""

from libc.math cimport fabs

from fastreg._core.blas cimport axpy, ddot, import_blas

import_blas()


def sweep(
    const double[:, ::1] columns,
    const double[::1] squares,
    const double[::1] ridge,
    const double[::1] lasso,
    const double[::1] lower,
    const double[::1] upper,
    double[::1] x,
    double[::1] residual,
):
    """Update x and B x - h. Return the largest force that moved an unknown, over its L1 weight."""
    cdef int m = columns.shape[1]
    cdef Py_ssize_t j
    cdef double pull, curvature, new, change, worst = 0
    cdef double* column
    with nogil:
        for j in range(columns.shape[0]):
            column, curvature = <double*> &columns[j, 0], squares[j] + ridge[j]
            pull = squares[j] * x[j] - ddot(m, column, &residual[0])
            pull -= min(max(pull, -lasso[j]), lasso[j])
            new = min(max(pull / curvature if pull else 0, lower[j]), upper[j])
            change, x[j] = new - x[j], new
            if change:
                axpy(m, change, column, &residual[0])
                worst = max(worst, fabs(change) * curvature / lasso[j])
    return worst
