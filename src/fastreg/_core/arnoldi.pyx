"""The Arnoldi process, A Q_k = Q_(k+1) H_k, with the Givens updates of min ||H y - Q^H b||."""

import numpy as np

cimport numpy as cnp
from libc.math cimport hypot, isfinite, sqrt

from fastreg._core.gram_schmidt import orthogonalize

from fastreg._core.vectors cimport Space, combine, dot, space_of

cnp.import_array()


cdef class Arnoldi:
    """One process from the vector `start`, for unit data `b`; None if b is `start` itself.

    The caller applies A to `basis[steps]` and hands the product to `extend`, so that several
    processes can share one pass over A. `outside` is the norm of the part of b not in the basis.
    """

    cdef readonly cnp.ndarray basis, hessenberg, projection
    cdef readonly Py_ssize_t steps
    cdef readonly bint running
    cdef readonly double outside
    cdef cnp.ndarray remainder, triangle, rotations, rotated
    cdef Space space
    cdef double norm, epsilon
    cdef Py_ssize_t capacity
    cdef int rounds

    def __init__(self, cnp.ndarray start, cnp.ndarray b, Py_ssize_t capacity, int rounds):
        self.space, self.epsilon = space_of(start), np.finfo(start.dtype).eps
        self.capacity, self.rounds = capacity, rounds
        # Pages that no step reaches are never touched, and cost nothing.
        self.basis = np.empty((capacity + 1, start.shape[0]), start.dtype)
        self.hessenberg = self.triangle = self.rotations = np.zeros((0, 0), complex)
        self.projection = self.rotated = np.zeros(0, complex)
        self.grow()
        self.remainder = None if b is None else b.copy()
        self.basis[0] = start
        self.running = self.append(0) > 0
        if b is None:
            self.projection[0] = self.rotated[0] = self.running
            self.outside = 0

    cdef int grow(self) except -1:
        cdef Py_ssize_t more = max(self.steps, 16)
        self.hessenberg = np.pad(self.hessenberg, (0, more))
        self.triangle = np.pad(self.triangle, (0, more))
        self.rotations = np.pad(self.rotations, ((0, more), (0, 2 - self.rotations.shape[1])))
        self.projection = np.pad(self.projection, (0, more))
        self.rotated = np.pad(self.rotated, (0, more))
        return 0

    cdef double length(self, cnp.ndarray w) except -1:
        cdef double square, size
        with nogil:
            square = dot(&self.space, w.data, w.data)
        if 1e-200 < square < 1e200:
            return sqrt(square)
        size = np.abs(w).max()
        if not isfinite(size):
            raise FloatingPointError("a product with A overflowed")
        return size * np.linalg.norm(w / size) if size else 0

    cdef double append(self, double floor) except -1:
        """Normalize the newest vector and take it out of b. Return its length, or 0 if spent."""
        cdef cnp.ndarray w = self.basis[self.steps]
        cdef double length = self.length(w)
        if length <= floor or self.steps == w.shape[0]:
            length = 0
        with nogil:
            combine(&self.space, 1 / length if length else 0, w.data, 0, w.data)
        if self.remainder is not None:
            newest = self.basis[self.steps : self.steps + 1]
            self.projection[self.steps] = orthogonalize(newest, newest, 1, self.remainder)[0]
            self.rotated[self.steps] = self.projection[self.steps]
            self.outside = self.length(self.remainder)
        return length

    def extend(self, cnp.ndarray product):
        """Take one step. At a breakdown `running` clears; a step that adds nothing is undone."""
        cdef Py_ssize_t i, k = self.steps
        if k + 2 > self.hessenberg.shape[0]:
            self.grow()
        self.basis[k + 1] = product
        h = orthogonalize(self.basis, self.basis, k + 1, self.basis[k + 1], self.rounds)
        self.norm = max(self.norm, np.abs(h).max())
        self.steps += 1
        cdef double below = self.append(8 * self.epsilon * self.norm)
        self.norm = max(self.norm, below)
        self.hessenberg[: k + 1, k], self.hessenberg[k + 1, k] = h, below
        self.triangle[k, : k + 1] = h

        cdef double complex[::1] column = self.triangle[k], g = self.rotated
        cdef double complex[:, ::1] rotations = self.rotations
        for i in range(k):
            turn(&column[i], rotations[i, 0], rotations[i, 1])
        cdef double diagonal = hypot(modulus(column[k]), below)
        self.running = below > 0 and self.steps < self.capacity
        if diagonal <= 64 * self.epsilon * self.norm and below == 0:
            self.steps = k
            return
        rotations[k, 0], rotations[k, 1] = column[k] * (1 / diagonal), below / diagonal
        column[k] = diagonal
        turn(&g[k], rotations[k, 0], rotations[k, 1])

    @property
    def exhausted(self):
        """Whether the Krylov space stopped growing, rather than filling the basis."""
        return not self.running and (
            self.steps < self.capacity or self.hessenberg[self.steps, self.steps - 1] == 0
        )

    def residual_norm(self):
        return hypot(modulus(self.rotated[self.steps]), self.outside)

    def coefficients(self, Py_ssize_t k):
        """y of the k-th iterate, for any k up to `steps`, by back substitution."""
        cdef double complex[::1] y = self.rotated[:k].copy()
        cdef double complex[:, ::1] columns = self.triangle
        cdef Py_ssize_t i, j
        for j in range(k - 1, -1, -1):
            y[j] = y[j] * (1 / columns[j, j].real)
            for i in range(j):
                y[i] = y[i] - columns[j, i] * y[j]
        return np.asarray(y)


cdef inline double modulus(double complex z) noexcept:
    """Without C's own complex type, as under MSVC, Cython's abs squares z and overflows."""
    return hypot(z.real, z.imag)


cdef inline void turn(double complex* pair, double complex cosine, double complex sine) noexcept:
    pair[0], pair[1] = (
        cosine.conjugate() * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]
    )
