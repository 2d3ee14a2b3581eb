"""The QR factorization of a banded sparse matrix by Givens rotations, row by row (Heath)."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, hypot
from libc.stdint cimport int64_t


cdef void absorb(
    double[:, ::1] band, double[::1] row, Py_ssize_t j, Py_ssize_t last, double negligible
) noexcept nogil:
    """Rotate a row that spans columns j to last into R. The row is left zero."""
    cdef Py_ssize_t i, width = band.shape[1]
    cdef double radius, cosine, sine, kept
    cdef bint empty
    while j <= last:
        empty = band[j, 0] == 0
        if row[j] != 0 and not (empty and fabs(row[j]) <= negligible):
            radius = hypot(band[j, 0], row[j])
            cosine, sine = band[j, 0] / radius, row[j] / radius
            for i in range(width):
                kept = band[j, i]
                band[j, i] = cosine * kept + sine * row[j + i]
                row[j + i] = cosine * row[j + i] - sine * kept
            if empty:
                return
            last = min(j + width, band.shape[0]) - 1
        row[j] = 0
        j += 1


def triangularize(
    const double[::1] data, const int64_t[::1] indices, const int64_t[::1] indptr,
    double[:, ::1] band, double negligible,
):
    """Write R[j, j + i] to the zeroed band[j, i]. Rows come sorted by their first column.

    A pivot that would be `negligible` or less is dropped, so a dependent column leaves a zero row.
    """
    cdef double[::1] row = np.zeros(band.shape[0] + band.shape[1])
    cdef Py_ssize_t i, p
    for i in range(indptr.shape[0] - 1):
        if indptr[i] < indptr[i + 1]:
            with nogil:
                for p in range(indptr[i], indptr[i + 1]):
                    row[indices[p]] = data[p]
                absorb(band, row, indices[indptr[i]], indices[indptr[i + 1] - 1], negligible)
            PyErr_CheckSignals()
