"""Which columns and rows of a program each part holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.spread import Spread


class Reach(NamedTuple):
    """A part's columns, and the rows that they touch. No rows stand for all of them."""

    columns: slice
    rows: Indices

    @classmethod
    def of(cls, part: Matrix, columns: slice, alone: bool) -> tuple["Reach", Matrix]:
        """With the part's matrix in those rows. Leaving out a few rows would not pay."""
        everything = cls(columns, np.zeros(0, np.int64))
        if alone:
            return everything, part
        touched = np.flatnonzero(Spread.of(part).sums()[0])
        if not 0 < len(touched) < 0.8 * part.shape[0]:
            return everything, part
        return cls(columns, touched), part[touched]

    def own(self, vector: Vector) -> Vector:
        return vector[self.rows] if len(self.rows) else vector


def added(vectors: Sequence[Vector], reaches: Sequence[Reach], height: int) -> Vector:
    """The sum of the parts' vectors, over all rows."""
    if len(vectors) == 1:
        return vectors[0]
    if not any(len(reach.rows) for reach in reaches):
        return sum(vectors[1:], vectors[0])
    total = np.zeros(height)
    for vector, reach in zip(vectors, reaches, strict=True):
        total[reach.rows if len(reach.rows) else slice(None)] += vector
    return total
