"""Reconstruct a real X-ray scan of a tooth from some angles, and predict the others.

The data are TomoPy's (UChicago Argonne, LLC): source/tomopy/data/tooth.h5 at
github.com/tomopy/tomopy. Pass that file (reading it needs h5py), or an .npz that holds the arrays
data, data_dark, data_white and theta of its group "exchange".
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

import fastreg as fr

SIZE = 200  # pixels along each side, and detector bins
AXIS = 295.9  # the detector column of the axis of rotation


def parallel_beam(degrees: np.ndarray, offsets: np.ndarray, size: int) -> csr_array:
    """The lines x cos(theta) + y sin(theta) = offset, through a grid centred on the axis."""
    theta = np.repeat(np.radians(degrees), len(offsets))
    normal = np.column_stack([np.cos(theta), np.sin(theta)])
    foot = normal * np.tile(offsets, len(degrees))[:, None]
    along = size * normal[:, ::-1] * [-1, 1]
    edges = np.arange(size + 1) - size / 2
    return fr.operators.ray_matrix(foot - along, foot + along, [edges, edges])


def load(path: Path) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """A, b, and the number of the angle that each ray belongs to."""
    if Path(path).suffix == ".h5":
        import h5py

        with h5py.File(path) as file:
            scan = {name: array[()] for name, array in file["exchange"].items()}
    else:
        with np.load(path) as file:
            scan = dict(file)
    dark, white = (scan[name][:, 0].mean(axis=0) for name in ("data_dark", "data_white"))
    sinogram = -np.log((scan["data"][:, 0].astype(float) - dark) / (white - dark))
    b = sinogram[:, 96 : 96 + 2 * SIZE].reshape(-1, 2).mean(axis=1)
    offsets = (96.5 + 2 * np.arange(SIZE) - AXIS) / 2
    return parallel_beam(scan["theta"], offsets, SIZE), b, np.arange(len(b)) // SIZE


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--every", type=int, default=2, help="fit one angle in this many")
    parser.add_argument("--tv", action="store_true", help="add non-negative total variation")
    parser.add_argument("--output", default="ct_scan.png")
    args = parser.parse_args()

    A, b, angle = load(args.path)
    fit = angle % args.every == 0
    solvers = {"Tikhonov": lambda: fr.tikhonov(A[fit], b[fit])}
    if args.tv:
        solvers["Total variation"] = lambda: fr.total_variation(
            A[fit], b[fit], (SIZE, SIZE), bounds=(0, None)
        )

    size = (4.6 * len(solvers) + 1, 4.8)
    figure, axes = plt.subplots(1, len(solvers), figsize=size, layout="constrained", squeeze=False)
    for ax, (name, solve) in zip(axes[0], solvers.items()):
        start = time.perf_counter()
        result = solve()
        seconds = time.perf_counter() - start
        error = np.linalg.norm(A[~fit] @ result.x - b[~fit]) / np.linalg.norm(b[~fit])
        print(
            f"{name}: lam {result.lam:.3g}, {result.iterations} steps, {seconds:.1f} s, "
            f"prediction error {error:.4f}"
        )
        picture = ax.imshow(result.x.reshape(SIZE, SIZE).T, cmap="gray", vmin=0, vmax=0.018)
        ax.set(title=f"{name}, {len(set(angle[fit]))} angles", xticks=[], yticks=[])
    figure.colorbar(picture, ax=axes, label="attenuation per pixel")
    figure.savefig(args.output, dpi=100)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
