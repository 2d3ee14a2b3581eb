"""Reconstruct a picture from noisy random rays, with lam chosen automatically."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np

import fastreg as fr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="cells along each side")
    parser.add_argument("--output", default="tomography.png")
    args = parser.parse_args()

    A, b, x_true = fr.problems.tomo(args.size, rng=0)
    b = fr.problems.add_noise(b, 0.01, rng=1)

    start = time.perf_counter()
    result = fr.tikhonov(A, b)
    seconds = time.perf_counter() - start

    error = np.linalg.norm(result.x - x_true) / np.linalg.norm(x_true)
    print(f"lam {result.lam:.3g}, {result.iterations} steps, error {error:.3f}, {seconds:.2f} s")

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.7), layout="constrained")
    titles = "The truth", f"tikhonov(A, b): lam = {result.lam:.3g}"
    for ax, x, title in zip(axes, (x_true, result.x), titles):
        picture = ax.imshow(x.reshape(args.size, -1), vmin=0, vmax=4, cmap="magma")
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(picture, ax=axes)
    figure.savefig(args.output, dpi=100)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
