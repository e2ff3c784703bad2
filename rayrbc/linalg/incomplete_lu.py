"""The diagonal incomplete LU factorisation (D-ILU) of each diagonal block of a sparse matrix.

Applying it is a Gauss-Seidel sweep down and up. Its pivots keep that stable under strong
convection, and give the rows of a saddle point's constraints a diagonal.
"""

from typing import Any

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.row_products import row_product
from rayrbc.linalg.threads import parts_for

LEAST_PIVOT = 0.25  # as a share of the diagonal entry, which replaces a smaller one


class IncompleteLU:
    """For CSR rows whose diagonal begins in column `first`, in blocks with these `bounds`."""

    def __init__(self, matrix: Matrix, first: int, bounds: Indices, threads: int) -> None:
        rows = tuple(map(read_only, (matrix.data, matrix.indices, matrix.indptr)))
        self.lower, self.upper = (tuple(map(np.empty_like, rows)) for _ in range(2))
        self.bounds, self.inverses = bounds, np.empty(bounds[-1])
        self.parts = min(parts_for(matrix.nnz, threads), len(bounds) - 1)
        _split(rows, first, bounds, self.lower, self.upper, self.inverses)

    def __call__(self, residual: Vector) -> Vector:
        move = np.empty_like(residual)
        _sweep(self.parts, self.bounds, self.lower, self.upper, self.inverses, residual, move)
        return move


@compiled
def _split(rows: Any, first: int, bounds: Indices, lower: Any, upper: Any, inverses: Any) -> None:
    """Fill in the blocks' strict triangles, each row over its pivot."""
    data, indices, indptr = rows
    lower[2][0] = upper[2][0] = 0
    for block in range(bounds.size - 1):
        for row in range(bounds[block], bounds[block + 1]):
            diagonal = taken = largest = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                column, largest = indices[entry] - first, max(largest, abs(data[entry]))
                if column == row:
                    diagonal = data[entry]
                elif bounds[block] <= column < row:
                    taken += data[entry] * inverses[column] * _entry(rows, column, row + first)
            pivot = diagonal - taken
            if diagonal and not pivot / diagonal >= LEAST_PIVOT:
                pivot = diagonal
            inverses[row] = 1 / (pivot or largest or 1.0)
            _copy(rows, row, first, (bounds[block], row), inverses[row], lower)
            _copy(rows, row, first, (row + 1, bounds[block + 1]), inverses[row], upper)


@inlined
def _entry(rows: Any, row: int, column: int) -> Any:
    data, indices, indptr = rows
    low, high = np.int64(indptr[row]), np.int64(indptr[row + 1])
    while low < high:
        middle = (low + high) // 2
        if indices[middle] == column:
            return data[middle]
        low, high = (middle + 1, high) if indices[middle] < column else (low, middle)
    return 0.0


@inlined
def _copy(rows: Any, row: int, first: int, kept: tuple[int, int], factor: float, to: Any) -> None:
    data, indices, indptr = rows
    at = np.int64(to[2][row])
    for entry in range(indptr[row], indptr[row + 1]):
        if kept[0] <= indices[entry] - first < kept[1]:
            to[0][at], to[1][at] = factor * data[entry], indices[entry] - first
            at += 1
    to[2][row + 1] = at


@threaded
def _sweep(
    parts: int, bounds: Indices, lower: Any, upper: Any, inverses: Vector, r: Vector, z: Vector
) -> None:
    for part in prange(parts):
        _sweep_blocks(
            part_of(0, bounds.size - 1, part, parts), bounds, lower, upper, inverses, r, z
        )


@compiled
def _sweep_blocks(
    share: tuple[int, int],
    bounds: Indices,
    lower: Any,
    upper: Any,
    inverses: Vector,
    r: Vector,
    z: Vector,
) -> None:
    for block in range(*share):
        for row in range(np.uint64(bounds[block]), np.uint64(bounds[block + 1])):
            z[row] = inverses[row] * r[row] - row_product(lower[0], lower[1], lower[2], row, z)
        for back in range(bounds[block + 1] - 1, bounds[block] - 1, -1):
            z[np.uint64(back)] -= row_product(upper[0], upper[1], upper[2], np.uint64(back), z)
