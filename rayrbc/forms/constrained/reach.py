"""Which columns and rows of a program each part holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector


class Reach(NamedTuple):
    """A part's columns, and the rows that they touch. No rows stand for all of them."""

    columns: slice
    rows: Indices

    @classmethod
    def of(cls, matrix: Matrix, columns: slice) -> tuple["Reach", Matrix]:
        """With the part's own matrix. Leaving out a few rows would not pay."""
        everything = cls(columns, np.zeros(0, np.int64))
        if columns.stop - columns.start == matrix.shape[1]:
            return everything, matrix
        part = matrix[:, columns]
        part = part.tocsc() if scipy.sparse.issparse(part) else part
        touched = np.flatnonzero((part != 0).sum(axis=1))
        if not 0 < len(touched) < 0.8 * matrix.shape[0]:
            return everything, part
        return cls(columns, touched), part[touched]

    def own(self, vector: Vector) -> Vector:
        return vector[self.rows] if len(self.rows) else vector


def added(vectors: Sequence[Vector], reaches: Sequence[Reach], height: int) -> Vector:
    """The sum of the parts' vectors, over all rows."""
    if len(vectors) == 1:
        return vectors[0]
    total = np.zeros(height)
    for vector, reach in zip(vectors, reaches, strict=True):
        total[reach.rows if len(reach.rows) else slice(None)] += vector
    return total
