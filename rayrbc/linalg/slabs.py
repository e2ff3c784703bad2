"""What a set-up asks of a matrix, on the host or a GPU and on any shards, without a copy of it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, is_on_a_gpu, namespace
from rayrbc.linalg.device_matrix import DeviceMatrix, DeviceRows
from rayrbc.linalg.fused import fused
from rayrbc.linalg.sharded import Communicator, each, gather, largest, whole
from rayrbc.linalg.sharded_matrix import ShardedMatrix

Entrywise: TypeAlias = Callable[[Array], Array]  # it maps 0 to 0
Scales: TypeAlias = tuple[Vector, Vector]  # of the rows and of the columns
ENTRIES_AT_ONCE = 2**21  # no temporary is much larger


@fused
def pattern(values: Array) -> Array:
    return (values != 0) * 1.0


@fused
def logarithms(values: Array) -> Array:
    return namespace(values).log(abs(values) + (values == 0))


def scaled(matrix: Matrix, rows: Vector, columns: Vector | None = None) -> Matrix:
    """A copy of the matrix with scaled rows and columns, stored by columns."""
    if not scipy.sparse.issparse(matrix):
        product = np.multiply(matrix, rows[:, None], order="F")
        return product if columns is None else np.multiply(product, columns, out=product)
    product = scipy.sparse.csc_array(matrix, copy=True)
    product.data *= rows[product.indices]
    if columns is not None:
        product.data *= np.repeat(columns, np.diff(product.indptr))
    return product


def mapped(matrix: Any, function: Entrywise, *floor: Vector) -> Any:
    """The matrix with a function applied to its entries. It has `@` and `.T`.

    A `DeviceMatrix` stands for its transpose, as a matrix that is stored by columns.
    `floor` may be scales of the rows and columns. Entries that they leave below 1 count as zeros.
    """
    if isinstance(matrix, ShardedMatrix):
        parts = each(mapped, matrix.parts, function, *floor)
        return replace(matrix, parts=parts, transposed_parts=parts.T)
    if getattr(matrix, "format", "") == "csr":
        return mapped(matrix.T, function, *floor[::-1]).T
    if isinstance(matrix, DeviceMatrix):
        return _Mapped(matrix, function, tuple(map(matrix.device.put, floor)))
    found = _Mapped(matrix, function, floor)
    return next(found.pieces())[1] if matrix.size <= ENTRIES_AT_ONCE else found


@dataclass(frozen=True)
class _Mapped:
    """It is made anew for each product, a slab at a time."""

    matrix: Any
    function: Entrywise
    floor: tuple[Array, ...]
    is_transposed: bool = False

    @property
    def T(self) -> "_Mapped":
        return replace(self, is_transposed=not self.is_transposed)

    def pieces(self) -> Iterator[tuple[slice, Any]]:
        for slab in _slabs(self.matrix):
            values = self.function(slab.values)
            yield (
                slab.span,
                slab.holding(values * (slab.sizes(*self.floor) > 1) if self.floor else values),
            )

    def __matmul__(self, vector: Array) -> Array:
        if self.is_transposed:
            return namespace(vector).concat([piece.T @ vector for _, piece in self.pieces()])
        return sum(piece @ vector[span] for span, piece in self.pieces())


@dataclass(frozen=True)
class ColumnSlabs:
    """A matrix whose shard `k` has the columns from `bounds[k]` on.

    Its methods take and give whole vectors of the host, wherever it is.
    """

    sharded: ShardedMatrix
    stored: Any  # its parts: dense or CSC, or a `DeviceMatrix` of the transpose
    height: int
    bounds: Sequence[int]
    communicator: Communicator
    hosts: Any = None  # the parts on the host, unless they are too large to be joined

    @classmethod
    def of(cls, matrix: Matrix) -> "ColumnSlabs":
        matrix = matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix
        sharded = ShardedMatrix.of(matrix, by_rows=False, device=Device())
        height, width = matrix.shape
        return cls(sharded, matrix, height, (0, width), Communicator(1, Device()), matrix)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.bounds[-1]

    @property
    def device(self) -> Device:
        """Of the whole vectors that `sharded` takes and gives."""
        return Device() if self.sharded.device.on_host else self.communicator.device

    @cached_property
    def held(self) -> Matrix:
        """All of it on the host, or None."""
        if len(parts := gather(self.hosts)) == 1:
            return parts[0]
        is_sparse = scipy.sparse.issparse(parts[0])
        return scipy.sparse.hstack(parts, "csc") if is_sparse else np.hstack(parts)

    def split(self, x: Vector) -> Any:
        """A vector with an entry for each column, as a sharded one on the host."""
        return self.communicator.scatter([x[first:stop] for first, stop in pairwise(self.bounds)])

    def put(self, x: Vector) -> Array:
        """The same on the shards' device."""
        return each(self.sharded.device.put, self.split(x))

    def get(self, x: Array) -> Vector:
        """A sharded or whole vector, on the host."""
        return self.device.get(whole(x))

    def times(self, x: Vector) -> Vector:
        return self.get(self.sharded @ self.split(x))

    def transposed_times(self, y: Vector) -> Vector:
        return self.get(self.sharded.T @ y)

    def mapped(self, function: Entrywise, floor: Scales | None = None) -> "ColumnSlabs":
        """Only for products."""
        scales = (floor[0], self.split(floor[1])) if floor else ()
        parts = each(mapped, self.stored, function, *scales)
        sharded = replace(self.sharded, parts=parts, transposed_parts=parts.T)
        return replace(self, sharded=sharded, stored=None, hosts=None)

    def sums(self) -> Scales:
        """Over each row and over each column."""
        rows, columns = map(np.ones, self.shape)
        return self.times(columns), self.transposed_times(rows)

    def peaks(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector, float]:
        """Of the scaled entries' sizes: each row's and column's largest, and the least of all."""
        found = each(_peaks, self.stored, rows, self.split(columns))
        return largest(found[0]), whole(found[1]), min(gather(found[2]))

    def singletons(self) -> tuple[Indices, Indices, Vector]:
        """The rows, columns and values of the entries that are alone in their column."""
        marks, ones = self.mapped(pattern), np.ones(self.height)
        columns = np.flatnonzero(marks.transposed_times(ones) == 1)
        if not columns.size:
            return columns, columns, np.empty(0)
        rows = marks.transposed_times(np.arange(float(self.height)))[columns].astype(np.int64)
        return rows, columns, self.transposed_times(ones)[columns]

    def components(self, joined: list[slice]) -> tuple[int, Indices, Indices]:
        """The number of connected groups, and the group of each row and of each column.

        The columns in each slice of `joined` count as connected.
        """
        height, size = self.height, sum(self.shape)
        heads = np.arange(height)  # for each row, the last one that it is known to be connected to
        while True:
            found = each(_last_neighbours, self.stored, heads + 1.0)
            seen = largest(found[0]).astype(np.int64) - 1
            if (seen <= heads).all():
                break
            np.maximum.at(heads, heads.copy(), seen)
            while ((above := heads[heads]) != heads).any():
                heads = above
        of_columns = whole(found[1]).astype(np.int64) - 1
        groups = np.append(heads, np.where(of_columns < 0, np.arange(height, size), of_columns))
        if joined:
            chains = (height + np.arange(span.start, span.stop - 1) + [[0], [1]] for span in joined)
            ends = groups[np.hstack(list(chains))]
            graph = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
            groups = connected_components(graph, directed=False)[1][groups]
        numbers = np.cumsum(np.bincount(groups) > 0)
        return int(numbers[-1]), numbers[groups[:height]] - 1, numbers[groups[height:]] - 1


class _Slab(NamedTuple):
    """Consecutive columns. Its arrays have a number for each of their stored entries."""

    span: slice
    values: Array
    sparse: Any  # None if they are dense; else it has the `indices` and `indptr` of their CSC form
    holding: Callable[[Array], Any]  # gives the columns with other values

    def by_row(self, vector: Array) -> Array:
        return vector[:, None] if self.sparse is None else vector.take(self.sparse.indices)

    def by_column(self, vector: Array) -> Array:
        if self.sparse is None:
            return vector[self.span]
        if is_on_a_gpu(vector):
            return vector[self.span].take(self._columns())
        return np.repeat(vector[self.span], np.diff(self.sparse.indptr))

    def sizes(self, rows: Array, columns: Array) -> Array:
        return abs(self.values) * self.by_row(rows) * self.by_column(columns)

    def raise_rows(self, peaks: Array, sizes: Array) -> None:
        if self.sparse is None:
            peaks[:] = namespace(peaks).maximum(peaks, sizes.max(axis=1))
        else:
            _raise(peaks, self.sparse.indices, sizes)

    def raise_columns(self, peaks: Array, sizes: Array) -> None:
        """From zeros."""
        if self.sparse is None:
            peaks[self.span] = sizes.max(axis=0)
        elif is_on_a_gpu(peaks):
            _raise(peaks[self.span], self._columns(), sizes)
        else:
            filled = np.flatnonzero(np.diff(starts := self.sparse.indptr))
            peaks[self.span][filled] = np.maximum.reduceat(sizes, starts[filled])

    def _columns(self) -> Array:
        xp, ends = namespace(self.values), self.sparse.indptr[1:]
        return xp.searchsorted(ends, xp.arange(self.values.size, dtype=ends.dtype), side="right")


def _slabs(matrix: Any) -> Iterator[_Slab]:
    """A dense or CSC matrix, or the transpose of a device's, a few columns at a time."""
    if isinstance(matrix, DeviceMatrix):
        for own in matrix.slabs:
            if matrix.starts is None:
                yield _Slab(own.span, own.entries.T, None, _as_they_are)
            else:
                yield _Slab(own.span, own.entries, own.matrix, partial(_in_columns, own))
        return
    (height, width), is_sparse = matrix.shape, scipy.sparse.issparse(matrix)
    cuts = []
    if ends := range(ENTRIES_AT_ONCE, matrix.size, ENTRIES_AT_ONCE):
        starts = matrix.indptr if is_sparse else height * np.arange(width + 1)
        cuts = np.searchsorted(starts, ends).tolist()
    for first, stop in pairwise(sorted({0, *cuts, width})):
        piece = matrix if stop - first == width else matrix[:, first:stop]
        if is_sparse:
            yield _Slab(slice(first, stop), piece.data, piece, partial(_in_places_of, piece))
        else:
            yield _Slab(slice(first, stop), piece, None, _as_they_are)


def _as_they_are(values: Array) -> Array:
    return values


def _in_columns(transposed: DeviceRows, values: Array) -> Any:
    return transposed.holding(values).T


def _in_places_of(piece: Matrix, values: Vector) -> Matrix:
    other = copy.copy(piece)  # SciPy's constructor would check the pattern again
    other.data = values
    return other


def _raise(peaks: Array, at: Array, sizes: Array) -> None:
    """Bits order as sizes do. CuPy's own maximum of floats would round them to float32."""
    namespace(peaks).maximum.at(peaks.view(np.uint64), at, sizes.view(np.uint64))


def _zeros_for(matrix: Any) -> tuple[Device, Array, Array]:
    """Its device, and there a vector for its rows and one for its columns."""
    is_placed = isinstance(matrix, DeviceMatrix)
    device, shape = (matrix.device, matrix.shape[::-1]) if is_placed else (Device(), matrix.shape)
    return device, device.xp.zeros(shape[0]), device.xp.zeros(shape[1])


def _peaks(matrix: Any, rows: Vector, columns: Vector) -> tuple[Vector, Vector, float]:
    (device, of_rows, of_columns), least = _zeros_for(matrix), np.inf
    rows, columns = device.put(rows), device.put(columns)
    for slab in (slab for slab in _slabs(matrix) if slab.values.size):
        sizes = slab.sizes(rows, columns)
        least = min(least, float(device.xp.where(slab.values != 0, sizes, np.inf).min()))
        slab.raise_rows(of_rows, sizes)
        slab.raise_columns(of_columns, sizes)
    return device.get(of_rows), device.get(of_columns), least


def _last_neighbours(matrix: Any, labels: Vector) -> tuple[Vector, Vector]:
    """The largest of the rows' labels that each row meets in its columns, and each column holds."""
    device, of_rows, of_columns = _zeros_for(matrix)
    labels = device.put(labels)
    for slab in (slab for slab in _slabs(matrix) if slab.values.size):
        marks = slab.values != 0
        slab.raise_columns(of_columns, marks * slab.by_row(labels))
        slab.raise_rows(of_rows, marks * slab.by_column(of_columns))
    return device.get(of_rows), device.get(of_columns)
