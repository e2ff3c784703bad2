"""An array in a file, whose shape is known before its entries are read."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.readers.limits import check_memory


class Entries(NamedTuple):
    """Some entries of a matrix, counted from 0."""

    rows: Indices
    columns: Indices
    values: Vector

    def within(self, rows: range, columns: range) -> "Entries":
        """Those in a window, counted from its corner."""
        i, j, values = self
        kept = (i >= rows.start) & (i < rows.stop) & (j >= columns.start) & (j < columns.stop)
        return Entries(i[kept] - rows.start, j[kept] - columns.start, values[kept])

    def count_into(self, counts: Indices) -> None:
        """Add each column's number of nonzeros."""
        np.add.at(counts, self.nonzeros().columns, 1)

    def column_into(self, column: int, vector: Vector) -> None:
        kept = self.columns == column
        np.add.at(vector, self.rows[kept], self.values[kept])

    @property
    def T(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    @property
    def row_numbers(self) -> Indices:
        """Of the `values`, against which they broadcast."""
        return self.rows

    def add_products(self, u: Vector, out: Vector) -> None:
        """`out += Aᵀu`."""
        np.add.at(out, self.columns, self.values * u[self.rows])

    def first_of(self, marked: Any) -> str:
        """The first marked entry in words, or nothing."""
        if not marked.any():
            return ""
        row, column, value = (array[marked.argmax()] for array in self)
        return f"{value:g} in row {row + 1}, column {column + 1}"

    def nonzeros(self) -> "Entries":
        return self if self.values.all() else Entries(*(a[self.values != 0] for a in self))


class DenseWindow(NamedTuple):
    """A dense window of a matrix, and its corner."""

    row: int
    column: int
    values: Matrix

    def count_into(self, counts: Indices) -> None:
        counts[self.column :][: self.values.shape[1]] += np.count_nonzero(self.values, axis=0)

    def column_into(self, column: int, vector: Vector) -> None:
        if 0 <= (at := column - self.column) < self.values.shape[1]:
            vector[self.row :][: len(self.values)] = self.values[:, at]

    @property
    def T(self) -> "DenseWindow":
        return DenseWindow(self.column, self.row, self.values.T)

    @property
    def row_numbers(self) -> Indices:
        return self.row + np.arange(len(self.values))[:, None]

    def add_products(self, u: Vector, out: Vector) -> None:
        height, width = self.values.shape
        out[self.column :][:width] += u[self.row :][:height] @ self.values

    def first_of(self, marked: Any) -> str:
        return self.listed().first_of(marked.ravel()) if marked.any() else ""

    def listed(self) -> Entries:
        places = np.broadcast_arrays(self.row_numbers, self.T.row_numbers.T)
        return Entries(*(array.ravel() for array in (*places, self.values)))


Piece: TypeAlias = Entries | DenseWindow


class StoredArray(NamedTuple):
    """`read(rows, columns)` gives that window as a float64 matrix, and `pieces()` streams it all.

    A vector is stored as one column.
    """

    shape: tuple[int, ...]
    read: Callable[[range, range], Matrix]
    pieces: Callable[[], Iterable[Piece]]
    streamed: int = 0  # about how many entries the pieces have; 0 if they come from a whole copy
    sparse: bool = False  # what is streamed

    def rows(self, rows: range) -> Matrix:
        return self.read(rows, range(self.shape[1]))

    def whole(self) -> Matrix:
        return self.rows(range(self.shape[0]))

    @classmethod
    def of(cls, matrix: Matrix) -> "StoredArray":
        """For a format that cannot be read in parts."""
        return cls.on_demand(matrix.shape, lambda: matrix)

    @classmethod
    def on_demand(cls, shape: tuple[int, ...], load: Callable[[], Matrix]) -> "StoredArray":
        def read(rows: range, columns: range) -> Matrix:
            if (len(rows), len(columns)) == shape[:2]:
                return load()
            return load()[rows.start : rows.stop, columns.start : columns.stop].copy()

        def pieces() -> Iterable[Piece]:
            if not scipy.sparse.issparse(matrix := load()):
                return [DenseWindow(0, 0, matrix)]
            listed = scipy.sparse.coo_array(matrix)
            return [Entries(listed.row, listed.col, listed.data)]

        return cls(shape, read, pieces)


def sparse_window(where: object, pieces: Iterable[Entries], rows: range, columns: range) -> Matrix:
    """The entries of a stream that lie in a window, as COO, with any repeats still apart."""
    kept, size = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))], 0
    for piece in pieces:
        i, j, values = piece.within(rows, columns)
        kept.append((i.astype(np.int32), j.astype(np.int32), values))
        size += sum(array.nbytes for array in kept[-1])
        check_memory(where, "reading this matrix", 2 * size)
    i, j, values = map(np.concatenate, zip(*kept, strict=True))
    return scipy.sparse.coo_array((values, (i, j)), shape=(len(rows), len(columns)))
