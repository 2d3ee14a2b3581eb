"""Golub-Kahan bidiagonalization of one operator from several starting vectors at once.

    beta_1 u_1 = b
    alpha_j v_j = A^H u_j - beta_j v_(j-1)
    beta_(j+1) u_(j+1) = A v_j - alpha_j u_j

A step applies A and A^H in one sweep, before beta is known, and divides afterwards. Sums over the
data index all go through `total`, once a step. With a covariance C it is A C^(1/2) that is
reduced, though only C is applied: p = C^(-1/2) v follows the recurrence and q = C p spans x.
"""

import numpy as np

cimport numpy as cnp
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport hypot, isfinite, sqrt

from fastreg._core.gram_schmidt import orthogonalize

from fastreg._core.vectors cimport combine, dot, space_of, update

cnp.import_array()


cdef class GolubKahan:
    """The process for the unit vectors (or zero vectors) in the rows of `u`, which it takes over.

    `operator` has `run` (a sweep) and `adjoint`, and `covariance` has `forward`.
    `total(z, squares)` adds both over the holders of A's rows, in place; None if there is one.
    The first `keep` problems store their basis while that takes at most `capacity` vectors each.
    """

    def __init__(
        self, operator, cnp.ndarray u, gain, covariance, total,
        Py_ssize_t keep, Py_ssize_t capacity, bint reorthogonalize,
    ):
        self.run, self.gain, self.covariance, self.total = operator.run, gain, covariance, total
        self.capacity, self.reorthogonalize = capacity, reorthogonalize
        self.count, self.u = u.shape[0], u
        self.squares = np.zeros(self.count)
        self.lengths = np.zeros(self.count, np.intp)
        self.running = np.array([True] * self.count)
        self.entries = np.zeros((self.count, 32, 2))
        self.norms = np.zeros(self.count)
        self.p = operator.adjoint(u, gain)
        self.products = cnp.PyArray_NewCopy(self.p, cnp.NPY_CORDER)
        if total is not None:
            total(self.p, self.squares)
        self.data, self.model = space_of(u), space_of(self.p)
        self.epsilon = FLT_EPSILON if self.model.single else DBL_EPSILON
        self.bases = [np.empty((0, self.p.shape[1]), u.dtype)] * keep
        self.images = self.bases if covariance is None else list(self.bases)
        self.complete = True

        # A sweep squares the size of A. Where that could overflow, work with scale * A.
        self.scale = 1
        if not 1e-16 < dot(&self.model, self.p.data, self.p.data) < 1e16:
            size = float(np.abs(self.p).max())
            if 0 < size < np.inf:
                self.scale = 2.0 ** -np.frexp(size)[1]
                self.p *= self.scale
        for c in range(self.count):
            self.entry(c, 0)[0] = 1
        self.normalize()

    cdef double* entry(self, Py_ssize_t c, Py_ssize_t j) noexcept:
        """The pair (beta, alpha) of step j + 1, times `scale`; beta_1 is 1."""
        return <double*> self.entries.data + 2 * (c * self.entries.shape[1] + j)

    cdef char* row(self, cnp.ndarray block, Py_ssize_t c) noexcept:
        return block.data + c * block.strides[0]

    cdef bint runs(self, Py_ssize_t c) noexcept:
        return self.running.data[c]

    def bidiagonal(self, Py_ssize_t c):
        """alpha_1 .. alpha_(k+1) and beta_2 .. beta_(k+1) of a problem that took k steps."""
        pairs = self.entries[c, : self.lengths[c] + 1] / self.scale
        return pairs[:, 1].copy(), pairs[1:, 0].copy()

    def narrow(self, Py_ssize_t count):
        """Go on with only the first `count` problems, which share one row of gains."""
        self.count, self.squares = count, self.squares[:count]
        self.running[count:] = False
        self.u, self.p, self.products = self.u[:count], self.p[:count], self.products[:count]
        self.q = self.p if self.covariance is None else self.q[:count]

    def advance(self, Py_ssize_t steps):
        """Take up to `steps` steps. A problem whose Krylov space is exhausted stops running."""
        while steps > 0 and self.running.any():
            self.step()
            steps -= 1

    cdef int step(self) except -1:
        cdef Py_ssize_t c, j = self.steps
        cdef double* squares = <double*> self.squares.data
        cdef double* norms = <double*> self.norms.data
        cdef double beta, factor
        cdef char* u
        cdef char* p
        cdef char* product
        if j + 2 > self.entries.shape[1]:
            self.entries = np.concatenate([self.entries, np.zeros_like(self.entries)], axis=1)
        for c in range(self.count):
            u = self.row(self.u, c)
            factor = -self.entry(c, j)[1] / self.entry(c, j)[0] if self.runs(c) else 0
            with nogil:
                combine(&self.data, factor, u, 0, u)
        cdef cnp.ndarray z = self.products
        self.run(self.q if self.scale == 1 else self.q * self.scale, self.u, self.gain, z)
        for c in range(self.count):
            u = self.row(self.u, c)
            with nogil:
                squares[c] = dot(&self.data, u, u)
        if self.total is not None:
            self.total(z, self.squares)
        self.steps += 1
        for c in range(self.count):
            if not self.runs(c):
                continue
            (<Py_ssize_t*> self.lengths.data)[c] = self.steps
            beta = sqrt(squares[c])
            if not isfinite(beta):
                raise FloatingPointError("a product with A overflowed")
            p, product = self.row(self.p, c), self.row(z, c)
            if beta <= 4 * self.epsilon * norms[c]:
                combine(&self.model, 0, p, 0, p)
                squares[c] = 0
                continue
            self.entry(c, j + 1)[0] = beta
            norms[c] = max(norms[c], hypot(self.entry(c, j)[1], beta))
            with nogil:
                squares[c] = update(&self.model, self.scale / beta, product, -beta, p)
            if self.reorthogonalize and c < len(self.bases):
                self.project(c)
        return self.normalize()

    cdef int project(self, Py_ssize_t c) except -1:
        cdef Py_ssize_t count = min(self.steps, self.capacity)
        cdef char* p = self.row(self.p, c)
        cdef double* square = <double*> self.squares.data + c
        cdef double before
        # The recurrence has done the first round, unless little more than rounding was left.
        for _ in range(2):
            orthogonalize(self.bases[c], self.images[c], count, self.p[c], 1)
            before, square[0] = square[0], dot(&self.model, p, p)
            if square[0] >= 0.5 * before:
                break
        return 0

    cdef int normalize(self) except -1:
        """Find alpha, turn p into the next basis vector and store it."""
        cdef double* norms = <double*> self.norms.data
        cdef double square, alpha
        cdef char* p
        cdef char* q
        cdef Py_ssize_t c
        self.q = self.p if self.covariance is None else self.covariance.forward(self.p)
        for c in range(self.count):
            if not self.runs(c):
                continue
            p, q = self.row(self.p, c), self.row(self.q, c)
            square = (<double*> self.squares.data)[c]  # p^H p, after a step
            if q != p or self.steps == 0:
                square = dot(&self.model, p, q)
            if not isfinite(square):
                raise FloatingPointError("a product with A overflowed")
            if square < 0 and square * square > (
                self.epsilon * dot(&self.model, p, p) * dot(&self.model, q, q)
            ) and -square > sqrt(self.epsilon) * norms[c] * norms[c]:
                raise ValueError("prior_covariance must be positive semidefinite")
            alpha = sqrt(max(square, 0))
            if alpha <= 4 * self.epsilon * norms[c]:
                self.running.data[c] = alpha = 0
            self.entry(c, self.steps)[1] = alpha
            norms[c] = max(norms[c], alpha)
            with nogil:
                combine(&self.model, 1 / alpha if alpha else 0, p, 0, p)
                if q != p:
                    combine(&self.model, 1 / alpha if alpha else 0, q, 0, q)
            if alpha and c < len(self.bases):
                self.store(c)
        if not (self.complete or self.reorthogonalize):
            self.bases = self.images = []
        return 0

    cdef int store(self, Py_ssize_t c) except -1:
        if self.steps >= self.capacity:
            self.complete = False
            return 0
        self.bases[c] = self.stored(self.bases[c], self.row(self.p, c))
        if self.covariance is not None:
            self.images[c] = self.stored(self.images[c], self.row(self.q, c))
        return 0

    cdef cnp.ndarray stored(self, cnp.ndarray basis, char* vector):
        """The basis with one more vector, moved to twice the room if it was full."""
        cdef cnp.ndarray full = basis
        if self.steps == full.shape[0]:
            room = max(2 * self.steps, 32)
            room = room if 2 * room <= self.capacity else self.capacity
            basis = np.empty((room, full.shape[1]), full.dtype)
            if self.steps:
                basis[: self.steps] = full
        combine(&self.model, 1, vector, 0, self.row(basis, self.steps))
        return basis
