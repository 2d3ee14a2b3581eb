"""Three-dimensional tomography on MPI ranks, each of which traces only its own rays.

Run it with:  mpiexec -n 2 python examples/distributed_tomography.py
"""

import argparse
import time
from typing import Any

import numpy as np
from mpi4py import MPI

import fastreg as fr

BATCHES = 64  # of rays, each with its own seed, so that the survey is the same on any ranks


def survey(size: int, comm: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """This rank's rows of A and of the noisy b, and the true volume."""
    axis = (np.arange(size) + 0.5) / size - 0.5
    z, y, x = np.meshgrid(axis, axis, axis, indexing="ij", sparse=True)
    volume = (x**2 + y**2 + z**2 < 0.16) + 2.0 * ((x - 0.1) ** 2 + y**2 + (z + 0.1) ** 2 < 0.02)

    count, draws = 2 * size**3 // BATCHES, [np.empty((0, 7))]
    for batch in np.array_split(np.arange(BATCHES), comm.size)[comm.rank]:
        rng = np.random.default_rng(batch)
        draws.append(np.hstack([size * rng.random((count, 3)), rng.standard_normal((count, 4))]))
    points, directions, noise = np.split(np.vstack(draws), [3, 6], axis=1)
    reach = 2 * size * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    A = fr.operators.ray_matrix(points - reach, points + reach, [np.arange(size + 1)] * 3)
    return A, A @ volume.ravel() + 0.01 * size * noise.ravel(), volume.ravel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=40, help="cells along each side")
    comm = MPI.COMM_WORLD
    A_local, b_local, x_true = survey(parser.parse_args().size, comm)

    start = time.perf_counter()
    A = fr.distributed.RowBlock(A_local, comm)
    result = fr.tikhonov(A, b_local)
    seconds = time.perf_counter() - start

    if comm.rank == 0:
        error = np.linalg.norm(result.x - x_true) / np.linalg.norm(x_true)
        print(f"{A.shape[0]} rays and {A.shape[1]} cells on {comm.size} ranks")
        print(
            f"lam {result.lam:.3g}, {result.iterations} steps, error {error:.3f}, {seconds:.2f} s"
        )


if __name__ == "__main__":
    main()
