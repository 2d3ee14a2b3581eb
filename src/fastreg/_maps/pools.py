"""Keeping BLAS's threads asleep while the kernels' own are at work.

Idle threads of either pool spin for a while, so one small matrix product between two sweeps can
halve the speed of the next twenty.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from typing import Any

from fastreg._core.threads import threads_for
from fastreg._maps.maps import Map


@functools.cache
def _blas() -> Any:
    import threadpoolctl

    # A BLAS on OpenMP shares the kernels' threads, and its limit would be theirs too.
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    own = [p["filepath"] for p in pools.info() if p.get("threading_layer") == "pthreads"]
    return pools.select(filepath=own)


class _SerialBlas:
    """The limit is the whole process's, so the last of several solves to end lifts it."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                self.limit = _blas().limit(limits=1)
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.limit.restore_original_limits()


_SERIAL, _UNCHANGED = _SerialBlas(), contextlib.nullcontext()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_SERIAL, "lock", threading.Lock()))


def serial_blas() -> contextlib.AbstractContextManager[None]:
    return _SERIAL


def one_pool(A: Map) -> contextlib.AbstractContextManager[None]:
    """The context for a loop of products with A."""
    sparse = hasattr(A.matrix, "nnz")
    return _SERIAL if sparse and threads_for(A.matrix.nnz) > 1 else _UNCHANGED
