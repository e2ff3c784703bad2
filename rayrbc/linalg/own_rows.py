"""Rows that are held in as little memory as may be: only once, or in float32."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numba import uint64

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.core.fingerprint import Widened
from rayrbc.linalg.columns import Columns, Stored
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.moments import Moments

ROWS_AT_ONCE = 2048  # whose products stay in the cache


class OwnRows(Stored):
    """Nothing else refers to the matrix, so it is centred in place."""

    def centred(self, centres: Vector) -> Columns:
        matrix, moved = self.matrix, np.flatnonzero(centres)
        if not self.sparse:
            matrix -= centres
        elif (np.diff(matrix.indptr)[moved] < self.shape[0]).any():
            return super().centred(centres)
        for at in moved if self.sparse else ():
            matrix.data[matrix.indptr[at] : matrix.indptr[at + 1]] -= centres[at]
        return Stored(matrix)


def can_stay_single(normalize: bool, classes: int) -> bool:
    """Several classes would need a float64 copy for every product."""
    return not normalize and classes == 1


class SingleRows(Stored):
    """A dense float32 matrix less its `centres`. All that is computed from it is in float64."""

    stored_as, defined_by = "Stored", ("widened",)

    def __init__(self, matrix: Matrix, centres: Vector | None = None) -> None:
        self.columns, self.shape, self.entries = read_only(matrix.T), matrix.shape, matrix.size
        self.centres = read_only(np.zeros(self.shape[1]) if centres is None else centres)
        self.sparse = False

    @property
    def matrix(self) -> Matrix:
        """A float64 copy."""
        return self.select(slice(None))

    @property
    def widened(self) -> Widened:
        return Widened(self.columns.T)

    def cut_into(self, runs: Sequence[range]) -> list[Callable[[], Stored]]:
        rows = (self.columns.T[run.start : run.stop] for run in runs)
        return [partial(SingleRows, own, self.centres) for own in rows]

    def centred(self, centres: Vector) -> Columns:
        return SingleRows(self.columns.T, self.centres + centres)

    def select(self, which: slice | Indices) -> Matrix:
        return self.columns[which].T - self.centres[which]

    def window(self, which: Indices, rows: slice) -> Matrix:
        return self.columns[which, rows].T - self.centres[which]

    def apply(self, x: Vector) -> Vector:
        return np.asarray(_product(self.columns, self.centres, read_only(x)))

    def adjoint(self, u: Vector) -> Vector:
        return np.asarray(_sums(self.columns, self.centres, read_only(u), False))

    def weighted_squares(self, weights: Vector) -> Vector:
        return np.asarray(_sums(self.columns, self.centres, read_only(weights), True))

    def squared_norms(self) -> Vector:
        return self.weighted_squares(np.ones(self.shape[0]))

    def moments(self) -> Matrix:
        found, every = Moments(self.shape[1]), np.arange(self.shape[1])
        for top in range(0, self.shape[0], ROWS_AT_ONCE):
            found.add_block(top, 0, self.window(every, slice(top, top + ROWS_AT_ONCE)))
        return found.total(self.shape[0])


@compiled
def _product(columns: Matrix, centres: Vector, x: Vector) -> Vector:
    out = np.zeros(columns.shape[1])
    for top in range(0, len(out), ROWS_AT_ONCE):
        for j in range(len(x)):
            column, centre, factor = columns[j], centres[j], x[j]
            if factor:
                for i in range(uint64(top), uint64(min(top + ROWS_AT_ONCE, len(out)))):
                    out[i] += (column[i] - centre) * factor
    return out


@compiled
def _sums(columns: Matrix, centres: Vector, u: Vector, of_squares: bool) -> Vector:
    out = np.zeros(len(columns))
    for top in range(0, len(u), ROWS_AT_ONCE):
        for j in range(len(out)):
            column, centre, total = columns[j], centres[j], 0.0
            for i in range(uint64(top), uint64(min(top + ROWS_AT_ONCE, len(u)))):
                entry = column[i] - centre
                total += u[i] * (entry * entry if of_squares else entry)
            out[j] += total
    return out
