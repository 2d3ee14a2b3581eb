"""How near the automatic choices come to the best lam or k.

A case is a problem and a noise level. Its ratio is the mean error of the choice over the mean of
each draw's least error. Each line gives the geometric mean and the worst of the cases' ratios,
and the worst ratio of any one draw.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from dissertation import LEVELS, best_lam, best_step, errors, standard_problems
from timing import data_file

import fastreg as fr


class Tally:
    def __init__(self) -> None:
        self.pairs: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))

    def add(self, line: str, case: str, error: float, least: float) -> None:
        self.pairs[line][case].append((error, least))

    def show(self) -> None:
        for line, cases in self.pairs.items():
            ratios = {case: np.divide(*np.mean(pairs, axis=0)) for case, pairs in cases.items()}
            draws = np.concatenate([np.divide(*np.transpose(pairs)) for pairs in cases.values()])
            worst = max(ratios, key=ratios.get)
            print(
                f"{line:<34} mean {np.exp(np.mean(np.log(list(ratios.values())))):.3f}, worst case "
                f"{ratios[worst]:.2f} ({worst}), worst draw {draws.max():.1f}, "
                f"{np.count_nonzero(draws > 10)} of {len(draws)} beyond 10",
                flush=True,
            )


def standard(rng: np.random.Generator, draws: int, _: Path | None) -> None:
    """The dissertation's 30 cases."""
    tally = Tally()
    for name, (A, exact, x) in standard_problems():
        factors = fr.factorize(A)
        ks = np.unique(np.geomspace(1, len(factors.singular_values), 200).round().astype(int))
        for level in LEVELS:
            case = f"{name} {level:.1%}"
            B = fr.problems.add_noise(np.tile(exact, (draws, 1)).T, level, rng=rng)
            least = np.array([best_lam(factors, b, x)[0] for b in B.T])
            step = [best_step(fr.lsqr, A, b, x)[0] for b in B.T]
            cut = [errors(factors.tsvd(np.tile(b, (len(ks), 1)).T, k=ks).x, x).min() for b in B.T]
            noise = level * np.linalg.norm(exact)
            lines = {
                "direct": (factors.tikhonov(B), least),
                "direct, noise given": (factors.tikhonov(B, noise_norm=noise), least),
                "Krylov": (fr.tikhonov(A, B, method="krylov", rng=rng), least),
                "lsqr(stop='auto')": (fr.lsqr(A, B, rng=rng), step),
                "tsvd(k='auto')": (factors.tsvd(B), cut),
                "discrepancy, noise given": (
                    factors.tikhonov(B, lam="discrepancy", noise_norm=noise),
                    least,
                ),
                "robust GCV": (factors.tikhonov(B, lam="robust_gcv"), least),
            }
            for line, (result, best) in lines.items():
                for pair in zip(errors(result.x, x), best):
                    tally.add(line, case, *pair)
                    if case == "tomo 5.0%" and "lsqr" in line:
                        tally.add("lsqr(stop='auto'), Tomo at 5 %", case, *pair)
    tally.show()


def kernels(m: int, n: int, rng: np.random.Generator, held_out: bool) -> dict[str, np.ndarray]:
    s, t = (np.arange(m)[:, None] + 0.5) / m, (np.arange(n) + 0.5) / n
    if not held_out:
        return {
            "Gaussian": np.exp(-0.5 * ((s - t) / 0.03) ** 2),
            "exponential": np.exp(-abs(s - t) / 0.1),
            "integral": 1.0 * (s > t),
            "box": 1.0 * (abs(s - t) < 0.05),
            "Abel": (s > t) / np.sqrt(abs(s - t) + 0.5 / n),
        }
    rank = min(m, n)
    left = np.linalg.qr(rng.standard_normal((m, rank)))[0]
    waves = np.cos(np.pi * np.outer(np.arange(rank), t))
    return {
        "Lorentzian": 1 / (1 + ((s - t) / 0.05) ** 2),
        "band limit": np.sinc(12 * (s - t)),
        "relaxation": np.exp(-(100**s) / 100**t),
        "logarithm": np.log(abs(s - t) + 1 / n),
        "power law": left / np.arange(1, rank + 1) ** 1.5 @ waves,
    }


def solutions(n: int, rng: np.random.Generator, held_out: bool) -> dict[str, np.ndarray]:
    t = (np.arange(n) + 0.5) / n
    spikes = np.isin(np.arange(n), rng.choice(n, 3 if held_out else 5)) * rng.uniform(1, 2, n)
    if held_out:
        rough = np.sqrt(abs(t - 0.3)) + np.sin(40 * t * t) / 3
        return {"smooth": t * np.sin(7 * t) + 0.5, "rough": rough, "spiky": spikes}
    walk = np.cumsum(rng.standard_normal(n))
    return {"smooth": np.exp(-30 * (t - 0.4) ** 2) + t, "rough": walk, "spiky": spikes}


def wider_cases(
    rng: np.random.Generator, held_out: bool
) -> Iterator[tuple[str, str, Any, Any, Any]]:
    shapes = (
        [(32, 32), (150, 50), (80, 240), (400, 400)]
        if held_out
        else [(100, 100), (300, 100), (60, 200)]
    )
    for m, n in [*shapes, (2000, 2000)] if held_out else shapes:
        matrices = list(kernels(m, n, rng, held_out).items())
        for kernel, A in matrices[:2] if n == 2000 else matrices:
            for order in (0,) if n == 2000 else (0, 1, 2):
                L = fr.operators.difference(n, order) if order else None
                factors = fr.factorize(A, L=L)
                for kind, x in solutions(n, rng, held_out).items():
                    if order == 0 or kind != "spiky":
                        line = f"order {order}" if order else "L = I"
                        yield line, f"{kernel} {m} x {n}, {kind}", factors, A @ x, x


def wider(rng: np.random.Generator, draws: int, _: Path | None) -> None:
    """Other kernels, shapes, solutions and penalties. No constant was set on the held-out ones."""
    tally = Tally()
    for label, held_out in (("development", False), ("held out", True)):
        for line, case, factors, exact, x in wider_cases(rng, held_out):
            for level in (1e-6, 1e-4, 1e-2, 0.2):
                for _ in range(max(1, draws // 10)):
                    b = fr.problems.add_noise(exact, level, rng=rng)
                    pair = errors(factors.tikhonov(b).x, x), best_lam(factors, b, x)[0]
                    tally.add(f"{label}, {line}", f"{case}, {level:g}", *pair)
    tally.show()


def benign(rng: np.random.Generator, *_: Any) -> None:
    """Well-conditioned systems without noise, which need no regularization."""
    for method in ("direct", "krylov"):
        found = {}
        for n in (10, 32, 100, 500):
            matrices = {
                "identity": np.eye(n),
                "diagonal": np.diag(np.linspace(1, 30, n)),
                "tridiagonal": scipy.linalg.toeplitz(np.append([4, -1], np.zeros(n - 2))),
                "averaging": scipy.linalg.toeplitz(np.append([4, 1], np.zeros(n - 2))),
                "random": rng.standard_normal((n, n)),
                "tall": rng.standard_normal((2 * n, n)),
            }
            for name, A in matrices.items():
                for kind, x in {**solutions(n, rng, True), "white": rng.standard_normal(n)}.items():
                    found[f"{name} {n}, {kind}"] = errors(fr.tikhonov(A, A @ x, method=method).x, x)
        worst, sizes = max(found, key=found.get), np.array(list(found.values()))
        print(
            f"exact data, {method}: median error {np.median(sizes):.0e}, {np.sum(sizes > 1e-3)} of "
            f"{len(sizes)} above 1e-3, worst {found[worst]:.1e} ({worst})"
        )


def predict(name: str, A: Any, b: np.ndarray, fit: np.ndarray, **keywords: Any) -> None:
    kept, left_out = A[fit], A[~fit]
    result = fr.tikhonov(kept, b[fit], **keywords)
    lams = result.lam * 2.0 ** np.arange(-4, 4.1, 0.5)
    scan = fr.tikhonov(kept, np.tile(b[fit], (len(lams), 1)).T, lam=lams, rtol=1e-3, **keywords)
    found = errors(left_out @ scan.x, b[~fit])
    assert 0 < found.argmin() < len(lams) - 1
    own = errors(left_out @ result.x, b[~fit])
    print(
        f"{name}: prediction error {own:.4f} at lam {result.lam:.3g}; the best is "
        f"{found.min():.4f} at {lams[found.argmin()]:.3g}; ratio {own / found.min():.2f}"
    )


def real(rng: np.random.Generator, _: int, data: Path | None) -> None:
    """The prediction of left-out measurements."""
    import crosshole
    import gravity_survey
    import tooth as scan

    if path := data_file(data, "ct_tooth/tooth.npz"):
        A, b, angle = scan.load(path)
        predict("tooth, every second angle", A, b, angle % 2 == 0)
    if path := data_file(data, "crosshole_arrenaes/AM13_data.mat"):
        A, b, stated = crosshole.load(path)
        predict("crosshole, 80 %", A, b, rng.random(len(b)) < 0.8, L=stated["L"], prior=7.0)
    if path := data_file(data, "gravity_bushveld/bushveld_gravity.csv"):
        stations, b = gravity_survey.load(path)
        fit = rng.random(len(b)) < 0.8
        predict("Bushveld, 80 %", gravity_survey.attraction(stations, stations[fit]), b, fit)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (standard, wider, benign, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--seed", type=int, default=20261220)
    parser.add_argument("--data", type=Path, help="the folder of real measurements")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fr.ConvergenceWarning)
    for name in args.only:
        sections[name](np.random.default_rng(args.seed), args.draws, args.data)
