"""SBOE. A round samples blocks `i`, each with probability `p_i`, and takes

    x⁺_i = x_i - η ([Gx]_i + λ ([Gx]_i - [Gx⁻]_i)) / p_i

`schedule.py` has the recurrence that it shares with the others.
"""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.core.errors import check_positive
from rayrbc.methods.rootfinding.base import RootFinder
from rayrbc.methods.rootfinding.papers.rcog import RCOG
from rayrbc.methods.rootfinding.schedule import Schedule


@dataclass(frozen=True, kw_only=True)
class SBOE(RootFinder):
    """Stochastic block operator extrapolation (Kotsalis, Lan and Li), for monotone operators."""

    extrapolation: float | None = None
    """`λ`. The default is `1/p_i` with a fixed step, as the analysis has it, and else automatic."""

    name = "sboe"
    needs = "monotone"

    def direction(self, k: Any, schedule: Schedule, now: Array, before: Array) -> Array:
        eta, extrapolation = schedule.step, schedule.optimism / schedule.step
        return eta * (now + extrapolation * (now - before))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extrapolation is not None:
            check_positive("algorithm.extrapolation", self.extrapolation)

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        extrapolation = self.extrapolation or 1 / rarest
        safe = 0.45 * math.sqrt(rarest) / (lipschitz * max(extrapolation, 1.0))
        if self.adapts and self.extrapolation is None:
            return RCOG().schedule(cocoercivity, lipschitz, rarest)  # the same update
        return Schedule(self, self.step or safe, (self.step or safe) * extrapolation)
