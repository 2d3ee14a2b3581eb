"""Forward differences on a grid and their adjoint.

Cells are flat, in C order. Along axis a the next cell lies strides[a] on, and factors[a] is one
over the spacing, or zero at the far edge. A field has a row for each axis.
"""

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from fastreg._core.threads cimport begin_part, close_team, end_part, open_team, threads_for
from fastreg._core.types cimport first_run, real

cdef enum:
    RUN = 512  # cells that stay in cache from one axis to the next


cdef inline void differences(
    const real* factor, Py_ssize_t stride, const real* x, Py_ssize_t n,
    Py_ssize_t first, Py_ssize_t size, real* out,
) noexcept nogil:
    cdef Py_ssize_t i, inside = max(0, min(size, n - stride - first))
    for i in range(inside):
        out[i] = factor[first + i] * (x[first + i + stride] - x[first + i])
    for i in range(inside, size):
        out[i] = 0


cdef inline void add_adjoint(
    const real[:, ::1] factors, const int64_t[::1] strides, const real[:, ::1] field,
    Py_ssize_t first, Py_ssize_t size, real* out,
) noexcept nogil:
    cdef Py_ssize_t a, i, back
    for a in range(factors.shape[0]):
        back = first - strides[a]
        for i in range(size):
            out[i] -= factors[a, first + i] * field[a, first + i]
        for i in range(max(0, -back), size):
            out[i] += factors[a, back + i] * field[a, back + i]


def gradient(
    const real[:, ::1] factors, const int64_t[::1] strides, const real[::1] x, real[:, ::1] field
):
    """field = D x."""
    cdef Py_ssize_t a, run, first, n = x.shape[0]
    cdef int t, threads = threads_for(4 * n)
    team = open_team(threads)
    for t in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        for run in range(first_run(n, RUN, t, threads), first_run(n, RUN, t + 1, threads)):
            first = run * RUN
            for a in range(factors.shape[0]):
                differences(&factors[a, 0], strides[a], &x[0], n, first, min(RUN, n - first),
                            &field[a, first])
        end_part(&team, start)
    close_team(&team)


def add_divergence(
    const real[:, ::1] factors, const int64_t[::1] strides, const real[:, ::1] field, real[::1] out
):
    """out += D^T field, which is minus the divergence."""
    cdef Py_ssize_t run, first, n = out.shape[0]
    cdef int t, threads = threads_for(4 * n)
    team = open_team(threads)
    for t in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        for run in range(first_run(n, RUN, t, threads), first_run(n, RUN, t + 1, threads)):
            first = run * RUN
            add_adjoint(factors, strides, field, first, min(RUN, n - first), &out[first])
        end_part(&team, start)
    close_team(&team)
