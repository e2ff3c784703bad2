"""Noticing that a run can make no more progress, and telling why."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys

PATIENCE = 100  # reviews without a new low, and at least as many as came before the last one
GAIN = 0.999
LOOK_EVERY = 25  # reviews, once a run is stuck; a look asks the judge
FEW_RETREATS = 3
MOST_RETREATS = 30  # in a row, without a better point
# Residuals below these shares of a row's terms are noise. A function may hide single precision.
NOISE_OF_A_MATRIX, NOISE_OF_A_FUNCTION = 1e-11, 1e-5
# Relative moves between two looks that lead nowhere. A function may chatter about a jump.
STILL_FOR_A_MATRIX, STILL_FOR_A_FUNCTION = 1e-9, 1e-2

WRONG_WAY = (
    "The operator slopes the wrong way, so steps against it lead away from a zero. If it "
    "decreases, pass its negative. For a linear system, try problem.symmetrise=true."
)
COLLAPSED = (
    "The step has collapsed, since none was short enough to lower the residual. The operator may "
    "not be monotone, may jump, or may have no zero. Try algorithm=og, which needs the least, "
    "another start, or, for a linear system, problem.symmetrise=true."
)
RUN_AWAY = (
    "x has grown until the offset is lost in rounding. The system has no solution, or its matrix "
    "is singular to working precision: check the data for rows that contradict each other."
)
EXACT = (
    "Every row is solved to within its own rounding, but that is more than stop.tol times the "
    "offset's norm. Raise stop.tol, or divide the largest rows by their size."
)
SINGLE_PRECISION = (
    "The operator computes in float32, which has no more digits to give. Compute in float64, or "
    "raise stop.tol to about 1e-5."
)
ROUNDING = (
    "What is left of the residual is rounding or noise in the operator's values. Raise stop.tol, "
    "or, if the operator uses float32 or an inner solver, make it more precise."
)


class Progress:
    """The lowest residual so far, and what has happened since."""

    saved = keys("lowest", "reviews", "last_gain", "retreats")

    def __init__(self, size: float) -> None:
        self.lowest, self.reviews, self.last_gain, self.retreats = size, 0, 0, 0
        self._seen: Vector | None = None

    def note(self, size: float) -> None:
        self.reviews += 1
        if size < GAIN * self.lowest:
            self.lowest, self.last_gain, self.retreats = size, self.reviews, 0

    def stands_still(self, x: Vector, within: float) -> bool:
        """Whether `x` is within this share of where it was at the last look."""
        before, self._seen = self._seen, x
        return before is not None and bool(np.all(np.abs(x - before) <= within * np.abs(x)))

    @property
    def is_stuck(self) -> bool:
        """True every so often while there is no gain. That alone is no stall: it needs a cause."""
        overdue = self.reviews - self.last_gain - max(PATIENCE, self.last_gain)
        return overdue >= 0 and overdue % LOOK_EVERY == 0
