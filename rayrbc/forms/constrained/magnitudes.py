"""Which of a program's numbers tell its scale: neither rounding errors nor limits far beyond."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector

NEARBY = 1e3  # of the smallest limit, where nothing is demanded
OUTLYING = 1e6  # of the median
DWARFING = 1e4  # times the largest ordinary number
VANISHING = 1e-13  # of another number: the size of a rounding error
TINY, PLACEHOLDER = 1e-7, 1e15  # in the user's units: may be meant as 0, and as infinity


class Scale(NamedTuple):
    """Sizes of the primal or of the dual data, relative to those of their groups."""

    small: float
    typical: float
    whole: float  # a norm that outliers do not move, to steer by

    @classmethod
    def of(cls, sizes: Vector) -> "Scale":
        if not sizes.size:
            return cls(1.0, 1.0, 1.0)
        places = [(sizes.size - 1) // 10, (sizes.size - 1) // 2]
        small, typical = np.partition(sizes, places)[places].tolist()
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
            given, demands = abs(numbers[at]), np.full(len(numbers), demanded)[at]
            parts.append((given, given * scales[at], groups[at], demands))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def telling(self, count: int, speck: float) -> "Magnitudes":
        """Without rounding errors, and without the limits beyond all that is demanded.

        A number below `speck` may count as rounding beside those of another group.
        """
        is_meant = self.demanded | (self.given < PLACEHOLDER)
        real = self._where(is_meant & ~self._are_rounding(count, speck))
        demand = real._largest(real.sizes, real.demanded, count)
        least = np.full(count, np.inf)
        np.minimum.at(least, real.groups, real.sizes)
        return real._where(real.sizes <= np.where(demand > 0, demand, NEARBY * least)[real.groups])

    def ordinary(self) -> "Magnitudes":
        """Those that are far from tiny and from huge in the user's units."""
        return self._where((self.given > NEARBY * TINY) & (self.given < 1 / TINY))

    def dwarf(self, others: "Magnitudes", count: int) -> NDArray[np.bool_]:
        """The groups with a number that is huge in the user's units, and far above the others."""
        huge = self._largest(self.sizes, self.given >= 1 / TINY, count)
        largest = others._largest(others.sizes, others.sizes > 0, count)
        return (largest > 0) & (huge > DWARFING * largest)

    def means(self, count: int) -> Vector:
        """The geometric mean of each group, or NaN."""
        totals = np.bincount(self.groups, np.log(self.sizes), count)
        members = np.bincount(self.groups, minlength=count)
        return np.exp(totals / np.where(members > 0, members, np.nan))

    def _are_rounding(self, count: int, speck: float) -> NDArray[np.bool_]:
        """Ratios cannot tell 1e-17 beside 1 from 1 beside a limit of 1e17, so sizes count too."""
        given, finite = self.given, self.given < PLACEHOLDER

        def vanish_beside(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
            sizes, numbers = (
                self._largest(v, chosen, count)[self.groups] for v in (self.sizes, given)
            )
            return (self.sizes < VANISHING * sizes) & (given < numbers / NEARBY)

        anywhere = given < min(speck, VANISHING * given.max(where=finite, initial=0))
        if self.sizes.min(initial=np.inf) >= VANISHING * self.sizes.max(initial=0):
            return anywhere
        return anywhere | vanish_beside(self.demanded) | (vanish_beside(finite) & (given < TINY))

    def _largest(self, values: Vector, chosen: NDArray[np.bool_], count: int) -> Vector:
        largest, at = np.zeros(count), np.flatnonzero(chosen)
        np.maximum.at(largest, self.groups[at], values[at])
        return largest

    def _where(self, kept: NDArray[np.bool_]) -> "Magnitudes":
        at = slice(None) if kept.all() else np.flatnonzero(kept)
        return Magnitudes(*(array[at] for array in vars(self).values()))
