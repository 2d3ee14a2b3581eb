"""Compiled kernels. They fill buffers that the caller owns and know nothing of rules."""
