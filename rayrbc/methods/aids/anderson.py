"""Anderson extrapolation across reviews, which no paper has and ill-conditioned problems need."""

import math

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys

MEMORY = 10


def mixture_for(products: Vector, with_values: Vector) -> Vector:
    """Least squares from inner products. A ridge, unlike a cut-off, keeps it continuous."""
    sizes = np.sqrt(np.abs(products.diagonal()))
    sizes[sizes == 0] = 1.0
    system = products / np.outer(sizes, sizes) + 1e-10 * np.eye(sizes.size)
    return np.linalg.solve(system, with_values / sizes) / sizes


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
        self.products, self.known = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY, bool)

    def forget(self) -> None:
        self.count = 0

    def wanted(self) -> tuple[int, Indices]:
        """How many slots the next proposal uses, and which lack their products, its own first."""
        used, slot = min(self.count + 1, MEMORY), self.count % MEMORY
        others = [other for other in range(used) if other != slot and not self.known[other]]
        return used, np.array([slot, *others])

    def propose(self, with_values: Vector, rows: Vector, size: float) -> tuple[Vector, float]:
        """How much of each move to take back, and the size of the residual that this predicts.

        `rows` are the wanted products, and `with_values` those with the residual of this `size`.
        """
        used, slots = self.wanted()
        for slot, row in zip(slots, rows, strict=True):
            self.products[slot, :used] = self.products[:used, slot] = row
        self.known[slots], self.count = True, self.count + 1
        products = self.products[:used, :used]
        mixture = mixture_for(products, with_values)
        left = size * size - float(mixture @ (2 * with_values - products @ mixture))
        return mixture, math.sqrt(max(left, 0.0))

    def accept(self) -> int:
        """The newest move now ends at the proposed point. Return its slot."""
        slot = (self.count - 1) % MEMORY
        self.known[slot] = False
        return slot
