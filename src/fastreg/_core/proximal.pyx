"""The loops of the primal-dual method: its moves of x, and the proximal step of total variation."""

import numpy as np

from fastreg._core import threads as settings

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON, DBL_MIN, FLT_EPSILON, FLT_MIN

from fastreg._core.threads cimport begin_part, close_team, end_part, open_team, threads_for
from fastreg._core.types cimport first_run, real, share


cdef extern from "cells.h" nogil:
    enum: RUN
    ctypedef struct Cells:
        const void* v
        const void* lower
        const void* upper
        const void* inside
        void* x
        void* u
        Py_ssize_t n, slab
        Py_ssize_t strides[3]
        int axes, channels, isotropic, even_bounds
        double descents[3]
        double ascents[3]
        double radius
    ctypedef void (*CellKernel)(const Cells* cells, Py_ssize_t first) noexcept nogil
    CellKernel cell_kernel(bint dual, bint single, int simd)

EVEN_BOUNDS = RUN  # the length of bounds that stand for those of all cells


def inside_flags(tuple grid, dtype):
    """For each axis, whether a cell has a next one, from the start of a slab of the first axis."""
    places = np.arange(np.prod(grid[1:], dtype=int) + RUN)
    flags = np.ones((len(grid), len(places)), dtype)
    for axis in range(len(grid) - 1, 0, -1):
        places, index = np.divmod(places, grid[axis])
        flags[axis] = index < grid[axis] - 1
    return flags


cdef void over_cells(const Cells* cells, CellKernel kernel, int threads) noexcept nogil:
    cdef Py_ssize_t run, n = cells.n
    cdef int t
    cdef double start
    team = open_team(threads)
    for t in prange(threads, num_threads=team.size):
        start = begin_part(&team)
        for run in range(first_run(n, RUN, t, threads), first_run(n, RUN, t + 1, threads)):
            kernel(cells, run * RUN)
        end_part(&team, start)
    close_team(&team)


def variation_steps(
    tuple grid, tuple spacing, const real[:, ::1] inside, bint isotropic,
    const real[::1] v, const real[::1] lower, const real[::1] upper, real[::1] u, real[::1] x,
    double tau, double sigma, double radius, int steps,
):
    """x = clip(v - tau D^T u), after so many times that and u = the projection of u + sigma D x."""
    cdef Cells cells
    cdef int a, threads = threads_for(4 * u.shape[0])
    cells.axes, cells.n, cells.slab = len(grid), 1, inside.shape[1] - RUN
    if not (cells.axes <= 3 and radius > 0 and u.shape[0] == cells.axes * x.shape[0]):
        raise ValueError("expected at most three axes, a field for them, and a positive radius")
    for a in range(cells.axes - 1, -1, -1):
        cells.strides[a], cells.n = cells.n, cells.n * grid[a]
        cells.descents[a], cells.ascents[a] = tau / spacing[a], sigma / spacing[a]
    cells.channels, cells.isotropic, cells.radius = x.shape[0] // cells.n, isotropic, radius
    cells.even_bounds = lower.shape[0] != x.shape[0]
    cells.v, cells.lower, cells.upper, cells.inside = &v[0], &lower[0], &upper[0], &inside[0, 0]
    cells.x, cells.u = &x[0], &u[0]
    cdef CellKernel descend = cell_kernel(False, real is float, settings.SIMD)
    cdef CellKernel ascend = cell_kernel(True, real is float, settings.SIMD)
    with nogil:
        for _ in range(steps):
            over_cells(&cells, descend, threads)
            over_cells(&cells, ascend, threads)
        over_cells(&cells, descend, threads)


def extrapolate(
    const real[::1] x, real[::1] z, real[::1] v, real scale, real ahead, real relax, real tau
):
    """With change = scale v: v = x - tau (z + ahead change), and then z += relax change."""
    cdef Py_ssize_t i, n = x.shape[0]
    cdef int t, threads = threads_for(2 * n)
    cdef real change
    team = open_team(threads)
    for t in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        for i in range(share(n, t, threads), share(n, t + 1, threads)):
            change = scale * v[i]
            v[i] = x[i] - tau * (z[i] + ahead * change)
            z[i] += relax * change
        end_part(&team, start)
    close_team(&team)


def approach(real[::1] x, const real[::1] target, real relax):
    """x += relax (target - x). It ends on the target, since subnormal numbers are slow."""
    cdef real rest, least = FLT_MIN / FLT_EPSILON if real is float else DBL_MIN / DBL_EPSILON
    cdef Py_ssize_t i, n = x.shape[0]
    cdef int t, threads = threads_for(2 * n)
    team = open_team(threads)
    for t in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        for i in range(share(n, t, threads), share(n, t + 1, threads)):
            rest = (1 - relax) * (x[i] - target[i])
            x[i] = target[i] + (rest if max(rest, -rest) > least else 0)
        end_part(&team, start)
    close_team(&team)


def descend(
    const real[::1] v, const real[::1] pull, real tau, const real[::1] lower,
    const real[::1] upper, real[::1] x,
):
    """x = clip(v - tau pull), between bounds that are either as long or even."""
    cdef Py_ssize_t i, run, first, bound, n = x.shape[0]
    cdef int t, threads = threads_for(2 * n)
    team = open_team(threads)
    for t in prange(threads, nogil=True, num_threads=team.size):
        start = begin_part(&team)
        for run in range(first_run(n, RUN, t, threads), first_run(n, RUN, t + 1, threads)):
            first = run * RUN
            bound = first if lower.shape[0] == n else 0
            for i in range(min(RUN, n - first)):
                x[first + i] = min(max(v[first + i] - tau * pull[first + i], lower[bound + i]),
                                   upper[bound + i])
        end_part(&team, start)
    close_team(&team)
