"""The dual side of Algorithm 2, in a form whose compiled update touches only rows that moved."""

import numpy as np
from numba.extending import register_jitable

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.linalg.compiling import inlined
from rayrbc.methods.primal_dual.blocks import Bids
from rayrbc.methods.primal_dual.steps import Policy

BASE, RESIDUAL, CORRECTION, ROW_WEIGHT = range(4)
STEP, TOTAL, WEIGHT, MOMENT = range(4)


class Duals:
    """`y⁺ = y + σ_k·WAPΔx + σ_{k+1}·u⁺`, kept as `y = base + S_k·u` with `u = W(Ax - b)`.

    The `weights` `W` are the squared scales of the rows, so `A` and `y` stay in the user's units.
    A block's move adds `(σ_k/π - S_k)·WAΔx` to `base`. The same multiple of `Δx`, summed, is the
    `lag` that gives Algorithm 1's average as `w = x + lag/S_{k-1}`. The sum of `σ·y` since the
    last reset is `weight·base + moment·u + correction`.
    """

    saved = keys("table", "clock", "anchor", "policy")

    def __init__(self, weights: Vector, policy: Policy) -> None:
        self.table = np.c_[np.zeros((len(weights), ROW_WEIGHT)), weights]
        self.clock, self.anchor, self.policy = np.zeros(4), np.zeros(len(weights)), policy
        self._prices: Vector | None = None

    def reset(self, prices: Vector, residual: Vector, step: float) -> None:
        """Start the averages anew. `S_0 = σ_0/min π` makes `w` a convex combination."""
        self.clock[:] = step, step / self.policy.rarest, 0, 0
        self.table[:, RESIDUAL] = weighted = self.weights * residual
        self.table[:, BASE], self.table[:, CORRECTION] = prices - self.total * weighted, 0
        self.anchor = prices.copy()
        self.forget_prices()

    @property
    def weights(self) -> Vector:
        return self.table[:, ROW_WEIGHT]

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
        """They are shared between the calls of a round, so they must not be changed."""
        if self._prices is None:
            self._prices = self.table[:, BASE] + self.total * self.table[:, RESIDUAL]
        return self._prices

    def forget_prices(self) -> None:
        """Call this after writing to the table from outside."""
        self._prices = None

    @property
    def average_prices(self) -> Vector:
        weight = self.clock[WEIGHT]
        return self._summed_prices() / weight if weight else self.prices

    def _summed_prices(self) -> Vector:
        return np.asarray(self.table @ [self.clock[WEIGHT], self.clock[MOMENT], 1, 0])

    def advance(self, replies: list[tuple[Indices, Bids]]) -> None:
        """End a round. Each reply names its rows; no rows stand for all of them."""
        rule, step, totals = self.policy.rule, self.step, np.zeros((2, len(self.table)))
        for rows, bids in replies:
            totals[:, rows if len(rows) else slice(None)] += bids
        weighted = Bids(*totals * self.weights)
        y, u = rule.update_prices(self.prices, self.table[:, RESIDUAL], weighted, step)
        summed = self._summed_prices() + step * y
        tick(self.clock, rule.next_step(step))
        self.table[:, :ROW_WEIGHT] = np.c_[y - self.total * u, u, 0 * u]
        self.table[:, CORRECTION] = summed - self._summed_prices()
        self.forget_prices()


@inlined
def add_to_row(table: Vector, row: int, entry: float, changes: tuple[float, float, float]) -> None:
    entry *= table[row, ROW_WEIGHT]
    table[row, BASE] += entry * changes[BASE]
    table[row, RESIDUAL] += entry * changes[RESIDUAL]
    table[row, CORRECTION] += entry * changes[CORRECTION]


@register_jitable
def tick(clock: Vector, next_step: float) -> None:
    step = clock[STEP]
    clock[STEP] = next_step
    clock[TOTAL] += next_step
    clock[WEIGHT] += step
    clock[MOMENT] += step * clock[TOTAL]
