"""Units in which a badly scaled equation is an ordinary one, found from its matrix alone."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Matrix, Vector, like
from rayrbc.forms.equation.calibration import calibrate
from rayrbc.linalg.slabs import mapped
from rayrbc.pieces.operators.base import Operator, pick
from rayrbc.pieces.operators.splittings import Splitting, Tuning
from rayrbc.pieces.prox import Coordinatewise, Prox, from_terms
from rayrbc.solvers.scaling import even_by_sweeps

UNEVEN = 100.0  # the ratio of two rows' or columns' sums from which other units are sought
MOST_SWEEPS = 100
MOST_WORK = 1e9  # multiply-adds in all sweeps


class EquationUnits(NamedTuple):
    """The equation `rows·G(columns·z) = 0`. Columns are powers of two, so bounds stay exact."""

    rows: Vector
    columns: Vector

    @classmethod
    def rounded(cls, rows: Vector, columns: Vector) -> "EquationUnits":
        """Monotonicity rests on the ratio of the two, so that is kept."""
        powers = np.exp2(np.round(np.log2(columns)))
        return cls(rows * powers / columns, powers)

    def of_matrix(self, matrix: Matrix) -> Matrix:
        if not scipy.sparse.issparse(matrix):
            return self.rows[:, None] * matrix * self.columns
        scaled = matrix.copy()
        scaled.data *= np.repeat(self.rows, np.diff(matrix.indptr)) * self.columns[matrix.indices]
        return scaled

    def of_prox(self, prox: Prox) -> Prox:
        terms = prox.coordinatewise(self.rows.size)
        assert terms
        weights = terms.l1 * self.rows, terms.l2 * self.rows * self.columns
        bounds = terms.lower / self.columns, terms.upper / self.columns
        return from_terms(Coordinatewise(*weights, *bounds))


class Rescaled(Operator):
    """A function in other units."""

    def __init__(self, operator: Operator, units: EquationUnits) -> None:
        self.operator, self.units, self.dimension = operator, units, operator.dimension
        self._is_defined_everywhere = operator._is_defined_everywhere

    @property
    def by_block(self) -> bool:
        return self.operator.by_block

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        values = self.operator.blocks(like(self.units.columns, x) * x, slices)
        return values * like(pick(self.units.rows, slices), x)


def retuned(operator: Operator, units: EquationUnits | None, tuning: Tuning) -> Operator:
    """A function in other units, or its residual in those units and with another step."""
    if not isinstance(operator, Splitting):
        return Rescaled(operator, units) if units else operator
    if units:
        inner, prox = Rescaled(operator.operator, units), units.of_prox(operator.prox)
        operator = operator.replaced(operator=inner, prox=prox)
    return operator.replaced(tuning=tuning)


def better_units(matrix: Matrix, may_turn_rows: bool) -> EquationUnits | None:
    """Units that even out the matrix and leave it nearest to monotone, or None if it is even.

    A change of variables scales rows and columns alike, and keeps monotonicity. Units that were
    chosen for each equation by itself take two separate scales to undo.
    """
    sizes = abs(matrix)
    if _is_even(sizes):
        return None
    sweeps = int(np.clip(MOST_WORK / sizes.size, 10, MOST_SWEEPS))
    rows, columns = even_by_sweeps(partial(mapped, sizes), np.ones(sizes.shape[0]), sweeps)
    diagonal = sizes.diagonal()
    # A diagonal entry far below its neighbours, as in a saddle point, tells nothing of the units.
    telling = diagonal.all() and spread(diagonal * rows * columns) < UNEVEN
    alike = 1 / np.sqrt(diagonal) if telling else np.sqrt(rows * columns)
    together, apart = EquationUnits.rounded(alike, alike), EquationUnits.rounded(rows, columns)
    if spread(rows / columns) < 2:
        return together
    if not _is_even(together.of_matrix(sizes)):
        return apart
    first, second = (_alignment(u.of_matrix(matrix), may_turn_rows) for u in (together, apart))
    return together if first > max(second - 0.01, -0.01) else apart


def _is_even(sizes: Matrix) -> bool:
    return all(spread(sizes.sum(axis=axis)) < UNEVEN for axis in (0, 1))


def spread(sizes: Vector) -> float:
    """The ratio of the largest to the smallest that is not zero."""
    return float(sizes.max() / sizes[sizes > 0].min()) if sizes.any() else 1.0


def _alignment(matrix: Matrix, may_turn_rows: bool) -> float:
    diagonal, zero = matrix.diagonal() if may_turn_rows else None, np.zeros(matrix.shape[0])
    return calibrate(lambda z: matrix @ z, zero, diagonal).constants.alignment
