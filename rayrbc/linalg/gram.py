"""Weighted Gram matrices."""

import numpy as np
import scipy.sparse
from numba import uint64

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import PackedColumns


def gram(matrix: Matrix, weights: Vector) -> Matrix:
    """`Aᵀ·diag(weights)·A`."""
    if not scipy.sparse.issparse(matrix):
        scaled = matrix * np.sqrt(weights)[:, None]
        return scaled.T @ scaled
    rows = matrix.tocsr()
    packed = PackedColumns.of(rows.data, rows.indptr, rows.indices)
    triangle = _sparse_gram(packed, read_only(weights), matrix.shape[1])
    triangle[np.diag_indices(len(triangle))] /= 2
    return triangle + triangle.T


@compiled
def _sparse_gram(transposed: PackedColumns, weights: Vector, size: int) -> Matrix:
    triangle = np.zeros((size, size))
    values, columns = transposed.values, transposed.rows
    for i in range(len(weights)):
        first = uint64(transposed.starts[i])
        for k in range(first, uint64(transposed.starts[i + 1])):
            scaled, j = weights[i] * values[k], columns[k]
            for other in range(first, k + uint64(1)):
                triangle[j, columns[other]] += scaled * values[other]
    return triangle
