"""Products with a matrix in compressed rows, straight from SciPy's arrays."""

import numpy as np

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from fastreg._core.sweep cimport Sweep, finish_row, operands
from fastreg._core.threads cimport threads_for
from fastreg._core.types cimport conj, index, scalar, share, share_rows

cnp.import_array()

cdef enum:
    BATCH = 128  # rows
    WIDE = 8  # vectors that share one pass


cdef inline void single_rows(
    const Sweep* s, Py_ssize_t vector, Py_ssize_t first, Py_ssize_t last, const scalar* data,
    const index* indices, const int64_t* indptr, const scalar* x, scalar* z,
) noexcept nogil:
    """In batches: while only loads are under way, many cache misses overlap."""
    cdef Py_ssize_t i, p, end, j0, j1, j2, j3, top = first, count
    cdef scalar sums[BATCH]
    cdef scalar a, b, c, d
    while top < last:
        count = 0
        while count < min(BATCH, last - top) and indptr[top + count] - indptr[top] < 16 * BATCH:
            a = b = c = d = 0
            p, end = indptr[top + count], indptr[top + count + 1]
            if x != NULL:
                while p + 4 <= end:
                    a = a + data[p] * x[indices[p]]
                    b = b + data[p + 1] * x[indices[p + 1]]
                    c = c + data[p + 2] * x[indices[p + 2]]
                    d = d + data[p + 3] * x[indices[p + 3]]
                    p += 4
                while p < end:
                    a = a + data[p] * x[indices[p]]
                    p += 1
            sums[count] = (a + b) + (c + d)
            count += 1
        for i in range(count):
            sums[i] = finish_row(s, vector, top + i, sums[i])
        for i in range(count if z != NULL else 0):
            a, p, end = sums[i], indptr[top + i], indptr[top + i + 1]
            while p + 4 <= end:  # addresses first, so that no load waits for a store's
                j0, j1, j2, j3 = indices[p], indices[p + 1], indices[p + 2], indices[p + 3]
                z[j0] = z[j0] + a * conj(data[p])
                z[j1] = z[j1] + a * conj(data[p + 1])
                z[j2] = z[j2] + a * conj(data[p + 2])
                z[j3] = z[j3] + a * conj(data[p + 3])
                p += 4
            while p < end:
                z[indices[p]] = z[indices[p]] + a * conj(data[p])
                p += 1
        top += count


cdef inline void panel_rows(
    const Sweep* s, Py_ssize_t vector, Py_ssize_t first, Py_ssize_t last, const scalar* data,
    const index* indices, const int64_t* indptr, const scalar* x, scalar* z, int width,
) noexcept nogil:
    """`width` interleaved vectors at once. Callers pass a constant, so the loops unroll."""
    cdef scalar sums[WIDE]
    cdef scalar old[WIDE]
    cdef scalar a
    cdef Py_ssize_t i, p, j
    cdef int c
    for i in range(first, last):
        for c in range(width):
            sums[c] = 0
        if x != NULL:
            for p in range(indptr[i], indptr[i + 1]):
                a, j = data[p], <Py_ssize_t> indices[p] * width
                for c in range(width):
                    sums[c] = sums[c] + a * x[j + c]
        for c in range(min(width, s.count - vector)):
            sums[c] = finish_row(s, vector + c, i, sums[c])
        if z != NULL:
            for p in range(indptr[i], indptr[i + 1]):
                a, j = conj(data[p]), <Py_ssize_t> indices[p] * width
                for c in range(width):
                    old[c] = z[j + c]
                for c in range(width):
                    z[j + c] = old[c] + a * sums[c]


cdef void sweep_rows(
    const Sweep* s, Py_ssize_t vector, Py_ssize_t first, Py_ssize_t last, const scalar* data,
    const index* indices, const int64_t* indptr, const scalar* x, scalar* z, int width,
) noexcept nogil:
    if z != NULL:
        memset(z, 0, s.n * width * sizeof(scalar))
    if width == 1:
        single_rows(s, vector, first, last, data, indices, indptr, x, z)
    elif width == 2:
        panel_rows(s, vector, first, last, data, indices, indptr, x, z, 2)
    else:
        panel_rows(s, vector, first, last, data, indices, indptr, x, z, WIDE)


cdef void add_parts(
    scalar[:, ::1] parts, int lane, int width, scalar* z, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    """z = the sum over threads of one interleaved vector, in a fixed order.

    Of a single vector, the first thread's share is in z already.
    """
    cdef Py_ssize_t j, t
    for j in range(first, last if width > 1 else first):
        z[j] = parts[0, j * width + lane]
    for t in range(1, parts.shape[0]):
        for j in range(first, last):
            z[j] = z[j] + parts[t, j * width + lane]


def sweep(
    const scalar[::1] data, const index[::1] indices, const int64_t[::1] indptr, Py_ssize_t n,
    cnp.ndarray x, cnp.ndarray y, cnp.ndarray gain, cnp.ndarray z,
):
    """Y += gain * (A X), then Z = A^H (gain * Y). A has at least one entry."""
    cdef Py_ssize_t m = indptr.shape[0] - 1, vector = 0, left, c
    cdef Sweep s = operands(m, n, np.asarray(data).dtype.num, x, y, gain, z)
    cdef int t, width, threads = threads_for(data.shape[0] * min(s.count, 4))
    cdef scalar[:, ::1] panel, parts
    cdef scalar* source
    cdef scalar* target
    if z is not None:  # each thread's share of Z must be worth clearing and adding up
        threads = max(1, min(threads, 1 + data.shape[0] // n))
    while vector < s.count:
        left = s.count - vector
        width = WIDE if left > 4 else min(left, 2)
        left = min(left, width)
        source = <scalar*> s.x + vector * n if x is not None else NULL
        if x is not None and width > 1:
            interleaved = np.zeros((n, width), y.dtype)
            interleaved[:, :left] = x[vector : vector + left].T
            panel = interleaved
            source = &panel[0, 0]
        parts = np.empty((threads, n * width if z is not None else 1), y.dtype)
        for t in prange(threads, nogil=True, num_threads=threads):
            target = &parts[t, 0] if t or width > 1 else <scalar*> s.z + vector * n
            sweep_rows(
                &s, vector, share_rows(&indptr[0], m, t, threads),
                share_rows(&indptr[0], m, t + 1, threads), &data[0], &indices[0], &indptr[0],
                source, target if s.z != NULL else <scalar*> NULL, width,
            )
        for c in range(left if z is not None else 0):
            for t in prange(threads, nogil=True, num_threads=threads):
                add_parts(
                    parts, c, width, <scalar*> s.z + (vector + c) * n,
                    share(n, t, threads), share(n, t + 1, threads),
                )
        vector += left
        PyErr_CheckSignals()


def indices_fit(const index[::1] indices, Py_ssize_t n):
    """Whether every index lies in range(n)."""
    cdef Py_ssize_t p, outside = 0
    cdef int threads = threads_for(indices.shape[0] // 4)  # no-cython-lint
    for p in prange(indices.shape[0], nogil=True, num_threads=threads):
        outside += <uint64_t> <int64_t> indices[p] >= <uint64_t> n
    return outside == 0
