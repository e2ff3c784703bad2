"""The schedules by which the papers' momentum grows."""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.errors import InputError, check_positive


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


NO_MOMENTUM = Decay(0.0, math.inf, 0.0)


def check_damping(damping: float, schedule: str | None) -> None:
    """ARBC's analysis needs a damping above 3, and ARCOG's one above 2."""
    check_positive("algorithm.damping", damping)
    if damping <= (least := 3 if schedule == "arbc" else 2):
        raise InputError(f"algorithm.damping must be above {least}, not {damping}.")
