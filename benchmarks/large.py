"""Whole jobs at full size: smoothing, deblurring, diagnostics, and growth with the matrix."""

import time
from typing import Any

import numpy as np
import scipy.sparse.linalg as spla
from dissertation import errors
from timing import alternate, compare, main, peak_megabytes, peer, read

import fastreg as fr


class Counted(spla.LinearOperator):
    """Counts passes over A and over its transpose; one on several vectors counts once."""

    def __init__(self, A: Any) -> None:
        super().__init__(A.dtype, A.shape)
        self.inner, self.passes = fr.operators.prepare(A), [0, 0]

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        self.passes[0] += 1
        return self.inner.matmat(X)

    def _rmatmat(self, Y: np.ndarray) -> np.ndarray:
        self.passes[1] += 1
        return self.inner.rmatmat(Y)


def smoothing() -> None:
    A, b, x = fr.problems.tomo(256)
    b, L, counted = fr.problems.add_noise(b, 0.01), fr.operators.difference((256, 256)), Counted(A)
    result = fr.tikhonov(counted, b, L=L)
    print(f"lam {result.lam:.3g}, error {errors(result.x, x):.3f}, passes {counted.passes}")
    runs = {"fastreg, choosing lam": lambda: fr.tikhonov(A, b, L=L)}
    if pylops := peer("pylops"):

        def theirs(steps: int) -> np.ndarray:
            return pylops.optimization.leastsquares.regularized_inversion(
                pylops.MatrixMult(A),
                b,
                [pylops.MatrixMult(L)],
                epsRs=[result.lam],
                iter_lim=steps,
                atol=0,
                btol=0,
            )[0]

        exact = fr.tikhonov(A, b, L=L, lam=result.lam).x
        goal = errors(result.x, exact)
        steps = next(k for k in range(40, 400, 20) if errors(theirs(k), exact) <= goal)
        runs[f"PyLops at that lam, {steps} steps"] = lambda: theirs(steps)
    compare("First differences on tomo(256)", runs, 3)


def deblurring() -> None:
    A, b, x = fr.problems.blur(512)
    b = fr.problems.add_noise(b, 0.01)
    print(f"512 x 512 deblurring; the data's own error is {errors(b, x):.3f}")
    for solver, lam in ((fr.tikhonov, "auto"), (fr.lsqr, 0), (fr.rrgmres, 0)):
        start = time.perf_counter()
        result = solver(A, b, lam=lam)
        print(
            f"  {solver.__name__:<10}error {errors(result.x, x):.3f}, {len(result.history)} steps, "
            f"{time.perf_counter() - start:.1f} s, {result.status.value}"
        )


def diagnostics() -> None:
    A = fr.operators.prepare(fr.problems.tomo(256).A)
    report, cells = fr.diagnose(A, 4.0, sigma=1), np.arange(1000, 65536, 4111)
    spreads = report.point_spread(cells)
    diagonal = spreads[cells, np.arange(len(cells))]
    # With L = I the covariance is (R - R^2) / lam^2, so those columns give its diagonal too.
    exact = diagonal, np.sqrt(diagonal - (spreads**2).sum(axis=0)) / 4.0
    for measure, truth in zip((report.resolution_diagonal, report.std), exact):
        start = time.perf_counter()
        estimate = measure()
        found, stated = (
            np.asarray(estimate)[cells] / truth - 1,
            estimate.standard_error[cells] / truth,
        )
        print(
            f"{measure.__name__}() on tomo(256): {time.perf_counter() - start:.0f} s; on "
            f"{len(cells)} cells off by {found.std():.1%}, stated {stated.mean():.1%}"
        )
    print(f"peak memory {peak_megabytes():.0f} MB")


def growth(size: int) -> None:
    A, b, _ = fr.problems.tomo(size)
    prepared = fr.operators.prepare(A)
    runs = {
        "step": lambda: fr.lsqr(prepared, b, stop=None, maxiter=18),  # 20 passes in all
        "read": lambda: read(A, 20),
    }
    step, floor = (seconds / 20 / A.nnz * 1e9 for seconds in alternate(runs, 3).values())
    print(
        f"tomo({size}), {A.nnz / 1e6:.0f} million entries; for each: {step:.2f} ns a step, "
        f"{floor:.2f} ns to read, {peak_megabytes() * 1e6 / A.nnz:.1f} bytes at peak"
    )


def tomo256() -> None:
    growth(256)


def tomo640() -> None:
    growth(640)


if __name__ == "__main__":
    main(__doc__, (smoothing, deblurring, diagnostics, tomo256, tomo640))
