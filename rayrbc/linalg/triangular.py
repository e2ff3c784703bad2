"""The rows of a sparse matrix that substitution can always meet."""

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.compiling import compiled

LEAST_PIVOT = 1e-3  # among rows and columns of about unit norm


def entangled_rows(matrix: Matrix, rows: Vector, columns: Vector) -> NDArray[np.bool_]:
    """Those that are left when a row with a column of its own is taken out, again and again.

    The scales equilibrate the matrix.
    """
    by_rows = matrix.tocsr()
    starts, places = by_rows.indptr.astype(np.int64), by_rows.indices.astype(np.int64)
    return np.asarray(_left(starts, places, abs(by_rows.data), rows, columns))


@compiled
def _left(
    starts: Indices, places: Indices, sizes: Vector, rows: Vector, columns: Vector
) -> NDArray[np.bool_]:
    # Once a column has one entry left, the sums over its entries tell that entry and its row.
    counts = np.zeros(len(columns), np.int64)
    entries, owners = counts.copy(), counts.copy()
    for row in range(len(rows)):
        for entry in range(starts[row], starts[row + 1]):
            counts[places[entry]] += 1
            entries[places[entry]] += entry
            owners[places[entry]] += row
    is_left = np.ones(len(rows), np.bool_)
    waiting, top = np.empty(len(columns), np.int64), 0  # a stack, which no column enters twice
    for column in range(len(columns)):
        if counts[column] == 1:
            waiting[top], top = column, top + 1
    while top:
        column, top = waiting[top - 1], top - 1
        row = owners[column]
        if counts[column] and sizes[entries[column]] * rows[row] * columns[column] > LEAST_PIVOT:
            is_left[row] = False
            for entry in range(starts[row], starts[row + 1]):
                other = places[entry]
                counts[other] -= 1
                entries[other] -= entry
                owners[other] -= row
                if counts[other] == 1:
                    waiting[top], top = other, top + 1
    return is_left
