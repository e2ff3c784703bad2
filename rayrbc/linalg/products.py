"""Products with a matrix on any device, together with the sizes of their terms.

Threads take groups of columns, each of which adds into a vector of its own. The groups follow
from the matrix alone and are summed in order, so the result does not depend on the threads.
"""

import numpy as np
import scipy.sparse
from numba import prange, uint64

from rayrbc.core.arrays import Array, Device, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.placed import Placed
from rayrbc.linalg.simd import SIMD_WIDTH, filled, gather, load, total
from rayrbc.linalg.slabs import ENTRIES_AT_ONCE, Slab, magnitudes
from rayrbc.linalg.storage import PackedColumns

LEAST_TO_GROUP = 200_000  # nonzeros
ENTRIES_A_ROW = 8  # in a group, so that clearing and summing its vector cost little
MOST_GROUPS = 64


def groups_for(nonzeros: float, rows: int) -> int:
    """A power of two, which the usual numbers of threads divide."""
    if nonzeros < max(LEAST_TO_GROUP, ENTRIES_A_ROW / 2 * rows):
        return 1
    return int(np.clip(2 ** np.floor(np.log2(nonzeros / (ENTRIES_A_ROW * rows))), 2, MOST_GROUPS))


def packed(matrix: Matrix) -> PackedColumns:
    stored = scipy.sparse.csc_array(matrix)
    return PackedColumns.of(stored.data, stored.indptr, stored.indices)


class Products:
    def __init__(self, matrix: Matrix, device: Device, threads: int) -> None:
        self.device, self.packed, self.sizes = device, None, None
        self.placed = None if device.on_host else Placed(matrix.T, device)
        self.whole = self.placed.whole.T if self.placed else matrix
        self.transposed = self.whole.T
        if device.on_host and scipy.sparse.issparse(matrix):
            self.packed, self.groups = packed(matrix), groups_for(matrix.nnz, matrix.shape[0])
            self.parts = min(threads, self.groups)
        elif device.on_host and matrix.size <= ENTRIES_AT_ONCE:
            self.sizes = abs(matrix)

    def with_terms(self, x: Array, y: Vector) -> tuple[Vector, ...]:
        """`Ax`, `|A||x|`, `Aᵀy` and `|A|ᵀ|y|`, on the host."""
        if self.packed:
            images, pulls = np.empty((self.groups, 2 * len(y))), np.empty((2, len(x)))
            _with_terms(self.parts, self.packed, read_only(x), read_only(y), images, pulls)
            return images[0, ::2].copy(), images[0, 1::2].copy(), pulls[0], pulls[1]
        if self.placed:
            get, y = self.device.get, self.device.put(y)
            pull_terms, terms = self.placed.sizes_times(abs(y), abs(x))
            return get(self.whole @ x), terms, get(self.transposed @ y), pull_terms
        if self.sizes is None:  # they would double the memory
            terms, pull_terms = Slab(self.whole).products(abs(x), abs(y), magnitudes)
            return self.whole @ x, terms, self.transposed @ y, pull_terms
        return self.whole @ x, self.sizes @ abs(x), self.transposed @ y, self.sizes.T @ abs(y)


@inlined
def column_at(columns: PackedColumns, first: int, stop: int, entry: int) -> int:
    """The first of these columns that starts at the given stored entry or later, else `stop`."""
    while first < stop:
        middle = (first + stop) // 2
        if columns.starts[middle] < entry:
            first = middle + 1
        else:
            stop = middle
    return first


@compiled
def column_products(columns: PackedColumns, first: int, y: Vector, out: Vector) -> None:
    """`out = Aᵀy` for the columns from `first` on. A loop with nothing else in it is quicker."""
    for at in range(len(out)):
        start, stop = columns.starts[first + at], columns.starts[first + at + 1]
        rest, lanes = stop - (stop - start) % SIMD_WIDTH, filled(0.0)
        for k in range(start, rest, SIMD_WIDTH):
            lanes = lanes + load(columns.values, k, SIMD_WIDTH) * gather(y, columns.rows, k)
        product = total(lanes)
        for k in range(uint64(rest), uint64(stop)):
            product += columns.values[k] * y[columns.rows[k]]
        out[at] = product


@compiled
def add_to_first(vectors: Vector, part: int, parts: int) -> None:
    """Sum one part of the groups' vectors, in their order."""
    first, stop = part_of(0, vectors.shape[1], part, parts)
    for group in range(1, len(vectors)):
        for i in range(uint64(first), uint64(stop)):
            vectors[0, i] += vectors[group, i]


@threaded
def _with_terms(
    parts: int, columns: PackedColumns, x: Vector, y: Vector, images: Vector, pulls: Vector
) -> None:
    for group in prange(len(images)):
        _group_with_terms(group, columns, x, y, images, pulls)
    for part in prange(parts):
        add_to_first(images, part, parts)


@compiled
def _group_with_terms(
    group: int, columns: PackedColumns, x: Vector, y: Vector, images: Vector, pulls: Vector
) -> None:
    """An image holds each row's value beside its terms, since they are reached together."""
    image, width = images[group], len(x)
    image[:] = 0
    least, beyond = part_of(0, columns.starts[width] + 1, group, len(images))
    for j in range(column_at(columns, 0, width, least), column_at(columns, 0, width, beyond)):
        first, stop = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
        product = sizes = 0.0
        for k in range(first, stop):
            term = columns.values[k] * y[columns.rows[k]]
            product, sizes = product + term, sizes + abs(term)
        pulls[0, j], pulls[1, j], amount = product, sizes, x[j]
        if amount != 0:
            for k in range(first, stop):
                term, at = columns.values[k] * amount, uint64(2) * columns.rows[k]
                image[at] += term
                image[at + uint64(1)] += abs(term)
