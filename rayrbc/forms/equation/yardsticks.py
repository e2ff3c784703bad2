"""What counts as large in each row of `G` and each coordinate of `x`, in any units."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.equation.evidence import Evidence

ROUNDING = 16 * np.finfo(float).eps
FAINT = 1e-6  # the weight of a yardstick that serves only where there is no other
ALIKE = 30.0  # the ratio up to which two sizes count as being in the same units


class Extremes(NamedTuple):
    """All that some rows need to know of the others."""

    flattest: float  # of the slopes that are not zero
    steepest: float
    largest: float  # entry of `x`
    reach: float  # the largest such entry that a row feels

    @classmethod
    def of(cls, x: Vector, evidence: Evidence) -> "Extremes":
        felt = np.where(evidence.slopes > 0, evidence.slopes, np.inf)
        return cls(
            felt.min(), evidence.slopes.max(), np.abs(x).max(), (evidence.sizes / felt).max()
        )

    @classmethod
    def joined(cls, parts: list["Extremes"]) -> "Extremes":
        return cls(min(part.flattest for part in parts), *np.max(parts, axis=0)[1:])


class Yardsticks(NamedTuple):
    rows: Vector
    columns: Vector
    rounding: Vector  # as a share of `rows`

    @classmethod
    def of(cls, x: Vector, evidence: Evidence, extremes: Extremes, is_exact: bool) -> "Yardsticks":
        """A row whose terms all vanish at the solution has to borrow a size from the others.

        That loan is only as good as the units are alike, so it shrinks as the slopes differ.
        """
        flattest, steepest, largest, reach = extremes
        values, sizes, slopes = np.abs(evidence.values), evidence.sizes, evidence.slopes
        evenness = min(1.0, ALIKE * flattest / steepest) if steepest else 1.0
        # The secant of a steep function may be far above its slope, so that is trusted less.
        borrowed = slopes * (min(reach, largest) * (1.0 if is_exact else evenness))
        quiet = np.abs(evidence.constants) <= np.maximum(1e-13 * borrowed, 1e-4 * sizes)
        loan = np.where(quiet, evenness, FAINT * evenness)
        # A multiplier is a term of its row too, but a vast one must not hide the others.
        multipliers = np.clip(ALIKE * sizes, FAINT * values, values)
        # Terms may also be small by chance, so every row may borrow up to a few times its own.
        rows = sizes + multipliers + np.clip(ALIKE * sizes, loan * borrowed, evenness * borrowed)
        rows += 1e-200
        reaches = np.minimum(sizes / np.where(slopes > 0, slopes, np.inf), largest)
        columns = np.abs(x) + evenness * reaches + loan * largest + 1e-100
        return cls(rows, columns, ROUNDING * (1 + (values + quiet * borrowed) / rows))
