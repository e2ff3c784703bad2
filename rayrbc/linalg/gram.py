"""Weighted Gram matrices."""

from contextlib import nullcontext

import numpy as np
import scipy.sparse
from numba import prange, uint64

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, threaded
from rayrbc.linalg.storage import PackedColumns
from rayrbc.linalg.threads import blas_on

PANEL = 2**20  # entries of the result that stay in the cache
TILE = 32


def gram(matrix: Matrix, weights: Vector, threads: int = 1) -> Matrix:
    """`Aᵀ·diag(weights)·A`."""
    if not scipy.sparse.issparse(matrix):
        scaled = matrix * np.sqrt(weights)[:, None]
        with blas_on(threads) if threads > 1 else nullcontext():
            return scaled.T @ scaled
    rows, size = matrix.tocsr(), matrix.shape[1]
    packed, out = PackedColumns.of(rows.data, rows.indptr, rows.indices), np.zeros((size, size))
    panels = 1 << (size**2 // PANEL).bit_length()
    _fill(min(threads, panels), packed, read_only(weights), panels, out)
    _mirror(out)
    return out


@threaded
def _fill(parts: int, transposed: PackedColumns, weights: Vector, panels: int, out: Matrix) -> None:
    for part in prange(parts):
        for panel in range(np.int64(part), panels, parts):
            _fill_panel(transposed, weights, panel, panels - 1, out)


@compiled
def _fill_panel(
    transposed: PackedColumns, weights: Vector, panel: int, mask: int, out: Matrix
) -> None:
    """The lower triangle's rows whose last bits are `panel`."""
    values, columns = transposed.values, transposed.rows
    for i in range(len(weights)):
        first = uint64(transposed.starts[i])
        for k in range(first, uint64(transposed.starts[i + 1])):
            j = columns[k]
            if j & mask == panel:
                scaled = weights[i] * values[k]
                for other in range(first, k + uint64(1)):
                    out[j, columns[other]] += scaled * values[other]


@compiled
def _mirror(matrix: Matrix) -> None:
    for left in range(0, len(matrix), TILE):
        for row in range(left, len(matrix)):
            for column in range(left, min(left + TILE, row)):
                matrix[column, row] = matrix[row, column]
