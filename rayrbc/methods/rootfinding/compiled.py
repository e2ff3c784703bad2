"""The compiled path: affine operators, alone or in a coordinatewise forward-backward residual."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.methods.aids.momentum import SMALLEST_SCALE
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import ForwardBackward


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


@compiled
def _dense_products(
    dense: Vector, first: int, stop: int, u: Vector, v: Vector, out: Vector
) -> None:
    """Rows times both vectors, in one reading. Four rows at a time keep the memory bus busy."""
    row = first
    while row + 4 <= stop:
        u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
        for j in range(u.size):
            g0, g1, g2, g3 = dense[row, j], dense[row + 1, j], dense[row + 2, j], dense[row + 3, j]
            u0, u1, u2, u3 = u0 + g0 * u[j], u1 + g1 * u[j], u2 + g2 * u[j], u3 + g3 * u[j]
            v0, v1, v2, v3 = v0 + g0 * v[j], v1 + g1 * v[j], v2 + g2 * v[j], v3 + g3 * v[j]
        at = row - first
        out[at, 0], out[at + 1, 0], out[at + 2, 0], out[at + 3, 0] = u0, u1, u2, u3
        out[at, 1], out[at + 1, 1], out[at + 2, 1], out[at + 3, 1] = v0, v1, v2, v3
        row += 4
    for rest in range(row, stop):
        u0 = v0 = 0.0
        for j in range(u.size):
            u0, v0 = u0 + dense[rest, j] * u[j], v0 + dense[rest, j] * v[j]
        out[rest - first, 0], out[rest - first, 1] = u0, v0


@inlined
def _forward_backward(terms: Vector, row: int, step: float, x: float, forward: float) -> float:
    moved = x - step * forward
    shrunk = moved - min(max(moved, -step * terms[row, 0]), step * terms[row, 0])
    return (x - min(max(shrunk / (1 + step * terms[row, 1]), terms[row, 2]), terms[row, 3])) / step


@inlined
def _directions(
    rows: Rows,
    bounds: Indices,
    blocks: Indices,
    anchor: Vector,
    velocity: Vector,
    weights: tuple[float, float, float, float],
    out: Vector,
    coordinates: Indices,
) -> int:
    """Write `a·Gx - b·Gx⁻` into `out[:, 0]`, beside its coordinates, and return their number."""
    dense, data, indices, indptr, offset, first, prox, prox_step = rows
    a, b, lag, previous_lag = weights
    at = 0
    for block in blocks:
        start, stop = bounds[block] - first, bounds[block + 1] - first
        if dense.size:
            _dense_products(dense, start, stop, anchor, velocity, out[at:])
        for row in range(start, stop):
            at_anchor, along = out[at, 0], out[at, 1]
            if not dense.size:
                at_anchor = along = 0.0
                for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    column = np.uint64(indices[entry])  # unsigned, so it is not tested for wrapping
                    at_anchor += data[entry] * anchor[column]
                    along += data[entry] * velocity[column]
            j = row + first
            now = at_anchor + offset[row] - lag * along
            before = at_anchor + offset[row] - previous_lag * along
            if prox.size:
                x, previous_x = (
                    anchor[j] - lag * velocity[j],
                    anchor[j] - previous_lag * velocity[j],
                )
                now = _forward_backward(prox, row, prox_step, x, now)
                before = _forward_backward(prox, row, prox_step, previous_x, before)
            out[at, 0], coordinates[at] = a * now - b * before, j
            at += 1
    return at


@compiled
def directions(
    rows: Rows,
    bounds: Indices,
    blocks: Indices,
    anchor: Vector,
    velocity: Vector,
    weights: tuple[float, float, float, float],
) -> Vector:
    """`a·Gx - b·Gx⁻` on the given blocks."""
    size = 0
    for block in blocks:
        size += bounds[block + 1] - bounds[block]
    out = np.empty((size, 2))
    _directions(rows, bounds, blocks, anchor, velocity, weights, out, np.empty(size, np.int64))
    return out[:, 0].copy()


@compiled
def run(
    rows: Rows,
    bounds: Indices,
    gains: Vector,
    starts: Indices,
    blocks: Indices,
    table: Vector,
    has_momentum: bool,
    anchor: Vector,
    velocity: Vector,
    scale: float,
    moved: Indices,
    widest: int,
) -> tuple[float, Indices]:
    """Many rounds, each as in `LazyIterate.step`. Return the new scale and the last coordinates."""
    out, coordinates = np.empty((widest, 2)), np.empty(widest, np.int64)
    last, count = np.empty(widest, np.int64), moved.size
    last[:count] = moved
    for k in range(starts.size - 1):
        lag = table[3, k] * scale
        weights = (table[0, k], table[1, k], lag, lag + scale)
        chosen = blocks[starts[k] : starts[k + 1]]
        size = _directions(rows, bounds, chosen, anchor, velocity, weights, out, coordinates)
        if has_momentum:
            scale *= table[2, k]
            if scale < SMALLEST_SCALE:
                for j in range(velocity.size):
                    velocity[j] *= scale
                scale = 1.0
        else:
            for at in range(count):
                velocity[last[at]] = 0.0
        for at in range(size):
            j = last[at] = coordinates[at]
            change = -gains[j] * out[at, 0]
            velocity[j] += change / scale
            anchor[j] += (1 + table[3, k + 1]) * change
        count = size
    return scale, last[:count].copy()
