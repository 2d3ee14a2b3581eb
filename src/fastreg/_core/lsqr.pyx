"""LSQR's Givens updates (Paige and Saunders), and the small problems on a bidiagonal matrix."""

import numpy as np

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, hypot, sqrt

from fastreg._core.blas cimport bdsqr, import_blas
from fastreg._core.golub_kahan cimport GolubKahan
from fastreg._core.vectors cimport combine, dot, update

cnp.import_array()
import_blas()


cdef struct Givens:
    double rho_bar, phi_bar  # the corner and right-hand side still to be rotated
    double damped  # the norm of what the damping rotations moved out of the right-hand side
    double rho, theta, phi  # the finished row of R y = phi: rho on the diagonal, theta beside it
    double direction  # the squared norm of LSQR's w


cdef inline void rotate(Givens* g, double beta, double alpha, double lam) noexcept nogil:
    """One more row of the QR factorization of [B; lam I]: a rotation for lam, one for beta."""
    cdef double corner = hypot(g.rho_bar, lam)
    g.damped = hypot(g.damped, lam / corner * g.phi_bar)
    g.phi_bar *= g.rho_bar / corner
    g.rho = hypot(corner, beta)
    cdef double cosine = corner / g.rho, sine = beta / g.rho
    g.theta, g.rho_bar = sine * alpha, -cosine * alpha
    g.phi, g.phi_bar = cosine * g.phi_bar, sine * g.phi_bar


def solve_bidiagonal(const double[::1] alpha, const double[::1] beta, double lam):
    """Minimize ||B y - e_1||^2 + lam^2 ||y||^2; return y and a bound on the error of x.

    The bound is the full problem's gradient norm over lam^2.
    """
    cdef Py_ssize_t j, k = beta.shape[0]
    cdef double[::1] y = np.empty(k), ratio = np.empty(k)
    cdef Givens g = Givens(alpha[0], 1, 0, 0, 0, 0, 1)
    for j in range(k):
        rotate(&g, beta[j], alpha[j + 1], lam)
        y[j], ratio[j] = g.phi / g.rho, g.theta / g.rho
    for j in range(k - 2, -1, -1):
        y[j] -= ratio[j] * y[j + 1]
    return np.asarray(y), fabs(g.rho_bar * g.phi_bar) / lam / lam if lam else INFINITY


def quadrature(const double[::1] alpha, const double[::1] beta):
    """The singular values of B, falling, and the first row of its k + 1 left singular vectors."""
    cdef int size = beta.shape[0] + 1
    cdef bint converged
    cdef double[::1] values = np.append(alpha[: size - 1], 0.0), below = np.append(beta, 0.0)
    cdef double[::1] first = np.zeros(size), work = np.empty(4 * size)
    first[0] = 1
    with nogil:
        converged = bdsqr(size, &values[0], &below[0], &first[0], &work[0])
    if not converged:
        raise np.linalg.LinAlgError("the SVD of the bidiagonal matrix did not converge")
    return np.asarray(values)[: size - 1], np.asarray(first)


cdef class Lsqr:
    """The iterates for the first len(lam) problems of a process, each with its own damping.

    `history[c, j]` holds, for unit data and after j steps: the residual norm, the solution norm,
    the step norm, an error, and the norm of the gradient. With damping that error bounds the
    relative error of x; without, it is the gradient over the norms of A and of the residual.
    A problem is left alone once `running` is cleared for it.
    """

    cdef GolubKahan process
    cdef readonly cnp.ndarray history, running, lengths
    cdef cnp.ndarray x, w, dual_x, dual_w, states, lam

    def __init__(self, GolubKahan process, cnp.ndarray lam):
        cdef Py_ssize_t c, count = lam.shape[0]
        self.process, self.lam = process, np.multiply(lam, process.scale, dtype=np.float64)
        self.w = process.q[:count].copy()
        self.x = np.zeros((count, self.w.shape[1]), self.w.dtype)
        self.dual_x, self.dual_w = self.x, self.w
        if process.covariance is not None:
            self.dual_x, self.dual_w = self.x.copy(), process.p[:count].copy()
        self.running = process.running[:count].copy()
        self.lengths = np.zeros(count, np.intp)
        self.states = np.empty(count * sizeof(Givens) // sizeof(double))
        self.history = np.zeros((count, 32, 5))
        for c in range(count):
            (<Givens*> self.states.data)[c] = Givens(process.entry(c, 0)[1], 1, 0, 0, 0, 0, 1)
            self.record(c, 0)[0] = 1
            self.record(c, 0)[3] = process.runs(c)
            self.record(c, 0)[4] = process.entry(c, 0)[1] / process.scale

    cdef double* record(self, Py_ssize_t c, Py_ssize_t j) noexcept:
        return <double*> self.history.data + 5 * (c * self.history.shape[1] + j)

    def solutions(self):
        """Copies of the iterates, for unit data. With a covariance C, x is C times these."""
        return self.dual_x * self.process.scale

    def advance(self, Py_ssize_t steps):
        """Take up to `steps` steps."""
        cdef Py_ssize_t c, count = self.lam.shape[0]
        while steps > 0 and any(self.running.data[c] for c in range(count)):
            self.process.step()
            if self.process.steps == self.history.shape[1]:
                self.history = np.concatenate([self.history, np.zeros_like(self.history)], axis=1)
            for c in range(count):
                if self.running.data[c]:
                    self.follow(c)
            steps -= 1

    cdef void follow(self, Py_ssize_t c) noexcept:
        """x += (phi / rho) w, then w = v - (theta / rho) w."""
        cdef GolubKahan gk = self.process
        cdef Givens* g = <Givens*> self.states.data + c
        cdef double lam = (<double*> self.lam.data)[c], size, step
        cdef char* x = gk.row(self.x, c)
        cdef char* w = gk.row(self.w, c)
        cdef char* dual_x = gk.row(self.dual_x, c)
        cdef char* dual_w = gk.row(self.dual_w, c)
        cdef char* p = gk.row(gk.p, c)
        cdef char* q = gk.row(gk.q, c)
        rotate(g, gk.entry(c, gk.steps)[0], gk.entry(c, gk.steps)[1], lam)
        step = fabs(g.phi / g.rho) * sqrt(fabs(g.direction))
        with nogil:
            size = update(&gk.model, g.phi / g.rho, w, 1, x)
            g.direction = update(&gk.model, 1, q, -g.theta / g.rho, w)
            if dual_x != x:  # norms in the metric of the inverse covariance
                combine(&gk.model, g.phi / g.rho, dual_w, 1, dual_x)
                combine(&gk.model, 1, p, -g.theta / g.rho, dual_w)
                size, g.direction = dot(&gk.model, x, dual_x), dot(&gk.model, w, dual_w)
        size = sqrt(fabs(size))

        cdef double norm = hypot((<double*> gk.norms.data)[c], lam)
        cdef double stacked = hypot(g.phi_bar, g.damped), gradient = fabs(g.rho_bar * g.phi_bar)
        cdef double stationary = gradient / (norm * stacked) if gradient else 0
        cdef double* record = self.record(c, gk.steps)
        record[0] = sqrt(max(stacked - lam * size, 0) * (stacked + lam * size))
        record[1], record[2] = size * gk.scale, step * gk.scale
        record[3] = gradient / (lam * lam * size) if lam else stationary
        record[4] = gradient / gk.scale
        (<Py_ssize_t*> self.lengths.data)[c] = gk.steps
        # Past a gradient at rounding level, further steps could only amplify the null space.
        if stationary <= gk.epsilon:
            self.running.data[c] = False
            record[3] = 0
