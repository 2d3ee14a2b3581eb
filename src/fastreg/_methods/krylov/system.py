"""A problem in the form that a Krylov process takes: min ||K z - rhs||^2 + lam^2 ||z||^2."""

from __future__ import annotations

import numpy as np

from fastreg._checks import Array
from fastreg._maps.maps import Map
from fastreg._problem.problem import Problem


class System:
    """K is `operator` with its rows scaled by `gain`, and x - prior = offset + lift(z).

    This base class is the problem itself, started from `start` where that changes nothing else.
    """

    free = 0  # unknowns that the penalty leaves alone
    absorbs_lam = False  # whether the penalty is among the rows of K

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        self.problem, self.model = problem, problem.model
        self.operator: Map = self.model.A
        self.gain, self.rhs, self.offset = self.model.gain, problem.rhs, start
        if start is not None:
            self.rhs = self.rhs - self.model.forward(start)
        self.euclidean = self.model.L is None and self.model.covariance is None
        # Whether the norms of z differ from those that the user is told.
        self.measured = start is not None and self.model.covariance is None

    @property
    def wants_basis(self) -> bool:
        """Whether reorthogonalization is cheap beside the products, or sure to save steps."""
        model = self.model
        dense = (model.bare.entries or 0) == model.m * model.n and not model.rows.split
        return model.n <= 1024 or dense or model.covariance is not None

    def lift(self, z: Array) -> Array:
        return z

    def shifted(self, z: Array) -> Array:
        """x - prior."""
        return self.lift(z) if self.offset is None else self.offset + self.lift(z)

    def probes(self, count: int, rng: np.random.Generator) -> Array:
        """White noise as right-hand sides."""
        return self.model.random_signs(count, rng)


class Stacked(System):
    """Least squares with lam L below A, for the step from `start`. Needs only products with L."""

    absorbs_lam = True

    def __init__(self, problem: Problem, lam: Array, start: Array | None) -> None:
        super().__init__(problem, start)
        model, self.lam, self.measured = self.model, lam, True
        factors = np.broadcast_to(lam[:, None], (len(lam), model.penalty.shape[0]))
        if start is None:
            below = np.zeros(factors.shape, model.dtype)
        else:
            below = -model.penalty.forward(start, np.ascontiguousarray(factors))
        self.operator = model.stacked()
        self.gain, self.rhs = model.join(model.gain, factors), model.join(self.rhs, below)
