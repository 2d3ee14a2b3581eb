"""A radar velocity section between two boreholes, with maps of how far to trust it.

The first-arrival times are from Arrenæs, Denmark (Looms et al. 2010, Geophysics 75, J29), and
published as data/crosshole/AM13_data.mat at github.com/cultpenguin/sippi.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import fastreg as fr

SHAPE = (48, 20)  # depth by distance, in cells of 0.25 m
EXTENT = (0, 5, 12.5, 0.5)


def load(path: Path) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """A, the times in ns, and the keywords that state the smoothing, the prior and the errors."""
    survey = scipy.io.loadmat(path)
    edges = [np.linspace(0.5, 12.5, SHAPE[0] + 1), np.linspace(0, 5, SHAPE[1] + 1)]
    A = fr.operators.ray_matrix(survey["S"][:, ::-1], survey["R"][:, ::-1], edges)
    covariance = survey["Ct"].astype(float) + np.diag(survey["d_std"].ravel() ** 2)
    smoothing = fr.operators.difference(SHAPE, spacing=0.25)
    return A, survey["d_obs"].ravel(), {"L": smoothing, "prior": 7.0, "sigma": covariance}


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--output", default="crosshole.png")
    args = parser.parse_args()

    A, times, stated = load(args.path)
    # The times scatter far less than their stated errors allow. GCV uses only the errors'
    # relative sizes and correlations; lam="discrepancy" would give an almost flat section.
    result = fr.tikhonov(A, times, lam="gcv", **stated)
    trust = fr.diagnose(A, result.lam, **stated)
    velocity = 1 / result.x
    print(result)
    print(f"velocity from {velocity.min():.3f} to {velocity.max():.3f} m/ns")
    print(f"{len(times)} times determine {trust.effective_parameters():.1f} parameters")

    figure, axes = plt.subplots(1, 3, figsize=(9.5, 5), layout="constrained", sharey=True)
    fr.plot.image(velocity, SHAPE, label="m/ns", ax=axes[0], extent=EXTENT, cmap="Spectral_r")
    fr.plot.resolution(trust, SHAPE, ax=axes[1], extent=EXTENT)
    spread = trust.std() * velocity**2
    fr.plot.image(spread, SHAPE, label="m/ns", ax=axes[2], extent=EXTENT, cmap="magma")
    for ax, title in zip(axes, ("Velocity", "Resolution", "Std from the errors")):
        ax.set(title=title, xlabel="distance (m)", ylabel="")
    axes[0].set_ylabel("depth (m)")
    figure.savefig(args.output, dpi=90)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
