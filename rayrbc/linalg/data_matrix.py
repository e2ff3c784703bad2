"""The matrix of a linear model, split by rows or by columns, and what solvers ask of it.

Split by rows, `x` is whole and `Ax` is sharded. Split by columns, `x` is sharded, and `Ax` is whole
or in bands of rows that neighbours share through a halo. Vectors are on the host, but for those
like `Ax` if the rows reside on GPUs.
"""

import operator
from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, read_only
from rayrbc.core.work import A_PRODUCT, spend
from rayrbc.linalg.columns import Columns, Stored
from rayrbc.linalg.fetching import on_host
from rayrbc.linalg.gram import row_gram
from rayrbc.linalg.resident import DenseResident
from rayrbc.linalg.sharded import Sharded, each, gather, total, whole
from rayrbc.linalg.sharded_matrix import Halo, ShardedMatrix

HOST = Device()
# Entries of a product, for each row and column. What is remembered then takes at most an eighth of
# the matrix's memory.
WORTH_REMEMBERING = 32
WORTH_SHARDING = 10_000  # entries of a vector's part, whose arithmetic then outlasts its messages


class Remembered:
    """A function of a vector as an operand of `@`, which keeps its last few answers.

    A review, a Newton step and the judge often ask for the same product in turn.
    """

    def __init__(self, function: Callable[[Vector], Any], answers: int) -> None:
        self.function, self._pairs = function, deque[tuple[Vector, Any]](maxlen=answers)

    def __matmul__(self, vector: Vector) -> Any:
        if not self._pairs.maxlen:
            return self.function(vector)
        for given, answer in self._pairs:
            if given[0] == vector[0] and np.array_equal(given, vector):
                return answer
        self._pairs.appendleft((vector.copy(), read_only(self.function(vector))))
        return self._pairs[0][1]


class MatrixPart:
    """A shard's rows or columns, which `device` multiplies. Its answers must not be changed."""

    def __init__(self, columns: Columns, device: Device = HOST) -> None:
        self.columns, products = columns, [columns.apply, columns.adjoint]
        self.device = device
        if not (device.on_host or columns.is_resident):
            held = columns.on(device, slice(0, columns.shape[1]))
            products = [partial(_on_device, device, one) for one in (held, held.T)]
        is_dear = columns.entries >= WORTH_REMEMBERING * sum(columns.shape)
        answers = 2 if is_dear and isinstance(columns, Stored) else 0
        self.forward, self.backward = (Remembered(one, answers) for one in products)
        gram = (
            columns.row_gram if isinstance(columns, DenseResident) else partial(row_gram, columns)
        )
        self.row_gram = Remembered(gram, 1)

    def operands(self, height: int | None) -> tuple[Any, ...]:
        """For `Ax`, `Aᵀu` and `(A∘A)ᵀu`, on the rows that the columns reach or on all."""
        squares, rows = Remembered(self.columns.weighted_squares, 0), self.columns.rows
        if height is None or rows.stop is None:
            return self.forward, self.backward, squares
        functions = (
            lambda x: np.pad(self.forward @ x, (rows.start, height - rows.stop)),
            lambda u: self.backward @ u[rows],
            lambda u: squares @ u[rows],
        )
        return tuple(Remembered(function, 0) for function in functions)

    def sizes(self) -> tuple[Any, ...]:
        columns = self.columns
        return *columns.shape, columns.entries, columns.product_cost, columns.rows

    def hardware(self) -> tuple[bool, int]:
        return self.columns.is_resident, self.columns.threads


def _on_device(device: Device, matrix: Array, vector: Vector) -> Vector:
    return device.get(matrix @ device.put(vector))


def _fetched_product(matrix: ShardedMatrix, vector: Array) -> Any:
    return on_host(matrix @ vector)


def _is_sparse(columns: Columns) -> bool:
    return isinstance(columns, Stored) and columns.sparse


def _filled(columns: Stored) -> tuple[Indices, MatrixPart]:
    """The numbers of the columns with entries, and those columns, in the same memory."""
    matrix = columns.matrix
    which = np.flatnonzero(np.diff(matrix.indptr))
    stored = matrix.data, matrix.indices, np.append(matrix.indptr[which], matrix.indptr[-1])
    filled = Stored(scipy.sparse.csc_array(stored, (matrix.shape[0], len(which))))
    filled.threads = columns.threads
    return which, MatrixPart(filled)


class Products(NamedTuple):
    """A matrix for many products in a row, and how vectors like `x` get to it and back."""

    matrix: Any
    put: Callable[[Array], Array]
    get: Callable[[Array], Array]


class DataMatrix:
    """`A`, from sharded `MatrixPart`s.

    Args:
        height: That of `A`, if the parts are columns. Without it they are rows.
        bands: The rows at which each shard's part of `Ax` begins, and last the height.
    """

    def __init__(
        self, parts: Any, height: int | None = None, bands: Sequence[int] | None = None
    ) -> None:
        heights, widths, entries, costs, windows = zip(*gather(parts.sizes()), strict=True)
        self.parts, self.windows, self.bands = parts, list(windows), bands
        self.is_sharded = isinstance(parts, Sharded)
        self.by_columns = self.is_sharded and height is not None
        self.bounds = np.cumsum([0, *(widths if self.by_columns else widths[:1])]).tolist()  # of x
        self.shape = height or sum(heights), self.bounds[-1]
        self.entries, self.product_cost = sum(entries), sum(costs)
        self.halo = Halo(parts.communicator, bands, parts.columns.rows, HOST) if bands else None
        operands = parts.operands(None if bands else height)
        self._products = ShardedMatrix(operands[0], operands[1], not height, HOST, self.halo)
        self._squares = ShardedMatrix(None, operands[2], not height, HOST, self.halo).T
        self.T: Any = self._products.T
        self.is_resident, self.threads = gather(parts.hardware())[0]
        self.device = HOST  # where `without_copies` has `x`
        if self.is_resident:
            self.T = Remembered(partial(_fetched_product, self.T), 0)
            self.device = (parts.communicator if self.is_sharded else parts).device

    @property
    def without_copies(self) -> Any:
        """The same matrix, for vectors like `x` that are on its `device`."""
        return self._products if self.is_resident else self

    @cached_property
    def for_iterating(self) -> Products:
        """Sparse rows reach few columns, so long vectors like `x` are sharded, with a halo."""
        is_by_rows, size = self.is_sharded and not self.by_columns, len(self.windows)
        is_long = is_by_rows and self.shape[1] >= WORTH_SHARDING * size
        if not (is_long and all(gather(each(_is_sparse, self.parts.columns)))):
            return Products(self.without_copies, self.device.put, on_host)
        communicator, filled = self.parts.communicator, each(_filled, self.parts.columns)
        bounds = (np.arange(size + 1) * self.shape[1] // size).tolist()
        halo = Halo(communicator, bounds, filled[0], HOST)
        products = ShardedMatrix(filled[1].forward, filled[1].backward, True, HOST, halo)
        return Products(products, partial(self._dealt, bounds=bounds), whole)

    @property
    def has_whole_rows(self) -> bool:
        """Whether `Ax` is whole, and every shard reaches all of it."""
        return (self.by_columns or not self.is_sharded) and self.windows[0].stop is None

    def __matmul__(self, x: Array) -> Array:
        return self._products @ x

    def own_adjoints(self, u: Array) -> Any:
        """Each shard's term of `Aᵀu`, if they hold rows."""
        spend(A_PRODUCT)
        return each(operator.matmul, self.parts.backward, u)

    def gram_diagonal(self, weights: Array) -> Array:
        """That of `Aᵀ·diag(weights)·A`."""
        return self._squares @ weights

    def row_gram(self, weights: Array) -> Matrix:
        """`A·diag(weights)·Aᵀ`, if it `has_whole_rows`."""
        spend(1)
        return total(each(Remembered.__matmul__, self.parts.row_gram, weights))

    def like_x(self, vector: Any, bounds: Sequence[int] | None = None) -> Array:
        """A whole vector, sharded as `x` is, or at these bounds if `x` is sharded at all."""
        return self._dealt(vector, bounds or self.bounds) if self.by_columns else vector

    def like_z(self, vector: Array) -> Array:
        """A sharded host vector, where `Ax` is."""
        return self.parts.device.put(vector) if self.is_resident else vector

    def like_rows(self, rows: Matrix) -> Array:
        """A whole vector or matrix, cut into the bands if there are any."""
        return self._dealt(rows, self.bands) if self.bands else rows

    def _dealt(self, array: Any, bounds: Sequence[int]) -> Sharded:
        pieces = [array[first:stop] for first, stop in pairwise(bounds)]
        dealt: Sharded = self.parts.communicator.scatter(pieces)
        return dealt
