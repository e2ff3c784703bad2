"""The matrix `A`, as columns that can be shared out among workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, read_only
from rayrbc.linalg.device_matrix import DeviceMatrix, DeviceRows
from rayrbc.linalg.moments import less_centres, packed_moments
from rayrbc.linalg.storage import (
    PackedColumns,
    add_columns,
    sparse_adjoint,
    sparse_squared_norms,
    weighted_norms,
)
from rayrbc.linalg.threads import parts_for
from rayrbc.linalg.transposing import by_columns, by_rows, visit

COLUMN_COST = 10  # of a survey, in entries


class ColumnSource(ABC):
    """Columns that are at hand, or the recipe for them. This is what travels to a worker."""

    shape: tuple[int, int]
    entries: int  # that are stored, or would be
    rows = slice(None)  # of the whole matrix; the columns are zero in all others

    @property
    def product_cost(self) -> int:
        """The time of a product with all columns, in entries of a stored matrix."""
        return self.entries

    def rows_of(self, span: slice) -> slice:
        """The `rows` of a part."""
        return self.rows

    def cuts(self, count: int) -> Indices | None:
        """Where to cut the columns into shares of like work, unless evenly."""
        return None

    @abstractmethod
    def part(self, span: slice) -> "ColumnSource":
        """Consecutive columns, as a new object."""

    @abstractmethod
    def built(self) -> "Columns":
        """The columns themselves."""

    def centred(self, centres: Vector) -> "Columns":
        """The columns themselves, each less its centre."""
        if not scipy.sparse.issparse(matrix := self.built().select(slice(None))):
            if less_centres.is_spared(matrix.size):
                return Stored(matrix - centres)
            return Stored(less_centres(read_only(matrix.T), read_only(centres)).T)
        ones = scipy.sparse.csc_array(np.ones((matrix.shape[0], 1)))
        return Stored((matrix - ones @ scipy.sparse.csc_array(centres[None])).sorted_indices())

    def for_a_few_products(self) -> "Columns":
        """The columns, or a stand-in that is not worth holding them for."""
        return self.built()


class Columns(ColumnSource):
    """Columns in this process. Their products and entries cover only `rows`."""

    packed: PackedColumns
    threads = 1  # that the products may use
    is_resident = False  # whether they are on a GPU, where their products stay
    _on_device: DeviceMatrix | None = None

    def built(self) -> "Columns":
        return self

    def on(self, device: Device, span: slice, squared: bool = False) -> Array:
        """Some columns, or their squares, for `@` and `.T`. All share one copy of the columns."""
        self._on_device = self._on_device or DeviceMatrix(self.select(slice(None)).T, device)
        rows = DeviceRows(self._on_device, span)
        return (rows.holding(rows.entries**2) if squared else rows.matrix).T

    @property
    def operand(self) -> Any:
        """All of them, for `@` and `.T`."""
        return self.select(slice(None))

    @abstractmethod
    def apply(self, x: Vector) -> Vector:
        """`Ax`."""

    @abstractmethod
    def adjoint(self, u: Vector) -> Vector:
        """`Aᵀu`."""

    @abstractmethod
    def select(self, which: slice | Indices) -> Matrix:
        """Some columns, as a dense or a CSC matrix."""

    def window(self, which: Indices, rows: slice) -> Matrix:
        """Some rows of some columns, dense or in CSR."""
        return self.select(which).tocsr()[rows]

    def squared_norms(self) -> Vector:
        matrix = self.select(slice(None))
        return np.asarray((matrix * matrix).sum(axis=0))

    def weighted_squares(self, weights: Vector) -> Vector:
        """The diagonal of `Aᵀ·diag(weights)·A`."""
        matrix = self.select(slice(None))
        if scipy.sparse.issparse(matrix):
            return np.asarray((matrix * matrix).T @ weights)
        return np.asarray(np.einsum("ij,ij,i->j", matrix, matrix, weights))

    def lengths(self, which: Indices) -> int:
        """The entries of some columns, in all."""
        return len(which) * (self.entries // self.shape[1])

    def row_counts(self) -> Vector:
        return row_counts(self.select(slice(None)))


class Stored(Columns):
    """A dense or sparse matrix, kept column after column."""

    defined_by = ("matrix",)

    def __init__(self, matrix: Matrix) -> None:
        self.sparse = scipy.sparse.issparse(matrix)
        self.matrix: Matrix = matrix.tocsc() if self.sparse else by_columns(matrix)
        self.shape, self.entries = matrix.shape, matrix.size

    def part(self, span: slice) -> ColumnSource:
        return Stored(self.select(span))

    def cut_into(self, runs: Sequence[range]) -> list[Callable[[], "Stored"]]:
        """For each run of its rows, a recipe that is followed where they are needed."""
        rows = self.matrix.tocsr() if self.sparse else self.matrix
        return [partial(Stored, rows[run.start : run.stop]) for run in runs]

    @cached_property
    def starts(self) -> Indices:
        """Of each column among the entries, if they are sparse."""
        return self.packed.starts

    def cuts(self, count: int) -> Any:
        if not self.sparse:
            return None
        work = self.starts + COLUMN_COST * np.arange(self.shape[1] + 1)
        return np.searchsorted(work, work[-1] * np.arange(1, count) / count)

    @cached_property
    def packed(self) -> PackedColumns:  # type: ignore[override]
        if self.sparse:
            return PackedColumns.of(self.matrix.data, self.matrix.indptr, self.matrix.indices)
        height, count = self.shape
        return PackedColumns.of(
            self.matrix.ravel("F"), np.zeros(count, int), (), 1, height, 0, height
        )

    def apply(self, x: Vector) -> Vector:
        is_full = not self.sparse and 2 * np.count_nonzero(x) > len(x)
        if is_full or add_columns.is_spared(self.entries):
            return np.asarray(self.matrix @ x)
        out = np.zeros(self.shape[0])
        add_columns(self._parts, self.packed, read_only(x), out)
        return out

    def adjoint(self, u: Vector) -> Vector:
        if not self.sparse or sparse_adjoint.is_spared(self.entries, 30):
            return np.asarray(u @ self.matrix)
        out = np.empty(self.shape[1])
        sparse_adjoint(self._parts, self.packed, read_only(u), out)
        return out

    @property
    def _parts(self) -> int:
        """Dense products are left to BLAS. Threads sleep between products, and are slow to wake."""
        return parts_for(self.entries / 20, self.threads) if self.sparse else 1

    def select(self, which: slice | Indices) -> Matrix:
        every = range(self.shape[1])
        whole = every[which] == every if isinstance(which, slice) else self._is_all(which)
        return self.matrix if whole else self.matrix[:, which]

    def window(self, which: Indices, rows: slice) -> Matrix:
        if self.sparse and visit.is_spared(10 * self.lengths(which), 100):
            return super().window(which, rows)
        if self.sparse:
            return by_rows(self.packed, which, rows, self.threads)
        return self.matrix[rows] if self._is_all(which) else self.matrix[rows, which]

    def _is_all(self, which: Indices) -> bool:
        return len(which) == self.shape[1] and bool((np.diff(which) > 0).all())

    def squared_norms(self) -> Vector:
        if not self.sparse:
            return np.asarray(np.vecdot(self.matrix.T, self.matrix.T))
        if sparse_squared_norms.is_spared(5 * self.entries, 100):
            return super().squared_norms()
        return np.asarray(sparse_squared_norms(self.packed))

    def weighted_squares(self, weights: Vector) -> Vector:
        if weighted_norms.is_spared(5 * self.entries, 100):
            return super().weighted_squares(weights)
        return np.asarray(weighted_norms(self.packed, read_only(weights), self.shape[1]))

    def lengths(self, which: Indices) -> int:
        if not self.sparse:
            return super().lengths(which)
        return int((self.starts[which + 1] - self.starts[which]).sum())

    def moments(self) -> Matrix:
        """An entry of each column, the sum of `a - entry`, and that of its square."""
        return packed_moments(self.packed, *self.shape)

    def first_negative(self) -> str:
        """Such an entry and its place in words, or nothing."""
        stored = self.matrix.data if self.sparse else self.matrix
        if not (stored.size and stored.min() < 0):
            return ""
        entries = scipy.sparse.coo_array(self.matrix)
        at = np.argmax(entries.data < 0)
        return f"{entries.data[at]:g} in row {entries.row[at] + 1}, column {entries.col[at] + 1}"


def row_counts(matrix: Matrix) -> Vector:
    """The non-zero entries in each row of a dense or CSC matrix."""
    if scipy.sparse.issparse(matrix):
        return np.bincount(matrix.indices, minlength=matrix.shape[0]).astype(float)
    return np.asarray(np.count_nonzero(matrix, axis=1), float)


def side_by_side(matrices: Sequence[Matrix], windows: list[slice], height: int) -> Matrix:
    """Join the columns of several shards, each of which covers its own window of rows."""
    if len(matrices) == 1:
        return matrices[0]
    if not scipy.sparse.issparse(matrices[0]):
        return np.hstack(matrices)
    whole = [
        scipy.sparse.csc_array(
            (part.data, part.indices + (rows.start or 0), part.indptr), (height, part.shape[1])
        )
        for part, rows in zip(matrices, windows, strict=True)
    ]
    return scipy.sparse.hstack(whole, format="csc")
