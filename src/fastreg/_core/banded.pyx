"""The QR factorization of a banded sparse matrix by Givens rotations, row by row (Heath)."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, hypot, sqrt
from libc.stdint cimport int32_t, int64_t

ctypedef fused index:
    int32_t
    int64_t

cdef enum:
    CHUNK = 20000000  # operations between chances for Ctrl-C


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


def row_extents(const index[::1] indices, const index[::1] indptr):
    """The first column of each row, and the most columns from one end of a row to the other."""
    cdef Py_ssize_t i, p, low, high, width = 0, rows = indptr.shape[0] - 1
    cdef int64_t[::1] first = np.zeros(rows, np.int64)
    with nogil:
        for i in range(rows):
            if indptr[i] < indptr[i + 1]:
                low = high = indices[indptr[i]]
                for p in range(indptr[i] + 1, indptr[i + 1]):
                    low, high = min(low, indices[p]), max(high, indices[p])
                first[i], width = low, max(width, high - low + 1)
    return np.asarray(first), width


cdef inline void rotate_in(double* band, double* row, Py_ssize_t width, Py_ssize_t count,
                           Py_ssize_t rows) noexcept nogil:
    """Rotate a row into the next `rows` rows of R, shifting it left after each.

    Both have `width` entries and then `count` right-hand sides.
    """
    cdef Py_ssize_t i, j
    cdef double radius, cosine, sine, kept, entry
    for j in range(rows):
        cosine, sine = 1, 0
        if row[0] != 0:
            radius = sqrt(band[0] * band[0] + row[0] * row[0])
            if radius > 0:
                cosine, sine, band[0] = band[0] / radius, row[0] / radius, radius
        for i in range(1, width - j):
            kept, entry = band[i], row[i]
            band[i], row[i - 1] = cosine * kept + sine * entry, cosine * entry - sine * kept
        for i in range(width, width + count):
            kept, entry = band[i], row[i]
            band[i], row[i] = cosine * kept + sine * entry, cosine * entry - sine * kept
        band += width + count


def least_squares(
    const double[::1] data, const index[::1] indices, const index[::1] indptr,
    const int64_t[::1] first, const int64_t[::1] order, const double[::1] scales,
    const double[:, ::1] rhs, double[:, ::1] band, double[::1] left,
):
    """R and Q^T rhs of a matrix with its rows scaled, side by side in the zeroed `band`.

    `order` sorts the rows by their `first` column. rhs has a row for each of the matrix's first
    rows, and zeros are taken for the others. The squares that no x can fit are added to `left`.
    """
    cdef Py_ssize_t count = left.shape[0], width = band.shape[1] - count, n = band.shape[0]
    cdef Py_ssize_t i, k, p, j, start, step = max(1, CHUNK // (width * (width + count)))
    cdef double[::1] row = np.zeros(width + count)
    for start in range(0, order.shape[0], step):
        with nogil:
            for k in range(start, min(start + step, order.shape[0])):
                i = order[k]
                j = first[i]
                for p in range(width):
                    row[p] = 0
                for p in range(indptr[i], indptr[i + 1]):
                    row[indices[p] - j] += scales[i] * data[p]
                for p in range(count):
                    row[width + p] = rhs[i, p] if i < rhs.shape[0] else 0
                rotate_in(&band[j, 0], &row[0], width, count, min(width, n - j))
                for p in range(count):
                    left[p] += row[width + p] * row[width + p]
        PyErr_CheckSignals()
