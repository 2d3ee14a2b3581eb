"""What LSQR and GMRES have in common: projected problems, for data and for probes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps import unthreaded
from fastreg._maps.rows import TINY, norms
from fastreg._methods.direct.svd import svd
from fastreg._methods.krylov.density import Quadrature, density
from fastreg._methods.krylov.system import System
from fastreg._problem.settings import Settings
from fastreg._records.choice import Choice
from fastreg._rules.automatic import best_of
from fastreg._rules.posterior import Posterior
from fastreg._rules.view import View
from fastreg._rules.white import MOSTLY_NOISE

PATIENCE = 120  # steps before believing an answer that a larger space might overturn
STILL, NEAR_FLOOR, FEWEST_STILL = 0.025, 0.6, 30  # of lam and sigma between two looks; and steps
AT_ONCE = 16  # residual vectors that a rule's request builds together, to bound the memory
# The lengths of the basis vectors are sampled at this many values of lam, or at each factor of e.
LENGTH_SAMPLES = 9
ABOVE_TOP = 3  # times the largest singular value, so that the first sample is mostly that one's
ROUNDING = 1e-15  # of the largest Ritz value, below which one is no more than that
NOTHING = 1e-100  # a coefficient of unit data that is too small to divide by

# The columns of a record, which has a row for each iterate. Only LSQR knows the gradient.
RESIDUAL, SIZE, MOVE, ERROR, GRADIENT = range(5)


class Tuning(NamedTuple):
    """What the plan has decided for a Krylov method."""

    aim: float  # for the method's own estimate of its error
    limit: int  # the most steps to take
    reorthogonalize: bool
    probes: int = 0
    earliest: int = 0  # the steps before a rule is first asked
    costly: bool = False  # whether steps cost enough to stop the probes as soon as possible
    adapts: bool = False  # whether a steep spectrum is to turn reorthogonalization on
    dear: bool = False  # whether products cost enough to store a basis that spares a second pass
    enough_probes: int | None = None  # that go on once the traces are seen to be large
    recycled: int = 0  # directions that a space for many lam may keep


class Process:
    """Krylov spaces for the `count` right-hand sides of a system and, after them, for probes.

    All work on unit data; `sizes` has the true norms.
    """

    steps: int
    has_basis = True  # and so builds any solution without products

    def __init__(self, system: System, settings: Settings, tuning: Tuning) -> None:
        self.system, self.settings, self.tuning, self.model = system, settings, tuning, system.model
        block = system.rhs
        self.count = len(block)
        if tuning.probes:
            block = np.vstack([block, system.probes(tuning.probes, checks.generator(settings.rng))])
        self.sizes = self.model.rows.norms(block)
        divisors = np.array([[size or 1.0] for size in self.sizes.tolist()])
        self.units = checks.plain(block / divisors, block.dtype)
        self._probed: tuple[int, list[Quadrature]] = (-1, [])

    def advance(self, steps: int) -> None:
        raise NotImplementedError

    def halt(self, c: int) -> None:
        """Leave a problem's iterate where it is."""
        raise NotImplementedError

    def drop_probes(self) -> None:
        """Hear that no more views will be taken."""

    def length(self, c: int) -> int:
        raise NotImplementedError

    def exhausted(self, c: int) -> bool:
        raise NotImplementedError

    def record(self, c: int) -> Array:
        """The norms of each iterate, for unit data."""
        raise NotImplementedError

    def error(self, c: int, aim: float, length: Callable[[], float]) -> float:
        """The estimate to compare with `aim` for the latest iterate, whose x has that `length`."""
        raise NotImplementedError

    def is_improving(self, c: int) -> bool:
        """Whether more steps promise a smaller error."""
        return True

    def softest(self, c: int, lam: float) -> float:
        """The least singular value of the projected problem, with its penalty."""
        raise NotImplementedError

    def iterates(self, ks: list[int]) -> Array:
        """z of the given iterate for each problem."""
        raise NotImplementedError

    def projected(self, c: int) -> tuple[Array, Array, float]:
        """The small matrix, its right-hand side, and the norm of the data outside."""
        raise NotImplementedError

    def quadrature(self, c: int) -> Quadrature:
        raise NotImplementedError

    def floor(self, c: int, rule: Quadrature) -> float:
        """The least lam that the space resolves."""
        return 0.0

    def damped(self, c: int, lam: float, k: int) -> tuple[Array, float]:
        """The coefficients of the Tikhonov solution on k steps, and its relative error."""
        raise NotImplementedError

    def damped_record(self, c: int, lam: float, k: int) -> Array:
        """Like `record`, for the Tikhonov solutions on up to k steps."""
        raise NotImplementedError

    def damped_norms(self, c: int, lam: float, k: int) -> tuple[float, float]:
        """The residual and solution norms of the last of those."""
        residual, size, _ = self.damped_record(c, lam, k)[-1]
        return residual, size

    def solutions(self, columns: list[int], lams: list[float], ks: list[int]) -> Array:
        """z of the Tikhonov solutions for these columns, lams and steps."""
        raise NotImplementedError

    def view(self, c: int, rule: Quadrature | None = None, *, final: bool = False) -> View:
        """The full problem as the rules see it. A final view claims to resolve every lam."""
        system, model = self.system, self.model
        rule = self.quadrature(c) if rule is None else rule
        if self._probed[0] != self.steps:
            self._probed = (
                self.steps,
                list(map(self.quadrature, range(self.count, len(self.sizes)))),
            )
        probes = self._probed[1]
        floors = map(self.floor, (c, self.count), [rule, *probes[:1]])

        def solve(lams: Array) -> Array:
            return self.solutions([c] * len(lams), list(lams), [self.length(c)] * len(lams))

        def residuals(lams: Array) -> Array:
            parts = np.array_split(lams, math.ceil(len(lams) / AT_ONCE))
            fits = np.vstack([model.forward(system.lift(solve(part))) for part in parts])
            return (fits - system.rhs[c])[:, model.weighted]

        def lengths() -> tuple[Array, Array]:
            count = max(LENGTH_SAMPLES, math.ceil(math.log(rule.s.max() / rule.s.min())))
            lams = np.geomspace(rule.s.min(), ABOVE_TOP * rule.s.max(), count)
            filters = np.diff(1 / (1 + (lams[:, None] / rule.s) ** 2), axis=0)
            shares = abs(filters * (rule.beta / rule.s)) ** 2 + TINY
            penalized = np.sqrt(shares.sum(axis=1))
            centres = np.exp(shares @ np.log(rule.s) / penalized**2)
            moves = norms(system.lift(np.diff(solve(lams), axis=0))) / self.sizes[c]
            return centres, (moves + TINY) / penalized

        return View(
            rule.s,
            rule.beta * self.sizes[c],
            rule.rest * self.sizes[c],
            model.m,
            noise_norm=system.problem.noise(c),
            free=system.free,
            density=density(rule, probes, model.m - system.free)
            if probes and len(rule.s)
            else None,
            floor=0.0 if final else max(floors),
            lengths=None if system.euclidean else lengths,
            noiseless=system.problem.noiseless(c),
            residuals=None if model.rows.split else residuals,
        )

    def is_hasty(self, c: int, choice: Choice) -> bool:
        """Data from a well-conditioned A can look like noise, until the space has fitted them.

        So an estimate of the noise must wait while it is large, or the residual still falls fast.
        """
        if choice.noise_norm is None or self.steps >= PATIENCE:
            return False
        k = self.length(c)
        earlier, now = (self.damped_norms(c, 0.0, steps)[0] for steps in (k // 2, k))
        noisy = choice.noise_norm > math.sqrt(MOSTLY_NOISE) * self.sizes[c]
        return now < earlier / 2 or (noisy and not self.system.free)

    def best_iterate(self, c: int) -> Choice:
        """The automatic choice among the iterates so far."""
        H, rhs, outside = self.projected(c)
        U, s, Vh = svd(H, first=unthreaded.svd)
        seen = s > ROUNDING * s[0]
        U, s, Vh = U[:, seen], s[seen], Vh[seen]
        beta = rhs @ U.conj()
        rest = float(np.hypot(outside, np.linalg.norm(rhs - U @ beta)))
        posterior = Posterior(self.view(c, Quadrature(s, beta, rest), final=True))
        filters = (
            unthreaded.product(nested_solutions(H, rhs), Vh.T)
            * s
            / np.where(abs(beta) > NOTHING, beta, 1)
        )
        return best_of(posterior, posterior.risks(1 - filters))


def holds_still(choice: Choice, before: Choice | None, floor: float, steps: int) -> bool:
    """Whether the automatic choice has ceased to move, on a space that nearly resolves it.

    The bound behind `floor` is cautious, so this happens well before it is passed.
    """
    if before is None or steps < FEWEST_STILL or choice.value < NEAR_FLOOR * floor:
        return False
    pairs = (choice.value, before.value), (choice.sigma or 0, before.sigma or 0)
    still = all(0 < new < math.inf and abs(new - old) <= STILL * new for new, old in pairs)
    return still and choice.noise_kind == before.noise_kind == "white"


def nested_solutions(matrix: Array, rhs: Array) -> Array:
    """Row k solves the least-squares problem on the first k columns."""
    k = matrix.shape[1]
    if k == 0:
        return np.zeros((1, 0))
    Q, R = np.linalg.qr(matrix)
    R[np.diag_indices(k)] += (R.diagonal() == 0) * abs(R).max()
    moves = unthreaded.solve_upper(R, np.diag(rhs @ Q.conj()))
    return np.vstack([np.zeros(k), np.cumsum(moves.T, axis=0)])
