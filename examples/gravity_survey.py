"""Scattered gravity stations over the Bushveld Complex, gridded by equivalent sources.

The stations are from NOAA NCEI's Southern Africa compilation, published by Uieda, Soler and Pesce
(CC BY 4.0) as data/bushveld_gravity.csv at github.com/fatiando/2021-gsh.
"""

import argparse
from pathlib import Path

import numpy as np

import fastreg as fr

DEPTH = 10_000.0  # of a source below its station, in m
VOLUME = 5_000.0**3  # of a source, in cubic metres


def load(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The stations' easting, northing and height in m, and the Bouguer anomaly about its mean."""
    latitude, longitude, height, gravity = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    sine = np.sin(np.radians(latitude)) ** 2
    normal = 978032.53359 * (1 + 0.00193185265241 * sine) / np.sqrt(1 - 0.00669437999013 * sine)
    anomaly = gravity - normal + (0.3086 - 0.1119) * height
    east = 111_195 * np.cos(np.radians(latitude.mean())) * (longitude - longitude.mean())
    north = 111_195 * (latitude - latitude.mean())
    return np.column_stack([east, north, height]), anomaly - anomaly.mean()


def attraction(points: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """The pull in mGal at each point, of 1 kg/m^3 in a source below each station."""
    east, north, up = (np.subtract.outer(*pair) for pair in zip(points.T, stations.T))
    up += DEPTH
    return 1e5 * 6.674e-11 * VOLUME * up / (east**2 + north**2 + up**2) ** 1.5


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--output", default="gravity_survey.png")
    args = parser.parse_args()

    stations, anomaly = load(args.path)
    fit = np.random.default_rng(0).random(len(anomaly)) < 0.8
    A = attraction(stations, stations[fit])
    result = fr.tikhonov(A[fit], anomaly[fit], method="krylov")
    missed = A[~fit] @ result.x - anomaly[~fit]
    print(result)
    print(f"estimated noise {result.choice.sigma:.2f} mGal")
    print(f"left-out stations are predicted to {np.sqrt(np.mean(missed**2)):.2f} mGal")

    low, high = stations.min(axis=0), stations.max(axis=0)
    east, north = np.linspace(low[0], high[0], 160), np.linspace(low[1], high[1], 100)
    lines = (np.column_stack(np.broadcast_arrays(east, y, high[2])) for y in north)
    field = np.array([attraction(line, stations[fit]) @ result.x for line in lines])
    extent = np.array([low[0], high[0], low[1], high[1]]) / 1000
    style = {"origin": "lower", "extent": extent, "cmap": "RdBu_r", "vmin": -110, "vmax": 110}
    figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    fr.plot.image(field, field.shape, label="mGal", ax=ax, **style)
    ax.plot(*stations[:, :2].T / 1000, "k.", markersize=0.6)
    ax.set(xlabel="east (km)", ylabel="north (km)", title=f"Bouguer anomaly at {high[2]:.0f} m")
    figure.savefig(args.output, dpi=90)
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
