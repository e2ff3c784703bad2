"""Turning a matrix, or a window of it, into the other layout."""

import numpy as np
import scipy.sparse
from numba import prange, uint64

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.storage import PackedColumns, first_from
from rayrbc.linalg.threads import parts_for

ENTRIES_AT_ONCE = 2**16  # which stay in the cache
LEAST_RUN = 64  # entries of a column that are copied together


def by_columns(matrix: Matrix) -> Matrix:
    """A dense matrix in Fortran order. NumPy's own copy would read a tall one once a column."""
    if matrix.flags.f_contiguous or matrix.size <= ENTRIES_AT_ONCE:
        return np.asfortranarray(matrix)
    out, step = np.empty_like(matrix, order="F"), max(ENTRIES_AT_ONCE // matrix.shape[1], LEAST_RUN)
    for top in range(0, len(matrix), step):
        out[top : top + step] = matrix[top : top + step]
    return out


def by_rows(packed: PackedColumns, which: Indices, rows: slice, threads: int) -> Matrix:
    """Some rows of some sparse columns, in CSR."""
    entries = int((packed.starts[which + 1] - packed.starts[which]).sum())
    bands = 1 + entries // max(ENTRIES_AT_ONCE, LEAST_RUN * len(which))
    ends = np.zeros(rows.stop - rows.start + 1, np.int32)
    fixed = parts_for(entries / 4, min(threads, bands)), bands, packed, read_only(which), rows.start
    visit(*fixed, ends[1:], np.empty(0, np.int32), np.empty(0))
    starts = ends.cumsum(dtype=np.int32)
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    visit(*fixed, starts[:-1].copy(), columns, values)
    return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, len(which)))


@threaded
def visit(
    parts: int,
    bands: int,
    packed: PackedColumns,
    which: Indices,
    top: int,
    places: Indices,
    columns: Indices,
    values: Vector,
) -> None:
    """Move each row's place on by its entries, which are put there if there is room for any."""
    for part in prange(parts):
        for band in range(np.int64(part), bands, parts):
            first, stop = part_of(top, top + len(places), band, bands)
            _visit_band(packed, which, first, stop, top, places, columns, values)


@compiled
def _visit_band(
    packed: PackedColumns,
    which: Indices,
    first: int,
    stop: int,
    top: int,
    places: Indices,
    columns: Indices,
    values: Vector,
) -> None:
    for at, j in enumerate(which):
        for k in range(uint64(first_from(packed, j, first)), uint64(first_from(packed, j, stop))):
            row = uint64(packed.rows[k] - top)
            if len(values):
                columns[uint64(places[row])], values[uint64(places[row])] = at, packed.values[k]
            places[row] += 1
