"""ARBC, with the parameters (16) of its paper. A round samples blocks `i`, and takes

    x⁺ = x + θ_k (x - x⁻) - ψ (η_k [Gx]_i - γ_k [Gx⁻]_i) / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.momentum import Decay, check_damping
from rayrbc.methods.recurrence.method import AcceleratedRecurrence


@dataclass(frozen=True, kw_only=True)
class ARBC(AcceleratedRecurrence):
    """The accelerated randomized block-coordinate method (Tran-Dinh), for co-coercive operators.

    The paper has `ψ` for the step and `ω` for the damping, which must be above 3.
    """

    damping: float = 10.0

    name = "arbc"

    def decay(self) -> Decay:
        return Decay.arbc(self.damping)  # θ_k = (t_k - 2) / t_{k+1}

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        psi, omega = steps.step, self.damping
        t, t_next = (k + 2 * omega + 1) / omega, (k + 2 * omega + 2) / omega
        eta, gamma = (t - 1) / t_next, (t - 2) / t_next
        return psi * (eta * now - gamma * before)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_damping(self.damping, "arbc")
