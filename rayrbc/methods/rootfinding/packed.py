"""An affine operator's rows as compiled code takes them, and their directions."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.compiling import inlined
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import ForwardBackward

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


@inlined
def dense_directions(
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
def sparse_directions(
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
