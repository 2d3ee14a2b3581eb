from libc.float cimport DBL_EPSILON
from libc.math cimport fabs


cdef struct Grid:
    int axes
    const double* edges[3]
    Py_ssize_t cells[3]
    Py_ssize_t stride[3]


# Ray (view, row, column) runs from points[view, 0] to points[view, 1]. If a view has `more` than
# these two, each column adds points 2 and 3 to them, and each row points 4 and 5.
cdef struct Bundle:
    const double* points
    int axes
    bint more
    Py_ssize_t rows, columns


cdef Grid describe(list edges)
cdef Bundle bundle(const double[:, :, ::1] points, Py_ssize_t rows, Py_ssize_t columns)


cdef inline void ends_of(const Bundle* rays, Py_ssize_t i, double* p, double* q) noexcept nogil:
    cdef int a, d = rays.axes
    cdef const double* view = rays.points + 2 * d * i
    cdef Py_ssize_t row = 0, column = 0
    if rays.more:
        row, column = i // rays.columns, i % rays.columns
        view, row = rays.points + 6 * d * (row // rays.rows), row % rays.rows
    for a in range(d):
        p[a], q[a] = view[a], view[d + a]
        if rays.more:
            p[a] += column * view[2 * d + a] + row * view[4 * d + a]
            q[a] += column * view[3 * d + a] + row * view[5 * d + a]


cdef inline bint is_parallel(double p, double q) noexcept nogil:
    """Whether a ray with these ends on an axis is parallel to its edges, but for rounding."""
    return fabs(q - p) <= 4 * DBL_EPSILON * max(fabs(p), fabs(q))


cdef inline Py_ssize_t locate(const double* edges, Py_ssize_t cells, double x) noexcept nogil:
    """The cell that holds x. An edge belongs to the cell above it, the last to the one below."""
    cdef Py_ssize_t low = 0, high = cells, middle
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= x:
            low = middle
        else:
            high = middle
    return low
