"""The columns of a linear model with several outputs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, namespace
from rayrbc.linalg.columns import Columns, ColumnSource
from rayrbc.linalg.storage import PackedColumns


@dataclass(frozen=True)
class DevicePerClass:
    """`matrix ⊗ I`, for a matrix on a device."""

    matrix: Array
    classes: int

    @property
    def T(self) -> "DevicePerClass":
        return DevicePerClass(self.matrix.T, self.classes)

    def __matmul__(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.reshape(self.matrix @ xp.reshape(x, (-1, self.classes)), (-1,))


class PerClass(Columns):
    """`features ⊗ I`, which is never stored: a sample has a row, and a feature a column, per class.

    Parts consist of whole features. `packed` is that of the features.
    """

    defined_by = ("source", "classes")

    def __init__(self, source: ColumnSource, classes: int) -> None:
        self.source, self.classes, self.entries = source, classes, classes * source.entries
        self.shape = classes * source.shape[0], classes * source.shape[1]

    def part(self, span: slice) -> ColumnSource:
        return PerClass(self.source.part(self._features_in(span)), self.classes)

    def on(self, device: Device, span: slice, squared: bool = False) -> Array:
        on_device = self.features.on(device, self._features_in(span), squared)
        return DevicePerClass(on_device, self.classes)

    def _features_in(self, span: slice) -> slice:
        return slice(span.start // self.classes, span.stop // self.classes)

    def cuts(self, count: int) -> Indices | None:
        cuts = self.source.cuts(count)
        return None if cuts is None else cuts * self.classes

    def built(self) -> Columns:
        return PerClass(self.source.built(), self.classes)

    def centred(self, centres: Vector) -> Columns:
        return PerClass(self.source.centred(centres[:: self.classes]), self.classes)

    @property
    def features(self) -> Columns:
        return self.source.built()

    @property
    def packed(self) -> PackedColumns:  # type: ignore[override]
        return self.features.packed

    @property
    def is_resident(self) -> bool:  # type: ignore[override]
        return self.features.is_resident

    def apply(self, x: Array) -> Array:
        return (self.features.operand @ x.reshape(-1, self.classes)).reshape(-1)

    def adjoint(self, u: Array) -> Array:
        return (self.features.operand.T @ u.reshape(-1, self.classes)).reshape(-1)

    def select(self, which: slice | Indices) -> Matrix:
        features, classes = np.divmod(np.arange(self.shape[1])[which], self.classes)
        matrix = scipy.sparse.csc_array(self.features.select(features))
        rows = matrix.indices.astype(int) * self.classes + np.repeat(
            classes, np.diff(matrix.indptr)
        )
        stored = matrix.data, rows, matrix.indptr
        return scipy.sparse.csc_array(stored, (self.shape[0], len(features)))

    def window(self, which: Indices, rows: slice) -> Matrix:
        """Of the features: some samples, with a feature once for each of its columns in `which`."""
        return self.features.window(which // self.classes, rows)

    def squared_norms(self) -> Vector:
        return np.repeat(self.features.squared_norms(), self.classes)

    def weighted_squares(self, weights: Vector) -> Vector:
        each = map(self.features.weighted_squares, weights.reshape(-1, self.classes).T)
        return np.column_stack(list(each)).reshape(-1)

    def lengths(self, which: Indices) -> int:
        return self.features.lengths(which // self.classes)
