"""What the methods and the check ask of a loss.

A loss f is a sum over the columns of an array t. Each column is one group: a residual, the two
parts of a complex number, or the components of a gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastreg._checks import Array

LEAST_CURVATURE = 1e-14  # of a group's weight, so that rounding cannot make one negative
FIRST_MISFIT = 0.05  # of the data: a noise level from which it is quicker to walk down than up


class Loss:
    """If t and the loss's own scales are multiplied by c, the value is by c^degree.

    A loss says what it can do, and the plan and the methods ask nothing else about its kind.
    """

    has_prox = True  # whether it has a `conjugate_step`
    has_conjugate = True  # whether it is convex, so that its `gap` proves something
    has_curvature = True  # whether it can be `smoothed` for Newton's method
    has_cusp = False  # at zero, which makes entries of t vanish
    is_denoiser = False  # whether its dual's step must be one over `Objective.denoising_step`
    is_squares = False
    is_absolute = False  # whether it is the sum of the groups' lengths
    is_robust = False  # whether it leaves outliers unfitted
    straight_from: float | None = None  # the size beyond which its slope is constant
    noise = 0.0  # the standard deviation of `errors`, if the loss states it
    skew = 0.0  # from -1 to 1: how far the data are expected to lie above the fit, as peaks do
    degree: float

    def value(self, t: Array) -> float:
        raise NotImplementedError

    def finite_value(self, t: Array) -> float:
        """The same, at the nearest t that is well inside its domain."""
        return self.value(t)

    def gap(self, t: Array, u: Array) -> float:
        """f(t) + f*(u) - u . t, which is zero just if u is a gradient at t (Fenchel and Young).

        Where f*(u) is infinite, the group's loss is made just so much steeper that it is not.
        """
        raise NotImplementedError

    def local_gap(self, t: Array, u: Array, floor: float) -> float:
        """Without a conjugate: the same for a quadratic that touches the smoothed loss at t."""
        raise NotImplementedError

    def excess(self, u: Array) -> float:
        """The factor by which u must shrink for f*(u) to be finite; at most 1 if it is."""
        raise NotImplementedError

    def conjugate_step(self, u: Array, step: Array | float, weight: float) -> Array:
        """The v that minimizes (weight f)*(v) + (v - u)^2 / (2 step)."""
        raise NotImplementedError

    def smoothed(self, t: Array, weight: float) -> Smoothed:
        raise NotImplementedError

    def in_units(self, unit: float) -> Loss:
        """The same loss for t / unit."""
        raise NotImplementedError

    def without(self, rows: Array) -> Loss:
        """The same misfit, with these data left out."""
        return self

    def on_rows(self, rows: Array | slice) -> Loss:
        """The same misfit for these data alone."""
        return self

    def first_dual(self, data: Array) -> Array:
        """The gradient where that does not depend on t, and zero elsewhere."""
        return np.zeros_like(data)

    def stiffness(self, size: float) -> float:
        """Its slope over t, where each entry of t has about this size."""
        return 2 * self.value(np.array([[size]])) / size / size

    def errors(self, residual: Array) -> Array:
        """The residuals, on a scale on which all data are equally noisy."""
        return residual

    def score(self, errors: Array) -> float:
        """The value, from any selection of those."""
        return self.value(errors[None])

    def typical(self, data: Array) -> float:
        """About the value that noise leaves."""
        return self.score(FIRST_MISFIT * data)


class Curvature(NamedTuple):
    """For each group, the matrix weight * (I - (bend unit^T + unit bend^T) / 2)."""

    weights: Array
    bend: Array
    unit: Array

    def diagonal(self) -> Array:
        return self.weights * np.maximum(1 - self.bend * self.unit, LEAST_CURVATURE)

    def apply(self, t: Array) -> Array:
        if len(t) == 1:
            return self.diagonal() * t
        turned = self.bend * (self.unit * t).sum(axis=0) + self.unit * (self.bend * t).sum(axis=0)
        return self.weights * (t - turned / 2)

    def matrices(self) -> Array:
        """Entry (a, b, j) is that of group j's matrix."""
        axes = np.eye(len(self.unit))[:, :, None]
        return np.array([self.apply(axis * np.ones_like(self.unit)) for axis in axes])

    def root(self, K: Array) -> Array:
        """R with R^T R = K^T C K."""
        if len(self.unit) == 1:
            return np.sqrt(self.diagonal()).T * K
        values, vectors = np.linalg.eigh(self.matrices().transpose(2, 0, 1))
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        groups = K.reshape(*self.unit.shape, K.shape[1])
        return np.einsum("jab,ajn->bjn", roots, groups).reshape(K.shape)


class Smoothed:
    """weight * loss(t) for Newton's method, rounded off so that each group is off by about mu.

    t may have been moved into the domain of the loss by a `shift`, which the steps then take back.
    """

    t: Array
    shift: Array | None = None

    def value(self, mu: float, move: Array | float = 0.0) -> float:
        raise NotImplementedError

    def bias(self, mu: float) -> float:
        """What the rounding off may cost."""
        return self.value(mu) - self.value(0)

    def floor(self, mu: float) -> float:
        """The width to which a cusp at zero is rounded."""
        return 0.0

    def linearize(self, mu: float) -> tuple[Array, Curvature]:
        """The gradient and the Hessian in t."""
        raise NotImplementedError

    def longest_step(self, change: Array) -> float:
        return 1.0

    def move(self, change: Array, step: float) -> None:
        raise NotImplementedError


def lengths(groups: Array) -> Array:
    return abs(groups[0]) if len(groups) == 1 else np.sqrt(np.einsum("ij,ij->j", groups, groups))


def within(groups: Array, radius: float, out: Array | None = None) -> Array:
    """Each group, projected on a ball."""
    radius = float(radius)  # which widens no array
    if len(groups) == 1:
        return groups.clip(-radius, radius, out)
    return np.multiply(groups, radius / np.maximum(lengths(groups), radius), out)


def next_signs(signs: Array, t: Array, change: Array, radii: Array, bent: Array | int = 1) -> Array:
    """Newton's step on signs * radius = t, where the radius follows |t| if the group is `bent`."""
    along = bent * (t * change).sum(axis=0) / radii
    return within((t + change - signs * along) / radii, 1.0)
