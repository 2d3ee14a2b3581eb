"""LSQR and its projected problems, on the compiled Golub-Kahan process."""

from __future__ import annotations

import math

import numpy as np

from fastreg._checks import Array
from fastreg._core.golub_kahan import GolubKahan
from fastreg._core.lsqr import Lsqr, quadrature, solve_bidiagonal
from fastreg._maps.rows import norm
from fastreg._methods.krylov.density import Quadrature
from fastreg._methods.krylov.process import Process, Settings
from fastreg._methods.krylov.system import System


class Bidiagonal(Process):
    """With `lam` it updates the damped LSQR iterates; without, it only builds the spaces."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        lam: Array | None,
        *,
        probing: bool = False,
        converging: bool = False,
    ) -> None:
        super().__init__(system, settings, probing)
        model = self.model
        self.lam, self.limit = lam, settings.maxiter  # type: ignore[assignment]
        if settings.maxiter is None:
            rank = min(model.m, model.n) if not system.absorbs_lam else model.n
            self.limit = min(20 * rank + 100, 20_000 if converging else 2_000)
        self.reorthogonalize = settings.reorthogonalize
        if self.reorthogonalize is None:
            self.reorthogonalize = system.wants_basis
        self.costly = not self.reorthogonalize and model.n > 4096
        system.operator.expect(self.limit * len(self.sizes))
        self.kept = len(self.sizes) if self.reorthogonalize else self.count * (lam is None)
        self.core = self._start(self.units, self.kept)
        self.lsqr = None if lam is None else Lsqr(self.core, lam)

    def _start(self, units: Array, kept: int) -> GolubKahan:
        model = self.model
        vector = model.n * model.dtype.itemsize * (1 if model.covariance is None else 2)
        # A basis that grows is copied, which for a moment takes half as much again.
        capacity = max(1, min(int(self.settings.basis_memory / 1.5 / vector / (kept or 1)), 2**30))
        return GolubKahan(
            self.system.operator,
            units.copy(),
            self.system.gain,
            model.covariance,
            model.rows.total,
            kept,
            capacity,
            bool(self.reorthogonalize),
        )

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self.core.steps

    def advance(self, steps: int) -> None:
        (self.core if self.lsqr is None else self.lsqr).advance(steps)

    def halt(self, c: int) -> None:
        if self.lsqr is not None:
            self.lsqr.running[c] = False

    def drop_probes(self) -> None:
        self.core.narrow(self.count)

    def length(self, c: int) -> int:
        return int(self.core.lengths[c])

    def exhausted(self, c: int) -> bool:
        return not (self.core if self.lsqr is None else self.lsqr).running[c]

    def record(self, c: int) -> Array:
        assert self.lsqr is not None
        return self.lsqr.history[c, : self.lsqr.lengths[c] + 1]

    def iterates(self, ks: list[int]) -> Array:
        assert self.lsqr is not None and self.lam is not None
        z = self.lsqr.solutions()
        z *= self.sizes[: self.count, None]
        earlier = [c for c, k in enumerate(ks) if k != self.lsqr.lengths[c]]
        if earlier and self.kept and self.core.complete:
            z[earlier] = self.solutions(earlier, list(self.lam[earlier]), [ks[c] for c in earlier])
        elif earlier:  # the same block again, so that even the rounding repeats
            z = self._rerun(list(range(len(self.sizes))), self.lam, ks)
        return z

    def _rerun(self, columns: list[int], lams: Array, ks: list[int]) -> Array:
        """A second pass, which rebuilds the solutions without a stored basis."""
        kept = len(columns) if self.reorthogonalize else 0
        lsqr, taken = Lsqr(self._start(self.units[columns], kept), lams), 0
        for k in sorted(set(ks)):
            lsqr.advance(k - taken)
            lsqr.running[np.equal(ks, k)], taken = False, k
        z = lsqr.solutions()
        z *= self.sizes[columns[: len(z)], None]
        return z

    def projected(self, c: int) -> tuple[Array, Array, float]:
        alpha, beta = self.core.bidiagonal(c)
        k = len(self.record(c)) - 1
        B = np.eye(k + 1, k) * alpha[:k] + np.eye(k + 1, k, -1) * beta[:k]
        return B, np.eye(1, k + 1)[0], 0.0

    def quadrature(self, c: int) -> Quadrature:
        s, first = quadrature(*self.core.bidiagonal(c))
        seen = np.append(s > 16 * np.finfo(self.model.dtype).eps * s[:1], False)
        return Quadrature(s[seen[:-1]], first[seen], norm(first[~seen]))

    def floor(self, c: int, rule: Quadrature) -> float:
        """The least lam whose objective is known to 1 %: it errs by (gradient / lam)^2 at most."""
        if not (self.core.running[c] and len(rule.s)):
            return 0.0
        alpha, beta = self.core.bidiagonal(c)
        low, high = rule.s[-1] * 1e-4, rule.s[0] * 1e4
        for _ in range(10):
            lam = math.sqrt(low) * math.sqrt(high)
            objective = rule.rest**2 + rule.beta**2 @ (1 / (1 + (rule.s / lam) ** 2))
            resolved = (solve_bidiagonal(alpha, beta, lam)[1] * lam) ** 2 <= 0.01 * objective
            low, high = (low, lam) if resolved else (lam, high)
        return high

    def damped(self, c: int, lam: float, k: int) -> tuple[Array, float]:
        alpha, beta = self.core.bidiagonal(c)
        if k == 0:
            return np.zeros(0), float(alpha[0] > 0)
        y, bound = solve_bidiagonal(alpha[: k + 1], beta[:k], lam)
        residual = norm(_residual(alpha, beta, y))
        # Where lam is too small to bound the error, the data may still be fitted to rounding.
        return y, min(bound / (norm(y) or 1), residual / np.finfo(self.model.dtype).eps ** 0.5)

    def damped_record(self, c: int, lam: float, k: int) -> Array:
        alpha, beta = self.core.bidiagonal(c)
        record, before = np.zeros((k + 1, 3)), np.zeros(k)
        record[0, 0] = 1
        for j in range(1, k + 1):
            y = solve_bidiagonal(alpha[: j + 1], beta[:j], lam)[0]
            record[j] = norm(_residual(alpha, beta, y)), norm(y), norm(y - before[:j])
            before[:j] = y
        return record

    def damped_norms(self, c: int, lam: float, k: int) -> tuple[float, float]:
        y = self.damped(c, lam, k)[0]
        return norm(_residual(*self.core.bidiagonal(c), y)), norm(y)

    def solutions(self, columns: list[int], lams: list[float], ks: list[int]) -> Array:
        if not (self.kept and self.core.complete):
            return self._rerun(columns, np.array(lams), ks)
        z = np.empty((len(columns), self.model.n), self.model.dtype)
        for row, c, lam, k in zip(z, columns, lams, ks):
            y = self.damped(c, lam, k)[0] * self.sizes[c]
            row[:] = y.astype(z.dtype) @ self.core.images[c][:k]
        return z


def _residual(alpha: Array, beta: Array, y: Array) -> Array:
    """B y - e_1."""
    residual = np.append(alpha[: len(y)] * y, 0)
    residual[1:] += beta[: len(y)] * y
    residual[0] -= 1
    return residual
