"""Least squares between bounds by single pivots (Lawson and Hanson, 1974; Stark and Parker, 1995).

Minimizes ||S d + r|| for lower <= d <= upper. The unknowns of the face are free, and the others
stay where they are. Each round moves towards the minimizer on the face, dropping any unknown that
meets a bound, and then adds the one whose gradient pulls hardest. Givens rotations keep a QR
factorization of the face up to date. It stops when no gradient pulls, which takes finitely many
rounds. Gradients come from the residual projected off the face, so heavy rows do not blur them.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from fastreg._checks import Array
from fastreg._maps.rows import Rows, dot, norm
from fastreg._methods.direct.equilibration import rank_tolerance
from fastreg._methods.direct.householder import SortedQR
from fastreg._methods.direct.svd import EPS
from fastreg._methods.witness import Factors, Point
from fastreg._problem.box import Box
from fastreg._problem.problem import Problem

NOISE = 4 * EPS  # of the residual: a gradient of unit columns that is no more than rounding
MOST_ROUNDS = 20  # for each unknown; only rounding could make it cycle that long


class Face:
    """The columns `members` of a matrix are Q R, with Q square."""

    def __init__(self, matrix: Array, inside: Array) -> None:
        self.matrix, self.dependent = matrix, rank_tolerance(matrix.shape, EPS)
        self.members: list[int] = []
        self.Q, self.R = np.eye(len(matrix)), matrix[:, :0]
        if len(inside):
            self.Q, R, order = scipy.linalg.qr(matrix[:, inside], pivoting=True)
            rank = int(np.count_nonzero(abs(R.diagonal()) > self.dependent))
            self.members, self.R = inside[order[:rank]].tolist(), R[:, :rank]

    def add(self, j: int) -> bool:
        """Take in a column, unless it depends on the others."""
        k, column = len(self.members), self.matrix[:, j].copy()
        if norm(column @ self.Q[:, k:]) <= self.dependent:
            return False
        if k:
            self.Q, self.R = scipy.linalg.qr_insert(self.Q, self.R, column, k, "col", None, True)
        else:
            self.Q, self.R = scipy.linalg.qr(column[:, None])
        self.members.append(j)
        return True

    def drop(self, place: int) -> None:
        self.members.pop(place)
        if self.members:
            self.Q, self.R = scipy.linalg.qr_delete(self.Q, self.R, place, 1, "col", True, False)

    def descend(self, d: Array, residual: Array, box: Box) -> Array:
        """Move d to the minimizer on this face or a smaller one, and return its residual."""
        while k := len(self.members):
            members, parts = np.array(self.members), residual @ self.Q
            change = -scipy.linalg.solve_triangular(self.R[:k], parts[:k], check_finite=False)
            ends = np.where(change > 0, box.upper[members], box.lower[members])
            with np.errstate(over="ignore"):
                room = np.divide(ends - d[members], change, np.full(k, np.inf), where=change != 0)
            first = int(room.argmin())
            if room[first] >= 1:
                d[members] += change
                return self.Q[:, k:] @ parts[k:]
            share = max(room[first], 0)
            d[members] += share * change
            d[members[first]] = ends[first]
            parts[:k] *= 1 - share
            residual = self.Q @ parts
            self.drop(first)
        return residual


def bounded_step(S: Array, r: Array, x: Array, box: Box) -> Array:
    """The x + d within the box that minimizes ||S d + r||."""
    factors = SortedQR(S)
    matrix = factors.R[:, np.argsort(factors.order)]
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    matrix, scales = matrix / sizes, sizes * factors.columns
    room = Box((box.lower - x) * scales, (box.upper - x) * scales)
    d, residual = np.zeros(len(x)), factors.project(r)
    face, least = Face(matrix, np.flatnonzero((room.lower < 0) & (room.upper > 0))), norm(residual)
    for _ in range(MOST_ROUNDS * len(x)):
        residual = face.descend(d, residual, room)
        gradient = residual @ matrix
        pull = abs(gradient) * ~room.holds(d, gradient)
        pull[face.members] = 0
        pulling = np.flatnonzero(pull > NOISE * norm(residual))
        strongest = pulling[np.argsort(-pull[pulling])]
        if norm(residual) <= EPS * least or not any(map(face.add, strongest)):
            break
    return np.select([d <= room.lower, d >= room.upper], box, box.clip(x + d / scales))


def reduced(A: Array, residual: Array, rows: Rows) -> tuple[Array, Array]:
    """The same least-squares problem with all its rows in this process."""
    if not rows.split:
        return A, residual
    triangle = rows.triangle(np.vstack([A.T, residual]))
    return triangle[:, :-1], triangle[:, -1]


class BoundedFactors(Factors):
    """The step to the minimizer within the bounds, for one assembled problem."""

    def __init__(self, problem: Problem, lam: float) -> None:
        self.problem, self.lam = problem, lam

    def step(self, point: Point) -> Array:
        problem = self.problem
        S, r = reduced(problem.model.dense(), point.residual, problem.model.rows)
        if self.lam:
            L = self.lam * problem.penalty.dense()
            S, r = np.vstack([S, L]), np.append(r, L @ point.x)
        box = Box(*(side / point.unit for side in problem.shifted_box(0)))
        return bounded_step(S, r, point.x, box) - point.x

    def gain(self, point: Point) -> tuple[float, Array]:
        model, step = self.problem.model, self.step(point)
        image = model.forward(step[None])[0]
        rise = model.rows.add(dot(2 * point.residual + image, image)) + 2 * dot(point.penalty, step)
        rise += (self.lam * self.problem.solution_norm(step)) ** 2
        return math.sqrt(max(-rise, 0)), step
