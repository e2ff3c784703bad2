"""Halpern's iteration, and the same with its anchor `x⁰` eliminated, which is what runs:

    x⁺ = x⁰ / (k + 2) + (x - η Gx) (k + 1) / (k + 2)
    x⁺ = x + θ_k (x - x⁻) - η ((k + 1) Gx - k Gx⁻) / (k + 2)

`schedule.py` has the recurrence that it shares with the others.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.methods.aids.momentum import Decay
from rayrbc.methods.rootfinding.base import Accelerated
from rayrbc.methods.rootfinding.schedule import Schedule


@dataclass(frozen=True, kw_only=True)
class Halpern(Accelerated):
    """Halpern's iteration for `x - step·Gx`, with the anchor weight `1/(k + 2)`."""

    name = "halpern"
    modes = ("sync",)
    updates_all_blocks = True

    def decay(self) -> Decay:
        return Decay.halpern()  # θ_k = k / (k + 2)

    def direction(self, k: Any, schedule: Schedule, now: Array, before: Array) -> Array:
        return schedule.step * ((k + 1) * now - k * before) / (k + 2)

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        return Schedule(self, self.step or 1.9 * cocoercivity)
