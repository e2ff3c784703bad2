"""The moments of columns: one entry of each, and the sums of `a - entry` and of its square.

Differences from an entry keep the digits of a column that lies far from zero.
"""

import numpy as np
from numba import uint64

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import PackedColumns


@compiled
def packed_moments(packed: PackedColumns, height: int, width: int) -> Matrix:
    """For a stored matrix, in three rows."""
    out = np.empty((3, width))
    for j in range(width):
        start = j * height if packed.runs else packed.starts[j]
        stop = start + height if packed.runs else packed.starts[j + 1]
        entry, zeros = packed.values[start] if start < stop else 0.0, height - (stop - start)
        sums, squares = -zeros * entry, zeros * entry**2
        for k in range(uint64(start), uint64(stop)):
            rest = packed.values[k] - entry
            sums, squares = sums + rest, squares + rest**2
        out[0, j], out[1, j], out[2, j] = entry, sums, squares
    return out


@compiled
def less_centres(columns: Matrix, centres: Vector) -> Matrix:
    """Of dense columns, which are given as rows. NumPy would be slow on many short ones."""
    out = np.empty(columns.shape)
    for j in range(len(centres)):
        for i in range(columns.shape[1]):
            out[j, i] = columns[j, i] - centres[j]
    return out


class Moments:
    """The same, from a stream in which no entry comes twice."""

    def __init__(self, width: int) -> None:
        self._found = np.zeros((width, 4))  # the moments, and the number of entries so far

    def add_block(self, row: int, column: int, values: Matrix) -> None:
        entries, sums, squares, counts = self._found[column : column + values.shape[1]].T
        np.copyto(entries, values[0], where=counts == 0)
        rest = values - entries.copy()
        sums += np.ones(len(rest)) @ rest
        squares += np.ones(len(rest)) @ np.square(rest, out=rest)
        counts += len(rest)

    def add_entries(self, rows: Indices, columns: Indices, values: Vector) -> None:
        _add(read_only(np.asarray(columns, np.int64)), read_only(values), self._found)

    def total(self, height: int) -> Matrix:
        entries, sums, squares, counts = self._found.T
        zeros = height - counts
        return np.array([entries, sums - zeros * entries, squares + zeros * entries**2])


@compiled
def _add(columns: Indices, values: Vector, found: Matrix) -> None:
    for k, j in enumerate(columns):
        if found[j, 3] == 0:
            found[j, 0] = values[k]
        rest = values[k] - found[j, 0]
        found[j, 1] += rest
        found[j, 2] += rest**2
        found[j, 3] += 1
