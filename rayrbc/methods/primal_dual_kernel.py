"""Algorithm 2 compiled, in a form whose round costs no more than its blocks' nonzeros."""

import math
from typing import Any

import numpy as np
from numba import uint64
from numba.extending import register_jitable

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.products import groups_for
from rayrbc.linalg.storage import PackedColumns
from rayrbc.pieces.cones import PackedCones, project
from rayrbc.pieces.costs import Terms, minimiser
from rayrbc.samplings.rounds import Rounds

BASE, RESIDUAL, CORRECTION, WEIGHT = range(4)


@register_jitable
def next_dual_step(step: float, alpha: float, beta: float, rarest: float) -> float:
    """`σ_{k+1}`: `τ_{k+1}` is the positive root of the quadratic in the paper's Appendix B."""
    if alpha == 0:
        return step
    # Written for the growth g of 1/τ, which does not cancel: g² + slope·g = σ/α.
    slope, gain = (2 * step + beta) / alpha + 1 / rarest - 1, step / alpha
    return step + 2 * step / (slope + math.sqrt(slope * slope + 4 * gain))


class LazyPrices:
    """The prices as `y = base + total·u`, where `u` is the weighted residual.

    Their sum is `summed_steps·base + moment·u + correction`. So a round touches only the rows that
    move. The `table` is kept from call to call, so that a pause changes no rounding.
    """

    saved = keys("table", "moment", "round")

    def __init__(self, height: int) -> None:
        self.table, self.moment, self.round = np.zeros((height, WEIGHT + 1)), 0.0, -1

    def forget(self) -> None:
        self.round = -1

    def run(self, batch: Any, own: Any, shared: Any, rounds: Rounds) -> bool:
        """Wide rounds are quicker in the hooks, whose products take threads or BLAS."""
        run, products, probabilities = batch.whole, batch.products, batch.probabilities
        is_wide = groups_for(products.host.size * probabilities.mean(), len(shared.y)) > 1
        if is_wide or not (run.costs.plain and products.suits_compiled_code(len(probabilities))):
            return False
        table, weights = self.table, shared._weights
        if self.round != batch.round:
            table[:, WEIGHT], table[:, RESIDUAL] = weights, weights * shared.residual
            table[:, BASE] = shared.y - shared.total * table[:, RESIDUAL]
            table[:, CORRECTION] = shared.summed_y - shared.summed_steps * table[:, BASE]
            self.moment = 0.0
        shared.step, shared.total, shared.summed_steps, self.moment = _run_rounds(
            tuple(map(read_only, (rounds.starts, rounds.blocks, batch.starts))),
            products.packed,
            (run.costs.terms, run.costs.packed_cones),
            (read_only(run.bound), probabilities, shared._alpha, shared._beta, shared._rarest),
            (own.x, own.lag, table),
            (shared.step, shared.total, shared.summed_steps, self.moment),
        )
        shared.y = table[:, BASE] + shared.total * table[:, RESIDUAL]
        shared.residual = table[:, RESIDUAL] / weights
        shared.summed_y = table @ [shared.summed_steps, self.moment, 1.0, 0.0]
        self.round = batch.round + len(rounds) if len(rounds) else -1
        return True


@compiled
def _run_rounds(
    rounds: tuple[Indices, Indices, Indices],
    columns: PackedColumns,
    costs: tuple[Terms, PackedCones],
    steps: tuple[Vector, Vector, float, float, float],
    state: tuple[Vector, Vector, Vector],
    clock: tuple[float, float, float, float],
) -> tuple[float, float, float, float]:
    (starts, blocks, bounds), (bound, probabilities, alpha, beta, rarest) = rounds, steps
    (x, lag, table), (step, total, summed_steps, moment) = state, clock
    (terms, cones), moves, metrics, one = costs, np.empty(len(x)), np.empty(len(x)), uint64(1)
    for k in range(len(starts) - 1):
        for block in blocks[starts[k] : starts[k + 1]]:
            first, stop = uint64(bounds[block]), uint64(bounds[block + 1])
            for j in range(first, stop):
                base = residual = 0.0
                for n in range(uint64(columns.starts[j]), uint64(columns.starts[j + one])):
                    base += columns.values[n] * table[columns.rows[n], BASE]
                    residual += columns.values[n] * table[columns.rows[n], RESIDUAL]
                moves[j] = base + total * residual
            share = step / probabilities[block] - total
            for j in range(first, stop):  # apart from the products, so that it vectorises
                metrics[j] = metric = (step + beta) * bound[j]
                moves[j], x[j] = x[j], minimiser(terms, j, metric, metric * x[j] - moves[j])
            if len(cones[0]):
                project(cones, bounds[block], bounds[block + 1], (metrics, terms[2]), x)
            for j in range(first, stop):
                moves[j] = x[j] - moves[j]
                lag[j] += share * moves[j]
        for block in blocks[starts[k] : starts[k + 1]]:
            share = step / probabilities[block] - total
            correction = -(summed_steps * share + moment)
            for j in range(uint64(bounds[block]), uint64(bounds[block + 1])):
                move = moves[j]
                if move == 0:
                    continue
                for n in range(uint64(columns.starts[j]), uint64(columns.starts[j + one])):
                    row = columns.rows[n]
                    bid = columns.values[n] * table[row, WEIGHT] * move
                    table[row, BASE] += bid * share
                    table[row, RESIDUAL] += bid
                    table[row, CORRECTION] += bid * correction
        last, step = step, next_dual_step(step, alpha, beta, rarest)
        total += step
        summed_steps, moment = summed_steps + last, moment + last * total
    return step, total, summed_steps, moment
