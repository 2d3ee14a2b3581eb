"""What fastreg assumes of the system and of SciPy's build, and what it leaves unchanged."""

import copy
import math
import pickle
import sys
import typing

import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import error, noisy, run_python

import fastreg as fr
from fastreg._core import host
from fastreg._maps import matrices, unthreaded
from fastreg._plan import limits

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def test_no_thread_setting_changes_during_a_solve():
    A, b, _, _ = noisy("tomo", 64, 0.01)
    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        fr.tikhonov(
            A, b, maxiter=500, callback=lambda _: seen.append(threadpoolctl.threadpool_info())
        )
    assert seen and all(pools == before for pools in seen)


V2 = {
    "/proc/self/cgroup": "0::/jobs/one\n",
    "/sys/fs/cgroup/jobs/one/cpu.max": "max 100000",
    "/sys/fs/cgroup/jobs/cpu.max": "350000 100000",
    "/sys/fs/cgroup/jobs/one/memory.max": "5000",
    "/sys/fs/cgroup/jobs/memory.max": "9000",
}
V1 = {
    "/proc/self/cgroup": "5:memory:/job\n3:cpu,cpuacct:/outside\n0::/\n",
    "/sys/fs/cgroup/cpu/cpu.cfs_quota_us": "350000",  # in a container, its own group is the root
    "/sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
    "/sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
}


@pytest.mark.parametrize("files", [V2, V1])
def test_the_tightest_control_group_binds(files, monkeypatch):
    monkeypatch.setattr(host, "_read", lambda path: files.get(path, ""))
    assert (host.cpu_quota.__wrapped__(), host.usable_memory.__wrapped__()) == (3, 5000)


def test_no_control_group_means_no_quota(monkeypatch):
    monkeypatch.setattr(host, "_read", lambda path: "")
    assert host.cpu_quota.__wrapped__() == math.inf


def test_little_memory_rules_out_copies_and_factors(monkeypatch):
    A, b, _, _ = noisy("tomo", 64, 0.01)
    roomy = fr.tikhonov(A, b, lam=3)
    for module in (limits, matrices):
        monkeypatch.setattr(module, "usable_memory", lambda: 2 * A.data.nbytes)
    monkeypatch.setattr(matrices, "pack", lambda matrix: pytest.fail("packed"))
    assert error(fr.tikhonov(A, b, lam=3).x, roomy.x) < 1e-7
    with pytest.raises(ValueError, match="GB of memory"):
        fr.tsvd(A, b)


@linux_only
def test_first_import_in_a_child_whose_parent_used_openmp():
    program = """
import ctypes, os, signal
idle = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p)
ctypes.CDLL("libgomp.so.1").GOMP_parallel(idle, None, 2, 0)
if os.fork() == 0:
    import fastreg
    signal.alarm(60)
    fastreg.problems.tomo(64)
    os._exit(0)
print(os.wait()[1])
"""
    assert run_python("-W", "ignore", "-c", program) == "0\n"


def test_a_scipy_with_64_bit_blas_integers():
    """NumPy's own OpenBLAS has them, and stands in for SciPy's while fastreg is imported."""
    wide = [p for p in threadpoolctl.threadpool_info() if "scipy_openblas64" in p["filepath"]]
    if not wide:
        pytest.skip("needs a NumPy with its own ILP64 OpenBLAS")
    program = f"""
import ctypes, numpy as np, scipy.fft, scipy.sparse.csgraph, scipy.sparse.linalg, scipy.special
from scipy.linalg import cython_blas, cython_lapack
library, signature = ctypes.CDLL({wide[0]["filepath"]!r}), b"void (char *, int64_t *)"
capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi))
own = {{module: module.__pyx_capi__ for module in (cython_blas, cython_lapack)}}
names = [kind + name for kind in "sdcz" for name in ("gemm", "gemv")] + ["daxpy", "ddot", "dbdsqr"]
for module in own:
    module.__pyx_capi__ = {{
        name: capsule(getattr(library, f"scipy_{{name}}_64_"), signature, None) for name in names}}
import fastreg as fr
for module, table in own.items():
    module.__pyx_capi__ = table
rng = np.random.default_rng(0)
A, B = rng.standard_normal((60, 200)), rng.standard_normal((60, 6))
for M in (A, A * (1 + 2j), A.astype(np.float32)):
    for b in (B.astype(M.dtype), B[:, 0].astype(M.dtype)):
        exact = M.conj().T @ np.linalg.solve(M @ M.conj().T + np.eye(60), b)
        assert np.allclose(fr.lsqr(M, b, lam=1).x, exact, atol=1e-4)
print(fr.irls(A, B[:, 0], q=1, lam=2).converged, fr.lsqr(A, B[:, 0], lam="gcv").lam > 0)
"""
    assert run_python("-W", "ignore", "-c", program) == "True True\n"


def test_records_have_type_hints():
    for record in (fr.Result, fr.Choice, fr.History, fr.Candidate, fr.Picard, fr.Certificate):
        assert typing.get_type_hints(record)


def test_only_a_pickle_drops_a_jacobian_that_is_an_operator():
    J = aslinearoperator(np.eye(3) + 1)
    result = fr.gauss_newton(J.matvec, np.ones(3), np.zeros(3), jac=lambda x: J, lam=1)
    assert copy.copy(result).jacobian is J and copy.deepcopy(result).jacobian is J
    assert copy.deepcopy(result).x is not result.x
    assert pickle.loads(pickle.dumps(result)).jacobian is None


def test_a_prepared_operator_takes_scipys_batches():
    A, rng = fr.problems.tomo(6).A[:20], np.random.default_rng(0)
    prepared, X, Y = fr.operators.prepare(A), rng.random((2, 3, 36)), rng.random((2, 20, 3))
    assert_allclose(prepared @ X[0].T, A @ X[0].T)
    if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        assert_allclose(prepared.matvec(X), X @ A.T.toarray())
        assert_allclose(prepared.rmatmat(Y), A.T.toarray() @ Y)
    else:
        assert_allclose(prepared.matvec(X[0, :1].T), A @ X[0, :1].T)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_algebra_in_pieces_is_that_in_one(dtype):
    rng, tolerance = np.random.default_rng(0), 300 * np.finfo(dtype).eps

    def draw(*shape):
        values = rng.standard_normal(shape) + (dtype is complex) * 1j * rng.standard_normal(shape)
        return (values if dtype is complex else values.real).astype(dtype)

    for m, k, n in ((1, 90, 7001), (301, 70, 113), (3, 300_000, 2)):
        left, right = draw(m, k), draw(k, n)
        assert error(unthreaded.product(left, right), left @ right) < tolerance
    tall = draw(3000, 20) * np.logspace(0, -12, 20, dtype=np.finfo(dtype).dtype)
    tall[:, 5], tall[:, 9] = 0, tall[:, 2] - tall[:, 3]
    R, sizes = unthreaded.triangle(tall), np.linalg.norm(tall, axis=0) + 1e-15
    assert (
        abs((R / sizes).conj().T @ (R / sizes) - (tall / sizes).conj().T @ (tall / sizes)).max()
        < tolerance
    )
    R, rhs = np.triu(draw(60, 60)) + 20 * np.eye(60, dtype=dtype), draw(60, 45)
    assert error(unthreaded.solve_upper(R, rhs), scipy.linalg.solve_triangular(R, rhs)) < tolerance


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_complex_gmres_far_from_unit_size(size):
    rng = np.random.default_rng(0)
    A, b = 9 * np.eye(12) + rng.random((12, 12)) * 1j, rng.random(12)
    assert error(fr.gmres(A * size, b, stop="converged").x * size, np.linalg.solve(A, b)) < 1e-7
