"""Why a run with automatic steps makes no more progress. Without a cause, it may just be slow."""

from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.formulation import BEYOND_WEAK_MINTY
from rayrbc.forms.equation.judge import RUN_AWAY, EquationJudge
from rayrbc.pieces.operators.constants import Constants
from rayrbc.solvers.stalls import StallWatch

PATIENCE, GAIN = 100, 0.999  # reviews without a new low, and what counts as one
LOOK_EVERY = 25  # reviews, once a run is stuck; a look asks the judge
FEW_RETREATS, MOST_RETREATS = 3, 30  # since the last gain; in a row
TOO_FAR = 1e11  # a growth of `x` without a gain; soon after, rounding hides a function's residual
# Relative moves between two looks that lead nowhere. A function may chatter about a jump.
STILL_FOR_A_MATRIX, STILL_FOR_A_FUNCTION = 1e-9, 1e-2

WRONG_WAY = (
    "The operator slopes the wrong way, so steps against it lead away from a zero. If it "
    "decreases, pass its negative. For a linear system, use algorithm=krylov."
)
COLLAPSED = (
    "The step has collapsed, since none was short enough to lower the residual. The operator may "
    "not be monotone, may jump, or may have no zero. Try algorithm=og, which needs the least, "
    "another start, or, for a linear system, algorithm=krylov."
)


class StallCauses:
    """The lowest residual so far, and what has happened since."""

    saved = keys("retreats", watch=("watch", StallWatch.saved))

    def __init__(self, judge: EquationJudge, at_start: Constants, size: float) -> None:
        self.judge, self.is_matrix = judge, judge.criteria.is_matrix
        self.slopes_the_wrong_way = at_start.alignment < BEYOND_WEAK_MINTY
        self.first_step = size / at_start.lipschitz
        self.watch = StallWatch(PATIENCE, gain=GAIN, lowest=size)
        self.retreats, self._is_level, self._reach = 0, False, 0.0
        self._seen: Vector | None = None

    def note(self, size: float, has_retreated: bool) -> None:
        self.retreats += has_retreated
        self._is_level = self.watch.is_stalled(size)
        if not self.watch.looks_without_gain:
            self.retreats, self._reach = 0, 0.0

    def cause(
        self, retreats_in_a_row: int, safe: Callable[[], Vector], current: Callable[[], Vector]
    ) -> str | None:
        """Why the run should end here, if it should. The two points are fetched only if needed."""
        waited, has_collapsed = self.watch.looks_without_gain, retreats_in_a_row >= MOST_RETREATS
        if not (has_collapsed or (self._is_level and waited % LOOK_EVERY == 0)):
            return self._flight(current()) if waited > FEW_RETREATS and not self.is_matrix else None
        if cause := self.judge.cause_at_the_floor(safe()):
            return cause
        if self.slopes_the_wrong_way:
            return WRONG_WAY
        before, self._seen = self._seen, (x := current())
        within = (STILL_FOR_A_MATRIX if self.is_matrix else STILL_FOR_A_FUNCTION) * np.abs(x)
        stands_still = before is not None and np.all(np.abs(x - before) <= within)
        return COLLAPSED if has_collapsed or stands_still or self.retreats >= FEW_RETREATS else None

    def _flight(self, x: Vector) -> str | None:
        size = float(np.abs(x).max())
        self._reach = self._reach or size + self.first_step
        if size <= TOO_FAR * self._reach:
            return None
        return WRONG_WAY if self.slopes_the_wrong_way else RUN_AWAY
