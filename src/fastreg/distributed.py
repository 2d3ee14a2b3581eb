"""Problems whose rows are split over MPI ranks. Needs the extra ``[mpi]``.

Every rank makes the same call, with its own rows of b, sigma and weights, and gets the same result.
"""

from __future__ import annotations

import numbers
import os
import pickle
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np
import threadpoolctl

from fastreg._checks import Array
from fastreg._core import threads
from fastreg._maps.intake import as_matrix
from fastreg._maps.maps import Map, Zero
from fastreg._maps.rows import Rows, SplitMatrix
from fastreg._typing import MatrixLike

try:
    from mpi4py import MPI
except ImportError as error:
    raise ImportError("fastreg.distributed needs mpi4py: install the extra [mpi]") from error

__all__ = ["RowBlock"]

T = TypeVar("T")

ENDLESS_WORK = 1e18  # more than any product, so that it is given every thread allowed


class RowBlock(SplitMatrix):
    """A matrix of which each rank holds some rows, in the order of the ranks.

    Making one is collective, and limits each rank's threads to its share of the host's cores
    for the rest of the process.

    Parameters
    ----------
    A_local : array_like, sparse matrix or operator
        This rank's rows. Blocks may be uneven or empty.
    comm : mpi4py.MPI.Comm, optional
        ``COMM_WORLD`` by default.

    Attributes
    ----------
    shape : (int, int)
        The shape of the whole matrix.
    """

    def __init__(self, A_local: MatrixLike, comm: MPI.Comm | None = None) -> None:
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        self.rows = _Ranks(comm)
        self.local = self.rows.call(lambda: as_matrix("A_local", A_local, empty=True), (), {})
        heights, widths = zip(*self.rows.gather(tuple(map(int, self.local.shape))))
        if len(set(widths)) > 1:
            raise ValueError(f"A_local must have as many columns on every rank, not {widths}")
        if not any(heights):
            raise ValueError("A_local is empty on every rank")
        self.shape = (sum(heights), widths[0])
        _share_cores(self.rows)


def _share_cores(rows: Rows) -> None:
    """One count for all ranks, so that the work they repeat rounds alike."""
    host, usable = MPI.Get_processor_name(), threads.usable_cpus()
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(usable))
    rivals = sum(name == host and bool(cores & own) for name, cores in rows.gather((host, own)))
    own_share = max(1, min(usable // rivals, threads.threads_for(ENDLESS_WORK)))
    share = min(rows.gather(own_share))
    threads.limit(share)
    threadpoolctl.threadpool_limits(share, "blas")


class _Ranks(Rows):
    """Each exchange also carries news of an error, after which every rank raises it."""

    split = True

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.first = comm, comm.rank == 0
        self.pending: Exception | None = None  # met here, and not yet told
        self.told: Exception | None = None

    def total(self, *arrays: Array) -> None:
        flat = [array.reshape(-1) for array in arrays]
        buffer = np.concatenate([*flat, [float(self.pending is not None)]])
        self.comm.Allreduce(MPI.IN_PLACE, buffer)
        if buffer[-1]:
            self.gather(None)
        for array, part in zip(arrays, np.split(buffer, np.cumsum(list(map(len, flat))))):
            array[...] = (part if array.dtype.kind == "c" else part.real).reshape(array.shape)

    def gather(self, value: T) -> list[T]:
        own, self.pending = self.pending, None
        errors, values = zip(*self.comm.allgather((_portable(own), value)))
        for rank, error in enumerate(errors):
            if error is not None:
                self.told = own if rank == self.comm.rank else error
                assert self.told is not None
                self.told.add_note(f"Raised on rank {rank}.")
                raise self.told
        return list(values)

    def offset(self, count: int) -> int:
        return sum(self.gather(count)[: self.comm.rank])

    def call(
        self, solver: Callable[..., T], args: Iterable[object], keywords: Mapping[str, object]
    ) -> T:
        """Input checks and callbacks are followed by a `gather`, which a failed rank joins."""
        shared = {
            name: str(value)
            for name, value in keywords.items()
            if isinstance(value, str | numbers.Real)
            and name not in ("sigma", "weights", "progress")
        }
        calls = self.gather(shared)
        for name in sorted(set().union(*calls)):
            given = [call.get(name) for call in calls]
            if len(set(given)) > 1:
                raise ValueError(f"{name} must be the same on every rank, not {given}")
        try:
            result = solver(*args, **keywords)
        except Exception as error:
            if error is self.told:
                raise
            self.pending = self.pending or error
        self.gather(None)  # raises if any rank failed, this one included
        return result

    def guard(self, linear: Map) -> Map:
        safe = linear.entries is not None or isinstance(linear, Zero | _Guarded)
        return linear if safe else _Guarded(linear, self)


class _Guarded(Map):
    """A user's operator that, having failed, gives zeros until the next exchange."""

    def __init__(self, linear: Map, ranks: _Ranks) -> None:
        self.linear, self.ranks = linear, ranks
        self.shape, self.dtype = linear.shape, linear.dtype

    def run(self, x: Array | None, y: Array, gain: Array | None, z: Array | None) -> None:
        try:
            if self.ranks.pending is None:
                return self.linear.run(x, y, gain, z)
        except Exception as error:
            self.ranks.pending = error
        if z is not None:
            z.fill(0)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
