"""NIST's 54 certified nonlinear fits, and polynomials in raw powers, beside SciPy."""

import argparse
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize

import fastreg as fr

# The fits come from the module of this name among the tests.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from nist import POLYNOMIALS, Fit, digits, fits, polynomial

COLUMNS = ("4 digits", "wrong but converged", "calls", "std to 2 digits", "std to 4 digits")


def score(solver: str, fit: Fit) -> Counter:
    tally = Counter()

    def forward(x: np.ndarray) -> np.ndarray:
        tally["calls"] += 1
        return fit.forward(x)

    if solver == "fastreg":
        result = fr.gauss_newton(forward, fit.y, fit.start, lam=0)
        converged, known = result.converged, digits(fr.diagnose(result).std(), fit.deviations)
        tally.update({f"std to {count} digits": int(known >= count) for count in (2, 4)})
    else:
        result = scipy.optimize.least_squares(
            lambda x: forward(x) - fit.y, fit.start, method=solver
        )
        converged = result.success
    right = digits(result.x, fit.certified) >= 4
    tally.update({"4 digits": int(right), "wrong but converged": int(converged and not right)})
    return tally


def print_fits(seed: int) -> None:
    print(f"{'of 54 fits':<22}", *(f"{name:>7}" for name in COLUMNS), sep="  ")
    for units in ("given", "random"):
        problems = list(fits(np.random.default_rng(seed) if units == "random" else None))
        for solver in ("fastreg", "trf", "lm"):
            total = Counter()
            for fit in problems:
                total.update(score(solver, fit))
            cells = (f"{total.get(name, '-'):>{max(len(name), 7)}}" for name in COLUMNS)
            print(f"{f'{units} units, {solver}':<22}", *cells, sep="  ")


def print_polynomials() -> None:
    print("\nThe worst relative error of a coefficient")
    print(f"{'':<22}", *(f"{name:>12}" for name in ("tikhonov", "lsqr", "gauss_newton", "lstsq")))
    for name in POLYNOMIALS:
        A, b, exact = polynomial(name)
        solutions = (
            fr.tikhonov(A, b, lam=0).x,
            fr.lsqr(A, b, stop="converged").x,
            fr.gauss_newton(A.dot, b, np.zeros(len(exact)), jac=lambda x, A=A: A, lam=0).x,
            scipy.linalg.lstsq(A, b)[0],
        )
        print(f"{name:<22}", *(f"{abs(x / exact - 1).max():12.1e}" for x in solutions))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the units, from 1e-12 to 1e12")
    warnings.simplefilter("ignore", fr.ConvergenceWarning)
    with np.errstate(all="ignore"):  # trial steps leave the models' domains
        print_fits(parser.parse_args().seed)
    print_polynomials()


if __name__ == "__main__":
    main()
