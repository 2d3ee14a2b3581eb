"""Two instruments of different physics, units and noise, inverted together for one profile.

The unknown is the share of ore in a buried layer, along a line. A gravimeter feels its density, all
along the line but blurred. A magnetometer feels its magnetization more sharply, but covers only the
western half. Neither instrument's noise level or zero is known. The data are simulated.
"""

import argparse

import numpy as np

import fastreg as fr

CELL, DEPTH, THICKNESS = 10.0, 60.0, 20.0  # of the layer, in m
EAST = CELL * (np.arange(100) + 0.5)
NOISE = {"gravity": 0.002, "magnetic": 5.0}  # in mGal and nT
OFFSET = {"gravity": 0.3, "magnetic": -80.0}


def survey(seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A, the data, the instrument of each datum, and the true share of ore."""
    apart = np.linspace(0, 1000, 80)[:, None] - EAST
    gravity = 1e5 * 2 * 6.674e-11 * 2000 * DEPTH / (apart**2 + DEPTH**2)  # 2000 kg/m^3
    apart = np.linspace(0, 500, 120)[:, None] - EAST
    magnetic = 200 * 20 * (DEPTH**2 - apart**2) / (apart**2 + DEPTH**2) ** 2  # 20 A/m, downward
    A = CELL * THICKNESS * np.vstack([gravity, magnetic])
    groups = np.repeat(["gravity", "magnetic"], [len(gravity), len(magnetic)])
    bodies = (0.6, 180, 22), (0.4, 260, 22), (0.3, 400, 30), (0.5, 750, 70)
    truth = sum(share * np.exp(-(((EAST - at) / width) ** 2)) for share, at, width in bodies)
    errors = np.random.default_rng(seed).normal(
        [OFFSET[name] for name in groups], [NOISE[name] for name in groups]
    )
    return A, A @ truth + errors, groups, truth


def invert(A: np.ndarray, b: np.ndarray, groups: np.ndarray) -> dict[str, fr.Result]:
    """Each instrument alone, both as if their noise were alike, and both with their own levels."""
    known = {"penalty": fr.penalties.Norm(), "bounds": (0, 1)}
    results = {
        f"{name} alone": fr.invert(A[groups == name], b[groups == name], nuisance="offset", **known)
        for name in NOISE
    }
    results["naive stack"] = fr.invert(A, b, nuisance=groups[:, None] == list(NOISE), **known)
    results["together"] = fr.invert(A, b, groups=groups, nuisance="offset", **known)
    return results


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="two_instruments.png")
    output = parser.parse_args().output

    A, b, groups, truth = survey()
    results = invert(A, b, groups)
    together = results["together"]
    print(together)
    for (name, sigma), offset in zip(together.choice.sigmas.items(), together.nuisance):
        print(f"{name}: noise {sigma:.3g} ({NOISE[name]}), offset {offset:.3g} ({OFFSET[name]})")

    figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), sharey=True, layout="constrained")
    for ax, (name, result) in zip(axes.flat, results.items()):
        error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
        fr.plot.solution(result.x, t=EAST, x_true=truth, ax=ax)
        ax.set(title=f"{name}: error {error:.2f}", xlabel="east (m)", ylabel="share of ore")
    figure.savefig(output, dpi=90)
    print(f"saved {output}")


if __name__ == "__main__":
    main()
