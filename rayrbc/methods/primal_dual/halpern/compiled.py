"""The columns' half of a round, compiled: many rounds in one call, or one on several threads."""

from typing import TypeAlias

import numpy as np
from numba import prange, uint64

from rayrbc.core.arrays import Vector
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.products import add_to_first, column_at, column_products
from rayrbc.linalg.storage import PackedColumns
from rayrbc.methods.primal_dual.compiled import STRIP, Terms, add_nonzeros, minimiser
from rayrbc.methods.primal_dual.halpern.update import (
    IMAGE,
    PRICES_AHEAD,
    anchor_share,
    reflected,
    update_rows,
)

Own: TypeAlias = tuple[Vector, ...]  # the metric, and then the costs' five vectors
Points: TypeAlias = tuple[Vector, Vector, Vector]  # the `x` of `T(z)`, of `z` and of `z⁰`


@compiled
def _move(
    first: int,
    stop: int,
    columns: PackedColumns,
    own: Own,
    points: Points,
    y: Vector,
    step: float,
    share: float,
    image: Vector,
) -> float:
    """Update these columns, put their `Ax` in `image`, and return `‖Δx‖²` in the metric."""
    metric, costs, (targets, ahead, anchor) = own[0], own[1:], points
    moved, room = 0.0, np.empty(STRIP, np.int64)
    image[:] = 0
    for left in range(first, stop, STRIP):
        strip = targets[left : min(left + STRIP, stop)]
        column_products(columns, left, y, strip)
        for j in range(uint64(left), uint64(left + len(strip))):
            x, weight = ahead[j], step * metric[j]
            targets[j] = target = minimiser(costs, j, weight, weight * x - targets[j])
            ahead[j] = reflected(x, target, anchor[j], share)
            moved += metric[j] * (target - x) ** 2
        add_nonzeros(columns, left, strip, room, image)
    return moved


@compiled
def run_rounds(
    count: int,
    width: int,
    columns: PackedColumns,
    own: Own,
    points: Points,
    rows: tuple[Vector, Vector, Vector, Terms],
    step: float,
) -> None:
    """Only the first `width` columns move."""
    table, clock, rhs, slack_costs = rows
    y, image = table[PRICES_AHEAD], table[IMAGE]
    for _ in range(count):
        moved = _move(0, width, columns, own, points, y, step, anchor_share(clock), image)
        update_rows(table, clock, rhs, slack_costs, step, moved)


@threaded
def run_round(
    parts: int,
    width: int,
    columns: PackedColumns,
    own: Own,
    points: Points,
    y: Vector,
    step: float,
    share: float,
    images: Vector,
    moved: Vector,
) -> None:
    """`images` and `moved` have an entry for each group of columns. The first image is the sum."""
    for group in prange(len(images)):
        first, stop = _group(columns, width, group, len(images))
        moved[group] = _move(first, stop, columns, own, points, y, step, share, images[group])
    for part in prange(parts):
        add_to_first(images, part, parts)


@compiled
def _group(columns: PackedColumns, width: int, group: int, groups: int) -> tuple[int, int]:
    least, beyond = part_of(0, columns.starts[width] + 1, group, groups)
    return column_at(columns, 0, width, least), column_at(columns, 0, width, beyond)
