cimport cython
from libc.stdint cimport int32_t, int64_t

ctypedef fused real:
    float
    double

ctypedef fused scalar:
    float
    double
    float complex
    double complex

ctypedef fused index:
    int32_t
    int64_t


cdef inline scalar conj(scalar z) noexcept nogil:
    if scalar is float or scalar is double:
        return z
    else:
        return z.conjugate()


cdef inline double inner(scalar a, scalar b) noexcept nogil:
    """The real part of conj(a) b, in double precision."""
    if scalar is float or scalar is double:
        return <double> a * b
    else:
        return <double> a.real * b.real + <double> a.imag * b.imag


cdef inline scalar times(double a, scalar z) noexcept nogil:
    """a z in the precision of z."""
    if scalar is float or scalar is cython.floatcomplex:
        return <float> a * z
    else:
        return a * z


cdef inline Py_ssize_t share(Py_ssize_t size, int part, int parts) noexcept nogil:
    """Where the given one of `parts` equal runs of range(size) starts."""
    return size * part // parts


cdef inline Py_ssize_t first_run(Py_ssize_t size, int length, int part, int parts) noexcept nogil:
    """Like `share`, for range(size) in pieces of this length: the number of a part's first."""
    return share((size + length - 1) // length, part, parts)


cdef inline Py_ssize_t share_rows(
    const int64_t* indptr, Py_ssize_t rows, int part, int parts
) noexcept nogil:
    """Like `share`, for compressed rows: the runs have about as many entries each."""
    cdef Py_ssize_t low = 0, high = rows, middle
    cdef Py_ssize_t target = share(indptr[rows] + rows, part, parts)
    while low < high:
        middle = (low + high) // 2
        if indptr[middle] + middle < target:
            low = middle + 1
        else:
            high = middle
    return low
