"""How much of x is a level or a trend that a penalty leaves free and that the data hardly see.

Nothing damps such a direction, so any misfit elsewhere can put a huge error along it, and no
prediction of the data would show that. A ramp among the nuisances does this to the slope of x.
"""

from __future__ import annotations

import numpy as np

from fastreg._checks import Array
from fastreg._maps.rows import TINY, norm
from fastreg._plan.gauge import cancelled_share, penalty_free
from fastreg._problem.problem import Problem
from fastreg._problem.standard_form import UNSEEN, seen_combinations

FAINT = 0.02  # of the gain that the rest of x has, below which a direction is hardly seen


class Trends:
    """The `seen` directions with their `gains`, and the `hidden` ones, as orthonormal rows."""

    def __init__(self, problem: Problem) -> None:
        self.model, self.penalized, self.gains = problem.model, problem.penalized, np.zeros(0)
        self.seen = self.hidden = free = penalty_free(problem)
        if len(free):
            forward, epsilon = self.model.forward, cancelled_share(problem) / UNSEEN
            _, mix, self.gains = seen_combinations(forward, self.model.rows, free, epsilon)
            self.seen, self.hidden = np.split(mix @ free, [len(self.gains)])

    def determined(self, z: Array) -> Array:
        """Without the hidden part, which is arbitrary, or unknowns with units of their own."""
        return _without(self.hidden, z) * self.penalized

    def faint_share(self, z: Array) -> float:
        """The norm of the part of z along faint ones, over that of the rest."""
        if not len(self.seen):
            return 0.0
        rest = _without(self.seen, z := self.determined(z))
        gain = norm(self.model.forward(rest[None])[0]) / (norm(rest) or 1)
        rest = _without(self.seen[self.gains < FAINT * gain], z)
        return norm(z - rest) / (norm(rest) or TINY**0.5)


def _without(rows: Array, z: Array) -> Array:
    return z - (z @ rows.conj().T) @ rows
