"""Products with a matrix that is stored by columns, on threads or on any device.

Threads take groups of columns, each of which adds into a vector of its own. The groups follow
from the matrix alone and are summed in order, so the result does not depend on the threads.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numba import prange, uint64

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.device_matrix import DeviceMatrix, DeviceRows
from rayrbc.linalg.slabs import mapped
from rayrbc.linalg.storage import PackedColumns, add_column, sparse_dot

STRIP = 256  # columns, which stay in the cache from their gradients to their moves
LARGE_DENSE = 20_000  # entries, from which BLAS beats a compiled loop
LEAST_TO_GROUP = 200_000  # nonzeros
ENTRIES_A_ROW = 8  # in a group, so that clearing and summing its vector cost little
MOST_GROUPS = 64


def groups_for(nonzeros: float, rows: int) -> int:
    """A power of two, which the usual numbers of threads divide."""
    if nonzeros < max(LEAST_TO_GROUP, ENTRIES_A_ROW / 2 * rows):
        return 1
    return int(np.clip(2 ** np.floor(np.log2(nonzeros / (ENTRIES_A_ROW * rows))), 2, MOST_GROUPS))


class Products:
    """A host matrix on a device. `matrix`, `sizes` and `columns` have `@` and `.T` there."""

    def __init__(self, host: Matrix, device: Device, threads: int) -> None:
        self.host, self.device, self.threads = host, device, threads
        self._on_device = None if device.on_host else DeviceMatrix(host.T, device)
        if self._on_device:
            self.matrix = device.transposed(self._on_device.whole)
        else:
            self.matrix = self.columns(slice(0, host.shape[1]))

    @cached_property
    def packed(self) -> PackedColumns:
        stored = scipy.sparse.csc_array(self.host)
        return PackedColumns.of(stored.data, stored.indptr, stored.indices)

    @property
    def stored(self) -> Any:
        """As `linalg/slabs.py` takes it."""
        return self._on_device or self.host

    @cached_property
    def sizes(self) -> Any:
        """`|A|`, which for a large matrix is never held whole."""
        return mapped(self.stored, abs)

    def suits_compiled_code(self, blocks: int = 1) -> bool:
        """If its products are made in so many blocks."""
        for_blas = isinstance(self.host, np.ndarray) and self.host.size > LARGE_DENSE * blocks
        return self.device.on_host and not for_blas

    def columns(self, span: slice) -> Any:
        """They share the matrix's memory."""
        if self._on_device:
            is_all = span == slice(0, self.host.shape[1])
            return self.matrix if is_all else DeviceRows(self._on_device, span).matrix.T
        if not self.suits_compiled_code():
            return self.host[:, span]
        packed = self.packed._replace(starts=self.packed.starts[span.start : span.stop + 1])
        groups = groups_for(packed.starts[-1] - packed.starts[0], self.host.shape[0])
        return SparseColumns(packed, self.host.shape[0], groups, min(groups, self.threads))

    def with_terms(self, x: Array, y: Array) -> tuple[Array, ...]:
        """`Ax`, `|A||x|`, `Aᵀy` and `|A|ᵀ|y|`."""
        matrix = self.matrix
        if isinstance(matrix, SparseColumns) and not _with_terms.is_spared(4 * self.host.size, 100):
            sums, pulls = np.empty((matrix.groups, 2 * len(y))), np.empty((2, len(x)))
            _with_terms(matrix.parts, matrix.packed, read_only(x), read_only(y), sums, pulls)
            return sums[0, ::2].copy(), sums[0, 1::2].copy(), pulls[0], pulls[1]
        return matrix @ x, self.sizes @ abs(x), matrix.T @ y, self.sizes.T @ abs(y)


@dataclass(frozen=True)
class SparseColumns:
    """Compiled products, in which `parts` threads take the `groups` of columns."""

    packed: PackedColumns
    height: int
    groups: int
    parts: int
    is_transposed: bool = False

    @cached_property
    def T(self) -> "SparseColumns":
        return replace(self, is_transposed=not self.is_transposed)

    @cached_property
    def _in_scipy(self) -> Matrix:
        """It shares the entries, which SciPy's constructor would copy."""
        values, starts, rows = self.packed[:3]
        own, shape = slice(starts[0], starts[-1]), (self.height, len(starts) - 1)
        matrix = scipy.sparse.csc_array(shape)
        matrix = matrix.T if self.is_transposed else matrix
        matrix.data, matrix.indices = values[own], rows[own].view(np.int32)
        matrix.indptr = (starts - starts[0]).astype(np.int32)
        return matrix

    def __matmul__(self, vector: Vector) -> Vector:
        entries = self.packed.starts[-1] - self.packed.starts[0]
        if (_transposed_times if self.is_transposed else _times).is_spared(entries, 4):
            return np.asarray(self._in_scipy @ vector)
        if self.is_transposed:
            pulls = np.empty(len(self.packed.starts) - 1)
            _transposed_times(self.parts, self.packed, read_only(vector), pulls)
            return pulls
        sums = np.zeros((self.groups, self.height))
        _times(self.parts, self.packed, read_only(vector), sums)
        return np.asarray(sums[0])


@compiled
def group_of(columns: PackedColumns, width: int, group: int, groups: int) -> tuple[int, int]:
    """One of the groups, with about as many entries each, of the first `width` columns."""
    least, beyond = part_of(columns.starts[0], columns.starts[width] + 1, group, groups)
    starts = columns.starts[:width]
    return int(np.searchsorted(starts, least)), int(np.searchsorted(starts, beyond))


@compiled
def column_products(columns: PackedColumns, first: int, y: Vector, out: Vector) -> None:
    """`out = Aᵀy` for the columns from `first` on. A loop with nothing else in it is quicker."""
    for at in range(len(out)):
        out[at] = sparse_dot(columns, first + at, y)


@inlined
def add_nonzeros(
    columns: PackedColumns, first: int, amounts: Vector, room: Indices, out: Vector
) -> None:
    """Add multiples of the columns from `first` on."""
    count = 0
    for k in range(len(amounts)):  # listed without a branch, which would often be mispredicted
        room[count] = k
        count += amounts[k] != 0
    for at in range(count):
        add_column(columns, first + room[at], amounts[room[at]], out)


@compiled
def add_to_first(vectors: Vector, part: int, parts: int) -> None:
    """Sum one part of the groups' vectors, in their order."""
    first, stop = part_of(0, vectors.shape[1], part, parts)
    for group in range(1, len(vectors)):
        for i in range(uint64(first), uint64(stop)):
            vectors[0, i] += vectors[group, i]


@threaded
def _transposed_times(parts: int, columns: PackedColumns, y: Vector, pulls: Vector) -> None:
    for part in prange(parts):
        first, stop = group_of(columns, len(pulls), np.int64(part), parts)
        column_products(columns, first, y, pulls[first:stop])


@threaded
def _times(parts: int, columns: PackedColumns, x: Vector, sums: Vector) -> None:
    for group in prange(len(sums)):
        _group_times(np.int64(group), columns, x, sums)
    for part in prange(parts):
        add_to_first(sums, part, parts)


@compiled
def _group_times(group: int, columns: PackedColumns, x: Vector, sums: Vector) -> None:
    first, stop = group_of(columns, len(x), group, len(sums))
    add_nonzeros(columns, first, x[first:stop], np.empty(stop - first, np.int64), sums[group])


@threaded
def _with_terms(
    parts: int, columns: PackedColumns, x: Vector, y: Vector, sums: Vector, pulls: Vector
) -> None:
    for group in prange(len(sums)):
        _group_with_terms(np.int64(group), columns, x, y, sums, pulls)
    for part in prange(parts):
        add_to_first(sums, part, parts)


@compiled
def _group_with_terms(
    group: int, columns: PackedColumns, x: Vector, y: Vector, sums: Vector, pulls: Vector
) -> None:
    """The group's sums hold each row's value beside its terms, since they are reached together."""
    own = sums[group]
    own[:] = 0
    left, right = group_of(columns, len(x), group, len(sums))
    for j in range(left, right):
        first, stop = uint64(columns.starts[j]), uint64(columns.starts[j + 1])
        product = sizes = 0.0
        for k in range(first, stop):
            term = columns.values[k] * y[columns.rows[k]]
            product, sizes = product + term, sizes + abs(term)
        pulls[0, j], pulls[1, j], amount = product, sizes, x[j]
        if amount != 0:
            for k in range(first, stop):
                term, at = columns.values[k] * amount, uint64(2) * columns.rows[k]
                own[at] += term
                own[at + uint64(1)] += abs(term)
