"""Lengths of straight segments in the cells of a rectilinear grid."""

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, hypot
from libc.stdint cimport int64_t

from fastreg._core.types cimport index


cdef struct Grid:
    int axes
    const double* edges[3]
    Py_ssize_t cells[3]
    Py_ssize_t stride[3]


cdef Grid describe(list edges):
    cdef Grid grid
    cdef const double[::1] view
    cdef Py_ssize_t stride = 1
    cdef int a
    grid.axes = len(edges)
    for a in reversed(range(grid.axes)):
        view = edges[a]
        grid.edges[a] = &view[0]
        grid.cells[a] = view.shape[0] - 1
        grid.stride[a] = stride
        stride *= grid.cells[a]
    return grid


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


cdef Py_ssize_t walk(
    const Grid* grid, const double* p, const double* q, index* cells, double* lengths
) noexcept nogil:
    """Follow p + t (q - p) from edge to edge and return the number of cells it crosses.

    The cells and lengths are written unless `cells` is NULL.
    """
    cdef double d[3]
    cdef double leave[3]  # the t at which the ray leaves its cell along each axis
    cdef Py_ssize_t at[3]
    cdef double t = 0, end = 1, length = 0, size = 0, low, high, reach, sliver
    cdef Py_ssize_t count = 0, cell = 0
    cdef int a, b
    if q[0] < p[0]:
        p, q = q, p
    for a in range(grid.axes):
        d[a] = q[a] - p[a]
        low, high = grid.edges[a][0], grid.edges[a][grid.cells[a]]
        reach = max(fabs(p[a]), fabs(q[a]))
        size = max(size, reach)
        if fabs(d[a]) <= 4 * DBL_EPSILON * reach:  # parallel to the edges, but for rounding
            d[a] = 0
            if max(p[a], q[a]) < low or min(p[a], q[a]) > high:
                return 0
        else:
            t = max(t, ((low if d[a] > 0 else high) - p[a]) / d[a])
            end = min(end, ((high if d[a] > 0 else low) - p[a]) / d[a])
        length = hypot(length, d[a])
    if length == 0 or end <= t:
        return 0
    # At a corner two crossings differ by rounding alone; that piece goes to the next cell.
    sliver = 8 * DBL_EPSILON * size / length
    for a in range(grid.axes):
        at[a] = locate(grid.edges[a], grid.cells[a], p[a] + t * d[a])
        cell += at[a] * grid.stride[a]
        leave[a] = (grid.edges[a][at[a] + (d[a] > 0)] - p[a]) / d[a] if d[a] else INFINITY
    while True:
        a = 0
        for b in range(1, grid.axes):
            if leave[b] < leave[a]:
                a = b
        reach = min(leave[a], end)
        if reach - t > sliver:
            if cells != NULL:
                cells[count] = <index> cell
                lengths[count] = (reach - t) * length
            count += 1
            t = reach
        b = 1 if d[a] > 0 else -1
        at[a] += b
        if reach >= end or at[a] < 0 or at[a] >= grid.cells[a]:
            return count
        cell += b * grid.stride[a]
        leave[a] = (grid.edges[a][at[a] + (b > 0)] - p[a]) / d[a]


cdef void sort_cells(
    const Grid* grid, index* cells, double* lengths, Py_ssize_t count
) noexcept nogil:
    """A ray is monotone along each axis, so reversing its falling runs sorts it."""
    cdef Py_ssize_t first, last, i, j, slab, base
    cdef int a
    for a in range(grid.axes - 1):
        slab = grid.stride[a]
        first = 0
        while first < count:
            base = cells[first] - cells[first] % slab
            last = first + 1
            while last < count and base <= cells[last] < base + slab:
                last += 1
            i, j = first, last - 1
            if cells[i] > cells[j]:
                while i < j:
                    cells[i], cells[j] = cells[j], cells[i]
                    lengths[i], lengths[j] = lengths[j], lengths[i]
                    i, j = i + 1, j - 1
            first = last


def count_cells(
    const double[:, ::1] starts, const double[:, ::1] ends, list edges,
    int64_t[::1] counts, int threads,
):
    """Write the number of cells that each ray crosses."""
    cdef Grid grid = describe(edges)
    cdef Py_ssize_t i
    for i in prange(starts.shape[0], nogil=True, num_threads=threads):
        counts[i] = walk(&grid, &starts[i, 0], &ends[i, 0], <int64_t*> NULL, NULL)


def fill_cells(
    const double[:, ::1] starts, const double[:, ::1] ends, list edges,
    const int64_t[::1] indptr, index[::1] indices, double[::1] data, int threads,
):
    """Write each ray's cells, in rising order, and its lengths from indptr[ray] on."""
    cdef Grid grid = describe(edges)
    cdef Py_ssize_t i, count
    for i in prange(starts.shape[0], nogil=True, num_threads=threads):
        if indptr[i + 1] > indptr[i]:
            count = walk(&grid, &starts[i, 0], &ends[i, 0], &indices[indptr[i]], &data[indptr[i]])
            sort_cells(&grid, &indices[indptr[i]], &data[indptr[i]], count)
