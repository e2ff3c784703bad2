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
    """Halpern's iteration for `x - step·Gx`, with the anchor weight `1/(k + 2)`."""

    name = "halpern"
    modes = ("sync",)
    updates_all_blocks = True

    def decay(self) -> Decay:
        return Decay.halpern()  # θ_k = k / (k + 2)

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        return steps.step * ((k + 1) * now - k * before) / (k + 2)

    def steps(self, cocoercivity: float, lipschitz: float, rarest: float) -> Steps:
        return Steps(self.step or 1.9 * cocoercivity)
