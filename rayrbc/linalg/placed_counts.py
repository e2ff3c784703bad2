"""A matrix of counts on a device, slab by slab, with a model's entries beside them."""

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix
from rayrbc.linalg.placed import Placed, Rows, compact


class CountSlab:
    """Dense rows. `image` has the model's entry for each of theirs; beside a zero it is ignored."""

    image: Array

    def __init__(self, rows: Rows) -> None:
        self.rows, self.span, self.xp = rows, rows.span, rows.device.xp

    def outer(self, left: Array, right: Array) -> Array:
        return left[:, None] * right

    def product(self, left: Array, right: Array) -> Array:
        """`left @ right.T`."""
        return left @ right.T

    def _over(self, numerator: Array | float, image: Array) -> Array:
        """The quotient, and zero where there is no count."""
        return numerator / self.xp.where(self.rows.entries > 0, image, np.inf)

    def sums(self, image: Array, other: Array, by_rows: bool) -> list[Array]:
        """Of `counts·s`, `counts·s²` and `s²`, where `s` is the other factor over the image."""

        def summed(entries: Array, weights: Array) -> Array:
            matrix = self.rows.holding(entries)
            return (matrix if by_rows else matrix.T) @ weights

        inverse, squares = self._over(1.0, image), other * other
        pull = summed(self.rows.entries * inverse, other)
        inverse *= inverse
        return [pull, summed(self.rows.entries * inverse, squares), summed(inverse, squares)]

    def derivatives(self) -> tuple[Array, Array]:
        """The matrices `counts/image` and `counts/image²`."""
        ratios = self._over(self.rows.entries, self.image)
        return self.rows.holding(ratios), self.rows.holding(self._over(ratios, self.image))

    def log_ratios(self) -> Array:
        xp, counts = self.xp, self.rows.entries
        return xp.sum(counts * xp.log(xp.where(counts > 0, self._over(counts, self.image), 1.0)))


class SparseCountSlab(CountSlab):
    def __init__(self, rows: Rows, lengths: Array) -> None:
        super().__init__(rows)
        self.in_row = rows.device.put(np.arange(len(lengths), dtype=np.int32).repeat(lengths))

    def outer(self, left: Array, right: Array) -> Array:
        return self.xp.take(left, self.in_row) * self.xp.take(right, self.rows.columns)

    def product(self, left: Array, right: Array) -> Array:
        return sum(self.outer(left[:, k], right[:, k]) for k in range(left.shape[1]))

    def _over(self, numerator: Array | float, image: Array) -> Array:
        return numerator / image


def placed_counts(counts: Matrix, device: Device) -> list[CountSlab]:
    """Of a CSR matrix without stored zeros."""
    placed = Placed(compact(counts), device)
    if placed.starts is None:
        return [CountSlab(rows) for rows in placed.slabs]
    lengths = np.diff(placed.starts)
    return [SparseCountSlab(rows, lengths[rows.span]) for rows in placed.slabs]
