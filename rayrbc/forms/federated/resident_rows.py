"""The samples that clients hold on a GPU, as the columns that the judge asks for."""

from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Matrix, Vector, dense
from rayrbc.forms.federated.block_diagonal import BlockDiagonal
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.device_matrix import DeviceMatrix
from rayrbc.linalg.resident import DenseResident, SparseResident


class DenseRows(DenseResident):
    def __init__(self, held: DeviceMatrix, features: Matrix) -> None:
        self.device, self.shape, self.entries = held.device, held.shape, held.entries.size
        self._every, self._centres = np.arange(self.shape[1]), None
        self._columns, self._taken = held.entries.T, np.zeros(self.shape[1])
        self._features = features

    @cached_property
    def _stored(self) -> Stored:  # type: ignore[override]
        return Stored(dense(self._features))

    @property
    def samples(self) -> Array:
        return self._columns.T

    def centred(self, centres: Vector) -> Self:
        """In a copy, since the clients may keep theirs as they are."""
        self._columns = (self.samples - self.device.put(centres)).T
        self._taken = self._taken + centres
        return self


class SparseRows(SparseResident):
    """Products go through the clients' own matrix, so most runs need no copy by columns."""

    def __init__(self, held: DeviceMatrix, matrix: BlockDiagonal) -> None:
        self.device, self.shape, self.entries = held.device, held.shape, held.entries.size
        self._held, self._matrix = held, matrix

    @cached_property
    def _stored(self) -> Stored:  # type: ignore[override]
        """The GPU transposes far sooner than the host."""
        columns = self._held.whole.T.tocsr()
        arrays = tuple(map(self.device.get, (columns.data, columns.indices, columns.indptr)))
        return Stored(scipy.sparse.csc_array(arrays, self.shape))

    def apply(self, x: Array) -> Array:
        return self._held.whole @ self._there(x)

    def adjoint(self, u: Array) -> Array:
        return self._summed(self._there(u), squared=False)

    def weighted_squares(self, weights: Array) -> Vector:
        return self.device.get(self._summed(weights, squared=True))

    def _summed(self, u: Array, squared: bool) -> Array:
        of_each = self._matrix.sums(u.reshape(len(u), -1), squared)
        return (self.device.xp.ones(len(of_each)) @ of_each).reshape(-1, *u.shape[1:])
