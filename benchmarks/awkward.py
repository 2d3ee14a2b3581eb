"""Seeded awkward problems, judged by NumPy, SciPy and CVXPY.

The exit status is 1 after any false claim of convergence or crash, or with under 99 % solved.
"""

import argparse
import multiprocessing
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from awkward_judges import MARGIN, VERDICTS, Judgement, judge
from awkward_problems import ALL_SIZES, QUICK_SIZES, SOLVER_SHARES, draw, solver_of, traits_of
from awkward_traits import TRAITS
from routes import ROUTES, forced

REQUIRED_SHARE = 0.99  # the rest may fail, as long as they say so
COUNTED_APART = ("beyond precision", "no reference")  # neither is the solver's fault


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="how many seeds to draw")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    parser.add_argument(
        "--solver", choices=[*SOLVER_SHARES, "invert"], help="only the seeds of this solver"
    )
    parser.add_argument(
        "--traits", choices=TRAITS, nargs="*", help="only the seeds with all of these, or with any"
    )
    parser.add_argument("--quick", action="store_true", help="no more than about 480 unknowns")
    parser.add_argument("--route", choices=ROUTES, default="planned", help="see tests/routes.py")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the references here")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with one thread")
    return parser.parse_args()


def judge_seed(seed: int, sizes: tuple[str, ...], route: str, cache: Path | None) -> Judgement:
    with threadpool_limits(1), forced(route):
        return judge(draw(seed, sizes), cache)


def judge_all(options: argparse.Namespace) -> Iterator[Judgement]:
    sizes = QUICK_SIZES if options.quick else ALL_SIZES
    seeds = options.seeds or range(options.first, options.first + options.count)
    seeds = [seed for seed in seeds if options.solver in (None, solver_of(seed, sizes))]
    if options.traits is not None:
        seeds = [seed for seed in seeds if (own := traits_of(seed)) and own >= set(options.traits)]
    task = partial(judge_seed, sizes=sizes, route=options.route, cache=options.cache)
    if options.jobs == 1:
        yield from map(task, seeds)
    else:
        with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(task, seeds)


def print_case(case: Judgement) -> None:
    remark = " (x is right)" if case.verdict == "flagged" and case.right else ""
    print(f"seed {case.seed}, {case.verdict}{remark}: {case.description}")
    print(f"    {case.status or 'exception'}: {case.message.strip()}")
    if case.verdict != "crash":
        print(f"    plan: {case.plan}; certificate: {case.certificate}")
        limits = f"tolerance {case.tolerance:.0e}, rounding floor {case.floor:.1e}"
        print(f"    {case.measure}: {case.error:.1e} ({limits})")
    sys.stdout.flush()


def print_tally(cases: list[Judgement], attribute: str) -> None:
    rows = defaultdict(Counter)
    for case in cases:
        rows[getattr(case, attribute)][case.verdict] += 1
    width = max(map(len, [attribute, *rows]))
    print(f"\n{attribute:<{width}}", *VERDICTS, sep="  ")
    for name, counts in [*sorted(rows.items()), ("all", sum(rows.values(), Counter()))]:
        print(f"{name:<{width}}", *(f"{counts[v]:>{len(v)}}" for v in VERDICTS), sep="  ")


def print_seeds(title: str, found: list[Judgement], among: list[Judgement]) -> None:
    seeds = " ".join(str(case.seed) for case in found)
    print(f"{title}: {len(found)} of {len(among)}" + (f" (seeds {seeds})" if found else ""))


def print_checks(cases: list[Judgement]) -> None:
    print()
    solved = [case for case in cases if case.verdict == "solved"]
    at_floor = [case for case in solved if case.error > MARGIN * case.tolerance]
    print_seeds("Solved only to the rounding floor", at_floor, solved)
    flagged = [case for case in cases if case.verdict == "flagged"]
    print_seeds("Flagged, though x is right", [case for case in flagged if case.right], flagged)
    counted = [case for case in cases if case.products]
    miscounted = [case for case in counted if case.products[0] != case.products[1]]
    print_seeds("Products miscounted", miscounted, counted)
    certified = [case for case in cases if case.understated is not None]
    understated = [case for case in certified if case.understated]
    print_seeds(f"Error beyond {MARGIN} times the certificate", understated, certified)
    for warning in sorted({warning for case in cases for warning in case.warnings}):
        print_seeds(warning, [case for case in cases if warning in case.warnings], cases)


def print_times(cases: list[Judgement]) -> None:
    solving = sum(case.solver_seconds for case in cases)
    judging = sum(case.judge_seconds for case in cases)
    print(f"\n{solving:.0f} s of solving and {judging:.0f} s of judging. The slowest solves:")
    for case in sorted(cases, key=lambda case: -case.solver_seconds)[:5]:
        print(f"  {case.solver_seconds:5.1f} s  seed {case.seed}: {case.description}")


def main() -> int:
    cases = []
    for case in judge_all(parse_options()):
        cases.append(case)
        if case.verdict != "solved":
            print_case(case)
    print_tally(cases, "solver")
    print_tally(cases, "method")
    print_checks(cases)
    print_times(cases)
    counts = Counter(case.verdict for case in cases if case.verdict not in COUNTED_APART)
    share = counts["solved"] / max(counts.total(), 1)
    print(f"\nSolved {counts['solved']} of {counts.total()} ({share:.2%}),", end=" ")
    print(f"with {counts['false']} false and {counts['crash']} crashed.")
    return int(counts["false"] > 0 or counts["crash"] > 0 or share < REQUIRED_SHARE)


if __name__ == "__main__":
    sys.exit(main())
