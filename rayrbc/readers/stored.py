"""An array in a file, whose shape is known before its entries are read."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.readers.limits import check_memory


class Stored(NamedTuple):
    """`read(rows)` gives those rows as a float64 matrix. A vector is stored as one column."""

    shape: tuple[int, ...]
    read: Callable[[range], Matrix]

    def whole(self) -> Matrix:
        return self.read(range(self.shape[0]))

    @classmethod
    def of(cls, matrix: Matrix) -> "Stored":
        """For a format that cannot be read in parts."""
        every_row = range(matrix.shape[0])
        return cls(
            matrix.shape,
            lambda rows: matrix if rows == every_row else matrix[rows.start : rows.stop].copy(),
        )


class Entries(NamedTuple):
    """Some entries of a matrix, counted from 0."""

    rows: Indices
    columns: Indices
    values: Vector

    def within(self, rows: range) -> "Entries":
        """Those in `rows`, counted from the first of these."""
        kept = (self.rows >= rows.start) & (self.rows < rows.stop)
        return Entries(self.rows[kept] - rows.start, self.columns[kept], self.values[kept])


def sparse_rows(where: object, pieces: Iterable[Entries], rows: range, width: int) -> Matrix:
    """The entries of a stream that lie in `rows`, as COO, with any repeats still apart."""

    kept, size = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))], 0
    for piece in pieces:
        i, j, values = piece.within(rows)
        kept.append((i.astype(np.int32), j.astype(np.int32), values))
        size += sum(array.nbytes for array in kept[-1])
        check_memory(where, "reading this matrix", 2 * size)
    i, j, values = map(np.concatenate, zip(*kept, strict=True))
    return scipy.sparse.coo_array((values, (i, j)), shape=(len(rows), width))
