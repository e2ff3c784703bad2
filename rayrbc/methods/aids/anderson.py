"""Anderson extrapolation across reviews, which no paper has and ill-conditioned problems need."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys

MEMORY = 10


class Extrapolation:
    """The best point in the affine hull of the last reviews, if the operator were affine.

    For a symmetric operator that is the point of least energy, which makes the run a conjugate
    gradient method with the block updates as preconditioner. Otherwise it has the least residual.
    """

    saved = keys("moves", "changes", "last", "count")

    def __init__(self, scales: Vector, symmetric: bool, x: Vector, values: Vector) -> None:
        self.symmetric = symmetric
        self.weights = np.sign(scales) if symmetric else np.abs(scales)
        self.moves, self.changes = np.zeros((2, MEMORY, x.size))
        self.forget(x, values)

    def forget(self, x: Vector, values: Vector) -> None:
        self.last, self.count = np.stack([x, values]), 0

    def propose(self, x: Vector, values: Vector) -> tuple[Vector, Vector]:
        """Remember this point, and return a better one with the operator's predicted values."""
        self.count += 1
        self.moves[self._newest] = self.changes[self._newest] = 0.0
        self.replace_last(x, values)
        moves, changes = self.moves[: self.count], self.changes[: self.count]
        tests = (moves if self.symmetric else changes) * self.weights
        products = tests @ changes.T
        sizes = np.sqrt(np.abs(products.diagonal()))
        sizes[sizes == 0] = 1.0
        # A ridge, unlike a cut-off, keeps the answer continuous in the data.
        system = products / np.outer(sizes, sizes) + 1e-10 * np.eye(sizes.size)
        mixture = np.linalg.solve(system, tests @ values / sizes) / sizes
        return x - mixture @ moves, values - mixture @ changes

    def replace_last(self, x: Vector, values: Vector) -> None:
        self.moves[self._newest] += x - self.last[0]
        self.changes[self._newest] += values - self.last[1]
        self.last = np.stack([x, values])

    @property
    def _newest(self) -> int:
        return (self.count - 1) % MEMORY
