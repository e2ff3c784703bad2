"""How compiled code finds the entries of a column, and the products that it makes of them."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import prange, uint64
from numpy.typing import NDArray

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.elementary import bits_of, number_of
from rayrbc.linalg.simd import HAS_QUICK_MASKS, SIMD_WIDTH, filled, gather, load, store, total
from rayrbc.linalg.uncompiled import count_calls, instead_of

STRIPE = 32  # columns
WORTH_THINNING = 10_000  # entries; fewer stay in the cache


class PackedColumns(NamedTuple):
    """Sparse columns, or columns that consist of `runs` runs of `width` consecutive rows.

    Sparse column `j` has `values[k]` in row `rows[k]`, for `k` from `starts[j]` to `starts[j + 1]`.
    Otherwise its first run begins in row `starts[j]`, each next one `stride` rows later, and its
    values begin at `j·advance`. So a dense column is one run, and a convolution does not advance.
    """

    values: Vector
    starts: NDArray[np.int64]
    rows: NDArray[np.uint32]
    runs: int = 0
    width: int = 0
    stride: int = 0
    advance: int = 0

    @classmethod
    def of(cls, values: Vector, starts: Any, rows: Any = (), *shape: int) -> "PackedColumns":
        narrow = np.ascontiguousarray(rows, np.int32).view(np.uint32)
        return cls(
            read_only(values), read_only(np.asarray(starts, np.int64)), read_only(narrow), *shape
        )


def thinned(array: Vector) -> Vector:
    """The same entries, stored only once if all are equal. Passes are bound by memory traffic."""
    is_even = len(array) > WORTH_THINNING and (array == array[0]).all()
    return np.broadcast_to(array[0], array.shape) if is_even else array


def scaled(array: Vector, factor: float) -> Vector:
    """A multiple of an array, which is `thinned` if that is."""
    return array * factor if array.strides[0] else np.broadcast_to(array[0] * factor, array.shape)


def stored_part(array: NDArray[Any]) -> NDArray[Any]:
    """What is stored of an array that may be `thinned`, to be read with `entry`."""
    return read_only(array if array.strides[0] else array[:1])


@inlined
def entry(array: Vector, j: int) -> float:
    value: float = array[uint64(min(j, len(array) - 1))]
    return value


instead_of(entry)(lambda array, j: array[j if len(array) > 1 else 0])


@inlined
def add_column(packed: PackedColumns, j: int, amount: float, out: Vector) -> None:
    """`out += amount·A[:, j]`. Unsigned indices spare Numba its test for negative ones."""
    if packed.runs == 0:
        for k in range(uint64(packed.starts[j]), uint64(packed.starts[j + 1])):
            out[packed.rows[k]] += amount * packed.values[k]
        return
    if HAS_QUICK_MASKS:
        _add_in_strips(packed, j, amount, out)
    else:
        _add_in_runs(packed, j, amount, out)


@instead_of(add_column)
def _(packed: PackedColumns, j: int, amount: float, out: Vector) -> None:
    rows, values = column_of(packed, j)
    out[rows] += amount * values


def column_of(packed: PackedColumns, j: int) -> tuple[Any, Vector]:
    """Its rows and its values, for uncompiled code."""
    values, starts, rows, runs, width, stride, advance = packed
    count_calls(6, 8 * (size := runs * width or starts[j + 1] - starts[j]))
    if not runs:
        return rows[starts[j] : starts[j + 1]].astype(int), values[starts[j] : starts[j + 1]]
    top, own = starts[j], values[j * advance : j * advance + size]
    return slice(top, top + width) if runs == 1 else top + _rows_of_runs(runs, width, stride), own


@functools.lru_cache(8)
def _rows_of_runs(runs: int, width: int, stride: int) -> Any:
    return (stride * np.arange(runs)[:, None] + np.arange(width)).ravel()


@inlined
def _add_in_strips(packed: PackedColumns, j: int, amount: float, out: Vector) -> None:
    """Each strip goes down all runs, under one mask."""
    top, first = packed.starts[j], j * packed.advance
    for at in range(0, packed.width, SIMD_WIDTH):
        left = packed.width - at
        for run in range(packed.runs):
            row = top + run * packed.stride + at
            added = filled(amount) * load(packed.values, first + run * packed.width + at, left)
            store(out, row, left, load(out, row, left) + added)


@inlined
def _add_in_runs(packed: PackedColumns, j: int, amount: float, out: Vector) -> None:
    rest = packed.width - packed.width % SIMD_WIDTH
    for run in range(packed.runs):
        row, first = packed.starts[j] + run * packed.stride, j * packed.advance + run * packed.width
        for at in range(0, rest, SIMD_WIDTH):
            added = filled(amount) * load(packed.values, first + at, SIMD_WIDTH)
            store(out, row + at, SIMD_WIDTH, load(out, row + at, SIMD_WIDTH) + added)
        for at in range(rest, rest + SIMD_WIDTH - 1):
            if at < packed.width:
                out[uint64(row + at)] += amount * packed.values[uint64(first + at)]


@inlined
def peak_of(packed: PackedColumns, j: int) -> Any:
    """The largest magnitude in a column. Bits order as magnitudes do, and their loop vectorises."""
    first = j * packed.advance if packed.runs else packed.starts[j]
    stop = first + packed.runs * packed.width if packed.runs else packed.starts[j + 1]
    peak = 0
    for at in range(uint64(first), uint64(stop)):
        peak = max(peak, bits_of(abs(packed.values[at])))
    return number_of(peak)


@instead_of(peak_of)
def _(packed: PackedColumns, j: int) -> Any:
    return abs(column_of(packed, j)[1]).max(initial=0.0)


@threaded
def add_columns(parts: int, packed: PackedColumns, x: Vector, out: Vector) -> None:
    """`out += Ax`, at the cost of the columns where `x` is not zero. Dense ones take one part."""
    for part in prange(parts):
        _add_to_rows(packed, x, *part_of(0, len(out), part, parts), out)


@compiled
def _add_to_rows(packed: PackedColumns, x: Vector, top: int, bottom: int, out: Vector) -> None:
    for j in range(len(x)):
        if x[j] != 0 and bottom - top == len(out):
            add_column(packed, j, x[j], out)
        elif x[j] != 0:
            first = first_from(packed, j, top) if top else packed.starts[j]
            stop = first_from(packed, j, bottom) if bottom < len(out) else packed.starts[j + 1]
            amount = x[j]
            for k in range(uint64(first), uint64(stop)):
                out[packed.rows[k]] += amount * packed.values[k]


@inlined
def first_from(packed: PackedColumns, j: int, row: int) -> int:
    """Where the entries of column `j` reach this row."""
    low, high = packed.starts[j], packed.starts[j + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if packed.rows[middle] < row else (low, middle)
    return int(low)


@threaded
def sparse_adjoint(parts: int, packed: PackedColumns, u: Vector, out: Vector) -> None:
    """`out = Aᵀu`. Stripes of columns go round the parts, since long ones tend to be together."""
    for part in prange(parts):
        for left in range(np.int64(part) * STRIPE, len(out), parts * STRIPE):
            _column_products(packed, u, left, min(left + STRIPE, len(out)), out)


@compiled
def _column_products(packed: PackedColumns, u: Vector, left: int, right: int, out: Vector) -> None:
    for j in range(left, right):
        out[j] = sparse_dot(packed, j, u)


@inlined
def sparse_dot(packed: PackedColumns, j: int, u: Vector) -> float:
    first, stop = packed.starts[j], packed.starts[j + 1]
    rest, sums = stop - (stop - first) % SIMD_WIDTH, filled(0.0)
    for k in range(first, rest, SIMD_WIDTH):
        sums = sums + load(packed.values, k, SIMD_WIDTH) * gather(u, packed.rows, k)
    product: float = total(sums)
    for k in range(uint64(rest), uint64(stop)):
        product += packed.values[k] * u[packed.rows[k]]
    return product


@instead_of(sparse_dot)
def _(packed: PackedColumns, j: int, u: Vector) -> Any:
    rows, values = column_of(packed, j)
    return values.dot(u[rows])


@compiled
def sparse_squared_norms(packed: PackedColumns) -> Vector:
    out = np.empty(len(packed.starts) - 1)
    for j in range(len(out)):
        squares = 0.0
        for k in range(uint64(packed.starts[j]), uint64(packed.starts[j + 1])):
            squares += packed.values[k] ** 2
        out[j] = squares
    return out


@compiled
def weighted_norms(packed: PackedColumns, weights: Vector, count: int) -> Vector:
    """The squared ones, of so many dense or sparse columns."""
    out = np.empty(count)
    for j in range(count):
        squares, first = 0.0, uint64(j * packed.advance)
        if packed.runs:
            for k in range(uint64(packed.width)):
                squares += weights[k] * packed.values[first + k] ** 2
        else:
            for k in range(uint64(packed.starts[j]), uint64(packed.starts[j + 1])):
                squares += weights[packed.rows[k]] * packed.values[k] ** 2
        out[j] = squares
    return out
