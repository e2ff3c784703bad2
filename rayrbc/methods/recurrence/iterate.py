"""Momentum whose iteration costs one block, in a form that is stable in floating point.

The recurrence is `x⁺ = x + θ_k (x - x⁻) + δ`, where `δ` touches few coordinates. With

    x - x⁻ = scale·velocity        anchor = x + reach_k·(x - x⁻)

only `scale` and those coordinates change. The papers' own form, `z + c·w`, divides by `θ_0 = 0`,
and later loses all its digits to cancellation.
"""

from dataclasses import dataclass
from typing import Self

from rayrbc.core.arrays import Array, Indices, namespace
from rayrbc.core.saved import keys
from rayrbc.linalg.fused import fused
from rayrbc.methods.momentum import Decay

SMALLEST_SCALE = 1e-8  # below this, the scale is folded into the velocity


@dataclass
class LazyIterate:
    """`x` and `x⁻`, after `count` iterations of the schedule. The vectors may be sharded."""

    decay: Decay
    anchor: Array
    velocity: Array
    scale: float = 1.0
    count: int = 0

    saved = keys("anchor", "velocity", "scale", "count")

    @classmethod
    def still_at(cls, x: Array, decay: Decay) -> Self:
        """At the start of the schedule."""
        return cls(decay, x * 1.0, namespace(x).zeros_like(x))

    @property
    def lags(self) -> tuple[float, float]:
        """Of `x` and of `x⁻`, each of which is `anchor - lag·velocity`."""
        lag = float(self.decay.reach(self.count) * self.scale)
        return lag, lag + self.scale

    def behind(self, lag: float) -> Array:
        return _behind(self.anchor, self.velocity, lag)

    @property
    def x(self) -> Array:
        return self.behind(self.lags[0])

    def coast(self) -> None:
        """Begin an iteration with `x⁺ = x + θ_k (x - x⁻)`."""
        self.scale *= self.decay.momentum(self.count)
        self.count += 1
        if self.scale < SMALLEST_SCALE:
            self.velocity *= self.scale
            self.scale = 1.0

    def add(self, coordinates: slice | Indices, change: Array) -> None:
        """To `x⁺`."""
        self.velocity[coordinates] += change / self.scale
        self.anchor[coordinates] += (1 + self.decay.reach(self.count)) * change


@fused
def _behind(anchor: Array, velocity: Array, lag: float) -> Array:
    return -lag * velocity + anchor
