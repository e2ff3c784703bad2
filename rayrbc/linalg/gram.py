"""Weighted Gram matrices."""

import numpy as np
import scipy.sparse
from numba import prange, uint64

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.compiling import compiled, threaded
from rayrbc.linalg.narrow_gram import MOST_COLUMNS, narrow_gram, suits
from rayrbc.linalg.storage import PackedColumns
from rayrbc.linalg.threads import WORK_FOR_BLAS, blas_for, blas_on, parts_for

PANEL = 2**20  # entries of the result that stay in the cache
TILE = 32
DENSE_ENTRIES, SPARSE_ENTRIES = (
    2**18,
    2**23,
)  # that are copied at once; dense ones stay in the cache
LEAST_ROWS = 1024


def gram(matrix: Matrix, weights: Vector, threads: int = 1) -> Matrix:
    """`Aᵀ·diag(weights)·A`."""
    summed = Gram(matrix.shape[1], threads)
    summed.add(matrix, weights)
    return summed.total()


def row_gram(columns: Columns, weights: Vector) -> Matrix:
    """`A·diag(weights)·Aᵀ`. Columns of weight 0 cost nothing."""
    (height, width), which = columns.shape, np.flatnonzero(weights)
    summed, runs = (
        Gram(height, columns.threads),
        runs_of_rows(len(which), height, columns.lengths(which)),
    )
    if columns.entries == height * width and height <= MOST_COLUMNS and len(which) == width:
        runs = [slice(None)]  # `narrow_gram` copies nothing
    for own in (which[run] for run in runs):
        is_a_run = own[-1] - own[0] < len(own)
        summed.add(columns.select(slice(own[0], own[-1] + 1) if is_a_run else own).T, weights[own])
    return summed.total()


def runs_of_rows(height: int, width: int, entries: int) -> list[slice]:
    """Those in which to add up the Gram matrix of a matrix of this size."""
    runs = -(-entries // (DENSE_ENTRIES if entries == height * width else SPARSE_ENTRIES))
    step = max(-(-height // max(runs, 1)), LEAST_ROWS)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


class Gram:
    """`Aᵀ·diag(weights)·A`, added up over runs of rows."""

    def __init__(self, size: int, threads: int = 1) -> None:
        self.size, self.threads, self._is_triangle = size, threads, False
        self._sum: Matrix = None

    def add(self, rows: Matrix, weights: Vector) -> None:
        if scipy.sparse.issparse(rows):
            if self._sum is None:
                self._sum = np.zeros((self.size, self.size))
            if _fill.is_spared(5 * rows.nnz**2 / max(len(weights), 1) + self._sum.size, 200):
                self._sum += (rows.T @ rows.multiply(weights[:, None])).toarray()
                return
            rows, panels = rows.tocsr(), 1 << (self.size**2 // PANEL).bit_length()
            packed = PackedColumns.of(rows.data, rows.indptr, rows.indices)
            _fill(min(self.threads, panels), packed, read_only(weights), panels, self._sum)
            self._is_triangle = True
        elif rows.size:
            product = self._dense(rows, weights)
            self._sum = product if self._sum is None else np.add(self._sum, product, out=product)

    def _dense(self, rows: Matrix, weights: Vector) -> Matrix:
        work = rows.size * self.size
        shared = self.threads > 1 and work > WORK_FOR_BLAS
        if suits(rows) and not shared:
            return narrow_gram(rows, weights)
        even = rows.size > TILE**3 and weights.min() == weights.max()  # spares a copy
        scaled = rows if even else rows * np.sqrt(weights)[:, None]
        with blas_on(self.threads) if shared else blas_for(work):
            product = scaled.T @ scaled
        return np.multiply(product, weights[0], out=product) if even else product

    def total(self) -> Matrix:
        if self._is_triangle:
            _mirror(parts_for(self._sum.size / 20, self.threads), self._sum)
        return np.zeros((self.size, self.size)) if self._sum is None else self._sum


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


@threaded
def _mirror(parts: int, matrix: Matrix) -> None:
    for part in prange(parts):
        for top in range(np.int64(part) * TILE, len(matrix), parts * TILE):
            _mirror_rows(matrix, top)


@compiled
def _mirror_rows(matrix: Matrix, top: int) -> None:
    for column in range(top, len(matrix)):
        for row in range(top, min(top + TILE, column)):
            matrix[row, column] = matrix[column, row]
