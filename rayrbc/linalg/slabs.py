"""What a set-up asks of a host matrix, in one process or on the shards, without a copy of it."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from rayrbc.core.arrays import Device, Indices, Matrix, Vector
from rayrbc.linalg.sharded import Communicator, each, gather, largest, whole
from rayrbc.linalg.sharded_matrix import ShardedMatrix

Entrywise: TypeAlias = Callable[[Vector], Vector]  # it maps 0 to 0
Scales: TypeAlias = tuple[Vector, Vector]  # of the rows and of the columns
ENTRIES_AT_ONCE = 2**21  # no temporary is much larger


def pattern(values: Vector) -> Vector:
    return (values != 0).astype(float)


def logarithms(values: Vector) -> Vector:
    sizes = abs(values)
    return np.log(sizes, out=sizes, where=sizes > 0)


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

    `floor` may be scales of the rows and columns. Entries that they leave below 1 count as zeros.
    """
    if isinstance(matrix, ShardedMatrix):
        parts = each(mapped, matrix.parts, function, *floor)
        return replace(matrix, parts=parts, transposed_parts=parts.T)
    if getattr(matrix, "format", "") == "csr":
        return mapped(matrix.T, function, *floor[::-1]).T

    def mapped_pieces() -> Iterator[tuple[slice, Matrix]]:
        for span, piece in _pieces(matrix):
            values = function(_stored(piece))
            if floor:
                values = values * (abs(_stored(scaled(piece, floor[0], floor[1][span]))) > 1)
            if scipy.sparse.issparse(piece):
                values = scipy.sparse.csc_array((values, piece.indices, piece.indptr), piece.shape)
            yield span, values

    if matrix.size <= ENTRIES_AT_ONCE:
        return next(mapped_pieces())[1]
    return LinearOperator(
        matrix.shape,
        lambda x: sum(piece @ x[span] for span, piece in mapped_pieces()),
        lambda y: np.concatenate([piece.T @ y for _, piece in mapped_pieces()]),
        dtype=float,
    )


@dataclass(frozen=True)
class ColumnSlabs:
    """A matrix whose shard `k` has the columns from `bounds[k]` on. Its vectors are whole."""

    sharded: ShardedMatrix  # whose parts are dense or CSC
    height: int
    bounds: Sequence[int]
    communicator: Communicator
    held: Matrix = None  # the matrix itself, if this process was given all of it

    @classmethod
    def of(cls, matrix: Matrix) -> "ColumnSlabs":
        matrix = matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix
        sharded = ShardedMatrix.of(matrix, by_rows=False, device=Device())
        height, width = matrix.shape
        return cls(sharded, height, (0, width), Communicator(1, Device()), matrix)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.bounds[-1]

    def split(self, x: Vector) -> Any:
        """A vector with an entry for each column, as a sharded one."""
        return self.communicator.scatter([x[first:stop] for first, stop in pairwise(self.bounds)])

    def times(self, x: Vector) -> Vector:
        return np.asarray(self.sharded @ self.split(x))

    def transposed_times(self, y: Vector) -> Vector:
        return np.asarray(whole(each(operator.matmul, self.sharded.transposed_parts, y)))

    def mapped(self, function: Entrywise, floor: Scales | None = None) -> "ColumnSlabs":
        scales = (floor[0], self.split(floor[1])) if floor else ()
        return replace(self, sharded=mapped(self.sharded, function, *scales), held=None)

    def sums(self) -> Scales:
        """Over each row and over each column."""
        rows, columns = map(np.ones, self.shape)
        return self.times(columns), self.transposed_times(rows)

    def peaks(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector, float]:
        """Of the scaled entries' sizes: each row's and column's largest, and the least of all."""
        found = each(_peaks, self.sharded.parts, rows, self.split(columns))
        return largest(found[0]), whole(found[1]), min(gather(found[2]))

    def singletons(self) -> tuple[Indices, Indices, Vector]:
        """The rows, columns and values of the entries that are alone in their column."""
        marks, ones = self.mapped(pattern), np.ones(self.height)
        columns = np.flatnonzero(marks.transposed_times(ones) == 1)
        rows = marks.transposed_times(np.arange(float(self.height)))[columns].astype(np.int64)
        return rows, columns, self.transposed_times(ones)[columns]

    def components(self, joined: list[slice]) -> tuple[int, Indices, Indices]:
        """The number of connected groups, and the group of each row and of each column.

        The columns in each slice of `joined` count as connected.
        """
        height, size = self.height, sum(self.shape)
        chains = (height + np.arange(span.start, span.stop - 1) + [[0], [1]] for span in joined)
        firsts = self.communicator.scatter(self.bounds[:-1])
        ends = np.hstack([*gather(each(_links, self.sharded.parts, firsts)), *chains])
        graph = scipy.sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
        count, groups = connected_components(graph, directed=False)
        return count, groups[:height], groups[height:]


def _pieces(matrix: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """A dense or CSC matrix, a few columns at a time."""
    (height, width), sparse = matrix.shape, scipy.sparse.issparse(matrix)
    if matrix.size <= ENTRIES_AT_ONCE:
        yield slice(0, width), matrix
        return
    starts = matrix.indptr if sparse else height * np.arange(width + 1)
    cuts = np.searchsorted(starts, np.arange(ENTRIES_AT_ONCE, matrix.size, ENTRIES_AT_ONCE))
    for first, stop in pairwise(np.unique([0, *cuts, width]).tolist()):
        yield slice(first, stop), matrix[:, first:stop]


def _stored(matrix: Matrix) -> Vector:
    values: Vector = matrix.data if scipy.sparse.issparse(matrix) else matrix
    return values


def _peaks(matrix: Matrix, rows: Vector, columns: Vector) -> tuple[Vector, Vector, float]:
    of_rows, of_columns, least = np.zeros(len(rows)), np.zeros(len(columns)), np.inf
    for span, piece in _pieces(matrix):
        sizes = abs(_stored(scaled(piece, rows, columns[span])))
        least = min(least, sizes.min(initial=np.inf, where=_stored(piece) != 0))
        if scipy.sparse.issparse(piece):
            filled = np.flatnonzero(np.diff(piece.indptr))
            np.maximum.at(of_rows, piece.indices, sizes)
            of_columns[span][filled] = np.maximum.reduceat(sizes, piece.indptr[filled])
        else:
            of_rows, of_columns[span] = np.maximum(of_rows, sizes.max(1)), sizes.max(0)
    return of_rows, of_columns, least


def _links(matrix: Matrix, first: int) -> Indices:
    """Pairs that connect what the entries connect. Columns are numbered after the rows."""
    height, found = matrix.shape[0], []
    for span, piece in _pieces(matrix):
        marks, size = scipy.sparse.csc_array(piece != 0), height + piece.shape[1]
        starts = np.r_[np.zeros(height, marks.indptr.dtype), marks.indptr]
        graph = scipy.sparse.csr_array((marks.data, marks.indices, starts), (size, size))
        groups = connected_components(graph, directed=False)[1]
        nodes = np.r_[:height, height + first + np.arange(span.start, span.stop)]
        heads = nodes[np.unique(groups, return_index=True)[1]][groups]
        found.append(np.array([nodes, heads])[:, nodes != heads])
    return np.hstack(found)
