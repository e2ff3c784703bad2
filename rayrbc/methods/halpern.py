"""Halpern's iteration, and the same with its anchor `x⁰` eliminated, which is what runs:

    x⁺ = x⁰ / (k + 2) + (x - η Gx) (k + 1) / (k + 2)
    x⁺ = x + θ_k (x - x⁻) - η ((k + 1) Gx - k Gx⁻) / (k + 2)

`recurrence/method.py` has the hooks that it shares with the others.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.momentum import Decay
from rayrbc.methods.recurrence.method import AcceleratedRecurrence


@dataclass(frozen=True, kw_only=True)
class Halpern(AcceleratedRecurrence):
    """Halpern's iteration, for co-coercive operators.

    Every round updates all blocks, and pulls the iterate back towards the start `x⁰`:

        x⁺ = x⁰ / (k + 2) + (x - η Gx) (k + 1) / (k + 2)

    Here `k` counts the rounds. A restart makes the current point the new `x⁰`.

    Args:
        step: A fixed step `η`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.
        restart: Whether the momentum restarts. By default it does if the step adapts.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.Halpern()).x.round(4)
        array([1., 2.])
    """

    name = "halpern"
    modes = ("sync",)
    updates_all_blocks = True

    def decay(self) -> Decay:
        return Decay.halpern()  # θ_k = k / (k + 2)

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        return steps.step * ((k + 1) * now - k * before) / (k + 2)

    def steps(self, cocoercivity: float, lipschitz: float, rarest: float) -> Steps:
        return Steps(self.step or 1.9 * cocoercivity)
