"""A product that is not made again for the same vector."""

from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.columns import Columns, Stored

WORTH_REMEMBERING = 20  # entries of a product, for each row and column


class Remembered:
    """A survey, a Newton step and the judge often ask for the same one in turn."""

    def __init__(self, product: Callable[[Vector], Vector]) -> None:
        self.product, self._given, self._answer = product, np.empty(0), np.empty(0)

    def __call__(self, vector: Vector) -> Vector:
        if not (
            np.array_equal(vector[:8], self._given[:8]) and np.array_equal(vector, self._given)
        ):
            self._given, self._answer = vector.copy(), read_only(self.product(vector))
        return self._answer


def products_of(columns: Columns) -> list[Callable[[Vector], Vector]]:
    """`Ax` and `Aᵀu`, whose results must not be changed."""
    is_dear = isinstance(columns, Stored) and columns.entries >= WORTH_REMEMBERING * sum(
        columns.shape
    )
    return [Remembered(one) if is_dear else one for one in (columns.apply, columns.adjoint)]
