"""Whether a minimisation still gets anywhere, and when its claims are worth the judge's time."""

import math
from collections.abc import Callable
from dataclasses import replace

from rayrbc.core.saved import keys
from rayrbc.protocol import Measurement
from rayrbc.solvers.stalls import StallWatch

PATIENCE = 100  # reviews without a gain, at least
SLOW = 10  # reviews without a gain in the residual, after which plain steps are in doubt
LEAST_FALL = 1e-10  # of the objective, to count as a gain


class ClaimWatch:
    """A run has stalled when neither its residual nor its objective has fallen for long."""

    saved = keys(
        "claims",
        "doubtful",
        "objective",
        "fell_at",
        lowest="plateau.lowest",
        looks="plateau.looks",
        last_gain="plateau.last_gain",
    )

    def __init__(self, tol: float) -> None:
        self.tol, self.plateau = tol, StallWatch(PATIENCE)
        self.objective, self.fell_at = math.inf, 0
        self.claims = 0  # reviews within the tolerance; the run went on, so the judge refused them
        self.doubtful = False  # whether rounding or dependent columns may be holding the run up
        self.claimed = False  # at the last review
        self._refusal, self._silent_until = 0.0, 0

    def refused(self, error: float) -> None:
        """The judge's figure stands in for the next few claims, more of them each time."""
        self._refusal, self._silent_until = min(error, 1.0), self.claims + self.claims // 4

    def review(
        self, measurement: Measurement, judged: Callable[[], float], advice: Callable[[], str]
    ) -> Measurement:
        """Note a review, and say what is to be reported of it."""
        plateau, residual, objective = self.plateau, measurement.residual, measurement.objective
        if not (self.tol and math.isfinite(residual)) or objective is None:
            return measurement
        self.claimed = residual <= self.tol
        self.claims += self.claimed
        stuck = plateau.is_stalled(max(residual, self._refusal) if self.claimed else residual)
        if objective + LEAST_FALL * abs(objective) < self.objective:
            self.objective, self.fell_at = objective, plateau.looks
        self.doubtful |= self.claimed or plateau.looks - plateau.last_gain >= SLOW
        if stuck and plateau.looks - self.fell_at >= max(PATIENCE, self.fell_at):
            if (error := judged()) <= self.tol:  # only the method's own measure was at its floor
                return replace(measurement, residual=error)
            return replace(measurement, verdict="stalled", advice=advice())
        if self.claimed and self.claims <= self._silent_until:
            return replace(measurement, residual=max(residual, self._refusal))
        return measurement
