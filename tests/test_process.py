"""Behaviour inside other people's programs: threads, forks, signals, memory and partners."""

import gc
import io
import os
import signal
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pylops
import pytest
import threadpoolctl
import tqdm.auto
from numpy.testing import assert_array_equal
from support import error, noisy, run_python

import fastreg as fr
from fastreg._core import threads

A, B, X, _ = noisy("tomo", 64, 0.01)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
SET_UP = "import numpy as np, fastreg as fr\nA, b, x = fr.problems.tomo(64)\n"


def solve(operator, kind):
    if kind % 3 == 2:
        return fr.total_variation(operator, B, (64, 64), lam=3).x
    return fr.tikhonov(operator, B * (kind + 1), lam="auto" if kind % 3 else 5).x


def test_threads_share_one_prepared_operator_and_repeat_their_bits():
    prepared, pools = fr.operators.prepare(A), threadpoolctl.threadpool_info()
    alone = [solve(prepared, kind) for kind in range(6)]
    assert_array_equal([solve(prepared, kind) for kind in range(6)], alone)
    with ThreadPoolExecutor(3) as executor:
        together = list(executor.map(solve, [prepared] * 6, range(6)))
    assert max(map(error, together, alone)) < 5e-3  # a new thread may get another thread count
    assert threadpoolctl.threadpool_info()[: len(pools)] == pools


def test_joblib_workers_take_a_prepared_operator():
    prepared = fr.operators.prepare(A)
    jobs = (joblib.delayed(fr.tikhonov)(prepared, B, lam=lam) for lam in (3, 5))
    for result in joblib.Parallel(2, max_nbytes=1000)(jobs):
        assert error(result.x, fr.tikhonov(A, B, lam=result.lam).x) < 1e-7


@linux_only
def test_fork_after_a_threaded_solve():
    program = """
import multiprocessing
def solve(lam):
    return fr.tikhonov(fr.problems.tomo(64).A, b, lam=lam).x
first = solve(5)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(np.allclose(pool.map(solve, [5, 5]), first, atol=1e-6))
"""
    assert run_python("-c", SET_UP + program) == "True\n"


@linux_only
def test_thread_count_respects_every_limit():
    assert threads.threads_for(20 * 10) == 1
    with threadpoolctl.threadpool_limits(1):
        assert threads.threads_for(1e12) == 1
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cpus)})
    try:
        assert threads.threads_for(1e12) == 1
    finally:
        os.sched_setaffinity(0, cpus)


@linux_only
@pytest.mark.parametrize(
    "endless",
    [
        lambda: fr.lsqr(A, B, stop=None, maxiter=10**7),
        lambda: fr.gmres(A, B, stop=None, maxiter=4000),
        lambda: fr.total_variation(A, B, (64, 64), lam=0.01, p=1, rtol=0.0, maxiter=10**7),
        lambda: fr.problems.tomo(400),
    ],
)
def test_interrupt_ends_a_long_call_and_the_next_one_works(endless):
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            endless()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert fr.tikhonov(A, B, lam=5).converged


@linux_only
@pytest.mark.parametrize("kind", ["beam", "rays"])
def test_interrupt_is_heard_inside_one_product(kind):
    """The signal finds the product begun, and unfinished."""
    if kind == "beam":
        operator = fr.operators.parallel_beam((2000, 2000), np.arange(4000) / 1300)
    else:
        heights = np.random.default_rng(0).uniform(0, 2000, (2, 2_000_000, 1))
        ends = [np.insert(own, 0, side, axis=1) for own, side in zip(heights, (0, 2000))]
        operator = fr.operators.rays(*ends, [np.arange(2001.0)] * 2)
    x, y = np.ones((1, operator.shape[1])), np.zeros((1, operator.shape[0]))

    def interrupt(*_):
        if y.any():
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_REAL, 0.01)

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.01)
    try:
        with pytest.raises(KeyboardInterrupt):
            operator.map_for(x.dtype).run(x, y, None, None)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert 0 < np.count_nonzero(y) < y.size / 2


@pytest.mark.parametrize("solver", [fr.total_variation, fr.invert])
def test_one_progress_bar_covers_the_search_too(solver, monkeypatch):
    bars = []

    class Bar(tqdm.tqdm):
        def __init__(self, **options):
            super().__init__(file=io.StringIO(), **options)
            bars.append(self)

    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    result = solver(A, B, (64, 64), bounds=(0, None), progress=True)
    assert len(bars) == 1 and bars[0].n > 1.5 * result.iterations


def test_repeated_solves_hold_no_memory():
    def held():
        for _ in range(4):
            fr.lsqr(A, B, stop=None, maxiter=15), fr.rrgmres(A, B, stop=None, maxiter=5)
        fr.tikhonov(A, B), fr.total_variation(A, B, (64, 64), lam=9)
        return tracemalloc.get_traced_memory()[0]

    gc.collect()
    gc.disable()  # large arrays must not wait in reference cycles for the collector
    tracemalloc.start()
    try:
        first, _, last = held(), held(), held()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert last - first < 4 * B.nbytes


@linux_only
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="ASan reserves terabytes")
def test_running_out_of_memory_raises():
    program = """
import resource
fr.lsqr(A, b, stop=None, maxiter=20)
B = np.tile(b, (2000, 1)).T
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 250_000_000, -1))
for call in (lambda: fr.lsqr(A, B, stop=None, maxiter=3), lambda: fr.problems.tomo(400)):
    try:
        call()
    except MemoryError:
        print("refused")
print(fr.lsqr(A, b, stop=None, maxiter=3).converged)
"""
    assert run_python("-c", SET_UP + program).split() == ["refused", "refused", "True"]


def test_import_leaves_the_extras_alone():
    program = "import sys, fastreg; print(*sys.modules)"
    assert not {"matplotlib", "mpi4py", "tqdm", "scipy.optimize"} & {
        *run_python("-c", program).split()
    }


def test_show_config(capsys):
    fr.show_config()
    printed = capsys.readouterr().out
    assert all(
        word in printed for word in (fr.__version__, np.__version__, "threads", "vector path")
    )


def test_pylops_operators_as_A_and_L():
    blur, L = pylops.Smoothing2D((5, 5), (12, 12)), pylops.Gradient((12, 12), kind="forward")
    b = fr.problems.add_noise(blur @ fr.problems.tomo(12).x, 0.01)
    for solver, lam in ((fr.tikhonov, 0.1), (fr.tikhonov, "robust_gcv"), (fr.irls, 0.3)):
        expected = solver(blur.todense(), b, L=L.todense(), lam=lam).x
        assert error(solver(blur, b, L=L, lam=lam).x, expected) < 0.01


def test_prepared_operator_inside_pylops():
    operator = pylops.aslinearoperator(fr.operators.prepare(A))
    x = pylops.optimization.basic.cgls(operator, B, niter=6, tol=0)[0]
    assert error(x, fr.lsqr(A, B, stop=None, maxiter=6).x) < 1e-8
