"""The one recurrence. For each sampled block `i`, with marginal probability `p_i`:

    x⁺ = x + θ_k (x - x⁻) - direction(k, [Gx]_i, [Gx⁻]_i) / p_i

The array path calls a method's `direction`. That is linear, `a_k Gx - b_k Gx⁻`, so the compiled
path gets the two weights that it reads off it.
"""

from typing import Any, Protocol

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.methods.aids.momentum import Decay, LazyIterate


class Rule(Protocol):
    def direction(self, k: Any, schedule: "Schedule", now: Array, before: Array) -> Array: ...

    def decay(self) -> Decay | None: ...


class Schedule:
    """A method's numbers until the next review. Without momentum, they are `a - b` and `b`."""

    def __init__(self, rule: Rule, step: float, optimism: float = 0.0) -> None:
        self.rule, self.step, self.optimism, self.decay = rule, step, optimism, rule.decay()

    def direction(self, k: Any, now: Array, before: Array) -> Array:
        return self.rule.direction(k, self, now, before)

    def weights(self, k: Any) -> tuple[Any, Any]:
        """`a_k` and `b_k`."""
        return self.direction(k, 1.0, 0.0), self.direction(k, 0.0, -1.0)

    def lags(self, iterate: LazyIterate) -> tuple[float, float, float, float]:
        """`a` and `b` for the iterate's next step, and the lags of its `x` and `x⁻`."""
        a, b = self.weights(iterate.count)
        return a, b, iterate.lag, iterate.lag + iterate.scale

    def table(self, first: int, count: int) -> Vector:
        """Rows `a`, `b`, momentum and reach, for `count + 1` iterations from `first` on."""
        k = np.arange(first, first + count + 1, dtype=float)
        table = np.zeros((4, count + 1))
        table[0], table[1] = self.weights(k)
        if self.decay:
            table[2], table[3] = self.decay.momentum(k), self.decay.reach(k)
        return table
