"""A product that is not made again for the same vector."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.columns import Columns, Stored

WORTH_REMEMBERING = 20  # entries of a product, for each row and column


class Remembered:
    """A survey, a Newton step and the judge often ask for the same one in turn."""

    def __init__(self, product: Callable[[Vector], Vector]) -> None:
        self.product = product
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=2)

    def __call__(self, vector: Vector) -> Vector:
        for given, answer in self._pairs:
            if given[0] == vector[0] and np.array_equal(given, vector):
                return answer
        self._pairs.appendleft((vector.copy(), read_only(self.product(vector))))
        return self._pairs[0][1]


def products_of(columns: Columns) -> list[Callable[[Vector], Vector]]:
    """`Ax` and `Aᵀu`, whose results must not be changed."""
    is_dear = isinstance(columns, Stored) and columns.entries >= WORTH_REMEMBERING * sum(
        columns.shape
    )
    return [Remembered(one) if is_dear else one for one in (columns.apply, columns.adjoint)]
