"""Products with some rows of a matrix, which round alike however the rows are shared out."""

from typing import Any

import numpy as np
import scipy.sparse
from numba import prange
from numpy.typing import NDArray

from rayrbc.core.arrays import Device, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.placed import Placed
from rayrbc.linalg.threads import parts_for


class RowProducts:
    """Of a dense or CSR matrix, on threads or on a device. The vectors are on the host."""

    def __init__(self, matrix: Matrix, device: Device, threads: int) -> None:
        self.device, self.parts = device, parts_for(matrix.size, threads)
        self.height = matrix.shape[0]
        if not device.on_host:
            self.placed = Placed(matrix, device).whole
        elif scipy.sparse.issparse(matrix):
            self.kernel = _sparse
            self.arrays = tuple(map(read_only, (matrix.data, matrix.indices, matrix.indptr)))
        else:
            self.kernel, self.arrays = _dense, (read_only(matrix),)

    def __call__(self, x: Vector, out: Vector | None = None) -> Vector:
        out = np.empty(self.height) if out is None else out
        if self.device.on_host:  # a read-only `x` would have Numba compile anew
            self.kernel(self.parts, *self.arrays, x if x.flags.writeable else x.copy(), out)
        else:
            out[:] = self.device.get(self.placed @ self.device.put(x))
        return out

    __matmul__ = __call__


@threaded
def _dense(parts: int, matrix: Vector, x: Vector, out: Vector) -> None:
    for part in prange(parts):
        _dense_rows(part_of(0, out.size, part, parts), matrix, x, out)


@compiled
def _dense_rows(rows: tuple[int, int], matrix: Vector, x: Vector, out: Vector) -> None:
    """Four rows at a time keep the memory bus busy. The last is repeated to fill a group."""
    last = rows[1] - 1
    for a in range(rows[0], rows[1], 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        first = second = third = fourth = 0.0
        for j in range(x.size):
            first, second = first + matrix[a, j] * x[j], second + matrix[b, j] * x[j]
            third, fourth = third + matrix[c, j] * x[j], fourth + matrix[d, j] * x[j]
        out[a], out[b], out[c], out[d] = first, second, third, fourth


@threaded
def _sparse(
    parts: int, data: Vector, indices: NDArray[Any], indptr: NDArray[Any], x: Vector, out: Vector
) -> None:
    for part in prange(parts):
        _sparse_rows(part_of(0, out.size, part, parts), data, indices, indptr, x, out)


@compiled
def _sparse_rows(
    rows: tuple[int, int],
    data: Vector,
    indices: NDArray[Any],
    indptr: NDArray[Any],
    x: Vector,
    out: Vector,
) -> None:
    for row in range(np.uint64(rows[0]), np.uint64(rows[1])):
        out[row] = row_product(data, indices, indptr, row, x)


@inlined
def row_product(
    data: Vector, indices: NDArray[Any], indptr: NDArray[Any], row: Any, x: Vector
) -> float:
    """Of one CSR row. Indices are unsigned, so that they are not tested for wrapping."""
    one, product = np.uint64(1), 0.0
    entry, end = np.uint64(indptr[row]), np.uint64(indptr[row + one])
    while entry < end:
        product += data[entry] * x[np.uint64(indices[entry])]
        entry += one
    return product
