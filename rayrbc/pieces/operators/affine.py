"""Affine operators `Gx + g`, dense or sparse, whole or as the rows that one worker holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from rayrbc.core.arrays import Array, Device, Matrix, Vector, as_matrix, as_vector
from rayrbc.core.errors import InputError
from rayrbc.linalg.device_matrix import DeviceMatrix
from rayrbc.pieces.operators.base import Function, Operator, join


class RowSource(ABC):
    """The base class of matrices that are read or generated a range of rows at a time.

    Each worker asks only for its own rows, so no process has to hold the whole matrix. A subclass
    sets `shape` and defines `rows`. Pass it to `Affine` or `affine` in place of a matrix.

    Examples:
        >>> import numpy as np, rayrbc
        >>> from rayrbc.operators import RowSource
        >>> class Twice(RowSource):
        ...     shape = (3, 3)
        ...
        ...     def rows(self, rows):
        ...         return 2 * np.eye(rows.stop - rows.start, 3, rows.start)
        >>> rayrbc.solve(rayrbc.problems.affine(Twice(), [-2, -4, -6])).x.round(4)
        array([1., 2., 3.])
    """

    shape: tuple[int, int]
    """The numbers of rows and columns."""
    stays_here = False
    """Whether only this machine can supply the rows, which then travel to the workers."""

    @abstractmethod
    def rows(self, rows: slice) -> Matrix:
        """Return some rows, dense or sparse. They must not depend on how the rows are divided.

        Args:
            rows: A slice of consecutive rows.
        """


class Affine(Operator):
    """The operator `matrix @ x + offset`.

    Args:
        matrix: A square matrix that is dense, sparse or a `RowSource`.
        offset: A vector with an entry for each row. The default is zero.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.operators import Affine
        >>> Affine([[2.0, 1.0], [1.0, 3.0]], [-1.0, 0.0])(np.ones(2))
        array([2., 4.])
    """

    defined_by: tuple[str, ...] = ("matrix", "offset")
    _is_defined_everywhere = True
    on_device: DeviceMatrix | None = None  # a sparse `matrix` stays on the host too

    def __init__(self, matrix: Matrix | RowSource, offset: Vector | None = None) -> None:
        self.matrix: Matrix = matrix if isinstance(matrix, RowSource) else _by_rows(matrix)
        height, self.dimension = self.matrix.shape
        if height != self.dimension:
            raise InputError(f"matrix must be square, but has shape {self.matrix.shape}.")
        self.offset = np.zeros(height) if offset is None else as_vector("offset", offset, height)
        self.held = slice(0, height)  # the rows of `matrix` and `offset`
        self._sparse_blocks: dict[tuple[int, int], Array] = {}

    @property
    def is_loaded(self) -> bool:
        return not isinstance(self.matrix, RowSource)

    @property
    def is_sparse(self) -> bool:
        return bool(scipy.sparse.issparse(self.matrix))

    def block(self, x: Array, rows: slice) -> Array:
        local = self._local(rows)
        if not self.is_sparse:
            return self.matrix[local, :] @ x + self.offset[local]
        if self.on_device:
            return self.on_device.times(x, local) + self.offset[local]
        key = local.start, local.stop
        if key not in self._sparse_blocks:  # slicing a sparse matrix costs more than the product
            self._sparse_blocks[key] = _slice(self.matrix, local)
        return self._sparse_blocks[key] @ x + self.offset[local]

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        if not is_matrix(self):
            return super().blocks(x, slices)
        return join([self.block(x, rows) for rows in slices])

    def diagonal(self) -> Vector:
        """The diagonal entries of the rows that are held. The matrix must be on the host."""
        return np.array(self.matrix.diagonal(self.held.start))

    def resolvent(self, step: float) -> Operator:
        if self.is_sparse:
            return Function(_SparseResolvent(self, step), self.dimension)
        shifted = step * self.matrix
        if self.on_device:
            xp = self.on_device.device.xp
            shifted += xp.eye(self.dimension, dtype=xp.float64, device=shifted.device)
            inverse = xp.linalg.inv(shifted)
            return Function(lambda x: inverse @ (x - step * self.offset), self.dimension)
        shifted[np.diag_indices(self.dimension)] += 1
        # An explicit inverse makes a block of the resolvent cost its rows; it is well conditioned.
        inverse = scipy.linalg.inv(shifted.T, overwrite_a=True).T
        return Affine(inverse, -step * (inverse @ self.offset))

    def restrict(self, rows: slice) -> "Affine":
        local = self._local(rows)
        matrix = _slice(self.matrix, local) if self.is_loaded else self.matrix
        return self._with(matrix=matrix, offset=self.offset[local], held=rows, on_device=None)

    def load(self, device: Device) -> "Affine":
        matrix = self._rows_held()
        if device.on_host:
            return self._with(matrix=matrix)
        on_device = DeviceMatrix(matrix, device)
        matrix = matrix if scipy.sparse.issparse(matrix) else on_device.entries
        return self._with(matrix=matrix, offset=device.put(self.offset), on_device=on_device)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = vars(self) | {"_sparse_blocks": {}}
        if not self.is_loaded and self.matrix.stays_here:
            state["matrix"] = self._rows_held()  # read as late as this, so one shard at a time
        return state

    def _rows_held(self) -> Matrix:
        return self.matrix if self.is_loaded else _by_rows(self.matrix.rows(self.held))

    def _local(self, rows: slice) -> slice:
        return slice(rows.start - self.held.start, rows.stop - self.held.start)

    def _with(self, **changes: Any) -> "Affine":
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), _sparse_blocks={}, **changes)
        return changed


def is_matrix(operator: Operator) -> TypeGuard[Affine]:
    """Whether the operator is just its matrix and offset, with none of the user's code."""
    return isinstance(operator, Affine) and type(operator).block is Affine.block


class Symmetrised(Affine):
    """`G Gᵀ z + g`, with `x = Gᵀ z`: co-coercive for any `G`, and with the same residual."""

    defined_by = ("way_back", "offset")

    def __init__(self, operator: Affine) -> None:
        super().__init__(operator.matrix @ operator.matrix.T, operator.offset)
        self.system, self.way_back = operator, Affine(operator.matrix.T)

    def restrict(self, rows: slice) -> Affine:
        return super().restrict(rows)._with(system=None, way_back=self.way_back.restrict(rows))

    def load(self, device: Device) -> Affine:
        return super().load(device)._with(way_back=self.way_back.load(device))

    def recover(self, point: Array, rows: slice) -> Array:
        return self.way_back.block(point, rows)

    def centred_on(self, x: Vector) -> Affine:
        """The system for a correction to `x`. Finding the `z` of `x` is as hard as solving."""
        return self._with(offset=self.system(x), way_back=self.way_back._with(offset=x))


class _SparseResolvent:
    """Factorises on first use, since a factorisation cannot be sent to a worker."""

    def __init__(self, operator: Affine, step: float) -> None:
        self.shifted = (scipy.sparse.eye_array(operator.dimension) + step * operator.matrix).tocsc()
        self.shift = step * operator.offset
        self._solve: Callable[[Vector], Vector] | None = None

    def __call__(self, x: Array) -> Vector:
        if not isinstance(x, np.ndarray):
            raise InputError(
                "Douglas-Rachford splitting of a sparse matrix needs engine.device=cpu."
            )
        self._solve = self._solve or scipy.sparse.linalg.splu(self.shifted).solve
        return self._solve(x - self.shift)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solve": None}


def _by_rows(values: Matrix) -> Matrix:
    matrix = as_matrix("matrix", values)
    return matrix.tocsr() if scipy.sparse.issparse(matrix) else np.ascontiguousarray(matrix)


def _slice(matrix: Matrix, rows: slice) -> Matrix:
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    return matrix[rows] if scipy.sparse.issparse(matrix) else matrix[rows, :]
