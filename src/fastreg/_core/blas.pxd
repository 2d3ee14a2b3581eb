# BLAS on row-major matrices. The change to Fortran's order is made here and nowhere else.

cimport cython
from scipy.linalg.cython_blas cimport (
    cgemm, cgemv, dgemm, dgemv, sgemm, sgemv, zgemm, zgemv,
)

from fastreg._core.types cimport scalar


cdef inline void gemm(
    char* first, char* second, int m, int n, int k,
    scalar* a, int lda, scalar* b, int ldb, scalar* c, int ldc,
) noexcept nogil:
    """C = op(A) op(B), where C is m x n and op is "N", "T" or "C"."""
    cdef scalar alpha = 1, beta = 0
    if scalar is float:
        sgemm(second, first, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)
    elif scalar is double:
        dgemm(second, first, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)
    elif scalar is cython.floatcomplex:
        cgemm(second, first, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)
    else:
        zgemm(second, first, &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)


cdef inline void gemv(
    char* op, int m, int n, float sign, scalar* a, int lda, scalar* x, bint add, scalar* y
) noexcept nogil:
    """y = or += sign op(A^T) x, for A of shape (m, n): "T" applies A, and "N" its transpose."""
    cdef scalar alpha = sign, beta = <float> add
    cdef int one = 1
    if scalar is float:
        sgemv(op, &n, &m, &alpha, a, &lda, x, &one, &beta, y, &one)
    elif scalar is double:
        dgemv(op, &n, &m, &alpha, a, &lda, x, &one, &beta, y, &one)
    elif scalar is cython.floatcomplex:
        cgemv(op, &n, &m, &alpha, a, &lda, x, &one, &beta, y, &one)
    else:
        zgemv(op, &n, &m, &alpha, a, &lda, x, &one, &beta, y, &one)
