"""Building some columns of a matrix in place, from a stream of all its entries."""

from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.simd import prefetch


def _places(width: int, which: Indices) -> Indices:
    """For each column, its place among the wanted ones, or -1."""
    places = np.full(width, -1)
    places[which] = np.arange(len(which))
    return places


class DenseAssembly:
    """`matrix` becomes the columns `which`, less their `centres`."""

    def __init__(self, shape: tuple[int, int], which: Indices, centres: Vector) -> None:
        self._places, self._centres = _places(shape[1], which), centres
        self.matrix = np.zeros((shape[0], len(which)), order="F")
        if centres.any():
            self.matrix -= centres

    def add_block(self, row: int, column: int, values: Matrix) -> None:
        places = self._places[column : column + values.shape[1]]
        kept: Any = np.flatnonzero(places >= 0)
        if len(kept):
            to: Any = places[kept]
            if (np.diff(kept) == 1).all() and (np.diff(to) == 1).all():  # slices copy far faster
                kept, to = np.s_[kept[0] : kept[-1] + 1, to[0] : to[-1] + 1]
            self.matrix[row : row + len(values), to] = values[:, kept] - self._centres[to]

    def add_entries(self, rows: Indices, columns: Indices, values: Vector) -> None:
        kept = (places := self._places[columns]) >= 0
        self.matrix[rows[kept], places[kept]] += values[kept]


class SparseAssembly:
    """The same in CSC, given the columns' numbers of entries. One with a centre is stored whole."""

    def __init__(
        self, shape: tuple[int, int], which: Indices, centres: Vector, counts: Indices
    ) -> None:
        self._places, self._whole, self._height = _places(shape[1], which), centres != 0, shape[0]
        self._starts = np.append(0, np.where(self._whole, shape[0], counts).cumsum())
        # For each column: its next place, the end of its room, and its start if it is whole.
        first = self._starts[:-1]
        self._room = np.column_stack([first, first + counts, np.where(self._whole, first, -1)])
        self._values, self._rows = np.empty(self._starts[-1]), np.empty(self._starts[-1], np.int32)
        for at in np.flatnonzero(self._whole):
            span = slice(self._starts[at], self._starts[at + 1])
            self._values[span], self._rows[span] = -centres[at], np.arange(shape[0])

    def add(self, rows: Indices, columns: Indices, values: Vector) -> bool:
        """Say whether there was room."""
        given = (np.asarray(rows, np.int64), self._places[columns], values)
        return bool(_add(*map(read_only, given), self._room, self._rows, self._values))

    def matrix(self) -> Matrix:
        """With repeated entries added up."""
        starts = self._starts.astype(np.int32 if len(self._values) < 2**31 else np.int64)
        shape = self._height, len(self._whole)
        matrix = scipy.sparse.csc_array((self._values, self._rows, starts), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


@compiled
def _add(
    rows: Indices,
    places: Indices,
    values: Vector,
    room: Matrix,
    kept_rows: Indices,
    kept_values: Vector,
) -> bool:
    for k, j in enumerate(places):
        if j < 0:
            continue
        at, stop, whole = room[j, 0], room[j, 1], room[j, 2]
        if at == stop:
            return False
        if whole >= 0:
            kept_values[whole + rows[k]] += values[k]
        else:
            kept_rows[at], kept_values[at] = rows[k], values[k]
            prefetch(kept_rows, at + 16)  # there are more columns than the processor can follow
            prefetch(kept_values, at + 8)
        room[j, 0] = at + 1
    return True
