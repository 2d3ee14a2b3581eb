"""A user's forward model and its Jacobian, checked and counted at every call."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastreg import _checks as checks
from fastreg._carriers import bare
from fastreg._checks import Array
from fastreg._maps.foreign import Foreign
from fastreg._maps.intake import as_map, as_matrix
from fastreg._maps.maps import Map, Tally
from fastreg._pose.constraints import constrained
from fastreg._pose.misfits import with_counts
from fastreg._pose.problem import check_adjoints, pose
from fastreg._pose.shapes import Shape, flattened, flattened_noise, warn_of_other_grid
from fastreg._problem.box import Box
from fastreg._problem.inequality import nearest_feasible
from fastreg._problem.layout import Layout
from fastreg._problem.model import rounding_unit
from fastreg._problem.nonlinear import Log, Logit, Mixed, Nonlinear, Transform
from fastreg._typing import DType, MatrixLike
from fastreg.misfits import Poisson

DOUBLE = np.dtype(float)
DIFFERENCE_BYTES = 16  # an entry, which is held twice while the columns are joined


class Forward:
    def __init__(
        self, forward: Callable[[Array], ArrayLike], jac: Callable[[Array], MatrixLike] | None
    ) -> None:
        checks.function("forward", forward, optional=False)
        checks.function("jac", jac)
        self.forward, self.jac, self.has_jacobian = forward, jac, jac is not None
        self.tally = Tally()
        self.takes_blocks: dict[str, bool] = {}  # which is tested once for all Jacobians
        self.m: int | None = None
        self.x_shape: Shape = (-1,)  # in which the functions get x
        self.b_shape: Shape = ()
        self.calls = self.jacobian_calls = 0
        self.wrong_adjoint = ""
        self.epsilon = rounding_unit(DOUBLE)

    def __call__(self, x: Array) -> Array:
        self.calls += 1
        with np.errstate(all="ignore"):  # a trial step may well leave the model's domain
            returned = self.forward(x.reshape(self.x_shape).copy())
        fit = checks.numeric("forward(x)", returned)
        if fit.dtype.kind == "c":
            raise TypeError("gauss_newton needs real input, but forward returned complex values")
        if self.m not in (None, fit.size):
            raise ValueError(f"forward returned {fit.size} values, after {self.m} at x0")
        self.m, self.epsilon = fit.size, rounding_unit(checks.floating("forward(x)", fit.dtype))
        self.b_shape = fit.shape
        return fit.astype(float).ravel()

    def jacobian(self, x: Array) -> tuple[MatrixLike, Map]:
        """The Jacobian as the user gave it, and as a map. Only the first has its adjoint tested."""
        assert self.jac is not None and self.m is not None
        self.jacobian_calls += 1
        matrix = bare("jac(x)", self.jac(x.reshape(self.x_shape).copy()))
        if not hasattr(matrix, "matvec") and 1 in (self.m, len(x)) and np.ndim(matrix) < 2:
            matrix = checks.numeric("jac(x)", matrix).reshape(self.m, -1)
        matrix = as_matrix("jac(x)", matrix)
        if tuple(matrix.shape) != (self.m, len(x)):
            raise ValueError(f"jac must return shape {(self.m, len(x))}, not {matrix.shape}")
        linear = as_map("jac(x)", matrix).counted(self.tally)
        if linear.dtype.kind == "c":
            raise TypeError("gauss_newton needs real input, but jac returned complex values")
        if isinstance(linear, Foreign):
            linear.takes_blocks = self.takes_blocks
        if self.jacobian_calls == 1:
            self.wrong_adjoint = check_adjoints(linear)
        return matrix, linear.astype(DOUBLE)


def pose_nonlinear(
    model: Forward,
    b: ArrayLike,
    x0: ArrayLike,
    bounds: object,
    prior: object,
    transform: object,
    diff_step: object,
    sigma: object,
    weights: object,
    **linear: Any,
) -> tuple[list[Nonlinear], DType]:
    """One problem for each column of b, and the type of x."""
    given = np.atleast_1d(checks.finite_array("x0", x0, real=True))
    if not (n := given.size):
        raise ValueError(f"x0 must not be empty; its shape is {given.shape}")
    model.x_shape, given = given.shape, given.ravel()
    warn_of_other_grid("shape", linear["shape"], "x0", model.x_shape)
    prior, diff_step = (flattened(part, model.x_shape) for part in (prior, diff_step))
    sides = checks.box(bounds, n)
    box = None if sides is None else Box(*sides)
    change, inner_box = _read_transform(transform, box, n)
    x = given.astype(float) if box is None else box.clip(given.astype(float))
    start = _inner("x0", x, change)
    if prior is not None and np.any(change.changed):
        values = checks.finite_array("prior", prior, real=True)
        width = values.shape[1] if values.ndim == 2 else 1
        prior = _inner("prior", checks.vectors("prior", values, n, width), change).T
    steps = None if diff_step is None else checks.vector("diff_step", diff_step, n, real=True)
    if steps is not None and (steps <= 0).any():
        raise ValueError("diff_step must be positive")

    fit = model(x)
    if not np.isfinite(fit).all():
        raise ValueError("forward(x0) must be finite: choose another x0")
    if not model.has_jacobian:
        what = f"without jac, the Jacobian of {len(fit)} x {n} differences"
        advice = "Give jac, as a sparse matrix or an operator."
        checks.affordable(what, DIFFERENCE_BYTES * len(fit) * n, advice)
    data = b if isinstance(b, np.ma.MaskedArray) else np.atleast_1d(checks.numeric("b", b))
    layout = Layout(model.x_shape, b_grid=model.b_shape)
    if len(data) != len(fit) > 1 and data.shape[: len(model.b_shape)] == model.b_shape:
        data = data.reshape(len(fit), *data.shape[len(model.b_shape) :])
        layout = layout._replace(b_shape=model.b_shape)
        sigma, weights = (flattened_noise(part, model.b_shape) for part in (sigma, weights))
    if len(data) != len(fit) or not len(fit):
        raise ValueError(f"b has shape {data.shape}, but forward returns {len(fit)} values")
    linear |= {"prior": prior, "sigma": sigma, "weights": weights, "bounds": inner_box}
    problems = pose(scipy.sparse.csr_array((len(fit), n)), data, tally=model.tally, **linear)
    if problems[0].dtype.kind == "c" or problems[0].layout.paired_b:
        raise TypeError("gauss_newton needs real input, but b, L or prior is complex")
    problems = [replace(problem, layout=layout) for problem in problems]
    columns = [problem.select([c]) for problem in problems for c in range(problem.count)]
    posed = [Nonlinear(column, model, change, start, fit, box, steps) for column in columns]
    return posed, np.promote_types(columns[0].data.b.dtype, given.dtype)


def with_rates(problem: Nonlinear, misfit: Poisson, c: int, width: int) -> Nonlinear:
    """The problem for column c of `width`, with the Poisson misfit."""
    linear = with_counts(problem.linear, misfit, c, width, lit=True)
    problem = replace(problem, linear=linear)
    if math.isinf(problem.trial(problem.start, 0.0, problem.first_fit).objective):
        raise ValueError("forward(x0) plus the background must be positive: choose another x0")
    return problem


def with_constraints(
    problem: Nonlinear, equality: object, inequality: object, grid: Shape | None
) -> Nonlinear:
    """The problem with these, and with the nearest start that meets them."""
    (linear,) = constrained([problem.linear], equality, inequality, grid)
    is_inside = linear.box is None or (linear.box.clip(problem.start) == problem.start).all()
    if linear is problem.linear and is_inside:
        return problem
    (given,) = constrained([problem.linear.relaxed()], equality, inequality, grid)
    touched = np.zeros(len(problem.start), bool) | np.isfinite(given.shifted_box(0)).any(axis=0)
    for rows in filter(None, (given.equality, given.inequality)):
        touched |= abs(rows[0]).sum(axis=0) != 0
    if (touched & problem.transform.changed).any():
        raise ValueError(
            "equality and inequality must leave out the unknowns that have a transform, in which "
            "they would not be linear. Use bounds in place of the transform."
        )
    box = linear.box or Box.unbounded(len(touched))
    start = nearest_feasible(problem.start, box, linear.equality, linear.inequality)
    if start is None or not np.isfinite(fit := problem.forward(problem.physical(start))).all():
        raise ValueError("forward must be finite where x0 is moved to meet the constraints")
    return replace(problem, linear=linear, start=start, first_fit=fit)


def _read_transform(value: object, box: Box | None, n: int) -> tuple[Transform, Box | None]:
    """The transform, and the bounds that are left for u."""
    names = np.ravel(np.array(value, object))
    if len(names) not in (1, n):
        raise ValueError(f"transform must be one name, or one for each of the {n} unknowns")
    for name in names:
        checks.option("transform", name, (None, "log", "logit"))
    logs, logits = (np.broadcast_to(names == name, n) for name in ("log", "logit"))
    lower, upper = np.array(box or Box.unbounded(n))
    between = Box(lower[logits], upper[logits])
    if not np.isfinite(between).all() or (between.lower == between.upper).any():
        raise ValueError("transform='logit' needs finite bounds, with lower below upper")
    if (upper[logs] <= 0).any():
        raise ValueError("bounds must allow positive values under transform='log'")
    lower[logs], upper[logs] = (Log().inner(side[logs].clip(0)) for side in (lower, upper))
    lower[logits], upper[logits] = -np.inf, np.inf
    parts = [part for part in ((Log(), logs), (Logit(between), logits)) if part[1].any()]
    whole = next((transform for transform, index in parts if index.all()), None)
    inner = Box(lower, upper) if box and not logits.all() else None
    return whole or (Mixed(parts) if parts else Transform()), inner


def _inner(name: str, x: Array, change: Transform) -> Array:
    u = change.inner(x)
    if not np.isfinite(u).all():
        bad = ~np.isfinite(u).reshape(-1, x.shape[-1]).all(axis=0)
        kind = next(part for part, index in change.parts if (bad & index).any())
        if isinstance(kind, Log):
            raise ValueError(f"{name} must be positive under transform='log'")
        raise ValueError(f"{name} must be strictly between the bounds under transform='logit'")
    return u
