"""The accuracy of the L1 misfit and of automatic total variation."""

import numpy as np
from dissertation import errors

import fastreg as fr

rng = np.random.default_rng(20261220)


def outliers() -> None:
    A, exact, x = fr.problems.tomo(64)
    clean = fr.problems.add_noise(exact, 0.01, rng=rng)
    gross = (rng.random(len(clean)) < 0.05) * rng.choice([-1, 1], len(clean)) * exact.max()
    solvers = {
        "tikhonov": lambda b: fr.tikhonov(A, b),
        "irls": lambda b: fr.irls(A, b, lam="auto"),
        "irls, first differences": lambda b: fr.irls(A, b, lam="auto", L=L),
        "total_variation, p=1": lambda b: fr.total_variation(A, b, (64, 64), p=1),
    }
    L = fr.operators.difference((64, 64))
    print("tomo(64), 1 % noise: the error without and with 5 % outliers")
    for name, solve in solvers.items():
        before, after = (errors(solve(b).x, x) for b in (clean, clean + gross))
        print(f"  {name:<26}{before:.3f} {after:.3f} {after / before:5.2f} x", flush=True)


def against_best(A: object, x: np.ndarray, shape: object, level: float) -> np.ndarray:
    """The errors without and with the noise norm, and the least of any lam."""
    b = fr.problems.add_noise(A @ x, level, rng=rng)
    noise = level * np.linalg.norm(A @ x)
    chosen = [fr.total_variation(A, b, shape, noise_norm=stated) for stated in (None, noise)]
    lams = chosen[1].lam * 2.0 ** np.arange(-3, 3.1, 0.5)
    others = [fr.total_variation(A, b, shape, lam=lam) for lam in lams]
    found = [errors(result.x, x) for result in chosen + others]
    return np.array([*found[:2], min(found)])


def automatic() -> None:
    print("Automatic TV: mean error over the mean least error, without and with the noise norm")
    A, _, x = fr.problems.tomo(64)
    for level in (0.01, 0.05):
        *own, least = against_best(A, x, (64, 64), level)
        print(f"  tomo(64), {level:.0%} noise", np.round(np.divide(own, least), 2), flush=True)
    t = (np.arange(100) + 0.5) / 100
    matrices = {
        "denoising": np.eye(100),
        "Gaussian blur": np.exp(-0.5 * ((t[:, None] - t) / 0.03) ** 2),
        "integral": np.tri(100),
        **{name: getattr(fr.problems, name)(100).A for name in ("heat", "phillips", "gravity")},
    }
    for name, A in matrices.items():
        rows = []
        for level in (0.003, 0.01, 0.03) * 4:
            x = rng.uniform(0, 2, 5)[np.searchsorted(np.sort(rng.uniform(0.1, 0.9, 4)), t)]
            rows.append(against_best(A, x, 100, level))
        *own, least = np.mean(rows, axis=0)
        print(f"  blocks, {name}", np.round(np.divide(own, least), 2), flush=True)


def wing() -> None:
    A, exact, x = fr.problems.wing(256)
    B = fr.problems.add_noise(np.tile(exact, (10, 1)).T, 0.001, rng=rng)
    noise = 0.001 * np.linalg.norm(exact)
    print(
        f"Wing, 0.1 % noise, mean error of 10: Tikhonov {errors(fr.tikhonov(A, B).x, x).mean():.2f}"
    )
    for lam in ("auto", "discrepancy"):
        result = fr.total_variation(A, B, 256, lam=lam, bounds=(0, None), noise_norm=noise)
        print(f"  non-negative TV, {lam}: {errors(result.x, x).mean():.2f}")


if __name__ == "__main__":
    outliers()
    automatic()
    wing()
