"""Time against size, on both sides of each threshold of the plan.

For each kind of problem it prints where the method changes, and the largest jump in time between
two neighbouring sizes, over what their difference in size explains.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import fastreg as fr

SIDES = (
    14,
    15,
    16,
    17,
    18,
    20,
    21,
    22,
    23,
    26,
    27,
    31,
    32,
    33,
    35,
    36,
    40,
    45,
    46,
    50,
    56,
    57,
    64,
    65,
)
LENGTHS = (
    200,
    250,
    251,
    300,
    330,
    400,
    401,
    500,
    501,
    700,
    701,
    1000,
    1001,
    1024,
    1025,
    1500,
    2048,
    2049,
)
LONG = (3000, 3001, 3200, 3201)
GROWTH = 2  # time may grow like this power of n
QUICK = 0.3  # seconds, below which the least of three runs counts


def tomo(side: int) -> tuple[Any, np.ndarray]:
    A, b, _ = fr.problems.tomo(side)
    return A, fr.problems.add_noise(b, 0.01)


def kernel(name: str, n: int) -> tuple[Any, np.ndarray]:
    A, b, _ = getattr(fr.problems, name)(n)
    return A, fr.problems.add_noise(b, 0.01)


def band(n: int) -> tuple[Any, np.ndarray]:
    A = sp.diags_array(list(np.hanning(11)[1:-1]), offsets=range(-4, 5), shape=(n, n), format="csr")
    return A, fr.problems.add_noise(A @ np.sin(np.linspace(0, 3, n) ** 2), 0.01)


def operator(A: Any, b: np.ndarray) -> tuple[Any, np.ndarray]:
    return spla.aslinearoperator(A), b


D, POSITIVE = fr.operators.difference, {"bounds": (0, None)}
KINDS: dict[str, tuple[tuple[int, ...], Callable[[int], Any], Callable[..., fr.Result]]] = {
    "rays": (SIDES, tomo, lambda A, b, n: fr.tikhonov(A, b)),
    "rays-L": (SIDES, tomo, lambda A, b, n: fr.tikhonov(A, b, L=D((n, n)))),
    "rays-L-lam": (SIDES, tomo, lambda A, b, n: fr.tikhonov(A, b, L=D((n, n)), lam=1)),
    "rays-gcv": (SIDES, tomo, lambda A, b, n: fr.tikhonov(A, b, lam="gcv")),
    "rays-bounds": (SIDES, tomo, lambda A, b, n: fr.tikhonov(A, b, lam=1, **POSITIVE)),
    "rays-TV": (SIDES, tomo, lambda A, b, n: fr.total_variation(A, b, (n, n), lam=1)),
    "rays-L1": (SIDES, tomo, lambda A, b, n: fr.irls(A, b, lam=1)),
    "rays-lasso": (SIDES, tomo, lambda A, b, n: fr.irls(A, b, p=2, q=1, lam=1)),
    "rays-operator": (SIDES, lambda n: operator(*tomo(n)), lambda A, b, n: fr.tikhonov(A, b)),
    "kernel": (LENGTHS + LONG, lambda n: kernel("gravity", n), lambda A, b, n: fr.tikhonov(A, b)),
    "kernel-operator": (
        LENGTHS,
        lambda n: operator(*kernel("phillips", n)),
        lambda A, b, n: fr.tikhonov(A, b),
    ),
    "kernel-L": (
        LENGTHS,
        lambda n: kernel("phillips", n),
        lambda A, b, n: fr.tikhonov(A, b, L=D(n)),
    ),
    "kernel-bounds": (
        LENGTHS + LONG,
        lambda n: kernel("phillips", n),
        lambda A, b, n: fr.tikhonov(A, b, lam=0.1, **POSITIVE),
    ),
    "band-L": (LENGTHS + LONG, band, lambda A, b, n: fr.tikhonov(A, b, L=D(n, 2))),
    "band-TV": (LENGTHS + LONG, band, lambda A, b, n: fr.total_variation(A, b, n, lam=0.3)),
}


def timings(kind: str) -> Iterator[tuple[int, float, str]]:
    sizes, make, solve = KINDS[kind]
    for size in sizes:
        (A, b), seconds = make(size), list[float]()
        while len(seconds) < 3 and min(seconds, default=0) < QUICK:
            start = time.perf_counter()
            result = solve(A, b, size)
            seconds.append(time.perf_counter() - start)
        yield A.shape[1], min(seconds), result.plan.method + " (flagged)" * (not result.converged)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    warnings.simplefilter("ignore")
    for kind in parser.parse_args().only:
        jumps = []
        print(kind)
        for (n, before, old), (k, after, new) in itertools.pairwise(timings(kind)):
            jumps.append((max(after / before / (k / n) ** GROWTH, before / after), n, k))
            if old != new:
                print(f"  n = {n}: {old}, {before:.3f} s; n = {k}: {new}, {after:.3f} s")
        print("  the largest jump is {:.1f}, from n = {} to {}".format(*max(jumps)), flush=True)
