"""Noticing that a run can make no more progress, and telling why."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.criteria import UNSOLVED
from rayrbc.forms.equation.formulation import BEYOND_WEAK_MINTY
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.control import StepControl
from rayrbc.pieces.operators.constants import Constants
from rayrbc.solvers.stalls import StallWatch

PATIENCE = 100  # reviews without a new low, and at least as many as came before the last one
GAIN = 0.999
LOOK_EVERY = 25  # reviews, once a run is stuck; a look asks the judge
FEW_RETREATS = 3
TOO_FAR = 1e11  # a growth of `x` without a gain; soon after, rounding hides a function's residual
MOST_RETREATS = 30  # in a row, without a better point
# Residuals below these shares of a row's terms are noise. A function may hide single precision.
NOISE_OF_A_MATRIX, NOISE_OF_A_FUNCTION = 1e-11, 1e-5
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
RUN_AWAY = (
    "x runs away while the residual stays. There is likely no solution, or the operator is "
    "singular to working precision: look for rows that contradict each other, or for a missing "
    "constraint."
)
NO_SOLUTION = (
    "No recurrence lowers the residual any further. There is likely no solution, or the matrix is "
    "singular to working precision: look for rows that contradict each other."
)
VAST = (
    "x is so large that its rounding accounts for the residual. The matrix is ill-conditioned, or "
    "it is singular and its rows contradict each other a little. Raise stop.tol, or look for a "
    "missing constraint."
)
NO_FIXED_POINT = (
    "Neither the map's own steps, shorter ones nor arcog lower the residual. It may jump, or have "
    "no fixed point nearby. Try another start, or algorithm=og."
)
EXACT = (
    "Every row is solved to within stop.tol of its own terms, but rounding keeps the residual "
    "above stop.tol times the first one. Raise stop.tol, or divide the largest rows by their size."
)
SINGLE_PRECISION = (
    "The operator computes in float32, which has no more digits to give. Compute in float64, or "
    "raise stop.tol to about 1e-5."
)
NOISE = (
    "What is left of the residual is rounding or noise in the operator's values. Raise stop.tol, "
    "or, if the operator uses float32 or an inner solver, make it more precise."
)


def cause_at_the_floor(access: Access, x: Vector) -> str | None:
    """Why a run is stuck at `x`, if its residual there is only rounding or noise."""
    judgement, backward = access.examine(x)
    is_matrix = access.criteria.is_matrix
    if not backward <= (NOISE_OF_A_MATRIX if is_matrix else NOISE_OF_A_FUNCTION):
        return judgement.advice or None
    if judgement.error <= access.tol:
        return EXACT
    if judgement.error > UNSOLVED:
        return RUN_AWAY
    return SINGLE_PRECISION if access.forward(x).dtype == np.float32 else NOISE


class Watch:
    """The lowest residual so far, and what has happened since."""

    saved = keys("retreats", lowest="lows.lowest", reviews="lows.looks", last_gain="lows.last_gain")

    def __init__(self, size: float, at_start: Constants) -> None:
        self.slopes_the_wrong_way = at_start.alignment < BEYOND_WEAK_MINTY
        self.first_step = size / at_start.lipschitz
        self.lows, self.retreats, self.is_level = (
            StallWatch(PATIENCE, lowest=size, gain=GAIN),
            0,
            False,
        )
        self._seen: Vector | None = None
        self._last_size = 0.0

    def note(self, size: float) -> None:
        self.is_level = self.lows.is_stalled(size)
        if not self.reviews_without_gain:
            self.retreats, self._last_size = 0, 0.0

    @property
    def reviews_without_gain(self) -> int:
        return self.lows.looks - self.lows.last_gain

    def flight(self, x: Vector) -> str | None:
        """Why the run should end, if `x` has run far since the gains stopped."""
        size = float(np.abs(x).max())
        self._last_size = self._last_size or size + self.first_step
        if size <= TOO_FAR * self._last_size:
            return None
        return WRONG_WAY if self.slopes_the_wrong_way else RUN_AWAY

    def is_stuck(self, control: StepControl) -> bool:
        """True every so often while there is no gain. That alone is no stall: it needs a cause."""
        is_due = self.is_level and self.reviews_without_gain % LOOK_EVERY == 0
        return is_due or control.retreats >= MOST_RETREATS

    def cause(
        self, access: Access, control: StepControl, safe: Vector, current: Vector
    ) -> str | None:
        """Why the run is stuck with this best `x`, or None if it may merely be slow."""
        if cause := cause_at_the_floor(access, safe):
            return cause
        is_matrix = access.criteria.is_matrix
        if self.slopes_the_wrong_way:
            return WRONG_WAY
        before, self._seen = self._seen, current
        within = (STILL_FOR_A_MATRIX if is_matrix else STILL_FOR_A_FUNCTION) * np.abs(current)
        stands_still = before is not None and np.all(np.abs(current - before) <= within)
        has_retreated = self.retreats >= FEW_RETREATS or control.retreats >= MOST_RETREATS
        return COLLAPSED if stands_still or has_retreated else None
