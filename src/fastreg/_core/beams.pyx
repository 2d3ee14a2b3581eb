"""Products with the rays of a parallel beam or of a circular cone beam, computed on the fly.

Both meet a line of cells as a row of evenly spaced rays, for which `lines.c` has vector loops. In a
parallel beam that line is a row or a column of the picture, and the rays are those of one view. In
a cone beam it runs along the axis, and the rays are those of one column of the detector, since
they all lie above one path in the plane. A ray along a grid line counts half to either side.

The lines go in tiles that stay in the cache for a batch of views. For A x each thread has views of
its own, and for A^T y tiles of its own. So no sum depends on the number of threads.
"""

import numpy as np

from fastreg._core import threads as settings
from fastreg._core.room import borrow

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memset

from fastreg._core.sweep cimport Sweep, finish_row, operands
from fastreg._core.threads cimport rounds_for, threads_for
from fastreg._core.types cimport real, share

cnp.import_array()

cdef extern from "lines.h" nogil:
    enum: LINE_MARGIN
    ctypedef struct Line:
        void* cells
        void* rays
        Py_ssize_t cell_pitch, ray_pitch
        int cell_count, ray_count, vectors
        double middle, spacing, widest, length, sharpness
        const void* factors
    ctypedef void (*LineKernel)(const Line* line) noexcept nogil
    LineKernel line_kernel(bint back, bint single, int simd)

cdef enum:
    SIDE = 12  # of a cone beam's tile in the plane, and the lines in a parallel beam's tile
    MOST_VIEWS = 64  # in a batch
    GROUP = 8  # views that a thread takes through the tiles together
    STRIP = 16  # entries that are transposed together, which fill a cache line

cdef double THINNEST = 1e-12  # stands for a length of zero, so that its inverse is finite


# In units of cells, from the grid's first corner. In the plane, column c of a view runs from
# points[view, 0] to points[view, 1], to which each column adds points 2 and 3. On that way, row r
# of a cone beam goes from `height` to that plus `rise` + r `fanning`.
cdef struct Beam:
    const double* points
    const double* paths  # for each view and column of a cone beam, one over its way along y and x
    double cell[3]
    double height, rise, fanning
    int shape[3]  # a parallel beam has no z, and no rows
    int rows, columns, tiles
    Line line  # whose `cells` and `rays` are the first of all


cdef inline int tiles_along(int cells) noexcept nogil:
    return (cells + SIDE - 1) // SIDE


cdef inline real* line_at(const Line* line, real* first, Py_ssize_t i, bint rays) noexcept nogil:
    return first + i * line.vectors * (line.ray_pitch if rays else line.cell_pitch)


cdef inline int main_axis(const double* view) noexcept nogil:
    return fabs(view[3] - view[1]) > fabs(view[2] - view[0])


cdef inline double column_step(const double* view) noexcept nogil:
    """From one parallel ray to the next, along a line."""
    cdef int a = main_axis(view)
    return view[5 - a] - view[4 + a] * (view[3 - a] - view[1 - a]) / (view[2 + a] - view[a])


cdef void cross_parallel(
    const Beam* beam, real* cells, int view, int slot, int tile, LineKernel kernel
) noexcept nogil:
    """The first tiles hold the rows of the picture, and the others its columns."""
    cdef const double* p = beam.points + 8 * view
    cdef int k, a = main_axis(p), first = SIDE * (tile - a * tiles_along(beam.shape[1]))
    cdef double slope = (p[3 - a] - p[1 - a]) / (p[2 + a] - p[a]), step = column_step(p)
    cdef Line line = beam.line
    line.rays = line_at(&line, <real*> line.rays, slot, True)
    line.cell_count, line.spacing, line.widest = beam.shape[2 - a], fabs(step), fabs(slope)
    line.sharpness = 1 / (line.widest + THINNEST)
    line.length = sqrt(beam.cell[1 + a] ** 2 + (slope * beam.cell[2 - a]) ** 2)
    for k in range(max(first, 0), min(first + SIDE, beam.shape[1 + a])):
        line.cells = line_at(&line, cells, k + a * beam.shape[1], False)
        line.middle = p[1 - a] + (k + 0.5 - p[a]) * slope + min(step, 0) * (beam.columns - 1)
        kernel(&line)


cdef inline double column_through(const double* p, double y, double x) noexcept nogil:
    """Where a point falls on the detector; NaN if it is not in front of the source."""
    y, x = y - p[0], x - p[1]
    cdef double depth = y * p[7] - x * p[6], ahead = (p[2] - p[0]) * p[7] - (p[3] - p[1]) * p[6]
    return (x * (p[2] - p[0]) - y * (p[3] - p[1])) / depth if depth * ahead > 0 else NAN


cdef void cross_cone(
    const Beam* beam, real* cells, int view, int slot, int tile, LineKernel kernel
) noexcept nogil:
    cdef const double* p = beam.points + 8 * view
    cdef const double* path
    cdef double corners[SIDE + 1][SIDE + 1]
    cdef double low, high, enter, leave, one, other, weight, part, at
    cdef double steepest = max(fabs(beam.rise), fabs(beam.rise + (beam.rows - 1) * beam.fanning))
    cdef int i, j, a, c, k, pieces, across = tiles_along(beam.shape[2])
    cdef int top = tile // across * SIDE, left = tile % across * SIDE
    cdef int height = min(SIDE, beam.shape[1] - top), width = min(SIDE, beam.shape[2] - left)
    cdef Line line = beam.line
    for i in range(height + 1):
        for j in range(width + 1):
            corners[i][j] = column_through(p, top + i, left + j)
    for i in range(height):
        for j in range(width):
            low = min(corners[i][j], corners[i][j + 1], corners[i + 1][j], corners[i + 1][j + 1])
            high = max(corners[i][j], corners[i][j + 1], corners[i + 1][j], corners[i + 1][j + 1])
            at = corners[i][j] + corners[i][j + 1] + corners[i + 1][j] + corners[i + 1][j + 1]
            if at != at:
                low, high = 0, beam.columns
            line.cells = line_at(&line, cells, <Py_ssize_t> (top + i) * beam.shape[2] + left + j, False)
            for c in range(<int> min(max(low + 1 - 1e-6, 0), beam.columns),
                           <int> max(min(high + 1 + 1e-6, beam.columns), 0)):
                path, enter, leave, weight = beam.paths + 2 * (<Py_ssize_t> view * beam.columns + c), 0, 1, 1
                for a in range(2):
                    at = (left + j if a else top + i) - p[a]
                    if path[a]:
                        one, other = at * path[a], (at + 1) * path[a]
                        enter, leave = max(enter, min(one, other)), min(leave, max(one, other))
                    else:
                        weight = ((at < 0) + (at <= 0) - (at + 1 < 0) - (at + 1 <= 0)) / 2.0
                if not (leave - enter) * weight > THINNEST:
                    continue
                # No ray may rise by more than a cell within one piece.
                pieces = 1 + <int> ((leave - enter) * steepest)
                part = (leave - enter) / pieces if pieces > 1 else leave - enter
                line.rays = line_at(&line, <real*> beam.line.rays, <Py_ssize_t> slot * beam.columns + c, True)
                line.widest, line.sharpness, line.length = part * steepest, 1 / part, part * weight
                for k in range(pieces):
                    at = enter + (k + 0.5) * part
                    line.middle, line.spacing = beam.height + at * beam.rise, at * beam.fanning
                    kernel(&line)


cdef inline void cross(
    const Beam* beam, real* cells, int view, int slot, int tile, LineKernel kernel
) noexcept nogil:
    if beam.rows:
        cross_cone(beam, cells, view, slot, tile, kernel)
    else:
        cross_parallel(beam, cells, view, slot, tile, kernel)


cdef void finish_view(
    const Sweep* s, const Beam* beam, real* rays, Py_ssize_t vector, int view, int slot
) noexcept nogil:
    """Add the view's sums to Y, and put in their place what its rays add to Z."""
    cdef const double* p = beam.points + 8 * view
    cdef Py_ssize_t first = <Py_ssize_t> view * max(beam.rows, 1) * beam.columns
    cdef int v, c, r, reverse = not beam.rows and column_step(p) < 0
    cdef double flat
    cdef real length
    cdef real* sums
    for v in range(min(beam.line.vectors, s.count - vector)):
        sums = line_at(&beam.line, rays, slot, True) + v * beam.line.ray_pitch
        for c in range(0 if beam.rows else beam.columns):
            r = beam.columns - 1 - c if reverse else c
            sums[r] = finish_row(s, vector + v, first + c, sums[r])
        for c in range(beam.columns if beam.rows else 1):
            if beam.rows:
                sums = line_at(&beam.line, rays, <Py_ssize_t> slot * beam.columns + c, True) + v * beam.line.ray_pitch
            flat = (((p[2] - p[0] + c * p[6]) * beam.cell[1]) ** 2
                    + ((p[3] - p[1] + c * p[7]) * beam.cell[2]) ** 2)
            for r in range(beam.rows):
                length = <real> sqrt(flat + ((beam.rise + r * beam.fanning) * beam.cell[0]) ** 2)
                sums[r] = length * finish_row(s, vector + v, first + r * beam.columns + c, length * sums[r])
            memset(sums + beam.line.ray_count, 0, STRIP * sizeof(real))  # which whole vectors reach


cdef void project(
    const Sweep* s, const Beam* beam, real* x, Py_ssize_t vector, int top, int first, int last,
    LineKernel kernel,
) noexcept nogil:
    """For views `first` to `last` of the batch that starts at `top`."""
    cdef Py_ssize_t each = beam.columns if beam.rows else 1
    cdef real* rays = <real*> beam.line.rays
    cdef real* begin = line_at(&beam.line, rays, first * each, True)
    cdef int tile, slot
    memset(begin, 0, (line_at(&beam.line, rays, last * each, True) - begin) * sizeof(real))
    for tile in range(beam.tiles if s.x != NULL else 0):
        for slot in range(first, last):
            cross(beam, x, top + slot, slot, tile, kernel)
    for slot in range(first, last):
        finish_view(s, beam, rays, vector, top + slot, slot)


cdef void exchange(
    const Beam* beam, real* plain, real* cells, Py_ssize_t strip, bint back
) noexcept nogil:
    """Copy a strip of one vector's columns to their lines, or back; a picture's rows likewise."""
    cdef Py_ssize_t height = beam.shape[0 if beam.rows else 1], width = beam.shape[2], i, j
    cdef Py_ssize_t first = 0 if beam.rows else height, pitch = beam.line.vectors * beam.line.cell_pitch
    width *= beam.shape[1] if beam.rows else 1
    for i in range(height):
        for j in range(strip, min(strip + STRIP, width)):
            if back:
                plain[i * width + j] = cells[(first + j) * pitch + i] + (cells[i * pitch + j] if first else 0)
            else:
                cells[(first + j) * pitch + i] = plain[i * width + j]
                if first:
                    cells[i * pitch + j] = plain[i * width + j]


cdef void exchange_all(
    const Sweep* s, const Beam* beam, real* plain, real* cells, Py_ssize_t vector, bint back
):
    cdef Py_ssize_t strip, v, width = beam.shape[2] * (beam.shape[1] if beam.rows else 1)
    cdef int threads = threads_for(2 * s.n)  # no-cython-lint
    for v in range(min(beam.line.vectors, s.count - vector)):
        for strip in prange(0, width, STRIP, nogil=True, num_threads=threads):
            exchange(beam, plain + (vector + v) * s.n, cells + v * beam.line.cell_pitch, strip, back)


cdef int sweep_typed(
    const Sweep* s, const Beam* beam, int views, int batch, real* x, real* z, double work
) except -1:
    cdef Py_ssize_t vector
    cdef int top, count, groups, group, tile, slot, threads = threads_for(work)  # no-cython-lint
    cdef LineKernel forward = line_kernel(False, real is float, settings.SIMD)
    cdef LineKernel back = line_kernel(True, real is float, settings.SIMD)
    for vector in range(0, s.count, beam.line.vectors):
        if s.x != NULL:
            exchange_all(s, beam, <real*> s.x, x, vector, False)
        if s.z != NULL:
            memset(z, 0, (z - x - LINE_MARGIN) * sizeof(real))
        for top in range(0, views, batch):
            count = min(batch, views - top)
            groups = threads * (1 + (count - 1) // (threads * GROUP))
            for group in prange(groups, nogil=True, num_threads=threads, schedule="dynamic"):
                project(s, beam, x, vector, top, share(count, group, groups),
                        share(count, group + 1, groups), forward)
            for tile in prange(beam.tiles if s.z != NULL else 0, nogil=True, num_threads=threads,
                               schedule="dynamic"):
                for slot in range(count):
                    cross(beam, z, top + slot, slot, tile, back)
            PyErr_CheckSignals()
        if s.z != NULL:
            exchange_all(s, beam, <real*> s.z, z, vector, True)
    return 0


cdef Py_ssize_t pitch_for(Py_ssize_t count):
    """Lines share their margins, and take an odd number of cache lines."""
    return ((count + LINE_MARGIN + STRIP - 1) // STRIP | 1) * STRIP


def sweep(
    const double[:, :, ::1] points, const double[:, :, ::1] paths, tuple shape, tuple cell,
    int rows, int columns, tuple heights, int vectors, list spare,
    cnp.ndarray x, cnp.ndarray y, cnp.ndarray gain, cnp.ndarray z,
):
    """Y += gain * (A X), then Z = A^T (gain * Y). `heights` is (height, rise, fanning).

    So many `vectors` share a pass. `spare` keeps work space between calls.
    """
    cdef bint single = cnp.PyArray_TYPE(y) == cnp.NPY_FLOAT
    cdef int views = points.shape[0]
    cdef Sweep s = operands(
        <Py_ssize_t> views * max(rows, 1) * columns, shape[0] * shape[1] * shape[2],
        cnp.NPY_FLOAT if single else cnp.NPY_DOUBLE, x, y, gain, z,
    )
    cdef Beam beam
    beam.points, beam.paths = &points[0, 0, 0], &paths[0, 0, 0]
    beam.shape, beam.cell, beam.rows, beam.columns = shape, cell, rows, columns
    beam.height, beam.rise, beam.fanning = heights
    down, across = tiles_along(shape[1]), tiles_along(shape[2])
    beam.tiles = down * across if rows else down + across
    beam.line.cell_count = shape[0] if rows else max(shape[1:])
    beam.line.ray_count, beam.line.vectors = rows or columns, vectors
    beam.line.cell_pitch, beam.line.ray_pitch = pitch_for(beam.line.cell_count), pitch_for(rows or columns)

    cdef double work = <double> s.m * max(shape[1:]) * vectors
    cdef int batch = min(max(views // rounds_for(work), threads_for(work)), views, MOST_VIEWS)
    lines = shape[1] * shape[2] if rows else shape[1] + shape[2]
    grid = LINE_MARGIN + lines * vectors * beam.line.cell_pitch
    size = 2 * grid + (batch * (columns if rows else 1) * vectors + 1) * beam.line.ray_pitch + 4 * LINE_MARGIN
    room = borrow(spare, (single, vectors, batch), size, y.dtype)
    factors = room[2 * grid + LINE_MARGIN :]
    if rows:
        factors[:rows] = 1 / (abs(beam.rise + np.arange(rows) * beam.fanning) + THINNEST)
    beam.line.factors = cnp.PyArray_DATA(factors) if rows else NULL
    beam.line.rays = cnp.PyArray_DATA(factors[beam.line.ray_pitch :])
    cdef void* laid_x = cnp.PyArray_DATA(room[LINE_MARGIN:])
    cdef void* laid_z = cnp.PyArray_DATA(room[LINE_MARGIN + grid :])
    if single:
        sweep_typed(&s, &beam, views, batch, <float*> laid_x, <float*> laid_z, work)
    else:
        sweep_typed(&s, &beam, views, batch, <double*> laid_x, <double*> laid_z, work)
    spare.append(((single, vectors, batch), room))
