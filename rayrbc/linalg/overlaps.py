"""How far the columns of a group are from orthogonal."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.column_products import column_dot, entries_of, row_of
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.norms import coupling
from rayrbc.linalg.storage import PackedColumns

FEW = 40  # columns, whose products with each other cost less than the power method


def group_overlaps(columns: Columns, bounds: Indices, weights: Vector, squares: Vector) -> Vector:
    """For each group, a multiple of `diag(squares)` that is above `Aᵀ·diag(weights)·A`."""
    given = map(read_only, (bounds, weights, 1 / np.sqrt(squares)))
    overlaps: Vector = _row_sums(columns.packed, *given)
    for group in np.flatnonzero(np.diff(bounds) > FEW):
        span = slice(*bounds[group : group + 2])
        matrix = weighted_rows(columns.select(span), weights)
        overlaps[group] = coupling(matrix, 1 / squares[span], slice(0, matrix.shape[1]))
    return overlaps


def weighted_rows(matrix: Matrix, weights: Vector | None) -> Matrix:
    """Each times the root of its weight."""
    return matrix if weights is None else scipy.sparse.diags_array(np.sqrt(weights)) @ matrix


@compiled
def _row_sums(packed: PackedColumns, bounds: Indices, weights: Vector, units: Vector) -> Vector:
    """Gershgorin's bound, for the groups of `FEW`."""
    overlaps, sums, column = np.ones(len(bounds) - 1), np.ones(len(units)), np.zeros(len(weights))
    for group in range(len(overlaps)):
        left, right = bounds[group], bounds[group + 1]
        for j in range(left, right if 1 < right - left <= FEW else left):
            first, stop = entries_of(packed, j)
            for at in range(first, stop):
                row = row_of(packed, at, first)
                column[row] = packed.values[at] * weights[row]
            for other in range(j + 1, right):
                cosine = abs(column_dot(packed, other, column)) * units[j] * units[other]
                sums[j], sums[other] = sums[j] + cosine, sums[other] + cosine
            for at in range(first, first if packed.runs else stop):
                column[packed.rows[at]] = 0.0
            overlaps[group] = max(overlaps[group], sums[j])
    return overlaps
