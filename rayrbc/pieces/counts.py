"""Losses for counts: the Kullback-Leibler divergence in both directions."""

import copy
import math
from typing import Any, Self

import numpy as np
from numba import prange, uint64

from rayrbc.core.arrays import Array, Device, Vector, as_vector, namespace, read_only
from rayrbc.core.errors import InputError
from rayrbc.linalg.columns import Columns, Stored
from rayrbc.linalg.compiling import compiled, threaded
from rayrbc.linalg.elementary import log1p
from rayrbc.linalg.threads import parts_for
from rayrbc.pieces.divergences import Burg, Shannon
from rayrbc.pieces.losses import DualLoss

LEAST_MEAN = 1e-100  # keeps the slope of `z log z` finite at zero
FAINT = 1e-3  # of its count; rounding would hide so small a mean in their difference
ROWS_AT_ONCE = 4096  # in each term of a sum, which then does not depend on the threads


class CountLoss(DualLoss):
    """Compares counts `b` with the means `z = Ax + background`, for `A ≥ 0` and `x ≥ 0`."""

    defined_by = ("targets", "offset", "anchor")

    anchor: Vector
    offset: Vector

    def __init__(self, counts: Any, background: Any = 0.0) -> None:
        self.targets = _non_negative("counts", as_vector("counts", counts))
        self.length = self.targets.size
        level = as_vector(
            "background", background, None if np.size(background) == 1 else self.length
        )
        self.offset = np.broadcast_to(_non_negative("background", level), self.length)
        self.anchor = np.ones(self.length)
        self.total = float(self.targets.sum())
        self.resolution = 1e-6 * self.total
        self._empty = (self.targets == 0).astype(float)
        self._inverse = (1 - self._empty) / (self.targets + self._empty)

    def on_rows(self, rows: slice, device: Device) -> Self:
        moved = super().on_rows(rows, device)
        moved.total = float(self.targets[rows].sum())
        return moved

    def steepness(self, z: Array) -> Array:
        """`1/z²` in the rows that hold a count. It bounds how fast the curvature can grow."""
        return (1 - self._empty) / (z + self._empty + LEAST_MEAN) ** 2

    def check(self, columns: Stored) -> None:
        """Refuse a matrix under which the loss is nowhere finite, or ignores a count."""
        if negative := columns.first_negative():
            raise InputError(
                f"The matrix must be non-negative, but holds {negative} (counting from 1)."
            )
        self.check_reach(columns)

    def check_reach(self, columns: Columns) -> None:
        reach = columns.apply(np.ones(columns.shape[1])) + self.offset
        if (lost := np.flatnonzero((reach <= 0) & (self.targets > 0))).size:
            raise InputError(
                f"No column can explain the count of {self.targets[lost[0]]:g} in row "
                f"{lost[0] + 1} (counting from 1): the row is empty and has no background."
            )

    def silenced(self, columns: Stored) -> Any:
        """A mask of the columns whose `x` must be zero for the loss to be finite."""
        return np.zeros(columns.shape[1], bool)


class Poisson(CountLoss):
    """The loss `KL(counts, Ax + background)`, for a `Composite`.

    Up to a constant, it is the negative log-likelihood of Poisson counts. The matrix must be
    non-negative, and so is `x`. Its kernel is `Burg`.

    Args:
        counts: A non-negative number for each row of the matrix.
        background: A known mean count, for all rows or for each.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, Poisson
        >>> problem = Composite([[1.0], [1.0], [1.0]], Poisson([1, 2, 6]))
        >>> rayrbc.solve(problem).x.round(2)
        array([3.])
    """

    kernel = Burg()
    _threads = 1

    def value(self, z: Vector) -> float:
        sums = np.empty(-(-len(z) // ROWS_AT_ONCE))
        arrays = map(read_only, (z, self.targets, self.anchor, self._inverse))
        _poisson_values(parts_for(len(z) / 2, self._threads), *arrays, sums)
        return float(sums.sum())

    def on_threads(self, threads: int) -> Self:
        shared = copy.copy(self)
        shared._threads = threads
        return shared

    def gradient(self, z: Array) -> Array:
        return self.anchor - self.targets / (z + self._empty)

    def curvature(self, z: Array) -> Array:
        return self.targets / (z + self._empty) ** 2

    def along(self, z: Vector, change: Vector) -> tuple[float, float]:
        slope, bend = _poisson_along(*map(read_only, (z, change, self.targets, self.anchor)))
        return slope, bend

    def dual_gap(self, z: Vector, share: float) -> float:
        return self.total * (share - 1 - math.log(share))


class WeightedPoisson(Poisson):
    """`KL(counts, sensitivity·Ax + background)`. Rows without sensitivity are not observed."""

    def __init__(self, counts: Vector, background: Vector, sensitivity: Vector) -> None:
        super().__init__(counts, background / np.where(sensitivity > 0, sensitivity, np.inf))
        self.anchor = sensitivity


class ReverseKL(CountLoss):
    """The loss `KL(Ax + background, counts)`, for a `Composite`.

    The matrix must be non-negative, and so is `x`. A zero count forces its row of `Ax` to zero, and
    must have no background. Its kernel is `Shannon`.

    Args:
        counts: A non-negative number for each row of the matrix.
        background: A known mean count, for all rows or for each.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, ReverseKL
        >>> problem = Composite([[1.0], [1.0], [1.0]], ReverseKL([1, 2, 4]))
        >>> rayrbc.solve(problem).x.round(2)
        array([2.])
    """

    kernel = Shannon()

    def __init__(self, counts: Any, background: Any = 0.0) -> None:
        super().__init__(counts, background)
        if (lost := np.flatnonzero(self._empty * self.offset)).size:
            raise InputError(
                f"Row {lost[0] + 1} (counting from 1) has a background but a count of 0, which "
                "makes KL(Ax, b) infinite. Use the other direction, KL(b, Ax)."
            )

    def value(self, z: Vector) -> float:
        return float((z * self.gradient(z) + (self.targets - z)).sum())

    def gradient(self, z: Array) -> Array:
        return namespace(z).log(self._floored(z) * self._inverse + self._empty)

    def curvature(self, z: Array) -> Array:
        return (1 - self._empty) / self._floored(z)

    def dual_gap(self, z: Vector, share: float) -> float:
        shift = (1 - share) * (1 - self.gradient(z))
        return float((self._floored(z) * (1 - self._empty)) @ (np.expm1(shift) - shift))

    def silenced(self, columns: Stored) -> Any:
        return columns.adjoint(self._empty) > 0

    def _floored(self, z: Array) -> Array:
        xp = namespace(z)
        return xp.maximum(z, xp.full_like(z, LEAST_MEAN))


@threaded
def _poisson_values(
    parts: int, z: Vector, counts: Vector, anchor: Vector, inverse: Vector, sums: Vector
) -> None:
    for part in prange(parts):
        for at in range(np.int64(part), len(sums), parts):
            sums[at] = _poisson_value(z, counts, anchor, inverse, at * ROWS_AT_ONCE)


@compiled
def _poisson_value(z: Vector, counts: Vector, anchor: Vector, inverse: Vector, top: int) -> float:
    total, faint, rows = 0.0, 0, range(uint64(top), uint64(min(top + ROWS_AT_ONCE, len(z))))
    for i in rows:
        mean = anchor[i] * z[i]
        excess, is_faint = mean - counts[i], mean < FAINT * counts[i]
        faint += is_faint
        total += excess - counts[i] * log1p(0.0 if is_faint else excess * inverse[i])
    if faint:
        for i in rows:
            mean = anchor[i] * z[i]
            if mean < FAINT * counts[i] and counts[i] > 0:
                total -= counts[i] * math.log(mean * inverse[i])
    return total


@compiled
def _poisson_along(
    z: Vector, change: Vector, counts: Vector, anchor: Vector
) -> tuple[float, float]:
    slope = bend = 0.0
    for i in range(len(z)):
        relative = change[i] / (z[i] if counts[i] > 0 else 1.0)
        slope += anchor[i] * change[i] - counts[i] * relative
        bend += counts[i] * relative**2
    return slope, bend


def _non_negative(name: str, values: Vector) -> Vector:
    if (bad := np.flatnonzero(values < 0)).size:
        raise InputError(
            f"{name} must be non-negative, but row {bad[0] + 1} (counting from 1) has "
            f"{values[bad[0]]:g}."
        )
    return values
