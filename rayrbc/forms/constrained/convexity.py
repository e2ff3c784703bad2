"""How much of a Hessian's curvature is rounding, and how far the variables can go."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.constrained.judge import EPSILON
from rayrbc.forms.constrained.subtotals import ROUNDING
from rayrbc.linalg.square_root import ARITHMETIC_SHIFT, square_root

PRINTED_DIGITS = range(6, 16)  # shorter numbers are meant exactly
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
WRONG_PLACES = 2.5  # in the last digit: halving a product of an LP file adds a digit
EXACT_BITS = 51  # of 53: if no entry needs more, as with whole numbers, none was rounded
SQUARED_ERROR = 1e-20  # of a computed `x`, which is all that then blurs `xᵀQx`
SWEEPS = 4


def least_curvature(hessian: Matrix) -> float:
    """The share of its terms below which `xᵀQx` cannot be told from zero."""
    entries = scipy.sparse.tril(hessian).data
    if not np.any(np.ldexp(np.frexp(entries)[0], EXACT_BITS) % 1):
        return SQUARED_ERROR
    return ROUNDING if _usual(_digits(entries)) in PRINTED_DIGITS else EPSILON


def is_rounded_convex(hessian: Matrix) -> bool:
    """Whether rounding to its printed digits, and to float32, explains all negative curvature."""
    entries, roots = scipy.sparse.tril(hessian).data, np.sqrt(hessian.diagonal())
    digits, errors = _digits(entries), abs(hessian)
    if _usual(digits) < PRINTED_DIGITS.start:
        return False
    places = _last_place(entries, digits)
    was_single = np.all(abs(entries.astype(np.float32) - entries) <= WRONG_PLACES * places)
    # A format fixes either the significant digits or the decimals.
    printing = np.maximum(_last_place(errors.data, digits.max()), places.min())
    errors.data = WRONG_PLACES * printing + was_single * SINGLE_PRECISION * errors.data
    mended = hessian + scipy.sparse.diags_array(roots * (errors @ (1 / roots)))
    return square_root(mended, [ARITHMETIC_SHIFT]) is not None


def _usual(digits: Vector) -> int:
    return int(np.quantile(digits, 0.5, method="lower"))


def _last_place(values: Vector, digits: Vector | int) -> Vector:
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
