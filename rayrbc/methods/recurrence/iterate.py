"""Momentum whose iteration costs one block, in a form that is stable in floating point.

The recurrence is `x⁺ = x + θ_k (x - x⁻) + δ`, where `δ` touches few coordinates. With

    x - x⁻ = scale·velocity        anchor = x + reach_k·(x - x⁻)

only `scale` and those coordinates change. The papers' own form, `z + c·w`, divides by `θ_0 = 0`,
and later loses all its digits to cancellation.
"""

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.momentum import Decay

SMALLEST_SCALE = 1e-8  # below this, the scale is folded into the velocity


class LazyIterate:
    """`x` and `x⁻`, after `count` iterations of the schedule."""

    saved = keys("anchor", "velocity", "scale", "count")

    def __init__(self, x: Vector, decay: Decay) -> None:
        self.decay = decay
        self.restart(x)

    def restart(self, x: Vector) -> None:
        """Stand still at `x`, at the start of the schedule."""
        self.anchor, self.velocity = np.array(x, float), np.zeros(len(x))
        self.scale, self.count = 1.0, 0

    @property
    def lags(self) -> tuple[float, float]:
        """Of `x` and of `x⁻`, each of which is `anchor - lag·velocity`."""
        lag = float(self.decay.reach(self.count) * self.scale)
        return lag, lag + self.scale

    def behind(self, lag: float) -> Vector:
        point = -lag * self.velocity
        point += self.anchor
        return point

    @property
    def x(self) -> Vector:
        return self.behind(self.lags[0])

    def coast(self) -> None:
        """Begin an iteration with `x⁺ = x + θ_k (x - x⁻)`."""
        self.scale *= self.decay.momentum(self.count)
        self.count += 1
        if self.scale < SMALLEST_SCALE:
            self.velocity *= self.scale
            self.scale = 1.0

    def add(self, coordinates: slice | Indices, change: Vector) -> None:
        """To `x⁺`."""
        self.velocity[coordinates] += change / self.scale
        self.anchor[coordinates] += (1 + self.decay.reach(self.count)) * change
