"""Tomography at real size, beside ASTRA and SciPy. Each section has a process of its own.

Each line gives the median time and its ratio to the first line, which is fastreg's.
"""

import functools
import time
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator
from speed import our_lsqr, scipy_lsqr
from timing import alternate, compare, main, peak_megabytes, peer

import fastreg as fr


def error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def half_turn(count: int) -> np.ndarray:
    return np.arange(count) * np.pi / count


def picture() -> None:
    from tooth import parallel_rays

    before, angles = peak_megabytes(), half_turn(180)
    beam = fr.operators.parallel_beam((512, 512), angles, dtype=np.float32)
    rays = fr.operators.rays(*parallel_rays(angles, np.arange(512) - 255.5, 512), np.float32)
    b = beam @ np.random.default_rng(0).random(512**2, np.float32)
    runs = {"parallel_beam": lambda: our_lsqr(beam, b, 20), "rays": lambda: our_lsqr(rays, b, 20)}
    alternate(runs, 1)
    print(f"Both together take {peak_megabytes() - before:.0f} MB beyond the imports")
    if astra := peer("astra"):
        geometry = astra.create_proj_geom("parallel", 1.0, 512, angles)
        scan = astra.OpTomo(astra.create_projector("line", geometry, astra.create_vol_geom(512)))
        theirs = LinearOperator(
            scan.shape, lambda x: scan.FP(x).ravel(), scan.rmatvec, dtype=np.float32
        )
        runs = {
            name: lambda A=A: our_lsqr(A, b, 8)
            for name, A in (("parallel_beam", beam), ("rays", rays))
        }
        runs["ASTRA's CPU projector"] = lambda: scipy_lsqr(theirs, b, 8)
        compare("8 LSQR steps, 512 x 512, 180 angles, float32", runs, 3)


def synchrotron() -> None:
    sizes = {512: 180, 2048: 1500}
    beams = {
        n: fr.operators.parallel_beam((n, n), half_turn(k), dtype=np.float32)
        for n, k in sizes.items()
    }
    runs = {
        str(n): functools.partial(our_lsqr, A, np.ones(A.shape[0], np.float32), 1)
        for n, A in beams.items()
    }
    for (n, k), seconds in zip(sizes.items(), alternate(runs, 2).values()):
        step = seconds / 2  # the first adjoint and the check make up a second pass
        print(
            f"{n} x {n}, {k} angles: {step:.3f} s a step, "
            f"{step / (k * n * n) * 1e9:.2f} ns for each cell and angle"
        )
    print(f"peak memory {peak_megabytes():.0f} MB")


def cone_beam(n: int, views: int, dtype: Any) -> Any:
    """It magnifies by 1.5, and its detector just covers the volume."""
    distances = {"source_distance": 2 * n, "detector_distance": n, "dtype": dtype}
    return fr.operators.cone_beam((n, n, n), 2 * half_turn(views), **distances)


def cone() -> None:
    cone_case(80, 24)
    cone_case(96, 60)


def cone_case(n: int, views: int) -> None:
    turn = 2 * half_turn(views)[:, None, None, None]
    ahead, sideways = (
        np.concatenate([0 * turn, u, v], -1)
        for u, v in ((np.cos(turn), -np.sin(turn)), (np.sin(turn), np.cos(turn)))
    )
    offsets = 1.5 * (np.arange(n)[:, None] - (n - 1) / 2)
    ends = n * ahead + offsets * sideways + offsets[:, None] * [1, 0, 0]
    starts = np.broadcast_to(-2 * n * ahead, ends.shape)
    geometry = starts.reshape(-1, 3), ends.reshape(-1, 3), [np.arange(n + 1) - n / 2] * 3
    A, beam, single = (
        fr.operators.ray_matrix(*geometry),
        cone_beam(n, views, float),
        cone_beam(n, views, np.float32),
    )
    x = np.random.default_rng(0).random(n**3)
    b, prepared, rays = A @ x, fr.operators.prepare(A), fr.operators.rays(*geometry)
    assert error(beam @ x, b) < 1e-10
    runs = {
        "stored and prepared": lambda: our_lsqr(prepared, b, 10),
        "cone_beam": lambda: our_lsqr(beam, b, 10),
        "cone_beam, float32": lambda: our_lsqr(single, b.astype(np.float32), 10),
        "rays": lambda: our_lsqr(rays, b, 10),
        "SciPy": lambda: scipy_lsqr(A, b, 10),
    }
    compare(f"10 LSQR steps, cone beam, {n}^3, {A.nnz / 1e6:.0f} million entries", runs, 3)


def balls(n: int) -> np.ndarray:
    z, y, x = (
        axis.astype(np.float32)
        for axis in np.ogrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j, -1 : 1 : n * 1j]
    )
    volume = (x**2 + y**2 + 1.3 * z**2 < 0.6).astype(np.float32)
    for a, b, c, radius in np.random.default_rng(0).uniform([-0.3] * 3 + [0.05], 0.25, (8, 4)):
        volume += (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < radius**2
    return volume


def volume() -> None:
    A, truth = cone_beam(256, 180, np.float32), balls(256)
    b = fr.problems.add_noise(A @ truth.ravel(), 0.01).astype(np.float32).reshape(A.dimsd)
    start = time.perf_counter()
    result = fr.lsqr(A, b)
    print(
        f"Automatic lsqr, cone beam, 256^3 from 180 views: {time.perf_counter() - start:.0f} s, "
        f"step {result.iterations}, {result.products} products, "
        f"error {error(result.x, truth):.3f}, {result.status.value}; "
        f"peak memory {peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    main(__doc__, (picture, synchrotron, cone, volume))
