# BLAS on row-major matrices. The change to Fortran's order is made here and nowhere else.
# A module that uses any of this must call `import_blas` first.

cimport cython

from fastreg._core.types cimport scalar


cdef extern from "blas.h" nogil:
    ctypedef struct blas_int:
        pass
    enum:
        GEMM, GEMV, DAXPY, DDOT, DBDSQR
    void* blas_routines[]
    blas_int* INTEGER(Py_ssize_t value)
    bint is_nonzero(blas_int* value)
    int import_blas() except -1

ctypedef void (*Gemm)(
    char*, char*, blas_int*, blas_int*, blas_int*, void*, void*, blas_int*, void*, blas_int*,
    void*, void*, blas_int*,
) noexcept nogil
ctypedef void (*Gemv)(
    char*, blas_int*, blas_int*, void*, void*, blas_int*, void*, blas_int*, void*, void*, blas_int*
) noexcept nogil
ctypedef void (*Axpy)(
    blas_int*, double*, const double*, blas_int*, double*, blas_int*
) noexcept nogil
ctypedef double (*Dot)(
    blas_int*, const double*, blas_int*, const double*, blas_int*
) noexcept nogil
ctypedef void (*Bdsqr)(
    char*, blas_int*, blas_int*, blas_int*, blas_int*, double*, double*, double*, blas_int*,
    double*, blas_int*, double*, blas_int*, double*, blas_int*,
) noexcept nogil


cdef inline void* for_type(int routine, scalar* a) noexcept nogil:
    if scalar is float:
        return blas_routines[routine]
    elif scalar is double:
        return blas_routines[routine + 1]
    elif scalar is cython.floatcomplex:
        return blas_routines[routine + 2]
    else:
        return blas_routines[routine + 3]


cdef inline void gemm(
    char* first, char* second, int m, int n, int k,
    scalar* a, int lda, scalar* b, int ldb, scalar* c, int ldc,
) noexcept nogil:
    """C = op(A) op(B), where C is m x n and op is "N", "T" or "C"."""
    cdef scalar alpha = 1, beta = 0
    (<Gemm> for_type(GEMM, a))(
        second, first, INTEGER(n), INTEGER(m), INTEGER(k), &alpha, b, INTEGER(ldb),
        a, INTEGER(lda), &beta, c, INTEGER(ldc),
    )


cdef inline void gemv(
    char* op, int m, int n, float sign, scalar* a, int lda, scalar* x, bint add, scalar* y
) noexcept nogil:
    """y = or += sign op(A^T) x, for A of shape (m, n): "T" applies A, and "N" its transpose."""
    cdef scalar alpha = sign, beta = <float> add
    (<Gemv> for_type(GEMV, a))(
        op, INTEGER(n), INTEGER(m), &alpha, a, INTEGER(lda), x, INTEGER(1), &beta, y, INTEGER(1)
    )


cdef inline void axpy(int n, double a, const double* x, double* y) noexcept nogil:
    (<Axpy> blas_routines[DAXPY])(INTEGER(n), &a, x, INTEGER(1), y, INTEGER(1))


cdef inline double ddot(int n, const double* x, const double* y) noexcept nogil:
    return (<Dot> blas_routines[DDOT])(INTEGER(n), x, INTEGER(1), y, INTEGER(1))


cdef inline bint bdsqr(
    int n, double* diagonal, double* below, double* row, double* work
) noexcept nogil:
    """A lower bidiagonal's singular values, and row times its left vectors. False on failure."""
    cdef blas_int info
    (<Bdsqr> blas_routines[DBDSQR])(
        "L", INTEGER(n), INTEGER(0), INTEGER(1), INTEGER(0), diagonal, below, work, INTEGER(1),
        row, INTEGER(1), work, INTEGER(1), work, &info,
    )
    return not is_nonzero(&info)
