"""The coefficients of the one recurrence, which both code paths take as given.

For each sampled block `i`, with marginal probability `p_i`:

    x⁺ = x + θ_k (x - x⁻) - (a_k [Gx]_i - b_k [Gx⁻]_i) / p_i
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.methods.aids.momentum import Decay, LazyIterate


@dataclass
class Schedule:
    """`step` scales a decay's weights. Without one, `a = step + optimism` and `b = optimism`."""

    step: float
    optimism: float = 0.0
    decay: Decay | None = None

    def weights(self, k: Any) -> tuple[Any, Any]:
        """`a_k` and `b_k`."""
        if self.decay:
            return self.step * self.decay.lead_weight(k), self.step * self.decay.momentum(k)
        return self.step + self.optimism, self.optimism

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
