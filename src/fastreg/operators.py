"""Matrices to build problems from: rays, blurs, Kronecker products and differences."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from fastreg import _checks as checks
from fastreg._docs import documented
from fastreg._maps.algebra import Shaped
from fastreg._maps.beams import Beam, Binned, Slices
from fastreg._maps.differences import differences
from fastreg._maps.geometry import Scanner, read_dtype, read_offset, segments
from fastreg._maps.intake import Gridded, Prepared, as_map
from fastreg._maps.matrices import Sparse
from fastreg._maps.rays import Rays
from fastreg._maps.stencils import stacked
from fastreg._maps.structured import Convolution, Kronecker, centred
from fastreg._typing import MatrixLike
from fastreg._units import converting

__all__ = [
    "cone_beam",
    "convolution",
    "difference",
    "fan_beam",
    "kronecker",
    "pair_difference",
    "parallel_beam",
    "prepare",
    "ray_matrix",
    "rays",
]
__dir__ = __all__.copy


@converting
def ray_matrix(
    starts: ArrayLike, ends: ArrayLike, edges: Sequence[ArrayLike]
) -> scipy.sparse.csr_array:
    """The length of each straight segment in each cell of a grid.

    A segment along a grid line counts once, in the cells above the line; on the grid's last
    edge, in the cells below it. Parts outside the grid count nowhere.

    Parameters
    ----------
    starts, ends : array_like of shape (m, d)
        The segments' ends, with d = 2 or 3.
    edges : sequence of d array_like
        The rising cell edges along each axis, at any spacing.

    Returns
    -------
    csr_array of shape (m, cells)
        Cells are in C order: the last axis runs fastest.

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.ray_matrix([[0.5, 0]], [[0.5, 3]], [[0, 1, 2], [0, 1, 3]]).toarray()
    array([[1., 2., 0., 0.]])
    """
    return segments(starts, ends, edges).matrix()


@converting
def rays(
    starts: ArrayLike, ends: ArrayLike, edges: Sequence[ArrayLike], dtype: DTypeLike = float
) -> LinearOperator:
    """The operator of `ray_matrix`, whose entries are computed for each product and never stored.

    It is quickest where the edges are evenly spaced, and where neighbouring rays follow each other.

    Parameters
    ----------
    starts, ends, edges
        As in `ray_matrix`.
    dtype : float32 or float64

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.rays([[0.5, 0]], [[0.5, 3]], [[0, 1, 2], [0, 1, 3]]) @ [1.0, 2.0, 3.0, 4.0]
    array([5.])
    """
    bundle = segments(starts, ends, edges)
    return Gridded(Rays(bundle, bundle.shape[:1], read_dtype(dtype)))


@converting
@documented
def parallel_beam(
    shape: Sequence[int],
    angles: ArrayLike,
    detector: int | None = None,
    *,
    cell_size: ArrayLike = 1.0,
    pixel_size: float | None = None,
    center: float | None = None,
    offset: ArrayLike = 0.0,
    rays_per_pixel: int = 1,
    dtype: DTypeLike = float,
) -> LinearOperator:
    """Parallel rays, from a picture to its sinogram of shape (angles, columns).

    A volume is a stack of such pictures along its first axis, and gives (angles, slices, columns).
    Each slice keeps its own row of the detector, whatever the `offset` along that axis.

    Parameters
    ----------
    shape : (ny, nx) or (nz, ny, nx)
    {scanner}

    Examples
    --------
    >>> import numpy as np, fastreg as fr
    >>> fr.operators.parallel_beam((2, 2), [0, np.pi / 2]) @ np.array([[1.0, 2.0], [3.0, 4.0]])
    array([[4., 6.],
           [3., 7.]])
    """
    sizes = _grid(shape, 2, 3)
    cell = np.ravel(cell_size)[-2:] if np.size(cell_size) == len(sizes) else cell_size
    shift = read_offset(offset, len(sizes))[-2:]
    scanner = Scanner.of(sizes[-2:], angles, detector, cell, pixel_size, center, offset=shift)
    plane = _beam(scanner, rays_per_pixel, dtype)
    return Gridded(plane if len(sizes) == 2 else Slices(plane, sizes[0]))


@converting
@documented
def fan_beam(
    shape: Sequence[int],
    angles: ArrayLike,
    detector: int | None = None,
    *,
    source_distance: float,
    detector_distance: float,
    cell_size: ArrayLike = 1.0,
    pixel_size: float | None = None,
    center: float | None = None,
    offset: ArrayLike = 0.0,
    rays_per_pixel: int = 1,
    dtype: DTypeLike = float,
) -> LinearOperator:
    """Rays from a point to a straight detector, with a sinogram of shape (angles, columns).

    Parameters
    ----------
    shape : (ny, nx)
    {scanner}
    {distances}

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.fan_beam((8, 8), [0, 1, 2], 12, source_distance=20, detector_distance=10).dimsd
    (3, 12)
    """
    sheet = angles, detector, cell_size, pixel_size, center, (source_distance, detector_distance)
    return Gridded(_beam(Scanner.of(_grid(shape, 2), *sheet, offset), rays_per_pixel, dtype, Rays))


@converting
@documented
def cone_beam(
    shape: Sequence[int],
    angles: ArrayLike,
    detector: Sequence[int] | None = None,
    *,
    source_distance: float,
    detector_distance: float,
    cell_size: ArrayLike = 1.0,
    pixel_size: ArrayLike | None = None,
    center: ArrayLike | None = None,
    offset: ArrayLike = 0.0,
    rays_per_pixel: int | Sequence[int] = 1,
    dtype: DTypeLike = float,
) -> LinearOperator:
    """Rays from a point to a flat panel, with projections of shape (angles, rows, columns).

    The source circles the first axis of the volume. `detector` is (rows, columns), and
    `pixel_size`, `center` and `rays_per_pixel` may be such pairs too.

    Parameters
    ----------
    shape : (nz, ny, nx)
    {scanner}
    {distances}

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.cone_beam((4, 8, 8), [0, 1, 2], source_distance=20, detector_distance=10).dimsd
    (3, 4, 8)
    """
    sheet = angles, detector, cell_size, pixel_size, center, (source_distance, detector_distance)
    return Gridded(_beam(Scanner.of(_grid(shape, 3), *sheet, offset), rays_per_pixel, dtype))


def _grid(shape: Sequence[int], *axes: int) -> tuple[int, ...]:
    if len(sizes := checks.grid_shape(shape)) not in axes:
        raise ValueError(f"shape must have {' or '.join(map(str, axes))} axes, not {shape}")
    return sizes


def _per_axis(name: str, value: object, axes: int, whose: str) -> tuple[object, ...]:
    entries = tuple(value) if np.iterable(value) else (value,) * axes
    if len(entries) != axes:
        raise ValueError(
            f"{name} must be an integer, or one for each axis of {whose}, which has {axes}; "
            f"got {value!r}"
        )
    return entries


def _beam(
    scanner: Scanner, rays_per_pixel: object, dtype: DTypeLike, kind: type[Beam | Rays] = Beam
) -> Beam | Rays | Binned:
    given = _per_axis("rays_per_pixel", rays_per_pixel, len(scanner.detector), "the detector")
    counts = tuple(checks.integer("rays_per_pixel", count) for count in given)
    dimsd, dtype = (len(scanner.ahead), *scanner.detector), read_dtype(dtype)
    size = math.prod(dimsd) * dtype.itemsize
    checks.affordable(f"data of {dimsd} for angles and detector", size)
    if max(counts) == 1:
        return kind(scanner.bundle(), dimsd, dtype)
    checks.affordable(f"the rays for rays_per_pixel={rays_per_pixel}", size * math.prod(counts))
    fine = scanner.subdivided(counts)
    checks.integer("rays_per_pixel times detector", max(fine.detector), 1, checks.BLAS_LIMIT)
    return Binned(kind(fine.bundle(), (dimsd[0], *fine.detector), dtype), scanner.detector, counts)


def difference(
    shape: int | Sequence[int],
    order: int = 1,
    *,
    axes: int | Sequence[int] | None = None,
    spacing: float | Sequence[ArrayLike] | ArrayLike = 1.0,
) -> scipy.sparse.csr_array:
    """Differences between neighbouring cells of a grid, as a penalty matrix L.

    The differences along each axis are stacked, the first axis on top. There are no rows for the
    boundary, so along each axis the polynomials of a lower degree than `order` are left free.

    Parameters
    ----------
    shape : int or sequence of int
        The grid, with cells in C order.
    order : int
        That of the derivative which the rows approximate. 0 gives the identity.
    axes : int or sequence of int, optional
        Those along which differences are taken. The default is all.
    spacing : float, or one entry for each of `axes`
        An entry is the size of the cells, or an array of the distances between neighbours. With
        one axis, that array may stand alone.

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.difference(3).toarray()
    array([[-1.,  1.,  0.],
           [ 0., -1.,  1.]])
    >>> fr.operators.difference(3, spacing=[1, 4]).toarray()
    array([[-1.  ,  1.  ,  0.  ],
           [ 0.  , -0.25,  0.25]])
    """
    sizes, order = checks.grid_shape(shape), checks.integer("order", order, 0)
    return stacked(sizes, differences(sizes, order, axes, spacing))


def pair_difference(pairs: ArrayLike, n: int) -> scipy.sparse.csr_array:
    """The differences ``x[j] - x[i]`` over the neighbouring cells (i, j) of any mesh.

    Parameters
    ----------
    pairs : array_like of int, of shape (count, 2)
    n : int
        The number of cells.

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.pair_difference([[0, 2]], 3).toarray()
    array([[-1.,  0.,  1.]])
    """
    cells = checks.cell_pairs(pairs, checks.integer("n", n))
    count = len(cells)
    entries = np.tile([-1.0, 1.0], count), (np.repeat(np.arange(count), 2), cells.ravel())
    return scipy.sparse.csr_array(entries, shape=(count, n))


def kronecker(*factors: MatrixLike) -> LinearOperator:
    """The Kronecker product of matrices, never formed. Factor i acts along axis i of x.

    The solvers take its SVD from those of the factors, so that every rule and diagnostic is exact
    at any size. For two factors, ``A @ X.ravel()`` is ``(K1 @ X @ K2.T).ravel()``.

    Parameters
    ----------
    *factors : array_like, sparse matrix or operator
        Each is copied to an array.

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.kronecker([[1, 1]], [[1, 0], [0, 2]]) @ [1.0, 2.0, 3.0, 4.0]
    array([ 4., 12.])
    """
    if not factors:
        raise ValueError("factors must hold at least one matrix")
    maps = [as_map("factors", factor) for factor in factors]
    entries = sum(math.prod(each.shape) for each in maps)
    checks.affordable("factors, as arrays,", checks.LEAST_BYTES * entries)
    return Gridded(Kronecker([each.dense().copy() for each in maps]))


def convolution(
    psf: ArrayLike,
    shape: int | Sequence[int],
    *,
    boundary: Literal["zero", "periodic", "reflecting", "unknown"] = "reflecting",
    origin: int | Sequence[int] = 0,
) -> LinearOperator:
    """The blur of a signal, a picture or a volume by a point-spread function.

    The solvers diagonalize it, and so are exact at any size, if the boundary is periodic; if it is
    reflecting and `psf` is symmetric along each axis; or if `psf` is separable.

    Parameters
    ----------
    psf : array_like
        The picture of a point at its index ``size // 2 + origin``. With fewer axes than `shape`,
        it acts along the first ones, so that colours stay apart.
    shape : int or sequence of int
        That of the data.
    boundary : {"reflecting", "zero", "periodic", "unknown"}
        What lies beyond the edges. With ``"unknown"``, x is the larger scene from which light has
        come: ``psf.shape - 1`` cells more along each axis. That is right for a cropped photograph.
    origin : int, or one for each axis of `psf`
        As in `scipy.ndimage.convolve`: from ``-(size // 2)``, which makes the kernel causal, to
        ``(size - 1) // 2``. With ``"unknown"`` the matrix is the same for any origin, and datum i
        lies at cell ``i + (size - 1) // 2 - origin`` of x.

    Examples
    --------
    >>> import fastreg as fr
    >>> (fr.operators.convolution([1, 2, 3], 4, boundary="zero") @ [0.0, 1.0, 0.0, 1.0]).round(9)
    array([1., 2., 4., 2.])
    >>> causal = fr.operators.convolution([1, 2, 3], 4, boundary="zero", origin=-1)
    >>> (causal @ [1.0, 0.0, 0.0, 1.0]).round(9)
    array([1., 2., 3., 1.])
    """
    checks.option("boundary", boundary, ("zero", "periodic", "reflecting", "unknown"))
    kernel, sizes = checks.finite_array("psf", psf), checks.grid_shape(shape)
    if not 1 <= kernel.ndim <= len(sizes) or not kernel.any():
        raise ValueError(f"psf must have from 1 to {len(sizes)} axes, like shape, and not be zero")
    shifts = [
        checks.integer(f"origin, along an axis of psf of size {k},", shift, -(k // 2), (k - 1) // 2)
        for k, shift in zip(kernel.shape, _per_axis("origin", origin, kernel.ndim, "psf"))
    ]
    kernel = kernel if boundary == "unknown" else centred(kernel, shifts)
    kernel = kernel.reshape(kernel.shape + (1,) * (len(sizes) - kernel.ndim)).copy()
    return Gridded(Convolution(kernel, sizes, boundary))


def prepare(A: MatrixLike, *, pack: bool = True) -> LinearOperator:
    """Check A and set up its kernels once, for many solves or for other tools.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        It is referred to, not copied, and must not change while the result is in use.
    pack : bool
        Whether a ray-like sparse matrix may get a packed copy, which is about twice as fast and
        about as large as A, and another for many right-hand sides. With False no solver copies A.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Safe to use from several threads at once.

    Examples
    --------
    >>> import fastreg as fr
    >>> fr.operators.prepare([[1, 2], [3, 4]]) @ [1.0, 1.0]
    array([3., 7.])
    """
    if isinstance(A, Prepared | Shaped):
        return A
    linear = as_map("A", A)
    if isinstance(linear, Sparse):
        linear.may_pack = pack
        linear.expect(checks.BLAS_LIMIT)  # so many products that any preparation pays
    return Prepared(linear)
