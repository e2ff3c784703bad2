"""How much longer the constants must be when several coordinates move at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayrbc.arrays import Matrix, Vector

POWER_STEPS = 20
MARGIN = 1.05  # the power method errs low; any constant above half the true one still descends


class Stepping(NamedTuple):
    """What the coordinator tells its shards about their constants."""

    constants: str | float  # as in the method's settings
    local: bool
    overlap: float  # ω: the sum of the moves is an average of moves that are ω times as long
    delay: float  # a further factor on every constant


def probe(span: slice) -> Vector:
    """A start for the power method that does not depend on how the columns are shared out."""
    return 0.5 + np.cos(np.arange(span.start, span.stop) ** 2.0)


def largest_eigenvalue(multiply: Callable[[Vector], Vector], start: Vector) -> float:
    """An estimate for the Gram matrix of columns with unit norm, so at least 1."""
    vector, length = start, float(np.linalg.norm(start))
    for _ in range(POWER_STEPS):
        if length > 0:
            vector = multiply(vector / length)
            length = float(np.linalg.norm(vector))
    return max(MARGIN * length, 1.0)


def coupling(matrix: Matrix, weights: Vector, span: slice) -> float:
    """The squared spectral norm of a block whose columns are scaled by `sqrt(weights)`."""
    return largest_eigenvalue(
        lambda u: matrix @ (weights * (matrix.T @ u)), matrix @ (np.sqrt(weights) * probe(span))
    )
