"""MKL's sparse BLAS as a SciPy operator, from the `mkl` package."""

import ctypes
import sys
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

PLAIN, TRANSPOSED, GENERAL = 10, 11, 20


class Description(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("mode", ctypes.c_int), ("diag", ctypes.c_int))


def library() -> ctypes.CDLL | None:
    found = sorted(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))
    if not found:
        print("  skipped: mkl is not installed")
        return None
    mkl = ctypes.CDLL(str(found[0]))
    mkl.MKL_Set_Threading_Layer(3)  # GNU OpenMP, whose threads fastreg uses too
    return mkl


def operator(mkl: ctypes.CDLL, A: csr_array, optimize: bool) -> LinearOperator:
    def address(array: np.ndarray) -> ctypes.c_void_p:
        return ctypes.c_void_p(array.ctypes.data)

    def succeed(status: int) -> None:
        if status:
            raise RuntimeError(f"MKL returned status {status}")

    handle, general, (m, n) = ctypes.c_void_p(), Description(GENERAL, 0, 0), A.shape
    arrays = map(address, (A.indptr, A.indptr[1:], A.indices, A.data))
    succeed(mkl.mkl_sparse_d_create_csr(ctypes.byref(handle), 0, m, n, *arrays))
    if optimize:
        for operation in (PLAIN, TRANSPOSED):
            succeed(mkl.mkl_sparse_set_mv_hint(handle, operation, general, 1000))
        succeed(mkl.mkl_sparse_optimize(handle))

    def product(operation: int, x: np.ndarray, size: int) -> np.ndarray:
        x, y = np.ascontiguousarray(x), np.empty(size)
        one, zero = ctypes.c_double(1), ctypes.c_double(0)
        succeed(mkl.mkl_sparse_d_mv(operation, one, handle, general, address(x), zero, address(y)))
        return y

    return LinearOperator(
        A.shape, lambda x: product(PLAIN, x, m), lambda y: product(TRANSPOSED, y, n), dtype=float
    )
