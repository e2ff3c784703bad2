"""ARCOG, with the parameters (23) of its paper. A round samples blocks `i`, and takes

    x⁺ = x + θ_k (x - x⁻) - η_k ([Gx]_i - γ_k [Gx⁻]_i) / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.momentum import Decay, check_damping
from rayrbc.methods.recurrence.method import AcceleratedRecurrence


@dataclass(frozen=True, kw_only=True)
class ARCOG(AcceleratedRecurrence):
    """Accelerated RCOG (Tran-Dinh and Luo, section 4), for co-coercive operators.

    The paper has `ω` for the step and `r` for the damping, which must be above 2.
    """

    damping: float = 10.0

    name = "arcog"

    def decay(self) -> Decay:
        return Decay.arcog(self.damping)  # θ_k = k / (k + r + 2)

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        omega, r = steps.step, self.damping
        eta = omega * (k + r) / (k + r + 2)
        gamma = k / (k + r)
        return eta * (now - gamma * before)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_damping(self.damping, "arcog")
