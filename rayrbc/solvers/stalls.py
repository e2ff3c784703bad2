"""Noticing that a run has stopped making progress. Why it has is for the problem's form to say."""

import math
from dataclasses import dataclass
from typing import ClassVar

from rayrbc.core.saved import Saved, keys

LEAST_FALL = 1e-10  # of the objective, to count as a gain
TOLERATED_GROWTH = 10.0  # of the residual over its lowest
NOISE = 1e-11  # a residual below this may grow by rounding alone


@dataclass
class StallWatch:
    """Stalled after `least` looks without a gain, or `ratio` times the looks before the last one.

    A gain is a residual below `gain` times the lowest so far, or a lower objective.
    """

    least: int
    ratio: float = 1.0
    gain: float = 0.9
    lowest: float = math.inf
    objective: float = math.inf
    looks: int = 0
    last_gain: int = 0

    saved: ClassVar[Saved] = keys("lowest", "objective", "looks", "last_gain")

    @property
    def looks_without_gain(self) -> int:
        return self.looks - self.last_gain

    def is_stalled(self, residual: float, objective: float | None = None, looks: int = 1) -> bool:
        """Take a look. One that comes after a long wait may count as several."""
        self.looks += looks
        if residual < self.gain * self.lowest:
            self.lowest, self.last_gain = residual, self.looks
        if objective is not None and objective + LEAST_FALL * abs(objective) < self.objective:
            self.objective, self.last_gain = objective, self.looks
        return self.looks_without_gain >= max(self.least, self.ratio * self.last_gain)

    def is_astray(self, residual: float) -> bool:
        """Take a look at whether a step is too long: the residual has stalled, or grown tenfold.

        If so, the watch starts over for a shorter step.
        """
        is_bad = self.is_stalled(residual) or residual > TOLERATED_GROWTH * self.lowest
        if is_bad := is_bad and NOISE < residual < math.inf:
            self.lowest, self.last_gain = residual, self.looks
        return is_bad


def step_watch() -> StallWatch:
    """For `is_astray`: any gain counts, and half the run without one is a stall."""
    return StallWatch(20, gain=1.0)
