"""How far the rows let each variable go."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector

SWEEPS = 4


def implied_bounds(matrix: Matrix, rhs: Vector, lower: Vector, upper: Vector) -> Vector:
    """The bounds as two rows, tightened by what each row of `Ax = b` leaves to a variable."""
    entries, bounds = scipy.sparse.coo_array(matrix), np.array([lower, upper])
    rows, columns, values = entries.row, entries.col, entries.data
    for _ in range(SWEEPS):
        least, most = np.sort(values * bounds[:, columns], axis=0)
        others = [_of_the_others(rows, least), -_of_the_others(rows, -most)]
        left = np.sort((rhs[rows] - others) / values, axis=0)
        np.maximum.at(bounds[0], columns, left[0])
        np.minimum.at(bounds[1], columns, left[1])
    return bounds


def _of_the_others(rows: Indices, least: Vector) -> Vector:
    """For each entry, a lower bound on the sum of the others in its row."""
    endless = np.isinf(least)
    finite = np.where(endless, 0.0, least)
    rounding = 1e-14 * np.bincount(rows, abs(finite))[rows]
    sums = np.bincount(rows, finite)[rows] - finite - rounding
    return np.where(np.bincount(rows, endless)[rows] > endless, -np.inf, sums)
