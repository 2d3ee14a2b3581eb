"""A T1-T2 relaxation map of Berea sandstone: non-negative, and severely ill-posed.

The data are published by Aristarchos Mavridis as example_data/spinsolve_txt/IRCPMG/T1IRT2.dat at
github.com/aris-mav/NMRInversions.jl. The model is M = K1 X K2^T, a Kronecker product.
"""

import argparse
from pathlib import Path

import numpy as np

import fastreg as fr


def load(path: Path, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """K1, K2 and the echoes M, turned so that the signal is real."""
    echoes = np.loadtxt(path, delimiter=",").view(complex)
    turned = echoes * np.exp(-1j * np.angle(echoes[-1, :50].sum()))
    delays, times = np.geomspace(1, 3000, 16), 0.1 * np.arange(1, 1025)  # ms
    T1, T2 = axes(cells)
    return 1 - 2 * np.exp(-delays[:, None] / T1), np.exp(-times[:, None] / T2), turned.real


def axes(cells: int) -> tuple[np.ndarray, np.ndarray]:
    return np.geomspace(0.3, 1e4, cells), np.geomspace(0.1, 1e3, cells)


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--cells", type=int, default=100, help="along each axis")
    parser.add_argument("--output", default="nmr_map.png")
    args = parser.parse_args()

    K1, K2, M = load(args.path, args.cells)
    result = fr.tikhonov(fr.operators.kronecker(K1, K2), M, bounds=(0, None))
    print(result)

    T1, T2 = axes(args.cells)
    figure, ax = plt.subplots(figsize=(5.4, 4.4), layout="constrained")
    figure.colorbar(ax.pcolormesh(T2, T1, result.x, cmap="magma_r"), label="amplitude")
    ax.plot(T2, T2, "k:", linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel="T2 (ms)", ylabel="T1 (ms)", ylim=T1[[0, -1]])
    ax.set_title(f"Berea sandstone, lam = {result.lam:.2g}")
    figure.savefig(args.output, dpi=90)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
