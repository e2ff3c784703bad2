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
    """Tran-Dinh's accelerated randomized block-coordinate method, for co-coercive operators.

    For each sampled block `i`, whose probability of being sampled is `p_i`, a round takes

        x⁺ = x + θ (x - x⁻) - (ψ (k + ω + 1)/(k + 2ω + 2) [Gx]_i - ψ θ [Gx⁻]_i) / p_i

    where `k` counts the rounds and `θ = (k + 1)/(k + 2ω + 2)`. The modes are those of `ARCOG`.

    Args:
        step: A fixed step `ψ`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.
        restart: Whether the momentum restarts. By default it does if the step adapts.
        damping: `ω`, which must be above 3. The larger it is, the slower the momentum grows.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.ARBC()).x.round(4)
        array([1., 2.])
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
