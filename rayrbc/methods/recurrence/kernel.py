"""The recurrence in compiled code, for packed rows. A round costs only its blocks' entries."""

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.forms.equation.packed import PackedRows, share_of_block, size_of, write_values
from rayrbc.linalg.compiling import inlined, part_of, threaded
from rayrbc.methods.recurrence.iterate import SMALLEST_SCALE

ROWS_WORTH_SHARING = 4000  # in a step, which costs next to nothing for each
NOW, BEFORE, MOMENTUM, REACH = range(4)  # the rows of a schedule's table


@threaded
def run_rounds(
    parts: int,
    rows: PackedRows,
    gains: Vector,
    starts: Indices,
    blocks: Indices,
    table: Vector,
    anchor: Vector,
    velocity: Vector,
    scale: float,
    values: Vector,
) -> float:
    """As `LazyIterate` would take them. It returns the new scale; `values` is room for a round."""
    bounds = rows.bounds
    for k in range(starts.size - 1):
        chosen, lag = blocks[starts[k] : starts[k + 1]], table[REACH, k] * scale
        size, points = size_of(bounds, chosen), (anchor, velocity, lag, lag + scale)
        for part in prange(parts):
            write_values(rows, chosen, part_of(0, size, part, parts), points, values)
        scale = scale * table[MOMENTUM, k]
        if k and table[MOMENTUM, k] == 0:  # no momentum, so only the last blocks have a velocity
            for block in blocks[starts[k - 1] : starts[k]]:
                _multiply(velocity, bounds[block], bounds[block + 1], 0.0)
            scale = 1.0
        elif scale < SMALLEST_SCALE:
            _multiply(velocity, rows.first, rows.first + rows.offset.size, scale)
            scale = 1.0
        weights = (table[NOW, k], table[BEFORE, k], 1 / scale, 1 + table[REACH, k + 1])
        if size < ROWS_WORTH_SHARING:
            _add(rows, chosen, (0, size), gains, values, weights, anchor, velocity)
        else:
            for part in prange(parts):
                share = part_of(0, size, part, parts)
                _add(rows, chosen, share, gains, values, weights, anchor, velocity)
    return scale


@inlined
def _multiply(velocity: Vector, first: int, stop: int, factor: float) -> None:
    for j in range(np.uint64(first), np.uint64(stop)):
        velocity[j] *= factor


@inlined
def _add(
    rows: PackedRows,
    blocks: Indices,
    share: tuple[int, int],
    gains: Vector,
    values: Vector,
    weights: tuple[float, float, float, float],
    anchor: Vector,
    velocity: Vector,
) -> None:
    before, last = 0, np.uint64(len(values) - 1)
    for block in blocks:
        top, size = rows.bounds[block], rows.bounds[block + 1] - rows.bounds[block]
        first, stop = share_of_block(share, before, size)
        for j in range(np.uint64(top + first), np.uint64(top + stop)):
            at = j + np.uint64(before - top)
            change = -gains[j] * (weights[0] * values[0, at] + weights[1] * values[last, at])
            velocity[j] += weights[2] * change
            anchor[j] += weights[3] * change
        before += size
