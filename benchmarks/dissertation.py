"""The experiment of A. J. Borges's dissertation (UFSC, 2010), beside its published errors.

Ten problems, three noise levels and 50 draws each. For every rule it prints the mean, least and
greatest relative error, and the same for lam or k.
"""

import argparse
import csv
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import ROOT

import fastreg as fr

SIZES = {"wing": 256, "tomo": 25}
NAMES = "heat baart deriv2 foxgood gravity i_laplace phillips shaw tomo wing".split()  # noqa: SIM905
LEVELS = (0.001, 0.01, 0.05)
RULES = ("lcurve", "fixed_point", "discrepancy", "quasi_optimality", "gcv", "robust_gcv", "auto")
COMPARED = ("lcurve", "fixed_point", "discrepancy", "lsqr_min_product", "lsqr_best", "rrgmres_best")
STOPS = {
    "first_step_minimum": fr.stopping.Morigi(anchored=False),
    "morigi": "morigi",
    "discrepancy": "discrepancy",
    "min_product": "min_product",
    "lcurve": "lcurve",
}


def standard_problems() -> Iterator[tuple[str, Any]]:
    for name in NAMES:
        yield name, getattr(fr.problems, name)(SIZES.get(name, 512))


def errors(solutions: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The relative errors of the columns."""
    return np.linalg.norm(solutions.T - x, axis=-1) / np.linalg.norm(x)


def best_lam(factors: fr.Factorization, b: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The least error of any Tikhonov solution, and its lam."""
    s = factors.singular_values
    lams = np.geomspace(s[-1] / 1e3, s[0] * 1e3, 60)
    for _ in range(2):
        found = errors(factors.tikhonov(np.tile(b, (len(lams), 1)).T, lam=lams).x, x)
        lam, lams = (
            lams[found.argmin()],
            lams[found.argmin()] * (lams[1] / lams[0]) ** np.linspace(-1, 1, 15),
        )
    return found.min(), lam


def best_step(solver: Any, A: Any, b: np.ndarray, x: np.ndarray) -> tuple[float, int]:
    """The least error of any iterate, and its number."""
    found: list[float] = []

    def watch(state: fr.State) -> bool:
        found.append(float(errors(state.x, x)))
        return found[-1] > 3 * min(found) and len(found) > 10 + np.argmin(found)

    solver(A, b, stop=None, maxiter=600, callback=watch)
    return min(found), int(np.argmin(found)) + 1


def one_draw(A: Any, factors: fr.Factorization, b: np.ndarray, x: np.ndarray, noise: float) -> dict:
    row: dict[str, tuple[float, float]] = {"best": best_lam(factors, b, x)}
    for rule in RULES:
        result = factors.tikhonov(b, lam=rule, noise_norm=noise if rule == "discrepancy" else None)
        row[rule] = float(errors(result.x, x)), result.lam
    for solver in (fr.lsqr, fr.rrgmres):
        row[f"{solver.__name__}_best"] = best_step(solver, A, b, x)
        for label, stop in STOPS.items():
            if solver is fr.lsqr or label == "morigi":
                result = solver(A, b, stop=stop, noise_norm=noise, maxiter=200)
                row[f"{solver.__name__}_{label}"] = float(errors(result.x, x)), result.iterations
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--seed", type=int, default=2010)
    args = parser.parse_args()
    warnings.simplefilter("ignore", fr.ConvergenceWarning)
    with open(ROOT / "tests/reference/published_errors.csv") as file:
        published = {(row["problem"], float(row["noise"])): row for row in csv.DictReader(file)}

    rng, gaps = np.random.default_rng(args.seed), defaultdict(list)
    for name, (A, exact, x) in standard_problems():
        factors = fr.factorize(A)
        for level in LEVELS:
            noise = level * np.linalg.norm(exact)
            data = (fr.problems.add_noise(exact, level, rng=rng) for _ in range(args.draws))
            rows = [one_draw(A, factors, b, x, noise) for b in data]
            print(
                f"{name}, {level:.1%} noise".ljust(28),
                "error: mean, least, greatest".ljust(33),
                "lam or k: the same".ljust(30),
                "published",
            )
            for rule in rows[0]:
                values = np.array([row[rule] for row in rows])
                assert np.isfinite(values).all()
                cells = np.array([values.mean(axis=0), values.min(axis=0), values.max(axis=0)]).T
                theirs = published[name, level].get(rule, "")
                print(f"  {rule:<24}", *(f"{cell:10.3g}" for cell in cells.ravel()), f"   {theirs}")
                excluded = name == "tomo" or (name, rule) == ("i_laplace", "lcurve")
                if rule in COMPARED and not excluded and theirs != "nan":
                    gaps[rule].append(abs(cells[0, 0] / float(theirs) - 1))
    print("Against the published means: the median and largest gap, and the cells beyond 25 %")
    for rule, gap in gaps.items():
        far = sum(cell > 0.25 for cell in gap)
        print(f"  {rule:<20}{np.median(gap):7.1%}{max(gap):7.1%}{far:3d} of {len(gap)}")


if __name__ == "__main__":
    main()
