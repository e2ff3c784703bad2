"""Which of a program's numbers tell its scale: neither rounding errors nor limits far beyond."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector

NEARBY = 1e3  # of the smallest limit, where nothing is demanded
OUTLYING = 1e6  # of the median
PLACEHOLDER = 1e15  # and beyond, in the user's units, stands for infinity


class Scale(NamedTuple):
    """Sizes of the primal or of the dual data, relative to those of their groups."""

    small: float
    typical: float
    whole: float  # a norm that outliers do not move

    @classmethod
    def of(cls, sizes: Vector) -> "Scale":
        if not sizes.size:
            return cls(1.0, 1.0, 1.0)
        small, typical = np.quantile(sizes, [0.1, 0.5], method="lower").tolist()
        return cls(small, typical, float(np.linalg.norm(np.minimum(sizes, OUTLYING * typical))))


@dataclass(frozen=True)
class Magnitudes:
    """Nonzero numbers of one side of a program, each in a group of connected rows and columns.

    A demand has to be met, as an equation's right-hand side. The others are limits, as a bound or
    a penalty, and may never come into play.
    """

    given: Vector  # in the user's units
    sizes: Vector  # equilibrated
    groups: Indices
    demanded: NDArray[np.bool_]

    @classmethod
    def of(cls, *kinds: tuple[Vector, Vector, Indices, NDArray[np.bool_] | bool]) -> "Magnitudes":
        """Each kind is its numbers, what equilibrates them, their groups, and which are demands."""
        parts = []
        for numbers, scales, groups, demanded in kinds:
            at = np.flatnonzero(np.isfinite(numbers) & (numbers != 0))
            given, demands = abs(numbers[at]), np.broadcast_to(demanded, numbers.shape)[at]
            parts.append((given, given * scales[at], groups[at], demands))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def telling(self, count: int) -> "Magnitudes":
        """Without rounding errors, and without the limits beyond all that is demanded."""
        real = self._where(~self._are_rounding(count))
        demand = real._largest(real.sizes, real.demanded, count)
        least = np.full(count, np.inf)
        np.minimum.at(least, real.groups, real.sizes)
        return real._where(real.sizes <= np.where(demand > 0, demand, NEARBY * least)[real.groups])

    def means(self, count: int) -> Vector:
        """The geometric mean of each group, or NaN."""
        totals = np.bincount(self.groups, np.log(self.sizes), count)
        members = np.bincount(self.groups, minlength=count)
        return np.exp(totals / np.where(members > 0, members, np.nan))

    def _are_rounding(self, count: int) -> NDArray[np.bool_]:
        """Ratios alone cannot tell 1e-17 beside 1 from 1 beside a limit of 1e17."""
        given, finite = self.given, self.given < PLACEHOLDER

        def vanish_beside(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
            sizes, numbers = (self._largest(v, chosen, count) for v in (self.sizes, given))
            return (self.sizes < 1e-13 * sizes[self.groups]) & (given < 1e-3 * numbers[self.groups])

        tiny = given < min(1e-14, 1e-10 * given[finite].max(initial=0))
        return tiny | vanish_beside(self.demanded) | (vanish_beside(finite) & (given < 1e-9))

    def _largest(self, values: Vector, chosen: NDArray[np.bool_], count: int) -> Vector:
        largest = np.zeros(count)
        np.maximum.at(largest, self.groups[chosen], values[chosen])
        return largest

    def _where(self, kept: NDArray[np.bool_]) -> "Magnitudes":
        return Magnitudes(*(array[kept] for array in vars(self).values()))
