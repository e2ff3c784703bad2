"""The compiled path: affine operators, alone or in a coordinatewise forward-backward residual."""

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import inlined, part_of, threaded
from rayrbc.methods.aids.momentum import SMALLEST_SCALE
from rayrbc.methods.rootfinding.packed import Lags, Rows, dense_directions, sparse_directions

ROWS_WORTH_SHARING = 4000  # in a step, which costs next to nothing for each


@threaded
def directions(
    parts: int,
    rows: Rows,
    bounds: Indices,
    blocks: Indices,
    anchor: Vector,
    velocity: Vector,
    lags: Lags,
) -> Vector:
    """`a·Gx - b·Gx⁻` on the given blocks."""
    size = _size(bounds, blocks)
    out = np.empty(size)
    for part in prange(parts):
        _directions(
            rows, bounds, blocks, part_of(0, size, part, parts), anchor, velocity, lags, out
        )
    return out


@threaded
def run(
    parts: int,
    rows: Rows,
    bounds: Indices,
    gains: Vector,
    starts: Indices,
    blocks: Indices,
    moved: Indices,
    table: Vector,
    has_momentum: bool,
    anchor: Vector,
    velocity: Vector,
    scale: float,
    out: Vector,
) -> float:
    """Many rounds, each as in `LazyIterate.step`. Return the new scale."""
    for k in range(starts.size - 1):
        lag = table[3, k] * scale
        lags = (table[0, k], table[1, k], lag, lag + scale)
        chosen = blocks[starts[k] : starts[k + 1]]
        size = _size(bounds, chosen)
        for part in prange(parts):
            share = part_of(0, size, part, parts)
            _directions(rows, bounds, chosen, share, anchor, velocity, lags, out)
        if has_momentum:
            scale = scale * table[2, k]
            if scale < SMALLEST_SCALE:
                _scale(velocity, rows.first, rows.first + rows.offset.size, scale)
                scale = 1.0
        elif k:
            for block in blocks[starts[k - 1] : starts[k]]:
                _scale(velocity, bounds[block], bounds[block + 1], 0.0)
        else:
            for j in moved:
                velocity[j] = 0.0
        factors = (1 / scale, 1 + table[3, k + 1])
        if size < ROWS_WORTH_SHARING:
            _step(bounds, chosen, (0, size), gains, out, factors, anchor, velocity)
        else:
            for part in prange(parts):
                share = part_of(0, size, part, parts)
                _step(bounds, chosen, share, gains, out, factors, anchor, velocity)
    return scale


@inlined
def _size(bounds: Indices, blocks: Indices) -> int:
    size = 0
    for block in blocks:
        size += bounds[block + 1] - bounds[block]
    return size


@inlined
def _cut(share: tuple[int, int], before: int, size: int) -> tuple[int, int]:
    """A thread's rows of a block that has so many before it in the round.

    Cuts fall on multiples of four, so that a row is summed in the same way on any threads.
    """
    first, stop = max(share[0] - before, 0), max(share[1] - before, 0)
    return min((first + 3) // 4 * 4, size), min((stop + 3) // 4 * 4, size)


@inlined
def _directions(
    rows: Rows,
    bounds: Indices,
    blocks: Indices,
    share: tuple[int, int],
    anchor: Vector,
    velocity: Vector,
    lags: Lags,
    out: Vector,
) -> None:
    before = 0
    for block in blocks:
        size, top = bounds[block + 1] - bounds[block], bounds[block] - rows.first
        first, stop = _cut(share, before, size)
        if rows.dense.size:
            dense_directions(
                rows, top + first, top + stop, anchor, velocity, lags, out, before - top
            )
        else:
            sparse_directions(
                rows, top + first, top + stop, anchor, velocity, lags, out, before - top
            )
        before += size


@inlined
def _scale(velocity: Vector, first: int, stop: int, factor: float) -> None:
    for j in range(np.uint64(first), np.uint64(stop)):
        velocity[j] = velocity[j] * factor if factor else 0.0


@inlined
def _step(
    bounds: Indices,
    blocks: Indices,
    share: tuple[int, int],
    gains: Vector,
    directions: Vector,
    factors: tuple[float, float],
    anchor: Vector,
    velocity: Vector,
) -> None:
    before = 0
    for block in blocks:
        top, size = bounds[block], bounds[block + 1] - bounds[block]
        first, stop = _cut(share, before, size)
        for j in range(np.uint64(top + first), np.uint64(top + stop)):
            change = -gains[j] * directions[j + np.uint64(before - top)]
            velocity[j] += factors[0] * change
            anchor[j] += factors[1] * change
        before += size
