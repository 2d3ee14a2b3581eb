"""Reconstruct a picture from a few noisy views, with the penalty and lam chosen automatically."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np

import fastreg as fr

VIEWS = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="cells along each side")
    parser.add_argument("--output", default="tomography.png")
    args = parser.parse_args()

    truth = fr.problems.blur(args.size).x.reshape(args.size, args.size)
    A = fr.operators.parallel_beam(truth.shape, np.arange(VIEWS) * np.pi / VIEWS)
    sinogram = fr.problems.add_noise(A @ truth.ravel(), 0.01).reshape(A.dimsd)

    start = time.perf_counter()
    result = fr.invert(A, sinogram, bounds=(0, None))
    seconds = time.perf_counter() - start

    error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
    print(result)
    print(f"Relative error {error:.3f}, in {seconds:.2f} s")

    pictures = {
        "The truth": truth,
        f"tikhonov, from {VIEWS} views": fr.tikhonov(A, sinogram).x,
        "invert, from the same": result.x,
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for ax, (title, x) in zip(axes, pictures.items()):
        shown = ax.imshow(x, vmin=0, vmax=4, cmap="magma")
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=axes)
    figure.savefig(args.output, dpi=100)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
