cimport numpy as cnp

from fastreg._core.vectors cimport Space


cdef class GolubKahan:
    cdef object run, gain, total
    cdef readonly object covariance
    cdef readonly cnp.ndarray u, p, q, lengths, running
    cdef readonly list bases, images
    cdef readonly Py_ssize_t count, steps
    cdef readonly bint complete
    cdef cnp.ndarray products, entries, norms, squares
    cdef Py_ssize_t capacity
    cdef bint reorthogonalize
    cdef double scale, epsilon
    cdef Space data, model

    cdef double* entry(self, Py_ssize_t c, Py_ssize_t j) noexcept
    cdef char* row(self, cnp.ndarray block, Py_ssize_t c) noexcept
    cdef bint runs(self, Py_ssize_t c) noexcept
    cdef int step(self) except -1
    cdef int project(self, Py_ssize_t c) except -1
    cdef int normalize(self) except -1
    cdef int store(self, Py_ssize_t c) except -1
    cdef cnp.ndarray stored(self, cnp.ndarray basis, char* vector)
