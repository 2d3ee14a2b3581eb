"""How near the automatic choices come to the best, where noise is coloured or the model is wrong.

A case's ratio is the mean error of the choice over the mean of each draw's least error. A line
gives the geometric mean and the worst of those ratios, the share of draws that came with a warning,
and the number beyond ten times the least error that came without.
"""

import argparse
import functools
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dissertation import best_lam, errors
from timing import ROOT

import fastreg as fr

sys.path.append(str(ROOT / "tests"))

from imperfect_cases import Case, development, held_out

# For one case: given b and the true x, the results by name, and the least error to be had.
Trial = Callable[[np.ndarray, np.ndarray], tuple[dict[str, fr.Result], float]]
QUASI = "quasi_optimality"


def linear(case: Case, order: int = 0, method: str = "direct") -> Trial:
    L = fr.operators.difference(case.shape, order) if order else None
    factors = fr.factorize(case.A, L=L)
    solve = factors.tikhonov
    if method == "krylov":
        solve = functools.partial(fr.tikhonov, case.A, L=L, method=method)

    def trial(b: np.ndarray, x: np.ndarray) -> tuple[dict[str, fr.Result], float]:
        return {rule: solve(b, lam=rule) for rule in ("auto", QUASI)}, best_lam(factors, b, x)[0]

    return trial


def stopped(case: Case, solver: Callable[..., fr.Result]) -> Trial:
    """Against the best of Tikhonov's solutions, which is also the one that takes the other rule."""
    factors = fr.factorize(case.A)
    solve = factors.tsvd if solver is fr.tsvd else functools.partial(solver, case.A)

    def trial(b: np.ndarray, x: np.ndarray) -> tuple[dict[str, fr.Result], float]:
        results = {"auto": solve(b), QUASI: factors.tikhonov(b, lam=QUASI)}
        return results, best_lam(factors, b, x)[0]

    return trial


def convex(solve: Callable[..., fr.Result], factor: float, rules: tuple[str, ...]) -> Trial:
    def trial(b: np.ndarray, x: np.ndarray) -> tuple[dict[str, fr.Result], float]:
        results = {rule: solve(b, lam=rule) for rule in rules}
        found = [errors(result.x, x) for result in results.values()]
        for step in (factor, 1 / factor):  # walk each way until the error has clearly turned
            lam, least = results["auto"].lam or 1e-8, found[0]
            for _ in range(25):
                lam *= step
                found.append(errors(solve(b, lam=lam, rtol=1e-4).x, x))
                least = min(least, found[-1])
                if found[-1] > 1.5 * least or abs(found[-1] / found[-2] - 1) < 1e-3:
                    break
        return results, min(found)

    return trial


def bounded(case: Case, rules: tuple[str, ...]) -> Trial:
    return convex(functools.partial(fr.tikhonov, case.A, bounds=(0, None)), 2, rules)


def variation(case: Case, rules: tuple[str, ...]) -> Trial:
    return convex(functools.partial(fr.total_variation, case.A, shape=case.shape), 2**0.5, rules)


def score(cases: Iterable[Case], method: Callable[[Case], Trial], draws: int, seed: int) -> None:
    rows: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for case in cases:
        trial, rng = method(case), np.random.default_rng(seed)
        data = [case.draw(rng) for _ in range(draws)]
        results, least = zip(*(trial(b, x) for b, x in data))
        for rule in results[0]:
            ratios = np.array([errors(r[rule].x, x) for r, (_, x) in zip(results, data)]) / np.mean(
                least
            )
            warned = np.array([not r[rule].converged for r in results])
            rows[case.kind, rule].append(
                (ratios.mean(), warned.mean(), sum((ratios > 10) & ~warned), case.name)
            )
    for (kind, rule), row in rows.items():
        ratios, warned, silent, _ = zip(*row)
        print(
            f"  {kind:<16}{rule:<18}{len(row):3} cases: mean {np.exp(np.log(ratios).mean()):.3g}, "
            f"worst {max(ratios):.3g} ({max(row)[3]}); {np.mean(warned):.0%} warned, "
            f"{sum(silent)} silent",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["direct", "krylov", "lsqr", "tsvd", "differences", "bounds", "variation"]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--sets", nargs="+", choices=["development", "held_out"])
    parser.add_argument("--draws", type=int, default=8, help="a quarter as many for the last two")
    parser.add_argument("--kinds", nargs="+", help="only these kinds of error")
    parser.add_argument("--seed", type=int, default=20261221)
    parser.add_argument(
        "--alone", action="store_true", help="the last two without quasi-optimality"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", fr.ConvergenceWarning)
    rules = ("auto",) if args.alone else ("auto", QUASI)
    methods = {
        "direct": linear,
        "krylov": functools.partial(linear, method="krylov"),
        "lsqr": functools.partial(stopped, solver=fr.lsqr),
        "tsvd": functools.partial(stopped, solver=fr.tsvd),
        "differences": functools.partial(linear, order=1),
        "bounds": functools.partial(bounded, rules=rules),
        "variation": functools.partial(variation, rules=rules),
    }
    for name in args.only:
        for cases in (development, held_out):
            if args.sets is None or cases.__name__ in args.sets:
                print(f"{name}, {cases.__name__}")
                costly = name in ("bounds", "variation")
                chosen = [case for case in cases() if not (costly and "rough" in case.kind)]
                chosen = [case for case in chosen if not args.kinds or case.kind in args.kinds]
                score(
                    chosen,
                    methods[name],
                    max(1, args.draws // 4) if costly else args.draws,
                    args.seed,
                )
