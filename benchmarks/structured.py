"""Structured problems beside each field's usual method, timed alternately and at equal accuracy.

Each line gives the median time and its ratio to the first line, which is fastreg's.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from timing import compare, data_file, main, peer

import fastreg as fr


def error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x.ravel() - truth.ravel()) / np.linalg.norm(truth))


def compressed_nnls(K1: np.ndarray, K2: np.ndarray, M: np.ndarray, lam: float) -> np.ndarray:
    """The data in the two SVDs' leading vectors, and NNLS on a growing set of cells."""
    (U1, s1, V1), (U2, s2, V2) = (np.linalg.svd(K, full_matrices=False) for K in (K1, K2))
    i, j = np.nonzero(np.outer(s1, s2) > 1e-8 * s1[0] * s2[0])
    B = ((s1[i] * s2[j])[:, None, None] * V1[i, :, None] * V2[j, None, :]).reshape(len(i), -1)
    h, x = (U1.T @ M @ U2)[i, j], np.zeros(B.shape[1])
    while True:
        pull = np.where(x > 0, 0, (h - B @ x) @ B)
        new = np.argsort(-pull)[: max(100, np.count_nonzero(x))]
        if pull.max() <= 1e-6 * lam**2 * x.max():
            return x
        cells = np.union1d(np.flatnonzero(x), new[pull[new] > 0])
        stacked = np.vstack([B[:, cells], lam * np.eye(len(cells))])
        x[cells] = scipy.optimize.nnls(stacked, np.append(h, 0 * cells), maxiter=10**6)[0]


def nmr(folder: Path | None) -> None:
    import nmr_map

    if not (path := data_file(folder, "nmr_t1t2/T1IRT2.dat")):
        return
    for cells, lam in ((64, 0.05), (64, 0.5), (64, 5), (100, 0.05), (100, 0.5), (100, 5)):
        K1, K2, M = nmr_map.load(path, cells)

        def solve(
            lam: Any, plain: bool = False, K1: Any = K1, K2: Any = K2, M: Any = M
        ) -> np.ndarray:
            A = fr.operators.kronecker(K1, K2)
            if plain:
                A = spla.LinearOperator(A.shape, A.matvec, A.rmatvec, A.matmat, float, A.rmatmat)
            result = fr.tikhonov(A, M.ravel(), lam=lam, bounds=(0, None))
            assert result.converged or lam == "auto"
            return result.x

        runs = {
            "kronecker": functools.partial(solve, lam),
            "a plain operator": functools.partial(solve, lam, True),
        }
        if lam < 5 or cells == 64:  # beyond, the peer takes minutes
            runs["compression and NNLS"] = functools.partial(compressed_nnls, K1, K2, M, lam)
        if lam == 0.5:
            runs["kronecker, automatic lam"] = functools.partial(solve, "auto")
            assert error(runs["compression and NNLS"](), solve(lam)) < 1e-3
        compare(f"NMR map, {cells} x {cells}, lam {lam}", runs, 3 if lam < 0.5 else 1)


def whittaker(_: Path | None) -> None:
    for n, order in np.ndindex(2, 3):
        n, order = (20_000, 1_000_000)[n], order + 2
        y = np.sin(9 * np.linspace(0, 1, n)) + 0.1 * np.random.default_rng(0).standard_normal(n)
        L = fr.operators.difference(n, order)
        runs = {
            "fastreg": lambda y=y, L=L: fr.tikhonov(None, y, L=L, lam=100).x,
            "spsolve": lambda y=y, L=L: spla.spsolve((sp.eye(len(y)) + 1e4 * L.T @ L).tocsc(), y),
        }
        assert error(*(run() for run in runs.values())) < 1e-8
        runs["fastreg, automatic lam"] = lambda y=y, L=L: fr.tikhonov(None, y, L=L)
        compare(f"Whittaker smoothing, n = {n}, order {order}", runs, 5 if n < 1e6 else 1)


def deblurring(_: Path | None) -> None:
    if not (restoration := peer("skimage.restoration")):
        return
    truth, radii = fr.problems.blur(2048).x.reshape(2048, 2048), np.hypot(*np.ogrid[-12:13, -12:13])
    psf = (1 + (radii / 3) ** 2) ** -3
    psf /= psf.sum()
    for boundary in ("periodic", "reflecting"):
        blurred = fr.operators.convolution(psf, truth.shape, boundary=boundary) @ truth.ravel()
        b = fr.problems.add_noise(blurred, 0.01).reshape(truth.shape)
        runs = {
            "fastreg, automatic lam": lambda b=b, edges=boundary: (
                fr.tikhonov(fr.operators.convolution(psf, b.shape, boundary=edges), b).x
            ),
            "scikit-image's wiener": lambda b=b: restoration.wiener(b, psf, 0.03, clip=False),
        }
        errors = ", ".join(f"{error(run(), truth):.4f}" for run in runs.values())
        compare(f"Deblurring 2048 x 2048, {boundary}; errors {errors}", runs, 3)


def lasso(_: Path | None) -> None:
    if not (models := peer("sklearn.linear_model")):
        return
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((500, 5000)), rng.standard_normal(5000) * (np.arange(5000) < 50)
    b = fr.problems.add_noise(A @ x, 0.05)
    for share in (0.1, 0.03, 0.01):
        alpha = share * abs(b @ A).max() / 500
        runs = {
            "fastreg": lambda a=alpha: fr.irls(A, b, p=2, q=1, lam=(1000 * a) ** 0.5).x,
            "scikit-learn": lambda a=alpha: models.Lasso(a, fit_intercept=False).fit(A, b).coef_,
        }
        ours, theirs = (run() for run in runs.values())
        values = [np.sum((A @ z - b) ** 2) / 1000 + alpha * abs(z).sum() for z in (ours, theirs)]
        assert values[0] <= values[1] * (1 + 1e-9)
        counts = f"{np.count_nonzero(ours)} and {np.count_nonzero(theirs)} entries"
        compare(f"Lasso, 500 x 5000, at {share} of the largest alpha; {counts}", runs, 7)


def gravity(_: Path | None) -> None:
    cells = np.stack(np.meshgrid(*(10.0 * np.arange(n) for n in (18, 14, 10)), indexing="ij"), -1)
    stations = np.stack(np.meshgrid(12.0 * np.arange(15), 12.0 * np.arange(12), [-6.0]), -1)
    apart = cells.reshape(-1, 3) - stations.reshape(-1, 1, 3)
    A = 1e3 * apart[..., 2] / np.linalg.norm(apart, axis=-1) ** 3
    b = fr.problems.add_noise(A @ (abs(cells - [85, 65, 45]).max(axis=-1) < 20).ravel(), 0.01)
    given = {"penalty": fr.penalties.Norm(q=1), "bounds": (0, 1), "cell_weights": "sensitivity"}
    result = fr.invert(A, b, lam=1, **given)
    runs = {
        f"lam = {lam}": functools.partial(fr.invert, A, b, lam=lam, **given) for lam in (1, "auto")
    }
    compare(f"Bounded sparse gravity, {A.shape}; at lam = 1, {result.products} products", runs, 1)


def products(_: Path | None) -> None:
    A, b, x = fr.problems.tomo(64)
    A, b, L = (
        spla.aslinearoperator(A),
        fr.problems.add_noise(b, 0.01),
        fr.operators.difference((64, 64)),
    )
    results = {
        "lsqr": fr.lsqr(A, b),
        "tikhonov": fr.tikhonov(A, b),
        "with differences": fr.tikhonov(A, b, L=L),
        "with bounds": fr.tikhonov(A, b, bounds=(0, None)),
        "total_variation": fr.total_variation(A, b, (64, 64)),
        "irls": fr.irls(A, b, lam="auto"),
    }
    print("Automatic calls on tomo(64) as an operator")
    for name, result in results.items():
        print(f"  {name:<18}{result.products:6d} products, error {error(result.x, x):.3f}")


if __name__ == "__main__":
    main(__doc__, (products, nmr, whittaker, deblurring, lasso, gravity), "nmr_t1t2/T1IRT2.dat")
