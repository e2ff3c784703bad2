"""Algorithm 2 compiled: many narrow rounds in one call, or one wide round on several threads."""

from typing import TypeAlias

import numpy as np
from numba import prange, uint64

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.products import add_to_first, column_at, column_products
from rayrbc.linalg.storage import PackedColumns, add_column
from rayrbc.methods.primal_dual.duals import BASE, RESIDUAL, add_to_row, tick
from rayrbc.methods.primal_dual.steps import ARRIVED, split_step

Terms: TypeAlias = tuple[Vector, ...]  # the costs' five vectors
Pace: TypeAlias = tuple[float, float, float]  # the stiffness, the share of the lag, the overshoot
STRIP = 256  # columns, which stay in the cache from their gradients to their moves


@compiled
def _step(
    first: int, pulls: Vector, metric: Vector, pace: Pace, costs: Terms, x: Vector, lag: Vector
) -> None:
    """The forward-backward steps of the coordinates from `first` on. Moves replace the `pulls`."""
    (linear, l1, l2, lower, upper), (stiffness, share, overshoot) = costs, pace
    for at in range(len(pulls)):
        j = uint64(first + at)
        weight, cut, slope = stiffness * metric[j], l1[j], linear[j] + pulls[at]
        force = weight * x[j] - slope
        target = (force - min(max(force, -cut), cut)) / (weight + l2[j])
        target = min(max(target, lower[j]), upper[j])
        has_arrived = weight * abs(target - x[j]) < ARRIVED * (abs(slope) + cut)
        target += 0.0 if has_arrived else overshoot * (target - x[j])
        pulls[at], x[j] = target - x[j], target
        lag[j] += share * pulls[at]


@compiled
def run_rounds(
    rounds: tuple[Indices, Indices, Indices],
    columns: PackedColumns,
    costs: Terms,
    steps: tuple[Vector, Vector, float, float, float, float],
    state: tuple[Vector, Vector, Vector, Vector, Vector],
) -> None:
    """Update `x`, `lag` and the duals' `table` and `clock`. A round costs its blocks' nonzeros."""
    starts, blocks, bounds = rounds
    metric, marginals, overshoot, alpha, beta, rarest = steps
    x, lag, moves, table, clock = state
    for k in range(len(starts) - 1):
        step, total, weight, moment = clock
        lead, stiffness = split_step(step, beta, overshoot)
        for block in blocks[starts[k] : starts[k + 1]]:
            first, stop = bounds[block], bounds[block + 1]
            for j in range(uint64(first), uint64(stop)):
                base = residual = 0.0
                for n in range(uint64(columns.starts[j]), uint64(columns.starts[j + uint64(1)])):
                    base += columns.values[n] * table[columns.rows[n], BASE]
                    residual += columns.values[n] * table[columns.rows[n], RESIDUAL]
                moves[j] = base + total * residual
            share = lead / marginals[first] - total
            _step(first, moves[first:stop], metric, (stiffness, share, overshoot), costs, x, lag)
        for block in blocks[starts[k] : starts[k + 1]]:
            share = lead / marginals[bounds[block]] - total
            for j in range(uint64(bounds[block]), uint64(bounds[block + 1])):
                if moves[j] == 0:
                    continue
                moved, lagged = moves[j], share * moves[j]
                changes = lagged, moved, -(weight * lagged + moment * moved)
                for n in range(uint64(columns.starts[j]), uint64(columns.starts[j + uint64(1)])):
                    add_to_row(table, columns.rows[n], columns.values[n], changes)
        tick(clock, alpha, beta, rarest)


@threaded
def run_round(
    parts: int,
    blocks: tuple[Indices, Indices, Vector],
    columns: PackedColumns,
    costs: Terms,
    given: tuple[Vector, Vector, float, float],
    state: tuple[Vector, Vector],
    changes: Vector,
) -> None:
    """Update `x` and `lag` in the blocks with the given starts, stops and shares of the lag.

    `changes` has a row for each group of columns. The first gets the change of `Ax`, and after it
    that of `A·lag` if there is room.
    """
    for group in prange(len(changes)):
        _run_group(group, blocks, columns, costs, given, state, changes)
    for part in prange(parts):
        add_to_first(changes, part, parts)


@compiled
def _run_group(
    group: int,
    blocks: tuple[Indices, Indices, Vector],
    columns: PackedColumns,
    costs: Terms,
    given: tuple[Vector, Vector, float, float],
    state: tuple[Vector, Vector],
    changes: Vector,
) -> None:
    (firsts, stops, shares), (prices, metric, stiffness, overshoot), (x, lag) = blocks, given, state
    changes[group] = 0
    moved, lagged = changes[group, : len(prices)], changes[group, len(prices) :]
    entries = columns.starts[stops] - columns.starts[firsts]
    least, beyond = part_of(0, entries.sum() + 1, group, len(changes))
    passed, strip, moving = 0, np.empty(STRIP), np.empty(STRIP, np.int64)
    for at in range(len(firsts)):
        first, stop, offset = firsts[at], stops[at], columns.starts[firsts[at]] - passed
        lowest = column_at(columns, first, stop, offset + least)
        highest = column_at(columns, first, stop, offset + beyond)
        passed += entries[at]
        for left in range(lowest, highest, STRIP):
            own = strip[: min(STRIP, highest - left)]
            column_products(columns, left, prices, own)
            _step(left, own, metric, (stiffness, shares[at], overshoot), costs, x, lag)
            count = 0
            for k in range(len(own)):  # listed without a branch, which would often be mispredicted
                moving[count] = k
                count += own[k] != 0
            for k in moving[:count]:
                add_column(columns, left + k, own[k], moved)
                if len(lagged):
                    add_column(columns, left + k, shares[at] * own[k], lagged)
