"""Whether a Hessian's negative curvature is rounding, and else how far the variables can go."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.square_root import ARITHMETIC_SHIFT, square_root

PRINTED_DIGITS = range(6, 16)  # shorter numbers are meant exactly
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
SWEEPS = 4


def is_rounded_convex(hessian: Matrix) -> bool:
    """Whether rounding to its printed digits, or to float32, explains all negative curvature."""
    entries, roots = scipy.sparse.tril(hessian).data, np.sqrt(hessian.diagonal())
    digits, errors = _digits(entries), abs(hessian)
    most, usual = digits.max(), np.quantile(digits, 0.5, method="lower")
    if usual < PRINTED_DIGITS.start:
        return False
    if np.allclose(entries.astype(np.float32), entries, 1e-14, 0):
        errors.data = SINGLE_PRECISION * errors.data
    else:
        errors.data = _last_place(errors.data, most) / 2
    mended = hessian + scipy.sparse.diags_array(roots * (errors @ (1 / roots)))
    return square_root(mended, [ARITHMETIC_SHIFT]) is not None


def _last_place(values: Vector, digits: int) -> Vector:
    return 10 ** (np.floor(np.log10(abs(values))) + 1 - digits)


def _digits(values: Vector) -> Vector:
    """How many significant ones each value needs."""
    digits = np.full(len(values), PRINTED_DIGITS.stop)
    for count in reversed(range(1, PRINTED_DIGITS.stop)):
        places = values / _last_place(values, count)
        digits[abs(places - np.round(places)) <= 5e-16 * abs(places)] = count
    return digits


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
