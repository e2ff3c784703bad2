"""Anderson's extrapolation: the best point in the affine hull of the last few iterates."""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector
from rayrbc.core.saved import keys
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.stacks import combination, zero_stack

MEMORY = 10
RIDGE = 1e-10  # unlike a cut-off, it keeps the mixture continuous


class Mixture(NamedTuple):
    shares: Vector  # of each move, to take back
    residual: float  # the norm that this would leave, if the operator were affine


class AndersonHistory:
    """Keeps the last `moves` of the point, and the `changes` that they made in the residual."""

    saved = keys("moves", "changes", "count")

    def __init__(self, like: Array, device: Device, memory: int = MEMORY) -> None:
        self.moves, self.changes = zero_stack(memory, like), zero_stack(memory, like)
        self.device, self.memory, self.count = device, memory, 0

    def remember(self, move: Array, change: Array) -> None:
        slot, self.count = self.count % self.memory, self.count + 1
        self.moves[slot, :], self.changes[slot, :] = move, change

    def amend(self, move: Array, change: Array) -> None:
        """In place of the last that was remembered."""
        self.count -= 1
        self.remember(move, change)

    def forget(self) -> None:
        self.count = 0

    def mixture(
        self, residual: Array, weights: Array = None, symmetric: bool = False, damping: float = 0.0
    ) -> Mixture:
        """The one with the least residual, whose squares `weights` may weigh.

        For a symmetric operator it has the least energy instead, as in conjugate gradients.
        `damping` charges each share's square as that part of the residual's.
        """
        changes = self._used(self.changes)
        tests = self._used(self.moves) if symmetric else changes
        parts = each(_products, tests, changes, residual, weights, self.device)
        products, with_residual, squares = total(parts)
        shares = least_squares(products + damping * squares * np.eye(len(products)), with_residual)
        left = squares - shares @ (2 * with_residual - products @ shares)
        return Mixture(shares, math.sqrt(max(left, 0.0)))

    def extrapolated(self, x: Array, shares: Vector) -> Array:
        return x - combination(shares, self._used(self.moves))

    def _used(self, stack: Array) -> Array:
        return stack[: min(self.count, self.memory), :]


def least_squares(products: Vector, with_residual: Vector) -> Vector:
    """The shares, from the changes' inner products with each other and with the residual."""
    sizes = np.abs(products.diagonal())
    try:
        return np.linalg.solve(products + np.diag(RIDGE * sizes + (sizes == 0)), with_residual)
    except np.linalg.LinAlgError:  # only where the history is not finite, or not definite
        return np.zeros_like(with_residual)


def _products(
    tests: Array, changes: Array, residual: Array, weights: Array, device: Device
) -> tuple[Vector, ...]:
    tests, weighted = (
        (tests, residual) if weights is None else (tests * weights, residual * weights)
    )
    return tuple(map(device.get, (tests @ changes.T, tests @ residual, weighted @ residual)))
