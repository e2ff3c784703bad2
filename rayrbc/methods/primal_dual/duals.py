"""The dual side of Algorithm 2, in a form whose update touches only the rows that moved."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.methods.primal_dual.steps import Policy, next_dual_step

BASE, RESIDUAL, CORRECTION, ROW_WEIGHT = range(4)
STEP, TOTAL, WEIGHT, MOMENT = range(4)


class Move(NamedTuple):
    """How a shard's blocks changed its rows of `Ax`, and of `A·lag`."""

    moved: Vector
    lagged: Vector | float  # or its ratio to `moved`, if the blocks are equally likely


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
            self._prices = _combine(self.table, _ALL, self.total, 0.0)
        return self._prices

    def prices_of(self, rows: Indices) -> Vector:
        """Here and in `advance`, no rows stand for all of them."""
        return _combine(self.table, read_only(rows), self.total, 0.0) if len(rows) else self.prices

    def forget_prices(self) -> None:
        """Call this after writing to the table from outside."""
        self._prices = None

    @property
    def average_prices(self) -> Vector:
        weight, moment = self.clock[WEIGHT:]
        return _combine(self.table, _ALL, moment / weight, 1 / weight) if weight else self.prices

    def advance(self, moves: list[tuple[Indices, Move]]) -> None:
        """End a round. Moves of all rows are summed first, since the table is dear to pass over."""
        alike: dict[float, Vector] = {}
        for rows, (moved, lagged) in moves:
            if not isinstance(lagged, float):
                self._take(rows, moved, lagged, 1.0)
            elif len(rows):
                self._take(rows, moved, moved, lagged)
            else:
                alike[lagged] = alike[lagged] + moved if lagged in alike else moved
        for ratio, moved in alike.items():
            self._take(_ALL, moved, moved, ratio)
        tick(self.clock, *self.policy)
        self.forget_prices()

    def _take(self, rows: Indices, moved: Vector, lagged: Vector, ratio: float) -> None:
        _take(self.table, self.clock, *map(read_only, (rows, moved, lagged)), ratio)


_ALL = read_only(np.zeros(0, np.int64))


@inlined
def add_to_row(table: Vector, row: int, entry: float, changes: tuple[float, float, float]) -> None:
    entry *= table[row, ROW_WEIGHT]
    table[row, BASE] += entry * changes[BASE]
    table[row, RESIDUAL] += entry * changes[RESIDUAL]
    table[row, CORRECTION] += entry * changes[CORRECTION]


@compiled
def tick(clock: Vector, alpha: float, beta: float, rarest: float) -> None:
    step = clock[STEP]
    clock[STEP] = next_dual_step(step, alpha, beta, rarest)
    clock[TOTAL] += clock[STEP]
    clock[WEIGHT] += step
    clock[MOMENT] += step * clock[TOTAL]


@compiled
def _combine(table: Vector, rows: Indices, of_residual: float, of_correction: float) -> Vector:
    prices = np.empty(len(rows) or len(table))
    for i in range(len(prices)):
        row = uint64(rows[i] if len(rows) else i)
        prices[i] = table[row, BASE] + of_residual * table[row, RESIDUAL]
        if of_correction:
            prices[i] += of_correction * table[row, CORRECTION]
    return prices


@compiled
def _take(
    table: Vector, clock: Vector, rows: Indices, moved: Vector, lagged: Vector, ratio: float
) -> None:
    weight, moment = clock[WEIGHT], clock[MOMENT]
    for i in range(len(moved)):
        lag = ratio * lagged[i]
        changes = lag, moved[i], -(weight * lag + moment * moved[i])
        add_to_row(table, uint64(rows[i] if len(rows) else i), 1.0, changes)
