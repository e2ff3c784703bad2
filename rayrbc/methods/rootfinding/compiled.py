"""The compiled path: affine operators, alone or in a coordinatewise forward-backward residual."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import prange
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.linalg.compiling import inlined, part_of, threaded
from rayrbc.methods.aids.momentum import SMALLEST_SCALE
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import ForwardBackward

ROWS_WORTH_SHARING = 4000  # in a step, which costs next to nothing for each
Lags: TypeAlias = tuple[float, float, float, float]  # `a`, `b`, and the lags of `x` and `x⁻`


class Rows(NamedTuple):
    """A shard's rows, from row `first` on. Either `dense` or the CSR arrays are empty."""

    dense: Vector
    data: Vector
    indices: NDArray[Any]
    indptr: NDArray[Any]
    offset: Vector
    first: int
    prox: Vector  # columns l1, l2, lower and upper; empty if there is no proximal map
    prox_step: float


def rows_of(operator: Operator, span: slice) -> Rows | None:
    """A restricted, loaded operator as compiled code takes it, or None if it has no such form."""
    prox, prox_step = np.empty((0, 4)), 0.0
    if type(operator) is ForwardBackward and (
        terms := operator.prox.coordinatewise(operator.dimension)
    ):
        prox, prox_step = np.column_stack(terms)[span], operator.step
        operator = operator.operator
    if not is_matrix(operator):
        return None
    matrix, none = operator.matrix, np.empty(0, np.int32)
    if operator.is_sparse:
        arrays = np.empty((0, 0)), matrix.data, matrix.indices, matrix.indptr
    else:
        arrays = matrix, np.empty(0), none, none
    dense, data, indices, indptr, offset, prox = map(read_only, (*arrays, operator.offset, prox))
    return Rows(dense, data, indices, indptr, offset, span.start, prox, float(prox_step))


def work_of(rows: Rows) -> int:
    """Of a pass, in the multiply-adds of a dense product that would take as long."""
    return rows.dense.size + 2 * rows.data.size + 8 * rows.offset.size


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
            _dense(rows, top + first, top + stop, anchor, velocity, lags, out, before - top)
        else:
            _sparse(rows, top + first, top + stop, anchor, velocity, lags, out, before - top)
        before += size


@inlined
def _dense(
    rows: Rows, first: int, stop: int, u: Vector, v: Vector, lags: Lags, out: Vector, shift: int
) -> None:
    """Rows times both vectors, in one reading. Four rows at a time keep the memory bus busy."""
    dense, row = rows.dense, first
    while row + 4 <= stop:
        u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
        for j in range(u.size):
            g0, g1, g2, g3 = dense[row, j], dense[row + 1, j], dense[row + 2, j], dense[row + 3, j]
            u0, u1, u2, u3 = u0 + g0 * u[j], u1 + g1 * u[j], u2 + g2 * u[j], u3 + g3 * u[j]
            v0, v1, v2, v3 = v0 + g0 * v[j], v1 + g1 * v[j], v2 + g2 * v[j], v3 + g3 * v[j]
        for at_anchor, along in ((u0, v0), (u1, v1), (u2, v2), (u3, v3)):
            out[row + shift] = _direction(rows, row, at_anchor, along, u, v, lags)
            row += 1
    for rest in range(row, stop):
        u0 = v0 = 0.0
        for j in range(u.size):
            u0, v0 = u0 + dense[rest, j] * u[j], v0 + dense[rest, j] * v[j]
        out[rest + shift] = _direction(rows, rest, u0, v0, u, v, lags)


@inlined
def _sparse(
    rows: Rows, first: int, stop: int, u: Vector, v: Vector, lags: Lags, out: Vector, shift: int
) -> None:
    """Indices are unsigned, so that they are not tested for wrapping."""
    data, indices, indptr, one = rows.data, rows.indices, rows.indptr, np.uint64(1)
    is_still = lags[1] == 0 and lags[2] == 0  # so that the velocity does not count
    for row in range(np.uint64(first), np.uint64(stop)):
        at_anchor = along = 0.0
        entry, end = np.uint64(indptr[row]), np.uint64(indptr[row + one])
        while entry < end:
            column = np.uint64(indices[entry])
            at_anchor += data[entry] * u[column]
            if not is_still:
                along += data[entry] * v[column]
            entry += one
        out[row + np.uint64(shift)] = _direction(rows, row, at_anchor, along, u, v, lags)


@inlined
def _direction(
    rows: Rows, row: int, at_anchor: float, along: float, u: Vector, v: Vector, lags: Lags
) -> float:
    a, b, lag, previous_lag = lags
    now = at_anchor + rows.offset[row] - lag * along
    before = at_anchor + rows.offset[row] - previous_lag * along
    if rows.prox.size:
        j = np.int64(row) + rows.first
        now = _forward_backward(rows.prox, row, rows.prox_step, u[j] - lag * v[j], now)
        previous_x = u[j] - previous_lag * v[j]
        before = _forward_backward(rows.prox, row, rows.prox_step, previous_x, before)
    return float(a * now - b * before)


@inlined
def _forward_backward(terms: Vector, row: int, step: float, x: float, forward: float) -> float:
    moved = x - step * forward
    shrunk = moved - min(max(moved, -step * terms[row, 0]), step * terms[row, 0])
    return (x - min(max(shrunk / (1 + step * terms[row, 1]), terms[row, 2]), terms[row, 3])) / step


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
