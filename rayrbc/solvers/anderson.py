"""Anderson's extrapolation: the best point in the affine hull of the last few iterates."""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, is_on_a_gpu, namespace
from rayrbc.core.saved import keys
from rayrbc.linalg.fused import fused, own_dot
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.stacks import combination, zero_stack

MEMORY = 10
RIDGE = 1e-10  # unlike a cut-off, it keeps the mixture continuous


class Mixture(NamedTuple):
    shares: Array  # of each move, to take back
    squares: Array  # of the residual that this would leave, if the operator were affine

    @property
    def residual(self) -> float:
        """Its norm, for which a GPU is waited for."""
        return math.sqrt(max(float(self.squares), 0.0))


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
        fetch = None if is_on_a_gpu(residual) else self.device  # shards add theirs on the host
        joined = total(each(_products, tests, changes, residual, weights, fetch))
        xp, count = namespace(joined), min(self.count, self.memory)
        products = xp.reshape(joined[: count**2], (count, count))
        with_residual, squares = joined[count**2 : -1], joined[-1]
        damped = products + damping * squares * xp.eye(count) if damping else products
        shares = least_squares(damped, with_residual)
        return Mixture(shares, squares - shares @ (2 * with_residual - products @ shares))

    def extrapolated(self, x: Array, shares: Array) -> Array:
        return x - combination(shares, self._used(self.moves))

    def _used(self, stack: Array) -> Array:
        return stack[: min(self.count, self.memory), :]


def least_squares(products: Array, with_residual: Array) -> Array:
    """The shares, from the changes' inner products with each other and with the residual."""
    xp = namespace(products)
    try:
        shares = xp.linalg.solve(products + xp.diag(_ridge(xp.diag(products))), with_residual)
    except np.linalg.LinAlgError:  # only where the history is not finite, or not definite
        return np.zeros_like(with_residual)
    return _or_zero(shares) if is_on_a_gpu(shares) else shares  # CuPy does not raise


@fused
def _ridge(diagonal: Array) -> Array:
    return namespace(diagonal).where(diagonal == 0, 1.0, RIDGE * abs(diagonal))


@fused
def _or_zero(shares: Array) -> Array:
    xp = namespace(shares)
    return xp.where(xp.isfinite(shares), shares, 0.0)


def _products(
    tests: Array, changes: Array, residual: Array, weights: Array, fetch: Device | None
) -> Array:
    tests, weighted = (
        (tests, residual) if weights is None else (tests * weights, residual * weights)
    )
    xp, found = namespace(tests), (tests @ changes.T, tests @ residual, own_dot(weighted, residual))
    joined = xp.concat([xp.reshape(one, (-1,)) for one in found])
    return fetch.get(joined) if fetch else joined
