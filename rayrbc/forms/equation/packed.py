"""An affine operator's rows as compiled code takes them, and their values.

A point is given as `anchor - lag·velocity`, so that one reading of a row serves two points.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import prange
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.linalg.compiling import inlined, part_of, threaded
from rayrbc.linalg.row_products import row_product
from rayrbc.linalg.uncompiled import count_calls, instead_of
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import ForwardBackward

Points: TypeAlias = tuple[Vector, Vector, float, float]  # anchor, velocity, and a lag for each


class PackedRows(NamedTuple):
    """A shard's rows, from row `first` on. Either `dense` or the CSR arrays are empty."""

    dense: Vector
    data: Vector
    indices: NDArray[Any]
    indptr: NDArray[Any]
    offset: Vector
    first: int
    prox: Vector  # columns l1, l2, lower and upper; empty if there is no proximal map
    prox_step: float
    bounds: Indices  # of all blocks

    @property
    def work(self) -> int:
        """Of a pass, in the multiply-adds of a dense product that would take as long."""
        return self.dense.size + 2 * self.data.size + 8 * self.offset.size


def can_be_packed(operator: Operator) -> bool:
    """Whether it is a matrix, alone or in a forward-backward residual that acts by coordinates."""
    if type(operator) is ForwardBackward and not operator.needs_all_rows:
        operator = operator.operator
    return is_matrix(operator)


def packed(operator: Any, span: slice, bounds: Indices) -> PackedRows:
    """Such an operator, once it is restricted to these rows and loaded."""
    prox, prox_step = np.empty((0, 4)), 0.0
    if isinstance(operator, ForwardBackward):
        terms: Any = operator.prox.coordinatewise(operator.dimension)
        prox = np.column_stack([term[span] for term in terms])
        operator, prox_step = operator.operator, float(operator.step)
    matrix, none = operator.matrix, np.empty(0, np.int32)
    if operator.is_sparse:
        arrays = np.empty((0, 0)), matrix.data, matrix.indices, matrix.indptr
    else:
        arrays = matrix, np.empty(0), none, none
    dense, data, indices, indptr, offset, prox = map(read_only, (*arrays, operator.offset, prox))
    return PackedRows(
        dense, data, indices, indptr, offset, span.start, prox, prox_step, read_only(bounds)
    )


@threaded
def block_values(
    parts: int, rows: PackedRows, blocks: Indices, points: Points, count: int
) -> Vector:
    """The operator's values on these blocks, with a row for each of the first `count` points."""
    size = size_of(rows.bounds, blocks)
    out = np.empty((count, size))
    for part in prange(parts):
        write_values(rows, blocks, part_of(0, size, part, parts), points, out)
    return out


@inlined
def size_of(bounds: Indices, blocks: Indices) -> int:
    size = 0
    for block in blocks:
        size += bounds[block + 1] - bounds[block]
    return size


@inlined
def share_of_block(share: tuple[int, int], before: int, size: int) -> tuple[int, int]:
    """A thread's rows of a block that has so many before it in the round.

    Cuts fall on multiples of four, so that a row is summed in the same way on any threads.
    """
    first, stop = max(share[0] - before, 0), max(share[1] - before, 0)
    return min((first + 3) // 4 * 4, size), min((stop + 3) // 4 * 4, size)


@inlined
def write_values(
    rows: PackedRows, blocks: Indices, share: tuple[int, int], points: Points, out: Vector
) -> None:
    """One thread's share of `block_values`."""
    before, bounds = 0, rows.bounds
    for block in blocks:
        size, top = bounds[block + 1] - bounds[block], bounds[block] - rows.first
        first, stop = share_of_block(share, before, size)
        if rows.dense.size:
            _dense_values(rows, top + first, top + stop, points, out, before - top)
        else:
            _sparse_values(rows, top + first, top + stop, points, out, before - top)
        before += size


@inlined
def _dense_values(
    rows: PackedRows, first: int, stop: int, points: Points, out: Vector, shift: int
) -> None:
    """Four rows at a time keep the memory bus busy."""
    dense, row, u, v = rows.dense, first, points[0], points[1]
    while row + 4 <= stop:
        u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
        for j in range(u.size):
            g0, g1, g2, g3 = dense[row, j], dense[row + 1, j], dense[row + 2, j], dense[row + 3, j]
            u0, u1, u2, u3 = u0 + g0 * u[j], u1 + g1 * u[j], u2 + g2 * u[j], u3 + g3 * u[j]
            v0, v1, v2, v3 = v0 + g0 * v[j], v1 + g1 * v[j], v2 + g2 * v[j], v3 + g3 * v[j]
        for at_anchor, along in ((u0, v0), (u1, v1), (u2, v2), (u3, v3)):
            _write_row(rows, row, at_anchor, along, points, out, row + shift)
            row += 1
    for rest in range(row, stop):
        u0 = v0 = 0.0
        for j in range(u.size):
            u0, v0 = u0 + dense[rest, j] * u[j], v0 + dense[rest, j] * v[j]
        _write_row(rows, rest, u0, v0, points, out, rest + shift)


@inlined
def _sparse_values(
    rows: PackedRows, first: int, stop: int, points: Points, out: Vector, shift: int
) -> None:
    """Indices are unsigned, so that they are not tested for wrapping."""
    data, indices, indptr, one = rows.data, rows.indices, rows.indptr, np.uint64(1)
    u, v, needs_velocity = points[0], points[1], len(out) > 1 or points[2] != 0
    for row in range(np.uint64(first), np.uint64(stop)):
        at_anchor = along = 0.0
        entry, end = np.uint64(indptr[row]), np.uint64(indptr[row + one])
        while entry < end:
            column = np.uint64(indices[entry])
            at_anchor += data[entry] * u[column]
            if needs_velocity:
                along += data[entry] * v[column]
            entry += one
        _write_row(rows, row, at_anchor, along, points, out, row + np.uint64(shift))


@instead_of(_dense_values, _sparse_values)
def _(rows: PackedRows, first: int, stop: int, points: Points, out: Vector, shift: int) -> None:
    dense = rows.dense[first:stop]
    count_calls(stop - first, dense.size)
    if dense.size:
        products: Any = [dense @ vector for vector in points[:2]]
    else:
        stored, own = (rows.data, rows.indices, rows.indptr), range(first, stop)
        products = [[row_product(*stored, row, vector) for row in own] for vector in points[:2]]
    for row, at_anchor, along in zip(range(first, stop), *products, strict=True):
        _write_row(rows, row, at_anchor, along, points, out, row + shift)


@inlined
def _write_row(
    rows: PackedRows, row: int, at_anchor: float, along: float, points: Points, out: Vector, at: int
) -> None:
    out[0, at] = _value(rows, row, at_anchor, along, points, points[2])
    if len(out) > 1:
        out[1, at] = _value(rows, row, at_anchor, along, points, points[3])


@inlined
def _value(
    rows: PackedRows, row: int, at_anchor: float, along: float, points: Points, lag: float
) -> float:
    forward: float = at_anchor + rows.offset[row] - lag * along
    if not rows.prox.size:
        return forward
    j, step, terms = np.int64(row) + rows.first, rows.prox_step, rows.prox
    x = points[0][j] - lag * points[1][j]
    moved = x - step * forward
    shrunk = moved - min(max(moved, -step * terms[row, 0]), step * terms[row, 0])
    landing = min(max(shrunk / (1 + step * terms[row, 1]), terms[row, 2]), terms[row, 3])
    return float(x - landing) / step
