"""How `invert` does with groups, a nuisance or a mesh, against the same job made easy.

Each is a job of tests/field_jobs.py or its like, changed so that something is unknown. A score is
the error over that of the call which is told it.
"""

import argparse
import importlib
import time
import warnings
from collections.abc import Callable

import numpy as np
import scipy.ndimage
from numpy.linalg import norm
from threadpoolctl import threadpool_limits
from timing import ROOT  # noqa: F401 - it puts the tests on the path

import fastreg as fr

import field_jobs  # isort: skip
from field_jobs import Job  # isort: skip

SPARE = 50  # data of a group beyond those that the fit takes, from which its level is judged


def error(job: Job, A: object, b: np.ndarray, **keywords: object) -> tuple[float, fr.Result]:
    known = {name: value for name, value in job.known.items() if name != "sigma"}
    result = fr.invert(A, b, job.truth.shape, **known | keywords)
    return norm(result.x - job.truth), result


def matrix(job: Job) -> np.ndarray:
    return job.A @ np.eye(job.truth.size)


def instruments(job: Job, rng: np.random.Generator) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind of experiment, its matrix, and the group of each row."""
    A, n, kind = matrix(job), job.truth.size, rng.choice(["repeated", "split", "samples", "blur"])
    if kind == "split":
        return kind, A, rng.integers(rng.integers(2, 6), size=len(A))
    other = A
    if kind != "repeated":
        cells = np.eye(n)[rng.choice(n, min(rng.choice([20, 100, 300]), n), replace=False)]
        widths = [0] + [(kind == "blur") * size / 20 for size in job.truth.shape]
        other = scipy.ndimage.gaussian_filter(cells.reshape(-1, *job.truth.shape), widths)
    other = other.reshape(-1, n) * 10 ** rng.uniform(-6, 6)
    return kind, np.vstack([A, other]), np.repeat([0, 1], [len(A), len(other)])


def groups(job: Job, rng: np.random.Generator) -> tuple[float, str, list[float]]:
    """Levels up to 100 times apart. The factors by which those with data to spare are missed."""
    kind, A, labels = instruments(job, rng)
    exact, names = A @ job.truth.ravel(), np.unique(labels)
    shares = rng.choice([0.002, 0.005]) * rng.permutation(
        np.geomspace(1, rng.choice([1, 10, 30, 100]), len(names))
    )
    sizes = norm(A, axis=1) * abs(job.truth).mean()  # for a group that sees only the dark
    signal = np.maximum(abs(exact), 0.1 * sizes)
    levels = shares * [norm(signal[labels == g]) / (labels == g).sum() ** 0.5 for g in names]
    sigma, noise = levels[np.searchsorted(names, labels)], rng.standard_normal((2, len(exact)))
    b = exact + sigma * (noise[0] if np.isrealobj(exact) else (noise[0] + 1j * noise[1]) / 2**0.5)
    (found, result), (told, _) = error(job, A, b, groups=labels), error(job, A, b, sigma=sigma)
    U, s, _ = np.linalg.svd(A / sigma[:, None], full_matrices=False)
    lam = fr.tikhonov(A, b, sigma=sigma).lam
    spare = np.bincount(labels, 1 - abs(U) ** 2 @ (s**2 / (s**2 + lam**2)))[names]
    factors = np.array([result.choice.sigmas[g] for g in names]) / levels
    said = " ".join(f"{factor:.2f} ({count:.0f})" for factor, count in zip(factors, spare))
    return found / told, f"{kind:8} {said}", list(np.exp(abs(np.log(factors[spare >= SPARE]))))


def nuisance(job: Job, rng: np.random.Generator) -> tuple[float, str, list[float]]:
    """Against the same data without it. An offset may hide the mean of x, which is left out."""
    m, kind = job.b.size, rng.choice(["offset", "ramp", "stations"])
    B = np.vander(np.arange(m), 1 + (kind == "ramp"))
    if kind == "stations":
        B = np.eye(max(m // 20, 2))[rng.integers(max(m // 20, 2), size=m)]
    drift = B @ (rng.uniform(0.3, 3, B.shape[1]) / B.max(axis=0)) * abs(job.b).mean()
    b = job.b + (rng.poisson(drift / 10) if "misfit" in job.known else drift)
    result, plain = error(job, job.A, b, nuisance=B)[1], error(job, job.A, job.b)[1]
    found, told = (np.std(each.x - job.truth) for each in (result, plain))
    return found / told, f"{kind:8} {result.penalty[0]!r:.18} {plain.penalty[0]!r:.18}", []


def mesh(job: Job, rng: np.random.Generator) -> tuple[float, str, list[float]]:
    """The cells of the grid in a random order, with their pairs of neighbours."""
    order, steps = rng.permutation(job.truth.size), fr.operators.difference(job.truth.shape)
    pairs = np.argsort(order)[steps.indices.reshape(-1, 2)]
    result = fr.invert(matrix(job)[:, order], job.b, pairs=pairs, **job.known)
    told, plain = error(job, job.A, job.b, **job.known)
    found = norm(result.x - job.truth.ravel()[order])
    return found / told, f"{result.penalty[0]!r:.18} {plain.penalty[0]!r:.18}", []


def run(trial: Callable, families: list, draws: int, first: int) -> None:
    scores, misses, rng = [], [], np.random.default_rng(first)
    for name, job in field_jobs.jobs(families, draws, first):
        if trial is groups and "misfit" in job.known:
            continue
        start = time.process_time()
        score, said, missed = trial(job, rng)
        print(f"{name:24} {score:6.2f} {time.process_time() - start:5.1f} s  {said}", flush=True)
        scores, misses = [*scores, score], misses + missed
    mean, worst = np.exp(np.log(scores).mean()), max(scores)
    print(
        f"{trial.__name__}: of {len(scores)} jobs, a geometric mean of {mean:.2f}, an arithmetic "
        f"one of {np.mean(scores):.2f}, a median of {np.median(scores):.2f}, at worst {worst:.2f}"
    )
    if misses:
        within = sum(miss <= 1.5 for miss in misses)
        print(f"{within} of {len(misses)} levels within 1.5 times, at worst {max(misses):.2f}")


if __name__ == "__main__":
    trials = {trial.__name__: trial for trial in (groups, nuisance, mesh)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=trials, default=list(trials))
    parser.add_argument("--set", choices=["field", "more", "held_out"], default="held_out")
    parser.add_argument("--draws", type=int, default=4, help="of each family")
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    args = parser.parse_args()
    families = importlib.import_module(f"{args.set}_jobs").FAMILIES
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.ConvergenceWarning)
        for name in args.only:
            run(trials[name], families, args.draws, args.first)
