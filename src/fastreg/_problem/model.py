"""The operator of a problem, with the weights of its rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastreg._checks import Array, plain
from fastreg._maps.composite import ScaledRows
from fastreg._maps.maps import BLOCK, Counted, Map, Product, Stack, Tally, Zero
from fastreg._maps.matrices import NumpyDense, assembled
from fastreg._maps.rows import Rows, dot, norm, power_of_two
from fastreg._problem.nuisance import Nuisance
from fastreg._typing import DType

SIZE_PROBES = 3  # random vectors that give the norms of rows or columns to a factor of about two
POWER_STEPS = 6  # of the power method, which approaches a norm from below
POWER_MARGIN = 1.5  # on that norm, which is then short by far less
HEAVY = 30.0  # times the typical row: chance makes no probed row look that long


class RowSizes(NamedTuple):
    """The geometric mean of the rows' norms, and the factors that bring heavy rows down to it."""

    typical: float
    total: float  # the Frobenius norm
    equilibration: Array | None


@dataclass(frozen=True, eq=False)
class Model:
    """W A is the map `A` = W `bare` `lift`, with its rows scaled by `gain`.

    `m` data carry weight. With a `lift`, the unknowns are z in x - prior = lift z. Where W is a
    `Nuisance`, it holds the weights, the gain is one or zero, and m is less by what that fits.
    """

    bare: Map
    rows: Rows
    tally: Tally  # of the products with `bare`
    m: int
    gain: Array | None = None
    W: Map | None = None
    has_adjoint: bool = True
    samples_x: bool = False  # whether `bare` is the identity
    wrong_adjoint: str = ""  # what is amiss, if a user's adjoint is too far off for any check
    lift: Map | None = None
    is_assembled: bool = False

    @property
    def A(self) -> Map:
        lifted = self.bare if self.lift is None else Product(self.bare, self.lift)
        return lifted if self.W is None else Product(self.W, lifted)

    @property
    def nuisance(self) -> Nuisance | None:
        return self.W if isinstance(self.W, Nuisance) else None

    @property
    def is_mixed(self) -> bool:
        """Whether the caller's weights are a matrix, so that a row is no longer one datum."""
        return self.W is not None and (self.nuisance is None or self.nuisance.factors is None)

    @property
    def factors(self) -> Array | float:
        """Otherwise, the weight of each."""
        if self.nuisance is not None and self.nuisance.factors is not None:
            return self.nuisance.factors
        return 1.0 if self.gain is None else self.gain[0]

    def scaled(self, factors: Array) -> Model:
        """With the weighted rows multiplied by these, which are positive where they count."""
        if self.W is None:
            return replace(self, gain=factors[None] * (1 if self.gain is None else self.gain))
        W = ScaledRows(self.W, factors) if self.nuisance is None else self.nuisance.scaled(factors)
        return replace(self, W=W)

    @functools.cached_property
    def mixes(self) -> bool:
        """Whether a datum may depend on more than one unknown."""
        matrix = self.bare.matrix
        is_diagonal = isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) <= len(matrix)
        is_wide = self.bare.row_span > 1 and not is_diagonal
        return not self.samples_x and bool(self.rows.add(int(is_wide)))

    @property
    def n(self) -> int:
        return (self.bare if self.lift is None else self.lift).shape[1]

    @property
    def length(self) -> int:
        """The number of data that this process holds, weighted or not."""
        return self.bare.shape[0]

    @property
    def dtype(self) -> DType:
        return self.bare.dtype

    @property
    def epsilon(self) -> float:
        """The rounding unit of the products."""
        return rounding_unit(self.bare.dtype)

    @property
    def weighted(self) -> Array | slice:
        """An index to the data that carry weight."""
        return slice(None) if self.gain is None else self.gain[0] != 0

    def astype(self, dtype: DType) -> Model:
        bare, W, lift = (part and part.astype(dtype) for part in (self.bare, self.W, self.lift))
        assert bare is not None
        return replace(self, bare=bare, W=W, lift=lift)

    def assembled(self, *, copy: bool = False) -> Model:
        """The same from arrays in double precision. Assembling an operator takes its products."""
        if self.is_assembled:
            return self
        bare = assembled(self.bare, copy=copy, by_rows=self.has_adjoint and not self.wrong_adjoint)
        if self.bare.entries is not None:  # the products with an operator's copy are not its own
            bare = bare.counted(self.tally)
        W = self.W and (
            self.W.astype(bare.dtype) if self.nuisance else assembled(self.W, copy=copy)
        )
        return replace(self, bare=bare, W=W, has_adjoint=True, is_assembled=True, wrong_adjoint="")

    def on_numpy(self) -> Model:
        """A model on an array, with its products in NumPy's BLAS."""
        bare: Map = NumpyDense(self.bare.matrix).astype(self.dtype)
        bare = bare.counted(self.tally) if isinstance(self.bare, Counted) else bare
        return replace(self, bare=bare)

    def weigh(self, data: Array) -> Array:
        """W times vectors over the data."""
        if self.W is not None:
            return self.W.forward(data)
        return data if self.gain is None else (data * self.gain).astype(data.dtype, copy=False)

    def projected(self, data: Array) -> Array:
        """Weighted vectors over the data, less what a nuisance fits of them."""
        return data if self.nuisance is None else self.nuisance.projected(data)

    def forward(self, x: Array) -> Array:
        return self.A.forward(x, self.gain)

    def adjoint(self, y: Array) -> Array:
        return self.rows.sum(self.A.adjoint(y, self.gain))

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """W A x and its product with the adjoint, from one sweep and in double precision."""
        image = np.zeros((1, self.A.shape[0]), self.dtype)
        size = power_of_two(norm(x))  # so that single precision cannot overflow
        swept = self.rows.sum(self.A.sweep(plain(x[None] / size, self.dtype), image, self.gain))
        wide = np.result_type(self.dtype, float)
        return image[0].astype(wide) * size, swept[0].astype(wide) * size

    def dense(self) -> Array:
        """W A of an assembled model, as an array that may be the caller's own."""
        matrix = self.bare.dense()
        if self.lift is not None:
            matrix = matrix @ self.lift.dense()
        if self.nuisance is not None:
            matrix = np.ascontiguousarray(self.nuisance.forward(matrix.T).T)
        elif self.W is not None:
            matrix = self.W.dense() @ matrix
        return matrix if self.gain is None else matrix * self.gain.T

    def stacked(self, penalty: Map) -> Map:
        """A above a penalty, whose rows only the first holder has."""
        return Stack(self.A, penalty if self.rows.first else Zero((0, self.n), self.dtype))

    def join(self, data_part: Array | None, penalty_part: Array) -> Array:
        """Vectors, or gains, over the rows of `stacked`. None stands for unit gains."""
        count = len(penalty_part) if data_part is None else max(len(data_part), len(penalty_part))
        top = np.broadcast_to(1.0 if data_part is None else data_part, (count, self.A.shape[0]))
        bottom = np.broadcast_to(penalty_part, (count, penalty_part.shape[1]))
        return np.hstack([top, bottom]) if self.rows.first else np.array(top, order="C")

    def random_signs(self, count: int, rng: np.random.Generator) -> Array:
        """Vectors of +-1 on the data that carry weight, however the rows are split.

        What a nuisance would fit is taken off.
        """
        signs = np.subtract(self.random_rows(count, rng), 0.5)
        signs = np.copysign(1.0, signs, out=signs).astype(self.dtype, copy=False)
        return self.projected(signs if self.gain is None else signs * (self.gain != 0))

    def random_rows(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform random vectors over the data."""
        size = self.A.shape[0]
        stream = np.random.PCG64(self.rows.gather(int(rng.integers(2**63)))[0])
        stream.advance(self.rows.offset(size) * count)
        return np.ascontiguousarray(np.random.Generator(stream).random((size, count)).T)

    @functools.cached_property
    def row_sizes(self) -> RowSizes:
        """A few heavy rows dominate every norm of W A, and hide what the others say."""
        sizes = probed_norms(self.forward(white_noise(SIZE_PROBES, self.n)))
        seen = sizes[sizes > 0]
        typical = math.exp(self.rows.add(np.log(seen).sum()) / (self.rows.add(len(seen)) or 1))
        heavy = sizes > HEAVY * typical
        factors = typical / np.where(heavy, sizes, typical) if self.rows.add(heavy.sum()) else None
        return RowSizes(typical, self.rows.norm(sizes), factors)

    def equilibrated(self, data: Array) -> Array:
        """A vector over the data, with no row counting for much more than a typical one."""
        equilibration = self.row_sizes.equilibration
        return data if equilibration is None else data * equilibration

    def without_constant(self, data: Array, *, equilibrated: bool = False) -> tuple[float, Array]:
        """The constant x that fits the data best, and what it leaves of them."""
        image = self.forward(np.ones((1, self.n)))[0].astype(np.result_type(data, float))
        if equilibrated:
            image, data = self.equilibrated(image), self.equilibrated(data)
        size = self.rows.norm(image) or 1.0
        level = self.rows.add(dot(image / size, data)) / size
        return level, data - level * image

    def column_sizes(self, weights: Array) -> Array:
        """About the norms of the columns of W A, with its rows scaled by these weights."""
        noise = self.random_rows(SIZE_PROBES, np.random.default_rng(0)) - 0.5
        return probed_norms(self.adjoint(noise * (math.sqrt(12) * weights)))  # to variance one


@functools.cache
def rounding_unit(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def white_noise(count: int, size: int) -> Array:
    """The same Gaussian vectors on every call and every rank."""
    return np.random.default_rng(0).standard_normal((count, size))


def column_norms(model: Model, most_rows: int, probes: int) -> Array:
    """Those of W A: from its entries, from a product for each row, or else from random probes."""
    rows, length, norms = model.rows, model.A.shape[0], np.zeros(model.n)
    if all(rows.gather(model.W is None and (model.bare.matrix is not None or not length))):
        if length:
            stored = model.bare.matrix if model.bare.is_array else model.bare.csr()
            matrix = abs(stored).astype(float)
            gain = np.ones(length) if model.gain is None else model.gain[0]
            size, most = matrix.max() or 1, gain.max() or 1  # so that no square overflows
            norms = np.sqrt((gain / most) ** 2 @ (matrix / size) ** 2) * size * most
        return np.hypot.reduce(rows.gather(norms), axis=0)
    total, first, rng = int(rows.add(length)), rows.offset(length), np.random.default_rng(0)
    exact = total <= most_rows
    count = total if exact else probes
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        block = np.eye(size, length, start - first) if exact else model.random_signs(size, rng)
        norms = np.hypot(norms, np.hypot.reduce(abs(model.adjoint(block)), axis=0))
    return norms if exact else norms / probes**0.5


def power_norm(apply: Callable[[Array], Array], size: int) -> float:
    """A bound on the norm of a positive semidefinite map of blocks, by the power method."""
    vector = white_noise(1, size)
    for _ in range(POWER_STEPS):
        vector = apply(vector / (norm(vector[0]) or 1))
    return POWER_MARGIN * norm(vector[0])


def probed_norms(images: Array) -> Array:
    """The norms of a matrix's rows, from its products with white noise."""
    return np.hypot.reduce(abs(images).astype(float), axis=0) / math.sqrt(len(images))
