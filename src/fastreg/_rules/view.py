"""The view of a problem that rules for lam work on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastreg._problem.checks import Array
from fastreg._problem.rows import norm


class View:
    """The Tikhonov solutions of one problem as functions of lam, at O(n) a value.

    An SVD, a GSVD and a projected Krylov problem all give this view. Each method takes one lam
    or an array of them. Rules get views from the solvers and from `Factorization.view`.

    Attributes
    ----------
    m : int
        The number of data that carry weight.
    noise_norm : float or None
        The norm of the weighted noise, if the user stated it.
    """

    def __init__(
        self,
        s: Array,
        beta: Array,
        rest: float,
        m: int,
        *,
        noise_norm: float | None = None,
        free: int = 0,
        density: tuple[Array, Array] | None = None,
        floor: float = 0.0,
        lengths: Callable[[], tuple[Array, Array]] | None = None,
        residuals: Callable[[Array], Array] | None = None,
    ) -> None:
        # The data have coefficients beta at the singular values s, and norm `rest` elsewhere.
        # The penalty leaves `free` unknowns alone. `density` stands for the singular values in
        # traces, as nodes and counts. Nothing below `floor` is resolved yet. `lengths` gives
        # some s, and the 2-norms of basis vectors there whose norm in the penalty is one.
        self.m, self.noise_norm = m, noise_norm
        self._s, self._beta, self._free, self._floor = s, beta, free, floor
        self._unit = float(np.hypot(norm(beta), rest)) or 1.0
        self._power, self._rest = abs(beta / self._unit) ** 2, (rest / self._unit) ** 2
        self._nodes: Array = s if density is None else density[0]
        self._counts: Array = np.ones(len(s)) if density is None else density[1]
        self._spare = max(m - free - float(self._counts.sum()), 0.0)
        self._lengths, self._residuals = lengths, residuals
        self._latest: tuple[Any, Array, Array] = (None, s, s)

    def lam_range(self, below: float = 2.0, above: float = 2.0) -> tuple[float, float]:
        """The span of the singular values, widened by these factors, as far as it is known."""
        high = float(self._s.max()) * above
        return min(max(float(self._s.min()) / below, self._floor), high / 2), high

    def residual_norm(self, lam: ArrayLike) -> Any:
        """``||W (A x - b)||``."""
        _, g = self._filters(lam)
        return self._unit * np.sqrt((g * g) @ self._power + self._rest)

    def solution_norm(self, lam: ArrayLike) -> Any:
        """``||L (x - prior)||``."""
        f, _ = self._filters(lam)
        return self._solution_norm(f * f)

    def change(self, lam: ArrayLike) -> Any:
        """``||lam d(L x)/dlam|| / 2``, the function of the quasi-optimality rule."""
        f, g = self._filters(lam)
        return self._solution_norm((f * g) ** 2)

    def slope(self, lam: ArrayLike) -> Any:
        """``-d log(solution_norm) / d log(lam)``, between 0 and 2."""
        f, g = self._filters(lam)
        both = f * g
        return 2 * ((both * g) @ self._power) / (both @ self._power)

    def trace(self, lam: ArrayLike) -> Any:
        """The trace of the influence matrix A H: the effective number of parameters."""
        return self._free + self._filters(lam, self._nodes)[0] @ self._counts

    def freedom(self, lam: ArrayLike) -> Any:
        """``m - trace``, without the cancellation."""
        return self._spare + self._filters(lam, self._nodes)[1] @ self._counts

    def trace_of_square(self, lam: ArrayLike) -> Any:
        """The trace of (A H)**2."""
        return self._free + self._filters(lam, self._nodes)[0] ** 2 @ self._counts

    def residuals(self, lam: ArrayLike) -> Array:
        """The weighted residual vectors, one a row. These cost a product each."""
        if self._residuals is None:
            raise ValueError("this lam rule needs whole residual vectors, which a RowBlock splits")
        return self._residuals(np.atleast_1d(np.asarray(lam, float)))

    def _solution_norm(self, squares: Array) -> Any:
        top = self._s.max()
        return self._unit / top * np.sqrt(squares @ (self._power * (top / self._s) ** 2))

    def _filters(self, lam: ArrayLike, s: Array | None = None) -> tuple[Array, Array]:
        """f and 1 - f. A search asks several things of one frozen grid, so that one is kept."""
        own = s is None or s is self._s
        latest = self._latest
        if own and lam is latest[0]:
            return latest[1:]
        top = self._s.max()
        scaled = np.clip(np.asarray(lam, float) / top, 1e-60, 1e60)
        f = np.multiply.outer(scaled**-2, ((self._s if s is None else s) / top) ** 2)
        g = 1 / (1 + f)
        f *= g
        if own and isinstance(lam, np.ndarray) and not lam.flags.writeable:
            self._latest = (lam, f, g)
        return f, g
