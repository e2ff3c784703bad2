"""Row and column scales that even out a matrix."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, minres

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.linalg.slabs import Slab, logarithms, magnitudes, pattern, squares
from rayrbc.linalg.spread import Spread

NORM_SWEEPS = 2  # more of them starve the rows that hold a slack variable
LARGEST_SWEEPS = 4
STRAY, EVEN = 1e-7, 1e-2  # of the largest entries
TINY = 1e-12  # in the user's units


def scaled(matrix: Matrix, rows: Vector, columns: Vector | None = None) -> Matrix:
    """A copy of the matrix with scaled rows and columns, stored by columns."""
    if not scipy.sparse.issparse(matrix):
        product = np.multiply(matrix, rows[:, None], order="F")
        return product if columns is None else np.multiply(product, columns, out=product)
    product = scipy.sparse.csc_array(matrix, copy=True)
    product.data *= rows[product.indices]
    if columns is not None:
        product.data *= np.repeat(columns, np.diff(product.indptr))
    return product


def equilibrate(matrix: Spread, tied: list[slice]) -> tuple[Vector, Vector]:
    """Scales that even out the norms of rows and of columns. Tied columns share one."""
    rows, columns = undo_units(matrix)
    evenness = _evenness(matrix, rows, columns)
    if evenness <= EVEN and (scales := _undo_units_without_tiny(matrix)):
        (rows, columns), evenness = scales, _evenness(matrix, *scales)
    if evenness <= STRAY:  # such as rounding errors where zeros were meant
        rows, by_peaks = even_peaks(matrix, rows, columns, LARGEST_SWEEPS)
        columns = undo_units_above(matrix, rows / STRAY, by_peaks)[1]
    return even_norms(matrix, columns, tied)


def even_norms(matrix: Spread, columns: Vector, tied: list[slice]) -> tuple[Vector, Vector]:
    """From first scales of the columns, sweep towards rows and columns of unit norm."""
    for _ in range(NORM_SWEEPS):
        rows = _inverse_root(matrix.times(columns**2, squares))
        norms = matrix.transposed_times(rows**2, squares)
        for span in tied:
            norms[span] = norms[span].mean()
        columns = _inverse_root(norms)
    return rows, columns


def even_peaks(matrix: Spread, rows: Vector, columns: Vector, sweeps: int) -> tuple[Vector, Vector]:
    """Ruiz's scaling: towards a largest entry of 1 in every row and column."""
    for _ in range(sweeps):
        of_rows, of_columns, _ = matrix.peaks(rows, columns)
        rows, columns = rows * _inverse_root(of_rows), columns * _inverse_root(of_columns)
    return rows, columns


def even_sums(matrix: Spread, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
    """Pock and Chambolle's scaling, which leaves a spectral norm of at most 1."""
    of_rows, of_columns = matrix.products(columns, rows, magnitudes)
    return rows * _inverse_root(rows * of_rows), columns * _inverse_root(columns * of_columns)


def undo_units(matrix: Spread) -> tuple[Vector, Vector]:
    """Curtis and Reid's scaling: bring the logarithms of the nonzeros as near to 0 as can be.

    Its result does not depend on the units of the rows and columns, which sweeps over the norms
    of a sparse matrix would take very long to forget.
    """
    totals, counts = (np.concatenate(matrix.sums(entries)) for entries in (logarithms, pattern))
    height, root = matrix.shape[0], np.sqrt(np.maximum(counts, 1))

    def normal(vector: Vector) -> Vector:
        shift = vector / root
        others = np.concatenate(matrix.products(shift[height:], shift[:height], pattern))
        return (counts * shift + others) / root

    operator = LinearOperator((root.size, root.size), normal, dtype=float)
    scales = np.exp(minres(operator, -totals / root, rtol=1e-7, maxiter=200)[0] / root)
    return scales[:height], scales[height:]


def undo_units_above(matrix: Spread, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
    """`undo_units` for the entries that these scales bring above 1."""
    matrix.each(Slab.overlook, columns, rows)
    scales = undo_units(matrix)
    matrix.each(Slab.overlook, None, rows)
    return scales


def _undo_units_without_tiny(matrix: Spread) -> tuple[Vector, Vector] | None:
    """Entries that are tiny, also for their row, would distort the scales. None if none is tiny."""
    rows, columns = map(np.ones, matrix.shape)
    if matrix.peaks(rows, columns)[2] > TINY:
        return None
    is_shared = matrix.sums(pattern)[1] > 1  # a slack says nothing about the size of its row
    largest = matrix.peaks(rows, columns * is_shared)[0]
    return undo_units_above(matrix, 1 / np.clip(STRAY * largest, 1e-100, TINY), columns)


def _evenness(matrix: Spread, rows: Vector, columns: Vector) -> float:
    """The least of the scaled entries over the largest."""
    largest, _, least = matrix.peaks(rows, columns)
    return float(least / largest.max()) if largest.any() else 1.0


def _inverse_root(sums: Vector) -> Vector:
    """An empty row or column gets a typical scale."""
    used = sums > 0
    return 1 / np.sqrt(np.where(used, sums, np.median(sums[used]) if used.any() else 1.0))
