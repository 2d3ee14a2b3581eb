"""The one place that decides how many threads a kernel gets, and which instructions."""

import functools
import os

from fastreg._core import INHERITED_OPENMP
from fastreg._core.host import cpu_quota, usable_cpus  # no-cython-lint

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define FASTREG_OPENMP 1
    #else
    #define omp_get_max_threads() 1
    #define FASTREG_OPENMP 0
    #endif
    """
    int omp_get_max_threads()
    bint FASTREG_OPENMP

OPENMP = FASTREG_OPENMP

# Waking a thread costs about as much as this many multiply-adds.
cdef double GRAIN = 50_000
cdef double ROUND = 4e8  # so many take about a third of a second on one core, at the slowest
cdef int ceiling = 1 << 16

cdef extern from "processor.h":
    int vector_level()
    bint VECTORS

# The vector instructions that the kernels use: 0 for the compiler's default, 1 for AVX2, 2 for
# AVX-512. The variable FASTREG_SIMD can lower that to "portable" or "avx2".
SIMD = min(vector_level(), {"portable": 0, "avx2": 1}.get(os.getenv("FASTREG_SIMD"), 2))
VECTOR_TYPES = VECTORS  # without which, as under MSVC, only the beams go beyond SSE2


def limit(int threads):
    """Use no more than this many threads for the rest of the process."""
    global ceiling
    ceiling = max(1, min(ceiling, threads))


cpdef int threads_for(double work) except -1:
    """The number of threads for a kernel of about `work` multiply-adds."""
    cdef int wanted = <int> min(work / GRAIN, ceiling, omp_get_max_threads())
    return 1 if wanted < 2 else min(wanted, usable_cpus())


cpdef int rounds_for(double work) except -1:
    """Into how many parts such a kernel must be cut, for Ctrl-C to be heard between them."""
    return 1 + <int> (work / ROUND)


# GNU OpenMP's pool does not survive a fork: a team in the child would wait for ever.
if INHERITED_OPENMP:
    limit(1)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(limit, 1))
