"""A sparse product that keeps its digits where the terms cancel."""

import numpy as np

from rayrbc.core.arrays import Matrix, Vector

CANCELLING = 1e-3  # of its terms: a smaller sum has lost too many digits
SPLITTER = 2.0**27 + 1


def accurate_product(matrix: Matrix, x: Vector, terms: Vector) -> Vector:
    """`matrix @ x` for a CSR matrix, given `terms = |matrix| @ |x|`.

    Rows that cancel are summed again in about twice the precision: by Dekker's exact products,
    whose leading parts are rounded to a grid on which they add up exactly.
    """
    product = matrix @ x
    rows = np.flatnonzero(abs(product) < CANCELLING * terms)
    part = matrix[rows].tocoo()
    (a, b), (c, d) = _halves(part.data), _halves(x[part.col])
    rounded = part.data * x[part.col]
    lost = a * c - rounded + a * d + b * c + b * d
    grid = np.ldexp(4.0, np.frexp(terms[rows])[1])[part.row]
    leading = grid + rounded - grid
    sums = (np.bincount(part.row, v, len(rows)) for v in (leading, rounded - leading + lost))
    product[rows] = sum(sums)
    return product


def _halves(values: Vector) -> tuple[Vector, Vector]:
    """Two parts of 26 bits each, so that products of such parts are exact."""
    spread = SPLITTER * values
    high = spread - (spread - values)
    return high, values - high
