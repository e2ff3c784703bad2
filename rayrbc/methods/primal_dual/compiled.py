"""The compiled path: many rounds of Algorithm 2, each at the cost of its blocks' nonzeros."""

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled
from rayrbc.methods.primal_dual.duals import BASE, CORRECTION, RESIDUAL
from rayrbc.methods.primal_dual.steps import next_dual_step


@compiled
def run_rounds(
    rounds: tuple[Indices, Indices, Indices],
    columns: tuple[Indices, Indices, Vector],
    costs: tuple[Vector, ...],
    steps: tuple[Vector, Vector, float, float, float],
    state: tuple[Vector, Vector, Vector, Vector, Vector, Vector],
) -> None:
    """Update `x`, `lag` and the duals' `table` and `clock` in place. `moves` is scratch space."""
    starts, blocks, bounds = rounds
    pointers, rows, entries = columns
    linear, l1, l2, lower, upper = costs
    metric, marginals, alpha, beta, rarest = steps
    x, lag, moves, table, clock, weights = state
    step, total, weight, moment = clock
    for k in range(len(starts) - 1):
        for at in range(starts[k], starts[k + 1]):
            for j in range(bounds[blocks[at]], bounds[blocks[at] + 1]):
                gradient = linear[j]
                for n in range(np.uint64(pointers[j]), np.uint64(pointers[j + 1])):
                    row = np.uint64(rows[n])  # unsigned, so that it is not checked for wrapping
                    gradient += entries[n] * (table[row, BASE] + total * table[row, RESIDUAL])
                length = 1 / ((step + beta) * metric[j])
                target, cut = x[j] - length * gradient, length * l1[j]
                target = (target - min(max(target, -cut), cut)) / (1 + length * l2[j])
                target = min(max(target, lower[j]), upper[j])
                moves[j], x[j] = target - x[j], target
        for at in range(starts[k], starts[k + 1]):
            for j in range(bounds[blocks[at]], bounds[blocks[at] + 1]):
                if moves[j] == 0:
                    continue
                moved, lagged = moves[j], (step / marginals[j] - total) * moves[j]
                correction = weight * lagged + moment * moved
                lag[j] += lagged
                for n in range(np.uint64(pointers[j]), np.uint64(pointers[j + 1])):
                    row = np.uint64(rows[n])
                    entry = weights[row] * entries[n]
                    table[row, BASE] += entry * lagged
                    table[row, RESIDUAL] += entry * moved
                    table[row, CORRECTION] -= entry * correction
        following = next_dual_step(step, alpha, beta, rarest)
        total += following
        step, weight, moment = following, weight + step, moment + step * total
    clock[:] = step, total, weight, moment
