"""Total variation at large scale: the relaxed primal-dual method (Chambolle and Pock; Condat).

With y the dual of the residual and `field` that of the gradient, a step takes one sweep of A.
The step sizes follow how far each variable has lately moved. It stops on the duality gap.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array
from fastreg._core import reweight
from fastreg._maps.rows import norm
from fastreg._methods.convex.objective import Objective, Solution, Trail
from fastreg._result import Status

RELAX = 1.8
CHECK = 10  # steps from one test of the gap to the next
FIELD_BIAS = 3.0  # the field gains more from a long step than its movement suggests


class Duals(NamedTuple):
    y: Array
    field: Array  # for a penalty of weight one
    y_rate: float  # how far y moves for each unit that x does
    field_rate: float
    size: float  # the norm of the weighted A
    least: int = 0  # steps before a restart has moved far enough for its gap to be trusted


def primal_dual(
    objective: Objective,
    weight: float,
    warm: Solution | None,
    rtol: float,
    limit: int,
    trail: Trail,
) -> Solution:
    model, penalty, rhs = objective.model, objective.penalty, objective.rhs
    model.A.expect(limit)
    box = objective.lower.astype(model.dtype), objective.upper.astype(model.dtype)
    x = (objective.first_guess() if warm is None else warm.x).astype(model.dtype)
    duals = _first_duals(objective, x, weight) if warm is None or not warm.state else warm.state
    y, field, size = duals.y.copy(), duals.field * weight, duals.size
    rates = np.array([duals.y_rate, duals.field_rate * weight])
    z = objective.adjoint(y)
    anchor, next_tuning = (x.copy(), y.copy(), field.copy()), CHECK
    past = deque([(0, x.copy())])
    status, error, step = Status.MAXITER, math.inf, 0

    def norms() -> tuple[float, float]:
        return objective.length(objective.residual(x)), math.sqrt(penalty.value(x))

    for step in range(1, limit + 1):
        # A tested step is not relaxed, so that x and the duals are feasible.
        tested = step % CHECK == 0 or step == limit
        relax = 1.0 if tested else RELAX
        tau = 1 / (size * rates[0] + penalty.norm * rates[1])
        penalty.primal_step(field, z, x, box, tau, relax)  # z becomes the extrapolated x
        penalty.dual_step(z, field, rates[1] / penalty.norm, weight, relax)
        sigma = float(rates[0] / size)
        if objective.p == 2:  # y's update is linear, so A and its adjoint share one sweep
            share = relax * sigma / (1 + sigma / 2)
            y *= 1 - share / 2
            y -= share * rhs
            z *= share
            z = model.rows.sum(model.A.sweep(z[None], y[None], objective.gain))[0]
        else:
            y += relax * (np.clip(y + sigma * objective.residual(z), -1, 1) - y)
            z = objective.adjoint(y)
        if trail.listener(x, norms):
            status = Status.STOPPED
            break
        if not tested:
            continue

        while len(past) > 1 and past[1][0] <= step // 2:
            past.popleft()
        error = _gap(objective, weight, x, y, z, field, box, norm(x - past[0][1]), trail)
        if error <= rtol and step >= duals.least:
            status = Status.CONVERGED
            break
        if step >= next_tuning:
            moves = norm(x - anchor[0]), objective.length(y - anchor[1])
            wanted = np.array([moves[1], FIELD_BIAS * norm((field - anchor[2]).ravel())])
            if moves[0] > 0:
                rates *= np.where(wanted > 0, np.clip(wanted / moves[0] / rates, 0.1, 10), 1) ** 0.5
            anchor = x.copy(), y.copy(), field.copy()
            past.append((step, anchor[0]))
            next_tuning += max(CHECK, step // 4)
    state = Duals(y, field / weight, rates[0], rates[1] / weight, size, duals.least or step // 2)
    return Solution(objective.clip(x), step, status, error, state)


def _first_duals(objective: Objective, x: Array, weight: float) -> Duals:
    model, penalty = objective.model, objective.penalty
    size, field = objective.size, np.zeros_like(penalty.apply(x))
    scale, reach = norm(x) or 1 / size, math.sqrt(model.n)
    y_size = math.sqrt(model.m)
    if objective.p == 2:
        y_size = max(objective.length(objective.residual(x)) / 2, weight * reach / size)
    y = np.zeros(len(objective.rhs), model.dtype)
    return Duals(y, field, y_size / scale, 5 * reach / scale, size)


def _gap(
    objective: Objective,
    weight: float,
    x: Array,
    y: Array,
    z: Array,
    field: Array,
    box: tuple[Array, Array],
    distance: float,
    trail: Trail,
) -> float:
    """The relative duality gap.

    The duals leave a gradient in x, which can cost at most its norm times the distance to the
    minimizer. The distance covered in the latter half of the steps stands in for that.
    """
    penalty, residual = objective.penalty, objective.residual(x)
    misfit, differences = objective.misfit(residual), penalty.groups(penalty.apply(x))
    variation = reweight.total(differences, 0, 1)
    trail.record(x, objective.length(residual), variation)
    if objective.p == 2:
        gap = objective.length(residual - y / 2) ** 2
    else:
        gap = misfit - objective.over_data(np.einsum("i,i", y, residual, dtype=float))
    gap += weight * variation - np.einsum("ij,ij", penalty.groups(field), differences)
    gradient = z + penalty.adjoint(field)
    slack = 4 * np.finfo(x.dtype).eps * abs(x).max()
    gradient[np.where(gradient > 0, x <= box[0] + slack, x >= box[1] - slack)] = 0
    floor = np.finfo(x.dtype).eps ** (objective.p / 2) * objective.misfit(objective.rhs)
    return float(gap + norm(gradient) * distance) / (misfit + weight * variation + floor or 1)
