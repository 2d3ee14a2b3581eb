"""Descriptions of the keywords that several solvers share, written once."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

SHARED = {
    "A": """\
A : array_like, sparse matrix or operator, of shape (m, n)
    An operator is anything with ``shape``, ``matvec`` and ``rmatvec``.""",
    "b": """\
b : array_like of shape (m,) or (m, k)
    The data; k columns are k problems. Masked entries are left out. If the operator has shapes
    of its own, b may have that of its data, and x then has that of its unknowns.""",
    "rules": """\
lam : float, str or rule
    A number (or one a column), a rule from `fastreg.rules`, or a rule's name: ``"auto"``,
    ``"gcv"``, ``"robust_gcv"``, ``"lcurve"``, ``"fixed_point"``, ``"quasi_optimality"``,
    ``"discrepancy"``, ``"damped_discrepancy"``, ``"upre"`` or ``"ncp"``.""",
    "L": """\
L : array_like, sparse matrix or operator, of shape (p, n), optional
    The penalty matrix. The default is the identity.""",
    "prior_covariance": """\
prior_covariance : vector, matrix or operator, optional
    The inverse of ``L.T @ L``, in place of `L` or a penalty. It may be singular.""",
    "prior": """\
prior : float or array_like, optional
    The centre of the penalty.""",
    "x0": """\
x0 : array_like, optional
    A starting guess. It never changes the problem, and is used where it saves steps.""",
    "preconditioner": """\
preconditioner : vector, matrix, operator or "jacobi", optional
    A rough, positive definite inverse of ``(W A).T @ (W A) + lam**2 * L.T @ L``, or its diagonal.
    ``"jacobi"`` takes it from the norms of the columns. It saves steps, and never changes x.""",
    "weighting": """\
sigma : float, vector or matrix, optional
    The noise: a standard deviation, one a datum, or a covariance matrix. It whitens the misfit
    and implies a noise norm of ``sqrt(m)``. Shaped like b, it differs from column to column.
weights : vector, matrix or operator, optional
    W itself, in place of `sigma`. A zero drops a datum. It too may be shaped like b.""",
    "noise_norm": """\
noise_norm : float, optional
    The norm of the weighted noise, or one a column.""",
    "basis_memory": """\
basis_memory : float
    The bytes that Krylov bases may take.""",
    "monitor": """\
callback : callable, optional
    Called with a `State` after each step. Returning True ends the run.
progress : bool
    Whether to show a progress bar.""",
    "draws": """\
draws : int, optional
    How many plausible values of x to put in ``result.draws``, from which ``result.interval`` gives
    error bars. 200 suit a band of 95 %. x itself is the same with or without.""",
    "rng": """\
rng : int or numpy.random.Generator
    Seeds the random probes and draws. The default is fixed, so runs repeat.""",
    "bounds": """\
bounds : (lower, upper), optional
    Scalars or vectors that x must lie between; None or an infinity means no bound.""",
    "constraints": """\
equality : (C, d), optional
    x meets ``C x = d``, but for rounding.
inequality : (G, h), optional
    x meets ``G x <= h``, where h may be a number. With ``G = -operators.difference(n)`` and
    ``h = 0`` it rises, and with differences of order 2 it is convex.""",
    "pairs": """\
pairs : array_like of int, of shape (count, 2), optional
    The neighbouring cells of a mesh, in place of `shape`.""",
    "groups": """\
groups : array_like, optional
    A label for each datum. Each group has its own unknown noise level, or factor on `sigma`,
    by which its data are divided. ``result.choice.sigmas`` maps the labels to them.""",
    "variation": """\
shape : int or sequence of int
    The grid, with cells in C order.
pairs : array_like of int, of shape (count, 2), optional
    The neighbouring cells of a mesh, in place of `shape`. TV is then the sum over these pairs.
isotropic : bool
    On a grid, whether TV sums the length of each cell's gradient (forward differences, zero at
    the far edge) or the size of each difference.
spacing : float or array_like
    The distance that differences are divided by: one for all, for each axis or for each pair.
beta : float
    Smooths each ``|d|`` to ``sqrt(d**2 + beta)``.""",
    "terms": """\
penalty : term, sequence of terms or "auto"
    From `fastreg.penalties`. ``"auto"`` lets the data choose among the plain norm, sparsity, and
    on a grid or a mesh first and second differences and total variation.
misfit : {"gaussian", "l1", "huber", "poisson"} or an object of `fastreg.misfits`
    The measure of fit.""",
    "cell_weights": """\
cell_weights : array_like or "sensitivity", optional
    Factors on the unknowns inside each term; a difference takes the mean over its cells. A zero
    frees that unknown from the penalty.
    ``"sensitivity"`` takes the norms of the columns of W A, over the largest, so that cells which
    the data hardly see are not left empty for that reason.""",
    "convex_lam": """\
lam : float, str or rule
    A number, ``"auto"`` (cross-validation) or ``"discrepancy"``; with ``p=2``, any rule.""",
    "convex_limits": """\
maxiter : int, optional
    The most steps to take at the final lam.
rtol : float, optional
    How near the objective must come to its minimum: 1e-3. Small problems go much nearer.""",
    "scanner": """\
angles : array_like
    In radians. At zero the rays run along y, and the columns are counted along x.
detector : int, optional
    The number of columns. By default, that of the cells across the grid.
cell_size : float, or one for each axis
    All lengths are in one unit, and x is in its inverse.
pixel_size : float, optional
    The distance between columns. By default, that of the cells as the detector sees them.
center : float, optional
    The column, counted from zero, on which the axis of rotation falls. By default, the middle.
offset : float, or one for each axis of `shape`
    The shift of the grid's centre from the axis of rotation, in the unit of `cell_size`.
rays_per_pixel : int
    So many evenly spaced rays are averaged across each pixel of the detector. Take about as many
    as there are cells across a pixel.
dtype : float32 or float64""",
    "distances": """\
source_distance, detector_distance : float
    Both from the axis of rotation, to opposite sides.""",
    "returns": """\
Returns
-------
Result
    If a rule or tolerance was not met, ``converged`` is False, with a `ConvergenceWarning`.""",
}
# Runs of those that several solvers have in the same order.
for _run, _names in {
    "prior_and_noise": ("prior", "x0", "weighting", "noise_norm"),
    "least_squares": ("L", "prior_covariance", "prior_and_noise"),
    "steering": ("preconditioner", "monitor", "rng"),
}.items():
    SHARED[_run] = "\n".join(SHARED[name] for name in _names)


def documented(function: F) -> F:
    """Put the shared text in place of each line ``{name}`` of a docstring."""
    if function.__doc__:
        function.__doc__ = re.sub(
            r"^( *)\{(\w+)\}$",
            lambda match: textwrap.indent(SHARED[match[2]], match[1]),
            function.__doc__,
            flags=re.MULTILINE,
        )
    return function
