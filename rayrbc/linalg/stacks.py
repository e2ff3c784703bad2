"""Work on several vectors at once, whole or sharded, on any device. A stack has one in each row."""

from rayrbc.core.arrays import Array, like, namespace
from rayrbc.linalg.fused import own_dot
from rayrbc.linalg.sharded import each, total


def inner_products(*vectors: Array) -> tuple[Array, ...]:
    """Of the first two, the next two and so on, in one exchange."""
    products: tuple[Array, ...] = total(each(_inner_products, *vectors))
    return products


def zero_stack(count: int, vector: Array) -> Array:
    """Room for so many vectors like this one."""
    return each(_zero_stack, count, vector)


def combination(shares: Array, stack: Array) -> Array:
    """The sum of so much of each row. The shares are whole, and may be on the host."""
    return each(_combination, shares, stack)


def _inner_products(*vectors: Array) -> tuple[Array, ...]:
    return tuple(map(own_dot, vectors[::2], vectors[1::2]))


def _zero_stack(count: int, vector: Array) -> Array:
    xp = namespace(vector)
    return xp.zeros((count, vector.shape[0]), dtype=xp.float64, device=vector.device)


def _combination(shares: Array, stack: Array) -> Array:
    return like(shares, stack) @ stack
