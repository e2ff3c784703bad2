"""Products with a matrix, and sums of vectors, which round alike on any number of threads."""

from typing import Any

import numpy as np
import scipy.sparse
from numba import prange
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.threads import parts_for
from rayrbc.linalg.uncompiled import count_calls, instead_of

PARTIAL_SUM = 2**14  # terms


class RowProducts:
    """A dense or CSR matrix of the host, whose rows are shared among threads."""

    def __init__(self, matrix: Matrix, threads: int) -> None:
        self.matrix, self.parts = matrix, parts_for(matrix.size, threads)
        if scipy.sparse.issparse(matrix):
            self.kernel = _sparse
            self.arrays = tuple(map(read_only, (matrix.data, matrix.indices, matrix.indptr)))
        else:
            self.kernel, self.arrays = _dense, (read_only(matrix),)

    def __matmul__(self, x: Vector) -> Vector:
        if self.kernel.is_spared(self.matrix.size):
            return np.asarray(self.matrix @ x)
        product = np.empty(self.matrix.shape[0])
        x = x if x.flags.writeable else x.copy()  # or Numba would compile anew
        self.kernel(self.parts, *self.arrays, x, product)
        return product


def threaded_axpy(threads: int, scale: float, x: Vector, y: Vector) -> Vector:
    """`y + scale·x`, in one pass."""
    if _axpy.is_spared(y.size, 1):
        return y + scale * x
    out = np.empty_like(y)
    _axpy(parts_for(y.size, threads), float(scale), x, y, out)
    return out


def threaded_dot(threads: int, x: Vector, y: Vector) -> Any:
    """`x @ y`. Long vectors have partial sums of a fixed length."""
    if (count := x.size // PARTIAL_SUM) < 8:
        return x @ y
    _partial_sums(parts_for(x.size, threads), read_only(x), read_only(y), sums := np.empty(count))
    return sums.sum()


@threaded
def _partial_sums(parts: int, x: Vector, y: Vector, sums: Vector) -> None:
    for part in prange(parts):
        _sum_pieces(part_of(0, sums.size, part, parts), x, y, sums)


@compiled
def _sum_pieces(pieces: tuple[int, int], x: Vector, y: Vector, sums: Vector) -> None:
    for piece in range(*pieces):
        (first, stop), found = part_of(0, x.size, piece, sums.size), 0.0
        for row in range(np.uint64(first), np.uint64(stop)):
            found += x[row] * y[row]
        sums[piece] = found


@threaded
def _axpy(parts: int, scale: float, x: Vector, y: Vector, out: Vector) -> None:
    for part in prange(parts):
        _axpy_rows(part_of(0, out.size, part, parts), scale, x, y, out)


@compiled
def _axpy_rows(rows: tuple[int, int], scale: float, x: Vector, y: Vector, out: Vector) -> None:
    for row in range(np.uint64(rows[0]), np.uint64(rows[1])):
        out[row] = y[row] + scale * x[row]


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


@instead_of(row_product)
def _(data: Vector, indices: NDArray[Any], indptr: NDArray[Any], row: Any, x: Vector) -> Any:
    own = slice(indptr[row], indptr[row + 1])
    count_calls(1, 3 * len(values := data[own]))
    return values.dot(x.take(indices[own]))
