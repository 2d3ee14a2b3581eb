"""`invert` on counts, on a colour picture and on a real scan, beside each field's usual method."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import data_file, main, peer

import fastreg as fr


def error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x.ravel() - truth.ravel()) / np.linalg.norm(truth))


def best_mlem(A: Any, counts: np.ndarray, truth: np.ndarray) -> tuple[float, int]:
    """The least error along the steps of Shepp and Vardi (1982), and that step."""
    x, sensitivity, errors = np.ones(A.shape[1]), A.T @ np.ones(A.shape[0]), []
    for _ in range(200):
        x = x * (A.T @ (counts / np.maximum(A @ x, 1e-300))) / np.maximum(sensitivity, 1e-300)
        errors.append(error(x, truth))
    return min(errors), int(np.argmin(errors)) + 1


def emission(_: Path | None) -> None:
    for size, rate, seed in np.ndindex(2, 2, 3):
        size, rate = (64, 128)[size], (2, 20)[rate]
        A, b, x = fr.problems.tomo(size, rng=seed)
        x, counts = (
            x * (rate / b.mean()),
            np.random.default_rng(seed).poisson(b * (rate / b.mean())),
        )
        start = time.perf_counter()
        result = fr.invert(A, counts, (size, size), misfit="poisson", bounds=(0, None))
        seconds, (least, step) = time.perf_counter() - start, best_mlem(A, counts, x)
        print(
            f"{size} x {size}, {rate:2d} counts a ray: error {error(result.x, x):.3f}, "
            f"MLEM {least:.3f} at step {step}; total {result.x.sum() / x.sum() - 1:+.1%}; "
            f"{type(result.penalty[0]).__name__}, {result.status.value}, {seconds:.1f} s"
        )


def colour(_: Path | None) -> None:
    data, restoration = peer("skimage.data"), peer("skimage.restoration")
    if data is None or restoration is None:
        return
    for name, sigma in (("astronaut", 0.1), ("coffee", 0.05), ("chelsea", 0.2)):
        truth = getattr(data, name)()[::2, ::2] / 255
        noisy = truth + sigma * np.random.default_rng(0).standard_normal(truth.shape)
        theirs = min(
            error(restoration.denoise_tv_chambolle(noisy, weight, channel_axis=-1), truth)
            for weight in sigma * np.geomspace(0.3, 2, 12)
        )
        for penalty in (fr.penalties.Variation(axes=(0, 1)), "auto"):
            start = time.perf_counter()
            result = fr.invert(None, noisy, penalty=penalty)
            print(
                f"{name} {truth.shape}, sigma {sigma}, {str(penalty)[:9]}: error "
                f"{error(result.x, truth):.4f}, scikit-image's best {theirs:.4f}; "
                f"{type(result.penalty[0]).__name__}, {time.perf_counter() - start:.1f} s"
            )


def tooth(folder: Path | None) -> None:
    import tooth as scan

    if not (path := data_file(folder, "ct_tooth/tooth.npz")):
        return
    A, b, angle = scan.load(path)
    fit = angle % 9 == 0
    for penalty in ("auto", fr.penalties.Variation(), fr.penalties.Norm()):
        start = time.perf_counter()
        result = fr.invert(A[fit], b[fit], (200, 200), penalty=penalty)
        print(
            f"tooth, {penalty}: {result.penalty[0]}, other angles predicted to "
            f"{error(A[~fit] @ result.x.ravel(), b[~fit]):.4f}; {result.products} products, "
            f"{time.perf_counter() - start:.1f} s, {result.status.value}"
        )


if __name__ == "__main__":
    main(__doc__, (emission, colour, tooth), "ct_tooth/tooth.npz")
