"""Cones that cap a sum of squares, as caps on a norm.

A modelling language writes `‖x‖² ≤ cap` as `‖(1 - t, 2x)‖ ≤ 1 + t` with `t ≤ cap`. For a cap far
from 1, the sizes of `1 + t` and `1 - t` differ only in their last digits. But if `t` has no other
use, it may as well be at its cap, which leaves `‖2x‖ ≤ 2·√cap`.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector


class CappedSquares:
    """Among the last rows, where `most - matrix·x` lies in cones of the given sizes.

    `caps` are the upper bounds of the variables that have no cost, and else infinity. The
    restated `matrix` and `most` need the variables in `columns` to be fixed at their caps.
    """

    def __init__(self, matrix: Matrix, most: Vector, caps: Vector, cones: Sequence[int]) -> None:
        rows, sizes = scipy.sparse.csr_array(matrix, copy=True), np.array(cones, np.int64)[::-1]
        heads, lengths = (len(most) - np.cumsum(sizes))[sizes > 1], np.diff(rows.indptr)
        heads = heads[(lengths[heads] == 1) & (lengths[heads + 1] == 1)]
        places = rows.indptr[[heads, heads + 1]]
        (columns, others), (rise, beside) = rows.indices[places], -rows.data[places]
        # Of a cone's first two entries, the sum or the difference is constant.
        first, second = most[heads], most[heads + 1] * np.sign(beside)
        with np.errstate(invalid="ignore"):
            constant, varying = first - second, first + second + 2 * rise * caps[columns]
        fits = (columns == others) & (np.bincount(rows.indices)[columns] == 2)
        fits &= (abs(beside) == rise) & (constant > 0) & (varying > 0) & (varying < np.inf)
        self.columns, self._heads, self._signs = columns[fits], heads[fits], np.sign(beside[fits])
        self._ratios = np.sqrt(varying[fits] / constant[fits])
        rows.data[places[:, fits]] = 0.0
        rows.eliminate_zeros()
        self.matrix, self.most = rows, most.copy()
        self.most[self._heads], self.most[self._heads + 1] = constant[fits] * self._ratios, 0.0

    def prices(self, y: Vector) -> Vector:
        """Of the rows as they were given."""
        y, heads, ratios = y.copy(), self._heads, self._ratios
        halves = y[heads] / 2
        y[heads] = halves * (1 / ratios + ratios)
        y[heads + 1] = halves * (1 / ratios - ratios) * self._signs
        return y
