"""Where the entries of a long vector are, and the ways between that and a vector of the host."""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.linalg.sharded import Communicator, Sharded, each, largest, part_of, whole

PIECE = 2**17  # entries, at least; a few such vectors fit in a core's cache
RANDOM_NUMBERS = 65_537  # after which they repeat; a prime, so that no grid's rows line up


class Layout:
    """Part `k` begins at `bounds[k]`, and is on the communicator's shards."""

    def __init__(self, communicator: Communicator, bounds: Sequence[int]) -> None:
        self.communicator, self.bounds, self.size = communicator, bounds, bounds[-1]
        self.device = communicator.shard_device
        self.spans = communicator.scatter([slice(*ends) for ends in pairwise(bounds)])

    @classmethod
    def on_host(cls, size: int) -> Self:
        return cls(Communicator(1, Device()), [0, size])

    def split(self, x: Vector) -> Array:
        """A copy."""
        if self.device.on_host:
            return self.communicator.split(x, self.bounds)
        pieces = [x[first:stop] for first, stop in pairwise(self.bounds)]
        return each(self.device.put, self.communicator.scatter(pieces))

    def joined(self, x: Array) -> Vector:
        """A copy."""
        return x.copy() if isinstance(x, np.ndarray) else self.communicator.device.get(whole(x))

    def random(self) -> Array:
        """Numbers between -1 and 1, which are the same in any layout."""
        drawn = np.random.default_rng(0).uniform(-1, 1, min(self.size, RANDOM_NUMBERS))
        return each(_repeated, drawn, self.spans, self.device)


class Pieces(Layout):
    """A vector of this process in pieces, so that threads can share NumPy's work on it.

    The pieces, and so the rounding of their sums, do not depend on the number of threads.
    """

    def __init__(self, size: int, threads: int) -> None:
        count = max(1, size // PIECE)
        super().__init__(_Threads(count, threads), [size * at // count for at in range(count + 1)])

    def views(self, x: Vector) -> Array:
        return each(operator.getitem, x, self.spans)

    def joined(self, x: Array) -> Vector:
        each(operator.setitem, joined := np.empty(self.size), self.spans, x)
        return joined


class _Threads(Communicator):
    def __init__(self, size: int, threads: int) -> None:
        super().__init__(size, Device())
        self.pool = ThreadPoolExecutor(threads) if min(size, threads) > 1 else None

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Sharded:
        if not self.pool:
            return super().each(function, arguments)
        calls = [  # the context holds NumPy's `errstate`
            self.pool.submit(copy_context().run, function, *part_of(arguments, at))
            for at in range(self.size)
        ]
        return Sharded(self, [call.result() for call in calls])


def largest_entry(vector: Array) -> float:
    """In size. It is NaN if any is."""
    return float(largest(each(_largest_entry, vector)))


def _largest_entry(vector: Array) -> float:
    return float(namespace(vector).max(abs(vector)))


def _repeated(numbers: Vector, span: slice, device: Device) -> Array:
    xp, first, length = device.xp, span.start % numbers.size, span.stop - span.start
    shape = -(-(first + length) // numbers.size), numbers.size
    return xp.reshape(xp.broadcast_to(device.put(numbers), shape), (-1,))[first : first + length]
