"""Products with one stored column, sparse or dense, for compiled loops.

A `table` is a flat matrix with a row for each of the column's entries, such as a feature's
weights in several classes.
"""

from typing import Any

from numba import uint64

from rayrbc.core.arrays import Vector
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.storage import PackedColumns, sparse_dot


@inlined
def column_dot(packed: PackedColumns, j: int, x: Vector) -> float:
    if not packed.runs:
        return float(sparse_dot(packed, j, x))
    product, (first, stop) = 0.0, entries_of(packed, j)
    for k in range(stop - first):
        product += packed.values[first + k] * x[k]
    return product


@inlined
def add_multiple(packed: PackedColumns, j: int, amount: float, out: Vector) -> None:
    """`add_column` for an `out` that is read again at once, where a plain loop is quicker."""
    first, stop = entries_of(packed, j)
    if packed.runs:
        for k in range(stop - first):
            out[k] += amount * packed.values[first + k]
    else:
        for k in range(first, stop):
            out[packed.rows[k]] += amount * packed.values[k]


@inlined
def column_dots(packed: PackedColumns, j: int, table: Vector, out: Vector) -> None:
    """`out = A[:, j] @ table`."""
    width, (first, stop) = uint64(len(out)), entries_of(packed, j)
    for at in range(width):
        out[at] = 0.0
    for k in range(first, stop):
        top, value = width * row_of(packed, k, first), packed.values[k]
        for at in range(width):
            out[at] += value * table[top + at]


@inlined
def add_outer(packed: PackedColumns, j: int, amounts: Vector, table: Vector, squared: bool) -> None:
    """`table += outer(A[:, j], amounts)`, or the same with the column's entries `squared`."""
    width, (first, stop) = uint64(len(amounts)), entries_of(packed, j)
    for k in range(first, stop):
        top, value = width * row_of(packed, k, first), packed.values[k]
        value = value * value if squared else value
        for at in range(width):
            table[top + at] += value * amounts[at]


@inlined
def entries_of(packed: PackedColumns, j: int) -> tuple[Any, Any]:
    if packed.runs:
        return uint64(j * packed.advance), uint64(j * packed.advance + packed.width)
    return uint64(packed.starts[uint64(j)]), uint64(packed.starts[uint64(j + 1)])


@inlined
def row_of(packed: PackedColumns, k: int, first: int) -> Any:
    return uint64(k - first) if packed.runs else uint64(packed.rows[k])
