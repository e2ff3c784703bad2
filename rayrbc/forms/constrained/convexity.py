"""Whether a Hessian is convex, and how much of its curvature is rounding."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.constrained.judge import EPSILON
from rayrbc.forms.constrained.subtotals import ROUNDING
from rayrbc.linalg.saddle import Saddle
from rayrbc.linalg.slabs import scaled
from rayrbc.linalg.square_root import ARITHMETIC_SHIFT, SHIFTS, square_root
from rayrbc.solvers.conjugate_gradients import ConjugateGradients

PRINTED_DIGITS = range(6, 16)  # shorter numbers are meant exactly
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
WRONG_PLACES = 2.5  # in the last digit: halving a product of an LP file adds a digit
EXACT_BITS = 51  # of 53: if no entry needs more, as with whole numbers, none was rounded
SQUARED_ERROR = 1e-20  # of a computed `x`, which is all that then blurs `xᵀQx`
FAINT, NOTABLE = 1e-7, 1e-10  # shifts: the most that needs no explanation, and that needs no note
MOST_STEPS, A_STEP = 10_000, 3e4  # of conjugate gradients; what one costs beside its product
MOST_WORK = 1e11  # multiply-adds of a factorisation
UNLIKELY = 1e-6  # the chance that a random vector hides a negative curvature
UNSETTLED = (
    "The Hessian is too large to factorise, and too ill-conditioned for its products to prove it "
    "convex. So the error includes what a faint negative curvature could gain within the bounds."
)


class Convexity(NamedTuple):
    shift: float  # the share by which the diagonal must be raised
    is_rounding: bool  # whether the rounding of the entries explains that
    doubt: float  # a further share, which the test could not rule out
    notes: list[str]


def convexity(hessian: Matrix) -> Convexity | None:
    """None if it is indefinite. Its diagonal must be positive."""
    test, shift, is_rounding = _Definiteness(hessian), 0.0, True
    if not test.holds(hessian, ARITHMETIC_SHIFT):
        shifts = [shift for shift in SHIFTS if shift > ARITHMETIC_SHIFT]
        at = bisect_left(shifts, True, key=lambda shift: test.holds(hessian, shift))
        if at == len(shifts):
            return None
        shift, mended = shifts[at], _mended(hessian)
        is_rounding = mended is not None and test.holds(mended, ARITHMETIC_SHIFT)
    if shift > FAINT and not is_rounding:
        return None
    short = f"The Hessian falls short of convex by less than {shift:g} of its diagonal."
    notes = [short] * (shift > NOTABLE) + [UNSETTLED] * bool(test.doubt)
    return Convexity(shift, is_rounding, test.doubt, notes)


class _Definiteness:
    """For matrices of one pattern. Products decide, unless a factor has become the cheaper way."""

    def __init__(self, pattern: Matrix) -> None:
        no_rows = scipy.sparse.csr_array((0, pattern.shape[0]))
        self.work, self.doubt = Saddle(no_rows, pattern).size_at_most().work, 0.0
        self.steps = int(min(self.work / (pattern.nnz + A_STEP), MOST_STEPS))

    def holds(self, matrix: Matrix, shift: float) -> bool:
        """Whether it is positive definite once its diagonal is raised by that share."""
        diagonal = matrix.diagonal()
        if np.all(abs(matrix).sum(axis=1) < (2 + shift) * diagonal):  # Gershgorin
            return True
        if (found := self._by_products(matrix, diagonal**-0.5, shift)) is not None:
            return found
        if self.work <= MOST_WORK:
            return square_root(matrix, [shift]) is not None
        # Kuczyński and Woźniakowski's bound on what so many steps of Lanczos's method may miss.
        missed = (np.log(2 * len(diagonal) ** 0.5 / UNLIKELY) / max(2 * self.steps - 1, 1)) ** 2
        self.doubt = float(2 * missed * np.max(abs(matrix) @ diagonal**-0.5 * diagonal**-0.5))
        return True

    def _by_products(self, matrix: Matrix, scales: Vector, shift: float) -> bool | None:
        """While conjugate gradients meet only positive curvature, their residual cannot shrink
        along a direction of negative curvature. So if a random one vanishes, there is none."""
        unit = scaled(matrix, scales, scales).T
        start = np.random.default_rng(0).standard_normal(len(scales))
        solver = ConjugateGradients(lambda x: unit @ x + shift * x, 0 * start, start)
        for _ in range(self.steps):
            if not solver.step() > 0:
                return False
            if solver.size < UNLIKELY**2:
                return True
        return None


def least_curvature(hessian: Matrix) -> float:
    """The share of its terms below which `xᵀQx` cannot be told from zero."""
    entries = scipy.sparse.tril(hessian).data
    if not np.any(np.ldexp(np.frexp(entries)[0], EXACT_BITS) % 1):
        return SQUARED_ERROR
    return ROUNDING if _usual(_digits(entries)) in PRINTED_DIGITS else EPSILON


def _mended(hessian: Matrix) -> Matrix | None:
    """With a diagonal that makes up for its printed digits and for float32. None if it is exact."""
    entries, roots = scipy.sparse.tril(hessian).data, np.sqrt(hessian.diagonal())
    digits, errors = _digits(entries), abs(hessian)
    if _usual(digits) < PRINTED_DIGITS.start:
        return None
    places = _last_place(entries, digits)
    was_single = np.all(abs(entries.astype(np.float32) - entries) <= WRONG_PLACES * places)
    # A format fixes either the significant digits or the decimals.
    printing = np.maximum(_last_place(errors.data, digits.max()), places.min())
    errors.data = WRONG_PLACES * printing + was_single * SINGLE_PRECISION * errors.data
    return hessian + scipy.sparse.diags_array(roots * (errors @ (1 / roots)))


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
