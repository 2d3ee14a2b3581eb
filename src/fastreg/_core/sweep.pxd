# The operands of a sweep, the one product that every matrix format implements:
#
#     Y <- Y + gain * (A X),    then    Z = A^H (gain * Y),
#
# in a single pass over the rows of A. Each operand holds one vector a row. Without X the first
# half is skipped, without Z the second, and no gain means one.

cimport numpy as cnp

from fastreg._core.types cimport scalar, times


cdef struct Sweep:
    Py_ssize_t count, m, n
    void* x
    void* y
    void* z
    double* gain
    Py_ssize_t y_pitch, gain_pitch  # entries from one vector to the next


cdef inline Sweep operands(
    Py_ssize_t m, Py_ssize_t n, int kind,
    cnp.ndarray x, cnp.ndarray y, cnp.ndarray gain, cnp.ndarray z,
) except *:
    cdef Sweep s
    s.count, s.m, s.n = y.shape[0], m, n
    s.x = rows(x, s.count, n, kind, NULL)
    s.z = rows(z, s.count, n, kind, NULL)
    s.y = rows(y, s.count, m, kind, &s.y_pitch)
    s.gain_pitch = 0
    if gain is not None and gain.shape[0] == 1:
        s.gain = <double*> rows(gain, 1, m, cnp.NPY_DOUBLE, NULL)
    else:
        s.gain = <double*> rows(gain, s.count, m, cnp.NPY_DOUBLE, &s.gain_pitch)
    return s


cdef inline void* rows(
    cnp.ndarray block, Py_ssize_t count, Py_ssize_t size, int kind, Py_ssize_t* pitch
) except? NULL:
    """The address of a block, checked. Its rows may lie apart only if `pitch` is asked for."""
    if block is None:
        return NULL
    cdef Py_ssize_t item = cnp.PyArray_ITEMSIZE(block)
    if (
        block.ndim != 2 or block.shape[0] != count or block.shape[1] != size
        or cnp.PyArray_TYPE(block) != kind or (size > 1 and count and block.strides[1] != item)
        or (pitch == NULL and not cnp.PyArray_IS_C_CONTIGUOUS(block))
    ):
        raise ValueError(f"expected {count} contiguous vectors of length {size} and like type")
    if pitch != NULL:
        pitch[0] = block.strides[0] // item if count > 1 else size
    return cnp.PyArray_DATA(block)


cdef inline scalar finish_row(
    const Sweep* s, Py_ssize_t vector, Py_ssize_t row, scalar product
) noexcept nogil:
    """Add a row's product to Y, and return what that row adds to Z."""
    cdef scalar* y = <scalar*> s.y + vector * s.y_pitch + row
    cdef double gain = s.gain[vector * s.gain_pitch + row] if s.gain != NULL else 1
    if s.x != NULL:
        y[0] = y[0] + times(gain, product)
    return times(gain, y[0])
