"""Total variation beside PyProximal and scikit-image, each run to 1e-3 of the least objective."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg as spla
from timing import compare, peer

import fastreg as fr


def objective(A: object, b: np.ndarray, lam: float, size: int) -> Callable[[np.ndarray], float]:
    def value(x: np.ndarray) -> float:
        fit = x.ravel() if A is None else A @ x
        return ((fit - b.ravel()) ** 2).sum() + lam**2 * fr.smoothed_variation(x, (size, size))[0]

    return value


def phantom(size: int) -> np.ndarray | None:
    if not (data := peer("skimage.data")):
        return None
    picks = ((np.arange(size) + 0.5) * 400 / size).astype(int)
    return data.shepp_logan_phantom()[np.ix_(picks, picks)]


def tomography(size: int = 128, lam: float = 2.0) -> None:
    image, proximal, pylops = phantom(size), peer("pyproximal"), peer("pylops")
    if image is None or not (proximal and pylops):
        return
    A = fr.problems.tomo(size).A
    b = fr.problems.add_noise(A @ image.ravel(), 0.01)
    value, shape = objective(A, b, lam, size), (size, size)
    goal = 1.001 * value(fr.total_variation(A, b, shape, lam=lam, rtol=1e-7).x)
    norm = spla.svds(A, 1, return_singular_vectors=False)[0]

    def theirs(scale: float, ratio: float, steps: int, callback: Callable | None = None) -> None:
        """The gradient is scaled to `scale` times the norm of A, and tau / mu is ratio**2."""
        factor = scale * norm / 8**0.5
        gradient = factor * pylops.Gradient(shape, kind="forward")
        terms = [proximal.L2(b=b, sigma=2.0), proximal.L21(2, sigma=lam**2 / factor)]
        step = 0.99 / (norm * np.hypot(1, scale))
        proximal.optimization.primaldual.PrimalDual(
            proximal.Box(),
            proximal.VStack(terms, nn=[len(b), 2 * size**2]),
            pylops.VStack([pylops.MatrixMult(A), gradient]),
            np.zeros(size**2),
            tau=step * ratio,
            mu=step / ratio,
            niter=steps,
            callback=callback,
        )

    best = (600, 1.0, 1.0)
    for scale, ratio in [(s, r) for s in (0.5, 0.25, 1.0) for r in (0.1, 0.05, 0.2, 0.025)]:
        values: list[float] = []
        theirs(scale, ratio, best[0], lambda x, values=values: values.append(value(x)))
        if min(values) <= goal:
            best = min(best, (int(np.argmax(np.array(values) <= goal)) + 1, scale, ratio))
    steps, scale, ratio = best
    ours = fr.total_variation(A, b, shape, lam=lam)
    assert value(ours.x) <= goal and steps < 600
    runs = {
        f"fastreg, {ours.iterations} steps": lambda: fr.total_variation(A, b, shape, lam=lam),
        f"PyProximal, tuned, {steps} steps": lambda: theirs(scale, ratio, steps),
    }
    compare(f"TV on tomo({size}), Shepp-Logan; the peer's best of 12 step sizes", runs)


def denoising(size: int = 512, lam: float = 0.4) -> None:
    image, restoration = phantom(size), peer("skimage.restoration")
    if image is None or not restoration:
        return
    b = image + 0.1 * np.random.default_rng(0).standard_normal(image.shape)
    value = objective(None, b, lam, size)
    goal = 1.001 * value(fr.total_variation(None, b, lam=lam, rtol=1e-6).x)

    def theirs(steps: int) -> np.ndarray:
        return restoration.denoise_tv_chambolle(b, lam**2 / 2, eps=0, max_num_iter=steps)

    steps = next(k for k in (int(20 * 1.25**j) for j in range(30)) if value(theirs(k)) <= goal)
    assert value(fr.total_variation(None, b, lam=lam).x) <= goal
    runs = {
        "fastreg": lambda: fr.total_variation(None, b, lam=lam),
        f"scikit-image, {steps} steps": lambda: theirs(steps),
    }
    compare(f"TV denoising, {size} x {size}", runs)
