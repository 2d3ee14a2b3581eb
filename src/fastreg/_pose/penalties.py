"""The penalty's terms, from `penalty`, `L`, `prior_covariance` or the keywords of TV."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse

from fastreg import _checks as checks
from fastreg._checks import Array
from fastreg._maps.composite import Channels, ScaledRows
from fastreg._maps.differences import differences, hessian, on_grid, without_ties
from fastreg._maps.grid import GridGradient
from fastreg._maps.intake import as_map
from fastreg._maps.maps import Identity, Map
from fastreg._maps.matrices import Dense, Sparse
from fastreg._maps.mesh import Mesh
from fastreg._maps.wavelets import Details
from fastreg._pose.shapes import Shape
from fastreg._problem.covariance import inverse_root, require_hermitian
from fastreg._problem.losses import proximal
from fastreg._problem.losses.power import ABSOLUTE, Power
from fastreg._problem.terms import Term
from fastreg._typing import DType
from fastreg.operators import pair_difference
from fastreg.penalties import Norm, Penalty, Proximal, Smoothness, Variation, Wavelet

MOST_INVERTED = 5000  # unknowns of a covariance whose root may be inverted, which takes seconds
MOST_CHANNELS = 4  # an axis no longer than this holds colours or components, and not places
SINGLE = np.dtype(np.float32)  # a type that widens no problem


def with_columns(name: str, value: object, n: int) -> Map:
    linear = as_map(name, value)
    if linear.shape[1] != n:
        raise ValueError(f"{name} must have {n} columns, like A, not {linear.shape[1]}")
    return linear


def read_matrix(L: object, n: int) -> Map:
    return Identity(n, SINGLE) if L is None else with_columns("L", L, n)


def read_covariance(covariance: object, n: int) -> Map:
    if not hasattr(covariance, "matvec") and np.ndim(covariance) < 2:  # type: ignore[arg-type]
        variances = checks.vector("prior_covariance", covariance, n, real=True)
        if variances.min() < 0 or not variances.any():
            raise ValueError("prior_covariance must be positive semidefinite, and not zero")
        return Sparse(scipy.sparse.diags_array(variances, format="csr"))
    linear = as_map("prior_covariance", covariance)
    if linear.shape != (n, n):
        raise ValueError(f"prior_covariance must have shape {(n, n)}, not {linear.shape}")
    if linear.matrix is not None:
        require_hermitian("prior_covariance", linear.matrix if linear.is_array else linear.csr())
    return linear


def precision_root(covariance: Map) -> tuple[Map, Array]:
    """L in place of a covariance, which only linear problems can work through.

    Beside it, the unknowns that have no variance, and that bounds must therefore hold.
    """
    is_diagonal = covariance.row_span <= 1
    if not is_diagonal and covariance.shape[0] > MOST_INVERTED:
        raise ValueError(
            "with constraints, another misfit or a nonlinear model, a full prior_covariance may "
            f"have {MOST_INVERTED} unknowns at most. Give a sparse root of its inverse as L."
        )
    matrix = covariance.csr() if is_diagonal else covariance.dense()
    variances = matrix.diagonal().real
    if variances.min() < 0 or not variances.any():
        raise ValueError("prior_covariance must be positive semidefinite, and not zero")
    stand_ins = (variances == 0) * variances.max()
    if is_diagonal:
        roots = scipy.sparse.diags_array((variances + stand_ins) ** -0.5, format="csr")
        return Sparse(roots), variances == 0
    return Dense(inverse_root("prior_covariance", matrix + np.diag(stand_ins))), variances == 0


def read_variation(
    shape: object,
    pairs: object,
    spacing: object,
    isotropic: bool,
    beta: float,
    n: int,
    dtype: DType,
) -> list[Term]:
    """The total variation of n unknowns, on a grid or on a mesh."""
    loss = Power(1, checks.number("beta", beta))
    checks.option("isotropic", isotropic, (True, False))
    if (shape is None) == (pairs is None):
        raise ValueError("give either shape, for a grid, or pairs, for a mesh")
    if pairs is None:
        grid = checks.grid_shape(shape)
        if math.prod(grid) != n or n < 2:
            raise ValueError(f"shape {grid} must hold the {n} unknowns, and at least two")
        return [replace(_variation(Variation(isotropic, None, spacing), grid, dtype), loss=loss)]  # type: ignore[arg-type]
    term = _on_mesh(Variation(spacing=spacing), read_mesh(pairs, n), dtype)  # type: ignore[arg-type]
    return [replace(term, loss=loss)]


def read_mesh(pairs: object, n: int) -> Mesh:
    return Mesh(pair_difference(checks.numeric("pairs", pairs), n))


def read_cells(shape: Shape | None, pairs: object, n: int, is_stated: bool) -> Shape | Mesh | None:
    """Where the unknowns lie. Pairs overrule a shape that the caller has not stated."""
    if pairs is not None and is_stated:
        raise ValueError("give either shape, for a grid, or pairs, for a mesh")
    return shape if pairs is None else read_mesh(pairs, n)


def _on_mesh(penalty: Smoothness | Variation, mesh: Mesh, dtype: DType) -> Term:
    if penalty.axes is not None:
        raise ValueError("a penalty cannot have axes beside pairs, since a mesh has none")
    lengths = checks.vector("spacing", penalty.spacing, mesh.D.shape[0], real=True).astype(float)
    if lengths.min() < 0 or not lengths.any():
        raise ValueError("spacing must be positive, or zero between cells that are to be equal")
    lengths = without_ties(lengths)
    K = as_map("L", mesh.derivative(penalty.order, lengths)).astype(dtype)
    if isinstance(penalty, Smoothness):
        return Term(K) if penalty.order else Term(Identity(mesh.n, SINGLE))
    longest = float(lengths.max()) if penalty.order == 1 else None
    return Term(K, ABSOLUTE, longest=longest, ignores_level=True)


def _variation(penalty: Variation, grid: tuple[int, ...], dtype: DType) -> Term:
    axes = checks.grid_axes(penalty.axes, len(grid))
    steps = checks.cell_spacing(penalty.spacing, tuple(grid[axis] for axis in axes))
    axes, steps = zip(*sorted(zip(axes, steps), key=lambda pair: pair[0]))
    sizes = tuple(grid[axis] for axis in axes)
    if math.prod(sizes) < 2:
        raise ValueError(f"shape {grid} has no two cells along axes {axes}")
    cells = np.moveaxis(np.arange(math.prod(grid)).reshape(grid), axes, range(-len(axes), 0))
    channels, scales = cells.size // math.prod(sizes), np.ones((len(axes), *sizes))
    K: Map
    if penalty.order == 2:  # each mixed derivative stands twice in the Hessian
        K = on_grid(sizes, hessian(sizes, steps, 2**0.5 if penalty.isotropic else 2), dtype)
    else:
        K = GridGradient(sizes, tuple(s if isinstance(s, float) else 1.0 for s in steps), dtype)
    if channels > 1:
        K = Channels(K, cells.reshape(channels, -1))
    components = K.shape[0] // math.prod(sizes) if penalty.isotropic else channels
    if penalty.order == 2:
        return Term(K, ABSOLUTE, components=components, ignores_level=True)
    for place, step in enumerate(steps):
        if not isinstance(step, float):
            np.moveaxis(scales[place], place, -1)[..., :-1] = 1 / without_ties(step)
    if (scales != 1).any():
        K = ScaledRows(K, np.tile(scales.ravel(), channels))
    longest = float(max(np.max(step, initial=0) for step in steps))
    padding = 0 if penalty.isotropic else sum(math.prod(sizes) // size for size in sizes)
    return Term(K, ABSOLUTE, components=components, padding=padding, longest=longest)


def _long_axes(grid: tuple[int, ...], most_short: int = MOST_CHANNELS) -> tuple[int, ...]:
    return tuple(axis for axis, size in enumerate(grid) if size > most_short)


def _wavelet(penalty: Wavelet, grid: tuple[int, ...], dtype: DType) -> Term:
    import pywt

    if not (axes := _long_axes(grid) or _long_axes(grid, 1)):
        raise ValueError(f"shape {grid} must have two cells or more for a Wavelet")
    shortest = min(grid[axis] for axis in axes)
    levels = penalty.levels or max(pywt.dwt_max_level(shortest, penalty.name), 1)
    checks.integer("levels", levels, 1, (shortest - 1).bit_length())
    return Term(Details(grid, axes, penalty.name, int(levels), dtype), ABSOLUTE, ignores_level=True)


def read_term(penalty: Penalty, cells: Shape | Mesh, dtype: DType) -> Term:
    """The term with a weight of one."""
    if isinstance(cells, Mesh) and isinstance(penalty, Smoothness | Variation):
        return _on_mesh(penalty, cells, dtype)
    if isinstance(cells, Mesh) and isinstance(penalty, Wavelet):
        raise ValueError("a Wavelet needs the shape of a grid, and not pairs")
    n = math.prod(grid := (cells.n,) if isinstance(cells, Mesh) else cells)
    if isinstance(penalty, Variation):
        return _variation(penalty, grid, dtype)
    if isinstance(penalty, Wavelet):
        return _wavelet(penalty, grid, dtype)
    if isinstance(penalty, Proximal):
        if isinstance(penalty.prox, str):
            raise TypeError(f"penalty has lost its prox {penalty.prox} in pickling: make it anew")
        return Term(
            Identity(n, SINGLE), proximal.Proximal(penalty.prox, penalty.value, grid, dtype)
        )
    if isinstance(penalty, Norm):
        return Term(read_matrix(penalty.L, n), Power(penalty.q))
    blocks = differences(grid, penalty.order, penalty.axes, penalty.spacing)
    return Term(on_grid(grid, blocks, dtype) if penalty.order else Identity(n, SINGLE))


def read_penalty(penalty: object) -> tuple[Penalty, ...] | None:
    """The terms that carry weight, or None for "auto"."""
    if isinstance(penalty, str) and penalty == "auto":
        return None
    given = tuple(penalty) if isinstance(penalty, tuple | list) else (penalty,)
    for term in given:
        if not isinstance(term, Penalty):
            error = ValueError if isinstance(term, str) else TypeError
            raise error(
                "penalty must be 'auto', or one or more terms of fastreg.penalties such as "
                f"Variation(); got {term!r}"
            )
    terms = tuple(term for term in given if term.weight != 0)
    if not terms:
        raise ValueError("penalty must have a term whose weight is not zero; or give lam=0")
    automatic = sum(term.weight == "auto" for term in terms)
    if automatic > 1 and len(terms) == 2:  # only their ratio matters
        return replace(terms[0], weight=1), terms[1]
    if automatic > 1 or automatic == len(terms):
        raise ValueError(
            "weight='auto' chooses a ratio: give it to one term, beside at least one more"
        )
    return terms


def beside_covariance(
    given: tuple[Penalty, ...] | None, covariance: object, cell_weights: object
) -> tuple[Penalty, ...] | None:
    """The terms. A covariance takes the place of the plain norm."""
    if covariance is None:
        return given
    if given is not None or cell_weights is not None:
        raise ValueError("give prior_covariance or else a penalty and cell_weights, not both")
    return (Norm(),)


def candidates(cells: Shape | Mesh | None, denoising: bool) -> tuple[Penalty, ...]:
    """The penalties among which "auto" chooses."""
    axes, is_line = None, isinstance(cells, Mesh) and cells.dimension == 1
    if not isinstance(cells, Mesh):
        if not (long := _long_axes(cells or ())):
            return Norm(), Norm(q=1)
        axes, is_line = None if len(long) == len(cells or ()) else long, len(long) == 1
    orders = (1, 2, 3) if is_line else (1, 2)  # on a picture, third ones take too many steps
    spatial: tuple[Penalty, ...] = *(Smoothness(k, axes) for k in orders), Variation(axes=axes)
    return spatial if denoising else (Norm(), *spatial, Norm(q=1))
