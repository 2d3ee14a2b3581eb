"""A packed format for rows whose columns come in runs of constant stride, as a ray's cells do.

A layout stores x so that the runs of one stride are contiguous: column j = q d + r lies at
q * q_step + r * r_step. Each row takes the layout that suits it, and is cut into windows of four
neighbouring places, padded with zeros. One vector instruction then does the work of three or four
scattered loads. `layouts` has a row (d, q_step, r_step) for each layout.
"""

import os

import numpy as np

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memset

from fastreg._core.sweep cimport Sweep, operands
from fastreg._core.threads cimport threads_for
from fastreg._core.types cimport index, real, share, share_rows

cnp.import_array()

cdef extern from "lanes.h" nogil:
    ctypedef struct Lanes:
        const int64_t* indptr
        const int64_t* rows
        const uint32_t* starts
        const void* values
        Py_ssize_t first, last
        const void* x
        void* z
        void* y
        const double* gain
        Py_ssize_t pitch, y_pitch, gain_pitch
        int count
    bint lanes_have_avx2()
    void lanes_sweep(const Lanes* job, bint single, bint avx2)

AVX2 = lanes_have_avx2() and os.environ.get("FASTREG_SIMD") != "portable"

cdef enum:
    OPEN = 8  # runs of one row that may be under way at once
    SAMPLE = 32  # entries from which a row picks its layout


cdef inline Py_ssize_t cut(
    const int64_t* layout, const index* indices, Py_ssize_t size,
    const real* data, uint32_t* starts, real* values,
) noexcept nogil:
    """Cut a row into windows and count them. They are written unless `data` is NULL."""
    cdef int64_t start[OPEN]
    cdef int64_t window[OPEN]
    cdef int64_t d = layout[0], q_step = layout[1], r_step = layout[2]
    cdef int64_t p, q, r, place, slot, fresh, w, offset, count = 0
    cdef double inverse = 1.0 / d
    for slot in range(OPEN):
        start[slot], window[slot] = -4, 0
    for p in range(size):
        q = <int64_t> ((indices[p] + 0.5) * inverse)
        r = indices[p] - q * d
        place = q * q_step + r * r_step
        slot = (q if r_step == 1 else r) & (OPEN - 1)
        offset = place - start[slot]
        fresh = (offset & ~3) != 0  # arithmetic, since a branch here could not be predicted
        offset &= fresh - 1
        start[slot] = place - offset
        if data != NULL:
            w = window[slot] + ((count - window[slot]) & -fresh)
            window[slot] = w
            starts[w] = <uint32_t> (place - offset)
            values[4 * w + offset] += data[p]
        count += fresh
    return count


def plan(
    const index[::1] indices, const int64_t[::1] indptr, const int64_t[::1] rows,
    const int64_t[:, ::1] layouts, uint8_t[::1] chosen, int64_t[::1] counts,
):
    """Write the layout that each of the rows takes, and its number of windows."""
    cdef Py_ssize_t i, c, size, sample, count, fewest
    cdef const index* row
    cdef int threads = threads_for(rows.shape[0] * 100)  # no-cython-lint
    for i in prange(rows.shape[0], nogil=True, num_threads=threads):
        row = &indices[0] + indptr[rows[i]]
        size = indptr[rows[i] + 1] - indptr[rows[i]]
        sample = min(size, SAMPLE)
        fewest = SAMPLE + 1
        for c in range(layouts.shape[0]):
            count = cut(&layouts[c, 0], row + (size - sample) // 2, sample,
                        <double*> NULL, NULL, <double*> NULL)
            if count < fewest:
                fewest = count
                chosen[i] = c
        counts[i] = cut(&layouts[chosen[i], 0], row, size, <double*> NULL, NULL, <double*> NULL)


def fill(
    const real[::1] data, const index[::1] indices, const int64_t[::1] indptr,
    const int64_t[::1] rows, const int64_t[::1] layout,
    const int64_t[::1] packed_indptr, uint32_t[::1] starts, real[::1] values,
):
    """Write the windows of rows that share a layout into zeroed `values`."""
    cdef Py_ssize_t i, p, w
    cdef int threads = threads_for(rows.shape[0] * 100)  # no-cython-lint
    for i in prange(rows.shape[0], nogil=True, num_threads=threads):
        p, w = indptr[rows[i]], packed_indptr[i]
        cut(&layout[0], &indices[0] + p, indptr[rows[i] + 1] - p, &data[0] + p,
            &starts[0] + w, &values[0] + 4 * w)


cdef void exchange(
    const int64_t* layout, Py_ssize_t n, real* plain, real* laid, bint back
) noexcept nogil:
    """Copy a vector into a layout, or add it back from there, in strips that stay in cache."""
    cdef Py_ssize_t d = layout[0], q_step = layout[1], r_step = layout[2]
    cdef Py_ssize_t height = 1 if r_step == 1 else 8
    cdef Py_ssize_t q, r, top = 0, end
    while top * d < n:
        if (top + 8) * d <= n and height == 8:
            for r in range(d):
                for q in range(top, top + 8):
                    if back:
                        plain[q * d + r] += laid[q + r * r_step]
                    else:
                        laid[q + r * r_step] = plain[q * d + r]
            top += 8
        else:
            end = min(d, n - top * d)
            for r in range(end):
                if back:
                    plain[top * d + r] += laid[top * q_step + r * r_step]
                else:
                    laid[top * q_step + r * r_step] = plain[top * d + r]
            top += 1


cdef void sweep_run(
    const Sweep* s, Lanes job, const int64_t[:, ::1] layouts, const int64_t[::1] bounds,
    real* work, real* z, bint avx2,
) noexcept nogil:
    """Sweep the packed rows of `job`, layout by layout, and leave their share of Z in z."""
    cdef Py_ssize_t first = job.first, last = job.last, size = job.count * job.pitch, g, c
    job.x = work if s.x != NULL else NULL
    job.z = work + size if s.z != NULL else NULL
    if s.z != NULL:
        memset(z, 0, job.count * s.n * sizeof(real))
    for g in range(layouts.shape[0]):
        job.first, job.last = max(first, bounds[g]), min(last, bounds[g + 1])
        if job.first >= job.last:
            continue
        memset(work, 0, 2 * size * sizeof(real))
        for c in range(job.count if s.x != NULL else 0):
            exchange(&layouts[g, 0], s.n, <real*> s.x + c * s.n, work + c * job.pitch, False)
        lanes_sweep(&job, real is float, avx2)
        for c in range(job.count if s.z != NULL else 0):
            exchange(&layouts[g, 0], s.n, z + c * s.n, work + size + c * job.pitch, True)


cdef Lanes share_job(Lanes job, Py_ssize_t m, int part, int parts) noexcept nogil:
    job.first = share_rows(job.indptr, m, part, parts)
    job.last = share_rows(job.indptr, m, part + 1, parts)
    return job


def sweep(
    const real[::1] values, const uint32_t[::1] starts, const int64_t[::1] indptr,
    const int64_t[::1] rows, const int64_t[:, ::1] layouts, const int64_t[::1] bounds,
    Py_ssize_t pitch, Py_ssize_t n,
    cnp.ndarray x, cnp.ndarray y, cnp.ndarray gain, cnp.ndarray z,
):
    """Y += gain * (A X), then Z = A^T (gain * Y).

    Packed rows bounds[g] to bounds[g + 1] have layout g, and `pitch` entries hold any layout.
    """
    cdef Sweep s = operands(rows.shape[0], n, np.asarray(values).dtype.num, x, y, gain, z)
    cdef int t, threads = threads_for(values.shape[0] / 2)
    cdef Py_ssize_t j, part, size, left = s.count, widest = min(left, 4)
    cdef real[:, ::1] work = np.empty((threads, 2 * widest * pitch), y.dtype)
    cdef real[:, ::1] parts = np.empty((threads, widest * n), y.dtype)
    cdef bint avx2 = AVX2
    cdef Lanes job
    job.indptr, job.rows, job.starts, job.values = &indptr[0], &rows[0], &starts[0], &values[0]
    job.pitch, job.y_pitch, job.gain_pitch = pitch, s.y_pitch, s.gain_pitch
    job.y, job.gain = s.y, s.gain
    while left:
        job.count = 4 if left >= 4 else min(left, 2)
        size = job.count * n
        for t in prange(threads, nogil=True, num_threads=threads):
            sweep_run(&s, share_job(job, s.m, t, threads), layouts, bounds, &work[t, 0],
                      &parts[t, 0] if t else <real*> s.z, avx2)
        if s.z != NULL:
            for t in prange(threads, nogil=True, num_threads=threads):
                for part in range(1, threads):
                    for j in range(share(size, t, threads), share(size, t + 1, threads)):
                        (<real*> s.z)[j] += parts[part, j]
            s.z = <real*> s.z + size
        if s.x != NULL:
            s.x = <real*> s.x + size
        if job.gain != NULL:
            job.gain += job.count * s.gain_pitch
        job.y = <real*> job.y + job.count * s.y_pitch
        left -= job.count
        PyErr_CheckSignals()
