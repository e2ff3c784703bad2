"""The dual side of Algorithm 2, in a form whose update touches only the rows that moved."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.methods.primal_dual.steps import Policy, next_dual_step

BASE, RESIDUAL, CORRECTION = range(3)
STEP, TOTAL, WEIGHT, MOMENT = range(4)


class Duals:
    """`y⁺ = y + σ_k·WAPΔx + σ_{k+1}·u⁺`, kept as `y = base + S_k·u` with `u = W(Ax - b)`.

    The `weights` `W` are the squared scales of the rows, so `A` and `y` stay in the user's units.
    A block's move adds `(σ_k/π - S_k)·WAΔx` to `base`. The same multiple of `Δx`, summed, is the
    `lag` that gives Algorithm 1's average as `w = x + lag/S_{k-1}`. The sum of `σ·y` since the
    last reset is `weight·base + moment·u + correction`.
    """

    saved = keys("table", "clock", "anchor", "weights")

    def __init__(self, weights: Vector, policy: Policy) -> None:
        rows = len(weights)
        self.table, self.clock, self.anchor = np.zeros((rows, 3)), np.zeros(4), np.zeros(rows)
        self.weights, self.policy = weights, policy

    def reset(self, prices: Vector, residual: Vector, step: float) -> None:
        """Start the averages anew. `S_0 = σ_0/min π` makes `w` a convex combination."""
        self.clock[:] = step, step / self.policy.rarest, 0, 0
        residual = self.weights * residual
        self.table[:] = np.c_[prices - self.total * residual, residual, np.zeros(len(prices))]
        self.anchor = prices.copy()

    @property
    def step(self) -> float:
        return float(self.clock[STEP])

    @property
    def total(self) -> float:
        return float(self.clock[TOTAL])

    @property
    def lag_share(self) -> float:
        """`1/S_{k-1}`, or 0 while there is no lag."""
        return 1 / (self.total - self.step) if self.clock[WEIGHT] else 0.0

    @property
    def prices(self) -> Vector:
        return self.table[:, BASE] + self.total * self.table[:, RESIDUAL]

    @property
    def average_prices(self) -> Vector:
        weight, moment = self.clock[WEIGHT:]
        return self.table @ [1, moment / weight, 1 / weight] if weight else self.prices

    def advance(self, moved: Vector, lagged: Vector) -> None:
        """End a round in which `Ax` changed by `moved`, and `A·lag` by `lagged`."""
        step, total, weight, moment = self.clock
        moved, lagged = self.weights * moved, self.weights * lagged
        self.table[:, BASE] += lagged
        self.table[:, RESIDUAL] += moved
        self.table[:, CORRECTION] -= weight * lagged + moment * moved
        following = next_dual_step(step, *self.policy)
        total += following
        self.clock[:] = following, total, weight + step, moment + step * total
