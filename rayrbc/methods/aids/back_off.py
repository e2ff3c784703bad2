"""When to shorten an automatic step."""

import math
from dataclasses import dataclass

from rayrbc.core.saved import keys

TOLERATED_GROWTH = 10.0  # of the residual over its lowest
LEAST_PATIENCE = 20  # reviews
NOISE = 1e-11  # a residual below this may grow by rounding alone


@dataclass
class Watch:
    """Notices a step that is too long: the residual grows, or has stalled for half the run."""

    saved = keys("lowest", "reviews", "last_gain")

    lowest: float = math.inf
    reviews: int = 0
    last_gain: int = 0

    def is_alarmed_by(self, residual: float) -> bool:
        self.reviews += 1
        if residual < self.lowest:
            self.lowest, self.last_gain = residual, self.reviews
        stalled = self.reviews - self.last_gain >= max(LEAST_PATIENCE, self.last_gain)
        return NOISE < residual < math.inf and (
            stalled or residual > TOLERATED_GROWTH * self.lowest
        )

    def start_over(self, residual: float) -> None:
        self.lowest, self.last_gain = residual, self.reviews
