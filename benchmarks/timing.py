"""What the benchmarks share: alternate timing, and the place of the real data."""

import argparse
import importlib
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "examples"), str(ROOT / "tests")]


def alternate(runs: dict[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """The median seconds of each run. They take turns, so that noise hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            time.sleep(0.15)  # lets the idle threads of the one before stop spinning
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def compare(title: str, runs: dict[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """Print the median of each run, and its ratio to that of the first."""
    medians = alternate(runs, repeats)
    first = next(iter(medians.values()))
    print(title)
    for name, seconds in medians.items():
        print(f"  {name:<34}{seconds:9.4f} s {seconds / first:7.2f} x", flush=True)
    return medians


def read(A: Any, times: int) -> None:
    """Only read a CSR matrix, on every core: the floor under any product from that format."""
    cores = os.cpu_count() or 1
    parts = list(zip(np.array_split(A.data, cores), np.array_split(A.indices, cores)))
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(lambda part: [array.max() for array in part * times], parts))


def peer(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"  skipped: {name} is not installed")
        return None


def data_file(folder: Path | None, name: str) -> Path | None:
    if folder is not None and (folder / name).exists():
        return folder / name
    print(f"skipped: {name} is not in the folder given by --data")
    return None


def main(about: str | None, sections: Sequence[Callable[..., None]], data: str = "") -> None:
    """Run the sections that --only names, each in a process of its own for its peak memory.

    If `data` names a file of real measurements, the sections get the folder that holds it.
    """
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--only", nargs="+", choices=named, default=list(named))
    if data:
        parser.add_argument("--data", type=Path, help=f"the folder that holds {data}")
    args = parser.parse_args()
    if len(args.only) == 1:
        return named[args.only[0]](*[args.data] if data else [])
    for name in args.only:
        subprocess.run([sys.executable, *sys.argv, "--only", name], check=True)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
