"""What the two forms share whose blocks own columns of `A` and their part of `x`."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, read_only
from rayrbc.core.blocks import Partition
from rayrbc.forms.blocks.shard import BlockShard
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Block, View
from rayrbc.linalg.norms import squared_norm


@dataclass(frozen=True)
class ColumnBlock(Block):
    """Some columns `A_i`. Their part of the answer is `own.x`."""

    _owner: Any

    @property
    def span(self) -> slice:
        """The slice of `x` that belongs to this block."""
        span: slice = self._owner.partition[self.number]
        return span

    @property
    def matrix(self) -> Array:
        """The block's columns `A_i`, dense or sparse. It always has `@`, `.T` and `.shape`."""
        return self._owner.matrix_of(self.number)

    @property
    def squared_norm(self) -> float:
        """`‖A_i‖²`. It is 0 for zero columns, and for constant ones if there is an intercept."""
        return float(self._owner.constants[self.number])


@dataclass(frozen=True)
class ColumnView(View):
    """`shared.image` begins as the start's `Ax`. A method that uses it keeps it up to date."""

    @property
    def squared_norms(self) -> Vector:
        """`‖A_i‖²` for each block."""
        return read_only(self._coordinator.constants)


class ColumnShard(BlockShard):
    """Its columns reach only `rows`, but a block's matrix has them all."""

    partition: Partition
    height: int
    rows: slice | Indices

    @abstractmethod
    def select(self, span: slice) -> Matrix:
        """Some of this shard's columns, counted from its first."""

    def first_state(self, block: ColumnBlock, x: Array) -> State:
        return State(x=x[block.span])

    def local(self, number: int) -> slice:
        span, first = self.partition[number], self.partition[self.owned.start].start
        return slice(span.start - first, span.stop - first)

    def squared_norms(self) -> Vector:
        return np.array([squared_norm(self.select(self.local(number))) for number in self.owned])

    def matrix_of(self, number: int) -> Array:
        if number not in self._matrices:
            self._matrices[number] = self.device.put(self._padded(self.select(self.local(number))))
        return self._matrices[number]

    @cached_property
    def _matrices(self) -> dict[int, Array]:
        return {}

    def _padded(self, matrix: Matrix) -> Matrix:
        if not scipy.sparse.issparse(matrix):
            padded = np.zeros((self.height, matrix.shape[1]), order="F")
            padded[self.rows] = matrix
            padded.flags.writeable = False
            return padded
        matrix = scipy.sparse.csc_array(matrix, copy=True)
        rows = np.arange(self.height)[self.rows][matrix.indices]
        return scipy.sparse.csc_array(
            (matrix.data, rows, matrix.indptr), (self.height, matrix.shape[1])
        )
