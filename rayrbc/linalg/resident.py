"""Columns that reside on a GPU, where their products stay.

Temporaries are made a slab of rows at a time. Sums along rows are products with ones, since CuPy's
reductions of a narrow matrix are up to 100 times slower.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector
from rayrbc.linalg.columns import Columns, Stored
from rayrbc.linalg.device_matrix import SLABS
from rayrbc.linalg.fetching import fetched
from rayrbc.linalg.own_rows import SingleRows

FILLED = 0.5  # of a sparse column; with fewer entries, its mean is within its deviation
LEAST_DENSITY = 1 / 200  # of sparse columns; below it, the host's sparse Gram matrix is cheaper
LARGEST_GRAM = 1 / 4  # of the data's entries; a larger one takes longer to factorise than to make


def resident(stored: Stored, device: Device) -> "Resident":
    return (SparseResident if stored.sparse else DenseResident)(stored, device)


class Resident(Columns):
    """`apply` and `adjoint` take matrices too, and answer on the GPU; the rest, on the host."""

    is_resident = True

    def __init__(self, stored: Stored, device: Device) -> None:
        self.device, self.shape, self.entries = device, stored.shape, stored.entries
        self._stored = stored  # the host's copy, from which a few columns are soon selected

    def part(self, span: slice) -> Stored:
        return Stored(self.select(span))

    @property
    def operand(self) -> Any:
        return _Operand(self.apply, self.adjoint)

    def squared_norms(self) -> Vector:
        return self.weighted_squares(self.device.xp.ones(self.shape[0]))

    def suits_a_gram(self, which: Indices) -> bool:
        """Whether that of these columns is best made here, from their `slabs`."""
        is_filled = self.lengths(which) >= LEAST_DENSITY * len(which) * self.shape[0]
        return is_filled and 0 < len(which) ** 2 <= LARGEST_GRAM * self.entries

    @abstractmethod
    def slabs(self, which: Indices) -> Iterator[tuple[slice, Array]]:
        """Runs of rows, each with the dense transpose of these columns. It must not be changed."""

    @abstractmethod
    def moments(self) -> Matrix:
        """As `Stored.moments` gives them."""

    def _tops(self, columns: int) -> Indices:
        """The first row of each slab of so many columns, and last the height."""
        height = self.shape[0]
        step = -(-self.entries // (SLABS * columns)) or height
        return np.append(np.arange(0, height, step), height)

    def _there(self, array: Array) -> Array:
        return self.device.put(array) if isinstance(array, np.ndarray) else array


@dataclass(frozen=True)
class _Operand:
    forward: Any
    backward: Any

    @property
    def T(self) -> "_Operand":
        return _Operand(self.backward, self.forward)

    def __matmul__(self, other: Array) -> Array:
        return self.forward(other)


class DenseResident(Resident):
    """float32 entries stay so. They are widened and centred a slab at a time."""

    def __init__(self, stored: Stored, device: Device) -> None:
        super().__init__(stored, device)
        self._every, self._centres = np.arange(self.shape[1]), None
        self._taken = np.zeros(self.shape[1])  # off the GPU's copy alone
        if isinstance(stored, SingleRows):
            self._columns, self._centres = device.put(stored.columns), device.put(stored.centres)
        else:
            self._columns = device.put(stored.matrix.T)

    def centred(self, centres: Vector) -> Columns:
        """In place."""
        self._taken = self._taken + centres
        if self._centres is None:
            self._columns -= self.device.put(centres)[:, None]
        else:
            self._centres += self.device.put(centres)
        return self

    def apply(self, x: Array) -> Array:
        x = self._there(x)
        if self._centres is None:
            return self._columns.T @ x
        return self.device.xp.concat([slab.T @ x for _, slab in self.slabs(self._every)])

    def adjoint(self, u: Array) -> Array:
        u = self._there(u)
        if self._centres is None:
            return self._columns @ u
        return sum(slab @ u[rows] for rows, slab in self.slabs(self._every))

    def weighted_squares(self, weights: Array) -> Vector:
        slabs = self.slabs(self._every)
        return self.device.get(sum((slab * slab) @ weights[rows] for rows, slab in slabs))

    def moments(self) -> Matrix:
        first, sums, squares = self._slab(slice(None), slice(0, 1)), 0.0, 0.0
        for _, slab in self.slabs(self._every):
            rest, ones = slab - first, self.device.xp.ones(slab.shape[1])
            sums = sums + rest @ ones
            rest *= rest
            squares = squares + rest @ ones
        return np.array(fetched(first[:, 0], sums, squares))

    def slabs(self, which: Indices) -> Iterator[tuple[slice, Array]]:
        chosen = slice(None) if np.array_equal(which, self._every) else self.device.put(which)
        for ends in pairwise(self._tops(len(which)).tolist()):
            yield slice(*ends), self._slab(chosen, slice(*ends))

    def select(self, which: slice | Indices) -> Matrix:
        return self._stored.select(which) - self._taken[which]

    def window(self, which: Indices, rows: slice) -> Matrix:
        return self._stored.window(which, rows) - self._taken[which]

    def row_gram(self, weights: Vector) -> Matrix:
        """`A·diag(weights)·Aᵀ`."""
        summed, which = self.device.xp.zeros((self.shape[0],) * 2), np.flatnonzero(weights)
        for own in filter(len, np.array_split(which, SLABS)):
            roots = self.device.put(np.sqrt(weights[own]))
            scaled = self._slab(self.device.put(own), slice(None)) * roots[:, None]
            summed += scaled.T @ scaled
        return self.device.get(summed)

    def _slab(self, chosen: Any, rows: slice) -> Array:
        slab = self._columns[:, rows][chosen]
        return slab if self._centres is None else slab - self._centres[chosen][:, None]


class SparseResident(Resident):
    @cached_property
    def _columns(self) -> Array:
        transposed = self._stored.matrix.T
        transposed.has_canonical_format = True  # as all that is stored; SciPy would check anew
        return self.device.put(transposed)

    @cached_property
    def _rows(self) -> Array:
        return self.device.transposed(self._columns)

    def centred(self, centres: Vector) -> Columns:
        """On the host, since it may fill in entries."""
        vars(self).pop("_columns", None)
        return SparseResident(Stored(self._stored.centred(centres).operand), self.device)

    def apply(self, x: Array) -> Array:
        return self._rows @ self._there(x)

    def adjoint(self, u: Array) -> Array:
        return self._columns @ self._there(u)

    def weighted_squares(self, weights: Array) -> Vector:
        held = self._columns
        stored = held.data * held.data, held.indices, held.indptr
        return self.device.get(self.device.compressed(*stored, self.shape[0], held) @ weights)

    def moments(self) -> Matrix:
        """About 0, but for columns that may lie far from there."""
        sums = self.device.get(self.adjoint(self.device.xp.ones(self.shape[0])))
        found = np.array([0 * sums, sums, self.squared_norms()])
        filled = np.flatnonzero(np.diff(self._stored.starts) > FILLED * self.shape[0])
        if filled.size:
            found[:, filled] = Stored(self.select(filled)).moments()
        return found

    def slabs(self, which: Indices) -> Iterator[tuple[slice, Array]]:
        xp, held, host = self.device.xp, self._columns, self._stored.matrix
        tops = self._tops(len(which)).astype(host.indices.dtype)
        spans = zip(host.indptr[which].tolist(), host.indptr[which + 1].tolist(), strict=True)
        cuts = np.array(
            [first + host.indices[first:stop].searchsorted(tops) for first, stop in spans]
        )
        ends = np.cumsum(np.diff(cuts), axis=0)  # of each column, among a slab's entries
        bounds = self.device.put(np.ascontiguousarray([ends.T, (cuts[:, 1:] - ends).T]))
        for at, (top, bottom) in enumerate(pairwise(tops.tolist())):
            slab = xp.zeros(len(which) * (bottom - top))
            if count := int(ends[-1, at]):
                places = xp.arange(count)
                owners = xp.searchsorted(bounds[0, at], places, side="right")
                places += bounds[1, at][owners]
                slab[owners * (bottom - top) + held.indices[places] - top] = held.data[places]
            yield slice(top, bottom), slab.reshape(len(which), -1)

    def select(self, which: slice | Indices) -> Matrix:
        return self._stored.select(which)

    def window(self, which: Indices, rows: slice) -> Matrix:
        return self._stored.window(which, rows)

    def lengths(self, which: Indices) -> int:
        return self._stored.lengths(which)
