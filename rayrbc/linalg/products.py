"""Products with a matrix on any device, together with the sizes of their terms."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import PackedColumns


class Products:
    def __init__(self, matrix: Matrix, device: Device) -> None:
        self.device, self.whole = device, device.put(matrix)
        self.transposed, self.packed = self.whole.T, None
        if device.on_host and scipy.sparse.issparse(matrix):
            self.packed = packed(matrix)
        else:
            self.sizes = device.put(abs(matrix))

    def with_terms(self, x: Array, y: Vector) -> tuple[Vector, ...]:
        """`Ax`, `|A||x|`, `Aᵀy` and `|A|ᵀ|y|`, on the host."""
        if self.packed:
            return _with_terms(self.packed, read_only(x), read_only(y))
        y = self.device.put(y)
        found = self.whole @ x, self.sizes @ abs(x), self.transposed @ y, self.sizes.T @ abs(y)
        return tuple(map(self.device.get, found))


def packed(matrix: Matrix) -> PackedColumns:
    stored = scipy.sparse.csc_array(matrix)
    return PackedColumns.of(stored.data, stored.indptr, stored.indices)


@compiled
def _with_terms(columns: PackedColumns, x: Vector, y: Vector) -> tuple[Vector, ...]:
    image, image_terms = np.zeros(len(y)), np.zeros(len(y))
    pull, pull_terms = np.empty(len(x)), np.empty(len(x))
    for j in range(len(x)):
        first, stop = np.uint64(columns.starts[j]), np.uint64(columns.starts[j + 1])
        total = sizes = 0.0
        for k in range(first, stop):
            term = columns.values[k] * y[columns.rows[k]]
            total, sizes = total + term, sizes + abs(term)
        pull[j], pull_terms[j] = total, sizes
        if x[j] != 0:
            for k in range(first, stop):
                term = columns.values[k] * x[j]
                image[columns.rows[k]] += term
                image_terms[columns.rows[k]] += abs(term)
    return image, image_terms, pull, pull_terms
