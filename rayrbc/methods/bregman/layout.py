"""How compiled code finds the entries of a column, and the products that it makes of them."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, uint64
from numpy.typing import NDArray

from rayrbc.arrays import Vector

# Sums may be reordered, so that loops vectorise. Infinity and NaN keep their meaning.
compiled: Any = njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
inlined: Any = njit(error_model="numpy", fastmath={"reassoc", "contract", "nsz"}, forceinline=True)


class Layout(NamedTuple):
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
    def of(cls, values: Vector, starts: Any, rows: Any = (), *shape: int) -> "Layout":
        narrow = np.ascontiguousarray(rows, np.int32).view(np.uint32)
        return cls(frozen(values), frozen(np.asarray(starts, np.int64)), frozen(narrow), *shape)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Numba would compile again for each mix of writable and read-only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@inlined
def add_column(layout: Layout, j: int, amount: float, out: Vector) -> None:
    """`out += amount·A[:, j]`. Unsigned indices spare Numba its test for negative ones."""
    if layout.runs == 0:
        for k in range(uint64(layout.starts[j]), uint64(layout.starts[j + 1])):
            out[layout.rows[k]] += amount * layout.values[k]
        return
    for run in range(layout.runs):
        row = uint64(layout.starts[j] + run * layout.stride)
        first = uint64(j * layout.advance + run * layout.width)
        for k in range(uint64(layout.width)):
            out[row + k] += amount * layout.values[first + k]


@compiled
def add_columns(layout: Layout, x: Vector, out: Vector) -> None:
    """`out += Ax`, at the cost of the columns where `x` is not zero."""
    for j in range(len(x)):
        if x[j] != 0:
            add_column(layout, j, x[j], out)


@compiled
def sparse_adjoint(layout: Layout, u: Vector) -> Vector:
    """`Aᵀu`."""
    out = np.empty(len(layout.starts) - 1)
    for j in range(len(out)):
        total = 0.0
        for k in range(uint64(layout.starts[j]), uint64(layout.starts[j + 1])):
            total += layout.values[k] * u[layout.rows[k]]
        out[j] = total
    return out


@compiled
def sparse_squared_norms(layout: Layout) -> Vector:
    out = np.empty(len(layout.starts) - 1)
    for j in range(len(out)):
        total = 0.0
        for k in range(uint64(layout.starts[j]), uint64(layout.starts[j + 1])):
            total += layout.values[k] ** 2
        out[j] = total
    return out
