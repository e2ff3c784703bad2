"""Adapting the steps and restarting the momentum, from the residuals at reviews."""

import math

from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.trail import Sizes
from rayrbc.pieces.operators.constants import Constants
from rayrbc.solvers.restarts import LONGEST_SHARE, has_fallen

GROWTH = 1.25  # of the step, at most, from one review to the next
FIRST_RISE = 0.25
BLOW_UP = 10.0  # over the residual of the safe point


class StepControl:
    """Follows the co-coercivity along the path, and retreats to a safe point on a blow-up.

    The expected squared distance to a zero falls fastest when a block's step is the co-coercivity
    between the iterate and that zero. The secant between two reviews stands in for it.
    """

    saved = keys("cocoercivity", "lipschitz", "ceiling", "retreats", "safe_norm", "safe_size")

    def __init__(self, constants: Constants, first: Sizes) -> None:
        self.cocoercivity, self.lipschitz = constants.cocoercivity, constants.lipschitz
        self.ceiling, self.retreats = math.inf, 0
        self.safe_norm, self.safe_size = first

    def blew_up(self, size: float) -> bool:
        return not size <= BLOW_UP * self.safe_size

    def retreat(self) -> Sizes:
        """Shorten the steps for good, and return the residual at the safe point."""
        if self.cocoercivity > 0:
            self.ceiling = 0.7 * self.cocoercivity
        self.cocoercivity /= 2
        self.lipschitz *= 2
        self.retreats += 1
        return Sizes(self.safe_norm, self.safe_size)

    def follow(self, secant: float | None) -> None:
        """Move the estimate towards the secant since the last settled point."""
        if secant is not None:
            now = self.cocoercivity
            # From zero or below, the estimate climbs by a part of 1/L instead.
            highest = GROWTH * now if now > 0 else now + FIRST_RISE / self.lipschitz
            self.cocoercivity = min(max(secant, min(now, now / 2)), highest, self.ceiling)

    def settle(self, sizes: Sizes, trusted: bool) -> bool:
        """Whether the point to go on from becomes the safe one: if it is trusted, or better."""
        if is_safe := trusted or sizes.size < self.safe_size:
            (self.safe_norm, self.safe_size), self.retreats = sizes, 0
        return is_safe


class RestartRule:
    """Restarts once the residual has fallen enough, has turned, or the run has been long."""

    saved = keys("at_restart", "previous")

    def __init__(self, residual: float) -> None:
        self.at_restart = self.previous = residual

    def is_due(self, residual: float, share_of_run: float) -> bool:
        due = has_fallen(residual, self.previous, self.at_restart) or share_of_run >= LONGEST_SHARE
        self.previous = residual
        if due:
            self.at_restart = residual
        return due
