cimport numpy as cnp


# A vector seen as real numbers, which is all that real coefficients and norms need.
cdef struct Space:
    Py_ssize_t size
    bint single
    int threads

cdef Space space_of(cnp.ndarray block) except *
cdef void combine(const Space* space, double a, const void* x, double b, void* y) noexcept nogil
cdef double update(const Space* space, double a, const void* x, double b, void* y) noexcept nogil
cdef double dot(const Space* space, const void* x, const void* y) noexcept nogil
