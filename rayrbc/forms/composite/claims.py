"""Whether a minimisation still gets anywhere, and when its claims are worth the judge's time."""

import math
from collections.abc import Callable
from dataclasses import replace

from rayrbc.core.saved import keys
from rayrbc.core.work import unmetered
from rayrbc.protocol import Measurement
from rayrbc.solvers.stalls import StallWatch

PATIENCE = 100  # reviews without a gain in the residual or the objective, at least
SLOW = 10  # reviews without a gain in the residual, after which plain steps are in doubt
AT_THE_ROUNDING = (
    "Rounding is the likely limit, from nearly dependent columns or a very faint penalty. "
    "Use rbcd with its Newton step, add an intercept or l2, or raise stop.tol."
)


class ClaimWatch:
    """A claim is a review within the tolerance. If the run goes on, the judge has refused it."""

    saved = keys(
        "claims", "doubtful", stall=("stall", StallWatch.saved), slow=("slow", StallWatch.saved)
    )

    def __init__(self, tol: float, patience: int = PATIENCE, slow: int = SLOW) -> None:
        self.tol, self.stall, self.slow = tol, StallWatch(patience), StallWatch(slow, ratio=0.0)
        self.claims, self.claimed = 0, False  # the latter at the last review
        self.doubtful = False  # whether rounding or dependent columns may be holding the run up
        self._refusal, self._silent_until = 0.0, 0

    def refused(self, error: float) -> None:
        """The judge's figure stands in for the next few claims, more of them each time."""
        self._refusal, self._silent_until = min(error, 1.0), self.claims + self.claims // 4

    def review(
        self, measurement: Measurement, judged: Callable[[], float], advice: str
    ) -> Measurement:
        """Note a review, and say what is to be reported of it."""
        residual, objective = measurement.residual, measurement.objective
        if not (self.tol and math.isfinite(residual)) or objective is None:
            return measurement
        self.claimed = residual <= self.tol
        self.claims += self.claimed
        residual = max(residual, self._refusal) if self.claimed else residual
        self.doubtful |= self.slow.is_stalled(residual) or self.claimed
        if self.stall.is_stalled(residual, objective):
            with unmetered():
                error = judged()
            if error <= self.tol:  # only the method's own measure was at its floor
                return replace(measurement, residual=error)
            return replace(measurement, verdict="stalled", advice=advice)
        if self.claimed and self.claims <= self._silent_until:
            return replace(measurement, residual=residual)
        return measurement
