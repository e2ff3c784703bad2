"""Algorithm 2 compiled: many narrow rounds in one call, or one wide round on several threads."""

from typing import TypeAlias

import numpy as np
from numba import prange, uint64

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.products import add_to_first, column_at, column_products
from rayrbc.linalg.storage import PackedColumns, add_column
from rayrbc.methods.primal_dual.accelerated import next_dual_step
from rayrbc.methods.primal_dual.duals import BASE, RESIDUAL, add_to_row, tick

Terms: TypeAlias = tuple[Vector, ...]  # the costs' five vectors
Pace: TypeAlias = tuple[float, float]  # the stiffness, and the share of the lag
STRIP = 256  # columns, which stay in the cache from their gradients to their moves


@inlined
def minimiser(costs: Terms, j: int, weight: float, force: float) -> float:
    """Of `weight/2·x² - force·x` plus the cost of coordinate `j`."""
    linear, l1, l2, lower, upper = costs
    force -= linear[j]
    free: float = (force - min(max(force, -l1[j]), l1[j])) / (weight + l2[j])
    inside: float = min(max(free, lower[j]), upper[j])
    return inside


@inlined
def add_nonzeros(
    columns: PackedColumns, first: int, amounts: Vector, room: Indices, out: Vector
) -> None:
    """Add multiples of the columns from `first` on."""
    count = 0
    for k in range(len(amounts)):  # listed without a branch, which would often be mispredicted
        room[count] = k
        count += amounts[k] != 0
    for at in range(count):
        add_column(columns, first + room[at], amounts[room[at]], out)


@compiled
def _step(
    first: int, pulls: Vector, metric: Vector, pace: Pace, costs: Terms, x: Vector, lag: Vector
) -> None:
    """The forward-backward steps of the coordinates from `first` on. Moves replace the `pulls`."""
    stiffness, share = pace
    for at in range(len(pulls)):
        j = uint64(first + at)
        weight = stiffness * metric[j]
        target = minimiser(costs, j, weight, weight * x[j] - pulls[at])
        pulls[at], x[j] = target - x[j], target
        lag[j] += share * pulls[at]


@compiled
def run_rounds(
    rounds: tuple[Indices, Indices, Indices],
    columns: PackedColumns,
    costs: Terms,
    steps: tuple[Vector, Vector, float, float, float],
    state: tuple[Vector, Vector, Vector, Vector, Vector],
) -> None:
    """Update `x`, `lag` and the duals' `table` and `clock`. A round costs its blocks' nonzeros."""
    starts, blocks, bounds = rounds
    metric, marginals, alpha, beta, rarest = steps
    x, lag, moves, table, clock = state
    for k in range(len(starts) - 1):
        step, total, weight, moment = clock
        for block in blocks[starts[k] : starts[k + 1]]:
            first, stop = bounds[block], bounds[block + 1]
            for j in range(uint64(first), uint64(stop)):
                base = residual = 0.0
                for n in range(uint64(columns.starts[j]), uint64(columns.starts[j + uint64(1)])):
                    base += columns.values[n] * table[columns.rows[n], BASE]
                    residual += columns.values[n] * table[columns.rows[n], RESIDUAL]
                moves[j] = base + total * residual
            share = step / marginals[first] - total
            _step(first, moves[first:stop], metric, (step + beta, share), costs, x, lag)
        for block in blocks[starts[k] : starts[k + 1]]:
            share = step / marginals[bounds[block]] - total
            for j in range(uint64(bounds[block]), uint64(bounds[block + 1])):
                if moves[j] == 0:
                    continue
                moved, lagged = moves[j], share * moves[j]
                changes = lagged, moved, -(weight * lagged + moment * moved)
                for n in range(uint64(columns.starts[j]), uint64(columns.starts[j + uint64(1)])):
                    add_to_row(table, columns.rows[n], columns.values[n], changes)
        tick(clock, next_dual_step(step, alpha, beta, rarest))


@threaded
def run_round(
    parts: int,
    blocks: tuple[Indices, Indices, Vector],
    columns: PackedColumns,
    costs: Terms,
    given: tuple[Vector, Vector, float, float, float],
    state: tuple[Vector, Vector],
    changes: Vector,
) -> None:
    """Update `x` and `lag` in the blocks with the given starts, stops and marginals.

    `changes` has a row for each group of columns. The first gets the plain `Bids`, and after
    them the others if there is room.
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
    given: tuple[Vector, Vector, float, float, float],
    state: tuple[Vector, Vector],
    changes: Vector,
) -> None:
    (firsts, stops, marginals), (x, lag) = blocks, state
    prices, metric, step, total, stiffness = given
    changes[group] = 0
    plain, over_chances = changes[group, : len(prices)], changes[group, len(prices) :]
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
            _step(left, own, metric, (stiffness, step / marginals[at] - total), costs, x, lag)
            add_nonzeros(columns, left, own, moving, plain)
            if len(over_chances):
                own /= marginals[at]
                add_nonzeros(columns, left, own, moving, over_chances)
