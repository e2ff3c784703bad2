"""Where PDHG's vectors lie: the prices among the workers, and the slacks among the columns."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.forms.constrained.part import ProgramPart
from rayrbc.linalg.products import Products
from rayrbc.linalg.sharded import Communicator, each, largest, whole
from rayrbc.linalg.sharded_matrix import Halo, ShardedMatrix
from rayrbc.linalg.slabs import mapped, pattern
from rayrbc.pieces.cones import Cones

MESSAGE = 4000  # entries of a vector, which take about as long to send as one more message


class PriceLayout:
    """The prices are sharded if a halo sends less than an all-reduce. Else each worker has all.

    No vector passes through the driver in a round. A review exchanges whole vectors either way.
    """

    def __init__(
        self, communicator: Communicator, parts: Any, height: int, cones: Cones | None
    ) -> None:
        self.communicator, self.height, self.halo = communicator, height, None
        self.bounds = np.arange(communicator.size + 1) * height // communicator.size
        self.bounds = cones.uncut(self.bounds) if cones else self.bounds
        products = parts.products
        if communicator.size > 1:
            reads = each(_rows_that_are_read, parts)
            if largest(each(_cost_of_a_halo, reads, self.bounds)) < height:
                self.halo = Halo(communicator, self.bounds, reads)
                products = each(_in_rows, products, reads)
        self.device = communicator.shard_device if self.halo else communicator.device
        self.matrix, self.sizes = (
            ShardedMatrix.of(own, by_rows=False, device=communicator.shard_device, halo=self.halo)
            for own in (products.matrix, products.sizes)
        )

    def split(self, cut: Callable[[slice], Any]) -> Any:
        """What `cut` gives for each shard's rows, or for all."""
        if not self.halo:
            return cut(slice(0, self.height))
        return self.communicator.scatter([cut(slice(*ends)) for ends in pairwise(self.bounds)])

    def put(self, vector: Vector) -> Array:
        return each(self.device.put, self.split(lambda rows: vector[rows].copy()))

    def get(self, vector: Array) -> Vector:
        return np.array(whole(each(self.device.get, vector)))


class SlackColumns:
    """The columns of a part that give the slacks."""

    def __init__(self, part: ProgramPart) -> None:
        (rows, columns, entries), device = part.slacks, part.device
        self.part, self.span = part, None
        if len(columns):
            first, stop = int(columns.min()), int(columns.max()) + 1
            of_columns, divisors = np.zeros(stop - first, np.int32), np.full(stop - first, np.inf)
            of_columns[columns - first], divisors[columns - first] = rows, entries
            self.span = slice(first, stop)
            self.rows, self.entries = device.put(of_columns), device.put_constant(divisors)

    def filled(self, x: Array, slacks: Array) -> Array:
        """All the variables, from an `x` that is 0 in these columns."""
        if self.span:
            x = x * 1.0
            x[self.span] += (
                self.part.device.xp.take(self.part.placed(slacks), self.rows) / self.entries
            )
        return self.part.costs.clip(x)


def _rows_that_are_read(part: ProgramPart) -> Indices:
    return np.flatnonzero(mapped(part.products.host, pattern) @ is_no_slack(part))


def _cost_of_a_halo(reads: Indices, bounds: Indices) -> int:
    """In entries sent. The shard that owns most of these rows is taken to be the reader."""
    counts = np.diff(np.searchsorted(reads, bounds))
    return int(MESSAGE * (np.count_nonzero(counts) - 1) + counts.sum() - counts.max())


def _in_rows(products: Products, rows: Indices) -> Products:
    if len(rows) == products.host.shape[0]:
        return products
    return Products(products.host[rows], products.device, products.threads)


def is_no_slack(part: ProgramPart) -> Vector:
    marks = np.ones(len(part.start))
    marks[part.slacks.columns] = 0.0
    return marks


def slacks_in(part: ProgramPart, x: Array) -> Vector:
    (rows, columns, entries), slacks = part.slacks, np.zeros(part.products.host.shape[0])
    slacks[rows] = entries * part.device.get(x)[columns]
    return slacks
