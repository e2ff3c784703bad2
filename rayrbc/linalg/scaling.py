"""Row and column scales that even out a matrix."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, minres

from rayrbc.core.arrays import Matrix, Vector

NORM_SWEEPS = 2  # more of them starve the rows that hold a slack variable
LARGEST_SWEEPS = 4
STRAY = 1e-7  # of the largest entries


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


def equilibrate(matrix: Matrix, tied: list[slice]) -> tuple[Vector, Vector]:
    """Scales that even out the norms of rows and of columns. Tied columns share one."""
    sizes = abs(matrix)
    rows, columns = undo_units(sizes)
    significant = _relative_to_largest(scaled(sizes, rows, columns)) > STRAY
    if significant.sum() < (sizes > 0).sum():  # such as rounding errors where zeros were meant
        rows, columns = undo_units(sizes * significant)
    return even_norms(sizes, columns, tied)


def even_norms(sizes: Matrix, columns: Vector, tied: list[slice]) -> tuple[Vector, Vector]:
    """From first scales of the columns, sweep towards rows and columns of unit norm."""
    squares = sizes * sizes
    for _ in range(NORM_SWEEPS):
        rows = _inverse_root(squares @ columns**2)
        norms = squares.T @ rows**2
        for span in tied:
            norms[span] = norms[span].mean()
        columns = _inverse_root(norms)
    return rows, columns


def _relative_to_largest(sizes: Matrix) -> Matrix:
    """Scaled so that the largest entry of every row and column is near 1."""
    if sizes.max() * STRAY < (sizes.data if scipy.sparse.issparse(sizes) else sizes).min(initial=1):
        return sizes / (sizes.max() or 1.0)
    for _ in range(LARGEST_SWEEPS):
        sizes = scaled(sizes, *(_inverse_root(dense(sizes.max(axis=axis))) for axis in (1, 0)))
    return sizes


def undo_units(sizes: Matrix) -> tuple[Vector, Vector]:
    """Curtis and Reid's scaling: bring the logarithms of the nonzeros as near to 0 as can be.

    Its result does not depend on the units of the rows and columns, which sweeps over the norms
    of a sparse matrix would take very long to forget.
    """
    logs, pattern = sizes.copy(), (sizes > 0).astype(float)
    stored = logs.data if scipy.sparse.issparse(logs) else logs
    np.log(stored, out=stored, where=stored > 0)
    height = sizes.shape[0]
    counts, totals = (np.r_[part.sum(axis=1), part.sum(axis=0)] for part in (pattern, logs))
    root, transposed = np.sqrt(np.maximum(counts, 1)), pattern.T

    def normal(vector: Vector) -> Vector:
        shift = vector / root
        return (
            counts * shift + np.r_[pattern @ shift[height:], transposed @ shift[:height]]
        ) / root

    operator = LinearOperator((root.size, root.size), normal, dtype=float)
    scales = np.exp(minres(operator, -totals / root, rtol=1e-7, maxiter=200)[0] / root)
    return scales[:height], scales[height:]


def _inverse_root(squares: Vector) -> Vector:
    """An empty row or column gets a typical scale."""
    used = squares > 0
    return 1 / np.sqrt(np.where(used, squares, np.median(squares[used]) if used.any() else 1.0))


def dense(matrix: Matrix) -> Matrix:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
