"""SBOE. A round samples blocks `i`, each with probability `p_i`, and takes

    x⁺_i = x_i - η ([Gx]_i + λ ([Gx]_i - [Gx⁻]_i)) / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.core.errors import check_positive
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.rcog import RCOG
from rayrbc.methods.recurrence.method import Recurrence


@dataclass(frozen=True, kw_only=True)
class SBOE(Recurrence):
    """Stochastic block operator extrapolation (Kotsalis, Lan and Li), for monotone operators."""

    extrapolation: float | None = None
    """`λ`. The default is `1/p_i` with a fixed step, as the analysis has it, and else automatic."""

    name = "sboe"
    needs = "monotone"

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        eta, extrapolation = steps.step, steps.optimism / steps.step
        return eta * (now + extrapolation * (now - before))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extrapolation is not None:
            check_positive("algorithm.extrapolation", self.extrapolation)

    def steps(self, cocoercivity: float, lipschitz: float, rarest: float) -> Steps:
        extrapolation = self.extrapolation or 1 / rarest
        safe = 0.45 * math.sqrt(rarest) / (lipschitz * max(extrapolation, 1.0))
        if self.adapts and self.extrapolation is None:
            return RCOG().steps(cocoercivity, lipschitz, rarest)  # the same update
        return Steps(self.step or safe, (self.step or safe) * extrapolation)
