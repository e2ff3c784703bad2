"""Anderson extrapolation across reviews, which no paper has and ill-conditioned problems need."""

import math

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.linalg.compiling import compiled

MEMORY = 10
RIDGE = 1e-10


@compiled
def mixture_for(products: Vector, with_values: Vector) -> Vector:
    """Least squares from inner products. A ridge, unlike a cut-off, keeps it continuous.

    The system is positive definite, so it needs no pivots, and too small to pay for a library call.
    """
    system, mixture, size = products.copy(), with_values.copy(), with_values.size
    for k in range(size):
        system[k, k] += RIDGE * abs(system[k, k]) or 1.0
    for k in range(size):
        for row in range(size):
            if row != k:
                factor = system[row, k] / system[k, k]
                mixture[row] -= factor * mixture[k]
                for column in range(k, size):
                    system[row, column] -= factor * system[k, column]
    for k in range(size):
        mixture[k] /= system[k, k]
    return mixture


class Extrapolation:
    """The best point in the affine hull of the last reviews, if the operator were affine.

    For a symmetric operator that is the point of least energy, which makes the run a conjugate
    gradient method with the block updates as preconditioner. Otherwise it has the least residual.

    The moves between reviews, and the changes that they made in the operator, stay with their
    owners, in `MEMORY` slots. Only their inner products are here.
    """

    saved = keys("symmetric", "count", "products", "known")

    def __init__(self, symmetric: bool) -> None:
        self.symmetric, self.count = symmetric, 0
        mixture_for(np.eye(1), np.ones(1))  # loads the compiled code, so that this counts as set-up
        self.products, self.known = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY, bool)

    def forget(self) -> None:
        self.count = 0

    def wanted(self) -> tuple[int, Indices]:
        """How many slots the next proposal uses, and which lack their products, its own first."""
        used, slot = min(self.count + 1, MEMORY), self.count % MEMORY
        others = [other for other in range(used) if other != slot and not self.known[other]]
        return used, np.array([slot, *others])

    def propose(
        self, slots: Indices, with_values: Vector, rows: Vector, size: float
    ) -> tuple[Vector, float]:
        """How much of each move to take back, and the size of the residual that this predicts.

        `rows` are the products of these slots, and `with_values` those with the residual.
        """
        used = with_values.size
        for slot, row in zip(slots, rows, strict=True):
            self.products[slot, :used] = self.products[:used, slot] = row
        self.known[slots], self.count = True, self.count + 1
        products = self.products[:used, :used].copy()
        mixture = mixture_for(products, with_values)
        left = size * size - float(mixture @ (2 * with_values - products @ mixture))
        return mixture, math.sqrt(max(left, 0.0))

    def accept(self) -> int:
        """The newest move now ends at the proposed point. Return its slot."""
        slot = (self.count - 1) % MEMORY
        self.known[slot] = False
        return slot
