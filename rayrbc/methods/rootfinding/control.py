"""Adapting the steps and restarting the momentum, from the residuals at reviews."""

import math

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.calibration import Calibration

GROWTH = 1.25  # of the step, at most, from one review to the next
FIRST_RISE = 0.25
BLOW_UP = 10.0  # over the residual of the safe point


class StepControl:
    """Follows the co-coercivity along the path, and retreats to a safe point on a blow-up.

    The expected squared distance to a zero falls fastest when a block's step is the co-coercivity
    between the iterate and that zero. The secant between two reviews stands in for it.
    """

    saved = keys("cocoercivity", "lipschitz", "ceiling", "retreats", "last", "safe", "safe_size")
    safe: Vector  # like `last`, a point above its operator values
    safe_size: float

    def __init__(self, calibration: Calibration, x: Vector, values: Vector) -> None:
        self.cocoercivity = calibration.constants.cocoercivity
        self.lipschitz = calibration.constants.lipschitz
        self.weights, self.signs = np.abs(calibration.scales), np.sign(calibration.scales)
        self.ceiling, self.retreats = math.inf, 0
        self.settle(x, values, trusted=True)

    def size(self, values: Vector) -> float:
        return math.sqrt(float(values @ (self.weights * values)))

    def blew_up(self, values: Vector) -> bool:
        return not self.size(values) <= BLOW_UP * self.safe_size

    def retreat(self) -> Vector:
        """Shorten the steps for good, and return the safe point above its operator values."""
        if self.cocoercivity > 0:
            self.ceiling = 0.7 * self.cocoercivity
        self.cocoercivity /= 2
        self.lipschitz *= 2
        self.retreats += 1
        self.last = self.safe
        return self.safe

    def follow(self, x: Vector, values: Vector) -> None:
        """Move the estimate towards the secant since the last settled point."""
        changed = values - self.last[1]
        if (spread := self.size(changed)) > 0:
            secant = float((x - self.last[0]) @ (self.signs * changed)) / spread / spread
            now = self.cocoercivity
            # From zero or below, the estimate climbs by a part of 1/L instead.
            highest = GROWTH * now if now > 0 else now + FIRST_RISE / self.lipschitz
            self.cocoercivity = min(max(secant, min(now, now / 2)), highest, self.ceiling)

    def settle(self, x: Vector, values: Vector, trusted: bool) -> None:
        """Go on from this point. It becomes the safe one if it is trusted, or better."""
        self.last, size = np.stack([x, values]), self.size(values)
        if trusted or size < self.safe_size:
            self.safe, self.safe_size, self.retreats = self.last, size, 0


class RestartRule:
    """Restarts once the residual has fallen enough, has turned, or the run has been long."""

    saved = keys("at_restart", "previous")

    def __init__(self, residual: float) -> None:
        self.at_restart = self.previous = residual

    def is_due(self, residual: float, share_of_run: float) -> bool:
        turned = self.previous < residual <= 0.8 * self.at_restart
        due = residual <= 0.2 * self.at_restart or turned or share_of_run >= 0.36
        self.previous = residual
        if due:
            self.at_restart = residual
        return due
