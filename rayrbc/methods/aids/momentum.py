"""Momentum whose iteration costs one block, in a form that is stable in floating point.

The recurrence is `x⁺ = x + θ_k (x - x⁻) + δ`, where `δ` touches few coordinates. With

    x - x⁻ = scale·velocity        anchor = x + reach_k·(x - x⁻)

only `scale` and those coordinates change. The papers' own form, `z + c·w`, divides by `θ_0 = 0`,
and later loses all its digits to cancellation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.core.saved import keys

SMALLEST_SCALE = 1e-8  # below this, the scale is folded into the velocity


@dataclass(frozen=True)
class Decay:
    """The weights of an accelerated schedule at iteration `k`, a number or an array.

    Its block step is `-step·(lead_weight·Gx - momentum·Gx⁻)/p_i`.
    """

    offset: float
    delay: float
    lead: float

    @classmethod
    def arcog(cls, damping: float) -> "Decay":
        """Equation (23) of Tran-Dinh and Luo, where the damping is `r`."""
        return cls(0.0, damping + 2.0, damping)

    @classmethod
    def arbc(cls, damping: float) -> "Decay":
        """Equation (16) of Tran-Dinh, where the damping is `ω`."""
        return cls(1.0, 2.0 * damping + 1.0, damping)

    @classmethod
    def halpern(cls) -> "Decay":
        """Halpern's iteration with the anchor weight `1/(k + 2)`, after eliminating the anchor."""
        return cls(0.0, 2.0, 1.0)

    def momentum(self, k: Any) -> Any:
        return (k + self.offset) / (k + self.offset + self.delay)

    def lead_weight(self, k: Any) -> Any:
        return (k + self.offset + self.lead) / (k + self.offset + self.delay)

    def reach(self, k: Any) -> Any:
        return (k + self.offset) / (self.delay - 1)


def check_damping(damping: float, schedule: str | None) -> None:
    """ARBC's analysis needs a damping above 3, and ARCOG's one above 2."""
    check_positive("algorithm.damping", damping)
    if damping <= (least := 3 if schedule == "arbc" else 2):
        raise InputError(f"algorithm.damping must be above {least}, not {damping}.")


class LazyIterate:
    """`x` and `x⁻` in the lazy form. Without a decay there is no momentum, and `anchor` is `x`."""

    saved = keys("anchor", "velocity", "scale", "count", "moved")

    def __init__(self, x: Vector, decay: Decay | None) -> None:
        self.decay = decay
        self.restart(x)

    def restart(self, x: Vector) -> None:
        """Stand still at `x`, at the start of the schedule."""
        self.anchor, self.velocity = np.array(x), np.zeros_like(x)
        self.scale, self.count = 1.0, 0
        self.moved: Indices = np.empty(0, np.int64)  # the coordinates of the last step

    def stand_still(self, rows: slice) -> None:
        """Restart at `x`, in place, if only these rows have moved since the last restart."""
        if self.lag:
            self.anchor[rows] -= self.lag * self.velocity[rows]
        self.velocity[rows] = 0.0
        self.scale, self.count, self.moved = 1.0, 0, np.empty(0, np.int64)

    @property
    def lag(self) -> float:
        """`x = anchor - lag·velocity`, and `x⁻ = anchor - (lag + scale)·velocity`."""
        return float(self.decay.reach(self.count) * self.scale) if self.decay else 0.0

    @property
    def x(self) -> Vector:
        x = -self.lag * self.velocity
        x += self.anchor
        return x

    def step(self, coordinates: Indices, change: Vector) -> Indices | None:
        """Take one iteration. Return where the two arrays changed, or None for everywhere."""
        changed: Indices | None = coordinates
        reach = 0.0
        if self.decay:
            reach = self.decay.reach(self.count + 1)
            self.scale *= self.decay.momentum(self.count)
            if self.scale < SMALLEST_SCALE:
                self.velocity *= self.scale
                self.scale, changed = 1.0, None
        else:
            self.velocity[self.moved] = 0.0
            changed = np.concatenate([self.moved, coordinates])
        self.velocity[coordinates] += change / self.scale
        self.anchor[coordinates] += (1 + reach) * change
        self.moved = coordinates
        self.count += 1
        return changed
