"""Compiled kernels. They fill buffers that the caller owns and know nothing of rules."""

from fastreg._core.host import inherits_openmp

INHERITED_OPENMP = inherits_openmp()
