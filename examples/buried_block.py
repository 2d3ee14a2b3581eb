"""A 3-D gravity inversion that finds a buried block near its depth.

A cell's pull falls with the square of its depth, so any plain penalty explains the data most
cheaply by the top layer. Weighting each cell by its sensitivity takes that preference away.
"""

import argparse

import numpy as np

import fastreg as fr

SHAPE, CELL = (10, 20, 20), 10.0  # cells in depth, north and east, and their size in m
DEPTHS = CELL * (np.arange(SHAPE[0]) + 0.5)


def survey(seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A in mGal for each kg/m^3, the data of 15 x 15 stations 5 m up, and the true densities."""
    cells = CELL * (np.indices(SHAPE).reshape(3, -1).T + 0.5)
    line = np.linspace(5, 195, 15)
    stations = np.stack(np.meshgrid(-5.0, line, line), axis=-1).reshape(-1, 1, 3)
    apart = cells - stations
    A = 1e5 * 6.674e-11 * CELL**3 * apart[..., 0] / np.linalg.norm(apart, axis=2) ** 3
    truth = np.zeros(SHAPE)
    truth[3:6, 8:12, 7:11] = 500  # from 30 m to 60 m deep
    return A, fr.problems.add_noise(A @ truth.ravel(), 0.02, rng=seed), truth


def depth_of(x: np.ndarray) -> float:
    """The mean depth of the cells that are at least half as dense as the densest."""
    body = (x * (x >= x.max() / 2)).sum(axis=(1, 2))
    return float(DEPTHS @ body / body.sum())


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="buried_block.png")
    output = parser.parse_args().output

    A, b, truth = survey()
    plain = fr.invert(A, b, SHAPE, penalty=fr.penalties.Norm(), bounds=(0, None))
    result = fr.invert(A, b, SHAPE, cell_weights="sensitivity", bounds=(0, None))
    print(result)

    models = {"truth": truth, "no weights": plain.x, "sensitivity weights": result.x}
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.4), layout="constrained")
    for ax, (name, x) in zip(axes, models.items()):
        print(f"{name}: the body is {depth_of(x):.0f} m deep")
        fr.plot.image(x[:, 10], label="kg/m³", ax=ax, extent=(0, 200, 100, 0))
        ax.set(title=name, xlabel="east (m)", ylabel="depth (m)")
    figure.savefig(output, dpi=90)
    print(f"saved {output}")


if __name__ == "__main__":
    main()
