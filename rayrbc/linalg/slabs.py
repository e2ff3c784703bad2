"""Consecutive columns of a matrix, and what they add to a set-up's passes over all of it."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rayrbc.core.arrays import Indices, Matrix, Vector

Entrywise: TypeAlias = Callable[[Vector], Vector]  # it maps 0 to 0
ENTRIES_AT_ONCE = 2**21  # no temporary is much larger


def pattern(values: Vector) -> Vector:
    return (values != 0).astype(float)


def magnitudes(values: Vector) -> Vector:
    return abs(values)


def squares(values: Vector) -> Vector:
    return values * values


def logarithms(values: Vector) -> Vector:
    sizes = abs(values)
    return np.log(sizes, out=sizes, where=sizes > 0)


def pieces(matrix: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """A dense or CSC matrix, a few columns at a time."""
    (height, width), sparse = matrix.shape, scipy.sparse.issparse(matrix)
    if matrix.size <= ENTRIES_AT_ONCE:
        yield slice(0, width), matrix
        return
    starts = matrix.indptr if sparse else height * np.arange(width + 1)
    cuts = np.searchsorted(starts, np.arange(ENTRIES_AT_ONCE, matrix.size, ENTRIES_AT_ONCE))
    for first, stop in pairwise(np.unique([0, *cuts, width]).tolist()):
        yield slice(first, stop), matrix[:, first:stop]


def stored(matrix: Matrix) -> Vector:
    values: Vector = matrix.data if scipy.sparse.issparse(matrix) else matrix
    return values


def _holding(matrix: Matrix, values: Vector) -> Matrix:
    if not scipy.sparse.issparse(matrix):
        return values
    return scipy.sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _sizes(matrix: Matrix, rows: Vector, columns: Vector) -> Vector:
    """Of the stored entries, scaled."""
    if not scipy.sparse.issparse(matrix):
        return np.asarray(abs(matrix) * rows[:, None] * columns)
    of_columns = np.repeat(columns, np.diff(matrix.indptr))
    return np.asarray(abs(matrix.data) * rows[matrix.indices] * of_columns)


class Slab:
    """A method's first argument has an entry for each of these columns, or is None."""

    def __init__(self, matrix: Matrix, first: int = 0) -> None:
        self.matrix = matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix
        self.first, (self.height, self.width) = first, matrix.shape
        self._floor: tuple[Vector, Vector] | None = None
        self._kept: dict[Entrywise | None, list[tuple[slice, Matrix, Matrix]]] = {}

    def _mapped(self, entries: Entrywise | None) -> Iterator[tuple[slice, Matrix, Matrix]]:
        """Pieces and their transposes. The last map of a small slab is kept for the next pass."""
        if entries in self._kept:
            yield from self._kept[entries]
            return
        for span, piece in pieces(self.matrix) if entries else [(slice(None), self.matrix)]:
            if entries:
                values = entries(stored(piece))
                if self._floor:
                    values = values * (_sizes(piece, self._floor[0], self._floor[1][span]) > 1)
                piece = _holding(piece, values)
            found = span, piece, piece.T
            if piece.shape == self.matrix.shape:
                self._kept = {entries: [found]}
            yield found

    def products(
        self, x: Vector | None, y: Vector | None, entries: Entrywise | None
    ) -> tuple[Vector, Vector]:
        """`Bx` and `Bᵀy`, where `B` has the mapped entries. None gives an empty product."""
        image, pull = (
            np.zeros(self.height * (x is not None)),
            np.zeros(self.width * (y is not None)),
        )
        for span, piece, transposed in self._mapped(entries):
            if x is not None:
                image += piece @ x[span]
            if y is not None:
                pull[span] = transposed @ y
        return image, pull

    def there_and_back(self, weights: Vector, y: Vector) -> Vector:
        """`A·diag(weights)·Aᵀy`."""
        [(_, matrix, transposed)] = self._mapped(None)
        return np.asarray(matrix @ (weights * (transposed @ y)))

    def peaks(self, columns: Vector, rows: Vector) -> tuple[Vector, Vector, float]:
        """Of the scaled entries' sizes: each row's and column's largest, and the least of all."""
        of_rows, of_columns, least = np.zeros(self.height), np.zeros(self.width), np.inf
        for span, piece in pieces(self.matrix):
            sizes = _sizes(piece, rows, columns[span])
            least = min(least, sizes.min(initial=np.inf, where=stored(piece) != 0))
            if scipy.sparse.issparse(piece):
                filled = np.flatnonzero(np.diff(piece.indptr))
                np.maximum.at(of_rows, piece.indices, sizes)
                of_columns[span][filled] = np.maximum.reduceat(sizes, piece.indptr[filled])
            else:
                of_rows, of_columns[span] = np.maximum(of_rows, sizes.max(1)), sizes.max(0)
        return of_rows, of_columns, least

    def overlook(self, columns: Vector | None, rows: Vector) -> None:
        """Have entrywise maps pass over the entries that these scales leave below 1, or none."""
        self._floor, self._kept = None if columns is None else (rows.copy(), columns.copy()), {}

    def lone_entries(self, _: None) -> tuple[Indices, Indices, Vector]:
        """The rows, columns and values of the entries that are alone in their column."""
        columns = np.flatnonzero(self.products(None, np.ones(self.height), pattern)[1] == 1)
        entries = scipy.sparse.coo_array(self.matrix[:, columns])
        entries.eliminate_zeros()
        return entries.row.astype(np.int64), self.first + columns[entries.col], entries.data

    def links(self, _: None) -> Indices:
        """Pairs that connect what the entries connect. Columns are numbered after the rows."""
        height, found = self.height, []
        for span, piece in pieces(self.matrix):
            marks, size = scipy.sparse.csc_array(piece != 0), height + piece.shape[1]
            starts = np.r_[np.zeros(height, marks.indptr.dtype), marks.indptr]
            graph = scipy.sparse.csr_array((marks.data, marks.indices, starts), (size, size))
            groups = connected_components(graph, directed=False)[1]
            nodes = np.r_[:height, height + self.first + np.arange(span.start, span.stop)]
            heads = nodes[np.unique(groups, return_index=True)[1]][groups]
            found.append(np.array([nodes, heads])[:, nodes != heads])
        return np.hstack(found)
