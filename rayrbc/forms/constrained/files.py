"""A program's matrix in a file that is too large for one process."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.composite.streamed import Streamed


class FileMatrix:
    """The file's columns, and then those of the `slacks`, which are held here."""

    defined_by = ("streamed", "slacks")

    def __init__(self, streamed: Streamed, slacks: Matrix | None = None) -> None:
        self.streamed, self.slacks, self.counts = streamed, slacks, np.diff(streamed.starts)
        if slacks is not None:
            self.counts = np.r_[self.counts, np.diff(slacks.indptr)]
        self.shape, self.size = (streamed.shape[0], len(self.counts)), int(self.counts.sum())

    def __matmul__(self, x: Vector) -> Vector:
        width = self.streamed.shape[1]
        return self.streamed.apply(x[:width]) + (
            0 if self.slacks is None else self.slacks @ x[width:]
        )

    def read(self, span: slice) -> Matrix:
        """Dense or CSC."""
        width = self.streamed.shape[1]
        if span.stop <= width or self.slacks is None:
            return self.streamed.select(span)
        slacks = self.slacks[:, max(span.start - width, 0) : span.stop - width]
        if span.start >= width:
            return slacks
        return scipy.sparse.hstack(
            [scipy.sparse.csc_array(self.streamed.select(span)), slacks], "csc"
        )
