"""What the gap of a minimisation is relative to."""

import math
from typing import NamedTuple

HEADROOM = 100  # a gap is relative to at most this many times the least objective
GRAIN = 2e-15  # the relative rounding error of a sum of products
MOST_ROUNDING = 1e-8  # of `size`; an answer whose own rounding costs more is no answer


class GapScale(NamedTuple):
    """Sizes of a loss, which follow from the data alone."""

    size: float  # at the default start
    spread: float  # the part of it that no common offset of the targets explains
    floor: float = 0.0  # below which rounding decides

    def error(self, gap: float, objective: float) -> float:
        """The gap, relative. An exact fit has no objective to go by, so its residual counts."""
        if gap <= 0:
            return 0.0
        near = max(
            HEADROOM * (objective - gap), math.sqrt(gap) * math.sqrt(self.spread), self.floor
        )
        return gap / (min(self.size, near) or self.size)

    def rounding(self, magnitude: float) -> float:
        """What rounding may cost a point with terms of this size, in the loss's unit's root."""
        return min(GRAIN * magnitude, math.sqrt(MOST_ROUNDING * self.size)) ** 2
