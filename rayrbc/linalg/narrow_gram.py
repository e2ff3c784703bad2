"""The weighted Gram matrix of a few long columns, read where they lie.

BLAS would first copy them twice, to weigh and to pack them, which takes as long as the products.
On 60 to 300 columns this is 1.4 to 2 times as quick.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.simd import SIMD_WIDTH, filled, load, prefetch, store, total

MOST_COLUMNS, LEAST_ENTRIES = 320, 50_000
ROWS_OF_COLUMNS, WHOLE_ROWS = 256, 48  # at a time, so that they stay in the cache


def _for_threads(function: Any) -> Any:
    """Compiled so that it releases the interpreter's lock."""
    return compiled(function, nogil=True)


def suits(matrix: Matrix) -> bool:
    is_plain = matrix.itemsize in matrix.strides and min(matrix.strides) > 0
    is_plain = is_plain and matrix.dtype == float
    if not (is_plain and matrix.shape[1] <= MOST_COLUMNS and matrix.size >= LEAST_ENTRIES):
        return False
    kernel = _by_columns if matrix.strides[0] == matrix.itemsize else _by_rows
    return not kernel.is_spared(2 * matrix.size)


def narrow_gram(matrix: Matrix, weights: Vector) -> Matrix:
    (height, width), (down, across) = matrix.shape, (s // matrix.itemsize for s in matrix.strides)
    span = (height - 1) * down + (width - 1) * across + 1
    flat = as_strided(matrix, (span,), (matrix.itemsize,), writeable=False)
    out = np.zeros((width + 3, width + 3 * SIMD_WIDTH))  # tiles may reach beyond the edges
    if down == 1:
        _by_columns(flat, across, width, read_only(weights), out)
    else:
        _by_rows(flat, down, width, read_only(weights), out)
    lower = out[:width, :width]
    return np.where(np.tri(width, dtype=bool), lower, lower.T)


@_for_threads
def _by_columns(flat: Vector, stride: int, width: int, weights: Vector, out: Matrix) -> None:
    """The lower triangle, in tiles of 4 by 3 inner products."""
    weighted, last = np.empty(4 * ROWS_OF_COLUMNS), width - 1
    for top in range(0, len(weights), ROWS_OF_COLUMNS):
        count = min(ROWS_OF_COLUMNS, len(weights) - top)
        rest, tiles = count % SIMD_WIDTH, 0
        for i in range(0, width, 4):
            for at in range(4):
                first = min(i + at, last) * stride + top
                for k in range(0, count, SIMD_WIDTH):
                    lanes = load(flat, first + k, count - k) * load(weights, top + k, count - k)
                    store(weighted, 4 * k + at * SIMD_WIDTH, SIMD_WIDTH, lanes)
            for j in range(0, min(i + 4, width), 3):
                ends = (
                    j * stride + top,
                    min(j + 1, last) * stride + top,
                    min(j + 2, last) * stride + top,
                )
                tile = _zeros()
                ahead = min(tiles // 2, last) * stride + top + count + tiles % 2 * (count // 2)
                tiles += 1
                for k in range(0, count - SIMD_WIDTH + 1, SIMD_WIDTH):
                    prefetch(flat, ahead + (k >> 1))  # half of a column's next rows
                    tile = _add(tile, _four(weighted, 4 * k), _three(flat, ends, k, SIMD_WIDTH))
                if rest:
                    k = count - rest
                    tile = _add(tile, _four(weighted, 4 * k), _three(flat, ends, k, rest))
                for at in range(12):
                    out[i + at // 3, j + at % 3] += total(tile[at])


@_for_threads
def _by_rows(flat: Vector, stride: int, width: int, weights: Vector, out: Matrix) -> None:
    """The same in tiles of 4 rows by 3 registers, to which each row adds an outer product."""
    weighted, last = np.empty(3 * SIMD_WIDTH * WHOLE_ROWS), width - 1
    places = 0, SIMD_WIDTH, 2 * SIMD_WIDTH
    for top in range(0, len(weights), WHOLE_ROWS):
        count, tiles = min(WHOLE_ROWS, len(weights) - top), 0
        for j in range(0, width, 3 * SIMD_WIDTH):
            for k in range(count):
                for at in places:
                    lanes = load(flat, (top + k) * stride + j + at, width - j - at)
                    store(
                        weighted,
                        3 * SIMD_WIDTH * k + at,
                        SIMD_WIDTH,
                        lanes * filled(weights[top + k]),
                    )
            for i in range(j, width, 4):
                tile = _zeros()
                for k in range(count):
                    prefetch(flat, (top + count + k) * stride + min(8 * tiles, last))
                    left = _spread(flat, (top + k) * stride, i, last)
                    tile = _add(
                        tile, left, _three(weighted, places, 3 * SIMD_WIDTH * k, SIMD_WIDTH)
                    )
                tiles += 1
                for at in range(12):
                    place = (i + at // 3) * out.shape[1] + j + at % 3 * SIMD_WIDTH
                    store(out, place, SIMD_WIDTH, load(out, place, SIMD_WIDTH) + tile[at])


@inlined
def _zeros() -> Any:
    zero = filled(0.0)
    return zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero


@inlined
def _add(tile: Any, left: Any, right: Any) -> Any:
    (a, b, c, d), (x, y, z) = left, right
    return (
        tile[0] + a * x, tile[1] + a * y, tile[2] + a * z,
        tile[3] + b * x, tile[4] + b * y, tile[5] + b * z,
        tile[6] + c * x, tile[7] + c * y, tile[8] + c * z,
        tile[9] + d * x, tile[10] + d * y, tile[11] + d * z,
    )  # fmt: skip


@inlined
def _three(array: Vector, firsts: Any, at: int, count: int) -> Any:
    x, y, z = firsts
    return load(array, x + at, count), load(array, y + at, count), load(array, z + at, count)


@inlined
def _four(array: Vector, at: int) -> Any:
    x, y, z = _three(array, (0, SIMD_WIDTH, 2 * SIMD_WIDTH), at, SIMD_WIDTH)
    return x, y, z, load(array, at + 3 * SIMD_WIDTH, SIMD_WIDTH)


@inlined
def _spread(flat: Vector, row: int, i: int, last: int) -> Any:
    """Four entries of a row, each in all lanes."""
    return (
        filled(flat[np.uint64(row + i)]),
        filled(flat[np.uint64(row + min(i + 1, last))]),
        filled(flat[np.uint64(row + min(i + 2, last))]),
        filled(flat[np.uint64(row + min(i + 3, last))]),
    )
