"""Scales that follow the iterates.

For any positive `u` and `v`, the steps `τ = u/(|A|ᵀv)` and `σ = v/(|A|u)` are safe, by Schur's
test. They are best if `u` and `v` are the distances that `x` and `y` have yet to go, and the moves
since the last restart are a guess at those. So a column that rests at its bound, or a row that
does not bind, soon stops shortening the steps of the others.
"""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys

LEAST_EMPHASIS = 0.003  # so that what has rested can still get going
MEMORY = 0.5  # in logarithms


class Emphasis:
    """`u` or `v`, as factors on the first scales of the columns or of the rows."""

    saved = keys("scales", "factors")

    def __init__(self, scales: Vector) -> None:
        self.scales, self.factors = scales, np.ones(len(scales))

    def sums(self, moves: Vector) -> Vector:
        """Over all shards, their ratio is the size of a usual move, whatever share is at rest."""
        sizes = abs(moves) / self.scales
        return np.array([sizes @ sizes, sizes.sum()])

    def follow(self, moves: Vector, sums: Vector) -> Vector:
        """The new `u` or `v`."""
        sizes = abs(moves) / self.scales * sums[1] / sums[0] + LEAST_EMPHASIS
        self.factors = self.factors**MEMORY * sizes ** (1 - MEMORY)
        return self.scales * self.factors
