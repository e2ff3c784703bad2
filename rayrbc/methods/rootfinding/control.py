"""Adapting the steps and restarting the momentum, from the residuals at reviews."""

import math

import numpy as np

from rayrbc.arrays import Vector

GROWTH = 1.25  # of the step, at most, from one review to the next
BLOW_UP = 10.0  # over the best residual
MOST_RETREATS = 30  # in a row, without a better point
ROUNDING = 1e-13  # relative residuals below this say nothing about the step


class StepControl:
    """Follows the co-coercivity along the path, and retreats to the best point on a blow-up.

    The expected squared distance to a zero falls fastest when a block's step is the co-coercivity
    between the iterate and that zero. The secant between two reviews stands in for it.
    """

    saved = ("cocoercivity", "lipschitz", "ceiling", "retreats", "last", "best", "best_size")

    def __init__(
        self, cocoercivity: float, lipschitz: float, scales: Vector, x: Vector, values: Vector
    ) -> None:
        self.cocoercivity, self.lipschitz = cocoercivity, lipschitz
        self.ceiling, self.retreats = math.inf, 0
        self.scales = scales
        self.last = self.best = np.stack([x, values])
        self.best_size = self.size(values)

    def size(self, values: Vector) -> float:
        return math.sqrt(float(values @ (np.abs(self.scales) * values)))

    def accepts(self, x: Vector, values: Vector) -> bool:
        """Learn from a review. False means that the run should go back to `best`."""
        size = self.size(values)
        if not size <= BLOW_UP * self.best_size:
            self.ceiling = 0.7 * self.cocoercivity if self.cocoercivity > 0 else self.ceiling
            self.cocoercivity /= 2
            self.lipschitz *= 2
            self.retreats += 1
            self.last = self.best
            return False
        point = np.stack([x, values])
        moved, changed = point - self.last
        if self.cocoercivity > 0 and (spread := self.size(changed)) > 0:
            secant = float(moved @ (np.sign(self.scales) * changed)) / spread**2
            highest = min(GROWTH * self.cocoercivity, self.ceiling)
            self.cocoercivity = min(max(secant, self.cocoercivity / 2), highest)
        self.last = point
        if size < self.best_size:
            self.best, self.best_size, self.retreats = point, size, 0
        return True


class RestartRule:
    """Restarts once the residual has fallen enough, has turned, or the run has been long."""

    saved = ("at_restart", "previous")

    def __init__(self, residual: float) -> None:
        self.at_restart = self.previous = residual

    def is_due(self, residual: float, share_of_run: float) -> bool:
        turned = self.previous < residual <= 0.8 * self.at_restart
        due = residual <= 0.2 * self.at_restart or turned or share_of_run >= 0.36
        self.previous = residual
        if due:
            self.at_restart = residual
        return due
