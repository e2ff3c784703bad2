"""Taking the mean out of columns that lie far from zero, such as dates.

Such a column is nearly a multiple of the intercept's, and rounding loses what sets it apart. It is
also nearly full, so sparse samples hardly grow when the mean is subtracted from it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.federated.federation import Regression

SHIFTED = 0.8  # the squared mean over the mean square, which also bounds the share of zeros
ROUNDING = 4 * np.finfo(float).eps


class Centring(NamedTuple):
    """Each column, and last the targets, less its `shifts` times the `pivot` column.

    Only the pivot's weight changes with that, so the pivot must have no penalty.
    """

    shifts: Vector
    pivot: int = 0
    emptied: Indices = np.zeros(0, np.int64)  # columns of which only rounding would be left

    @classmethod
    def none(cls, dimension: int) -> "Centring":
        return cls(np.zeros(dimension + 1))

    @property
    def moves(self) -> bool:
        return bool(self.shifts.any())

    def inward(self, x: Vector) -> Vector:
        """From the user's weights to those of the centred columns."""
        return self._carried(x, 1.0)

    def outward(self, z: Vector) -> Vector:
        return self._carried(z, -1.0)

    def carried_size(self, x: Vector) -> float:
        """The size of the terms that cancel in the pivot's weight."""
        terms = np.abs(self.shifts[:-1]) @ np.abs(x.reshape(len(self.shifts) - 1, -1))
        return float(terms.max() + abs(self.shifts[-1]))

    def _carried(self, x: Vector, sign: float) -> Vector:
        if not self.moves:
            return x.copy()
        moved, shifted = x.reshape(len(self.shifts) - 1, -1).copy(), self.shifts[:-1].nonzero()
        for weights in moved.T:  # of one class
            terms = np.append(self.shifts[shifted] * weights[shifted], -self.shifts[-1])
            weights[self.pivot] += (
                sign * math.fsum(terms) if np.abs(terms).sum() < np.inf else np.nan
            )
        return moved.ravel()

    def samples(self, features: Matrix, targets: Vector) -> tuple[Matrix, Vector]:
        kept = np.ones(len(self.shifts))
        kept[self.emptied] = 0.0
        pivot, shifts = features[:, [self.pivot]], self.shifts[None, :-1]
        if scipy.sparse.issparse(features):
            centred = features - pivot @ scipy.sparse.csr_array(shifts)
            centred.data *= kept[centred.indices]
            centred.sort_indices()
            pivot = pivot.toarray()
        else:
            centred = (features - pivot * shifts) * kept[:-1]
        return centred, (targets - self.shifts[-1] * pivot[:, 0]) * kept[-1]


def centring_of(
    terms: Regression, moments: Callable[[Centring], tuple[Vector, Vector]]
) -> tuple[Centring, Vector, Vector]:
    """With the means and mean squares of the centred columns and targets, as `moments` gives."""
    penalties = terms.by_column(terms.l1 + terms.l2)[:, 0]
    centring = Centring.none(len(penalties))
    means, squares = moments(centring)
    flatness = means**2 / np.where(squares > 0, squares, 1.0)
    pivot = len(penalties) - 1 if terms.intercept else int(flatness[:-1].argmax())
    shifted = flatness > SHIFTED
    may_move = shifted[pivot] and not penalties[pivot]
    shifted[pivot], shifted[-1] = False, shifted[-1] and not terms.classifies
    if not (may_move and shifted.any()):
        return centring, means, squares
    first = Centring(shifted * means / means[pivot], pivot)
    left, spreads = moments(first)  # a second look, since a long sum rounds
    emptied = np.flatnonzero(shifted & (spreads - left**2 <= ROUNDING**2 * squares))
    centring = Centring(first.shifts + shifted * left / means[pivot], pivot, emptied)
    return centring, *moments(centring)
