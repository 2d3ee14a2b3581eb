"""The distribution of relaxation times in a battery, from its impedance spectrum.

The spectrum is published by the impedance.py developers as data/exampleData.csv at
github.com/ECSHackWeek/impedance.py. With w = 2 pi f, the model is

    Z = R + i w H + sum of x_j / (1 + i w tau_j).

No such sum fits the data to their noise, and a lam that tries to gives a comb of spikes.
"""

import argparse
from pathlib import Path

import numpy as np

import fastreg as fr

TAU = np.geomspace(1e-5, 1e3, 120)  # s


def invert(path: Path, henries: float = 1.0, ohms: float = 1.0) -> fr.Result:
    """x is the distribution, and ``nuisance`` holds R and H in these units."""
    frequency, real, imaginary = np.loadtxt(path, delimiter=",", unpack=True)
    w = 2 * np.pi * frequency[:, None]
    A, b = 1 / (1 + 1j * w * TAU), real + 1j * imaginary
    series = np.hstack([np.full_like(w, ohms), 1j * w * henries])
    smooth = fr.penalties.Smoothness(order=1)
    return fr.invert(A, b, len(TAU), penalty=smooth, nuisance=series, real=True, bounds=(0, None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--output", default="impedance.png")
    args = parser.parse_args()

    result = invert(args.path)
    print(result)
    print(f"the noise was found to be {result.choice.noise_kind}")
    print("R = {:.3g} ohm, H = {:.3g} henry".format(*result.nuisance))

    ax = fr.plot.solution(result.x, t=TAU)
    ax.set(xscale="log", xlabel="relaxation time (s)", ylabel="ohm", title="A battery")
    ax.figure.savefig(args.output, dpi=90)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
