"""A matrix of counts beside its model `WH`, on any device.

A component is a column of `W` followed by its row of `H`.
"""

import math

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, Vector
from rayrbc.linalg.device_matrix import DeviceMatrix, DeviceRows, compact
from rayrbc.pieces.divergences import LEAST_CONSTANT

SMALL = 20_000  # entries, which cost less than the set-up of sparse products


class CountRows:
    """Dense rows. `product` has the entries of `WH`, but infinity where there is no count."""

    product: Array

    def __init__(self, rows: DeviceRows) -> None:
        self.rows, self.span, self.counts, self.xp = rows, rows.span, rows.entries, rows.device.xp

    def times(self, left: Array, right: Array) -> Array:
        """`left.T @ right`, laid out as the counts are."""
        return left.T @ right

    def set_product(self, left: Array, right: Array) -> None:
        self.product = self.xp.where(self.counts > 0, self.times(left, right), np.inf)

    def sums(self, product: Array, other: Array, by_rows: bool) -> list[Array]:
        """Of `counts·s`, `counts·s²` and `s²`, where `s` is the other factor over the product."""

        def summed(entries: Array, weights: Array) -> Array:
            matrix = self.rows.holding(entries)
            return (matrix if by_rows else matrix.T) @ weights

        inverse, squares = 1 / product, other * other
        pull = summed(self.counts * inverse, other)
        inverse *= inverse
        return [pull, summed(self.counts * inverse, squares), summed(inverse, squares)]

    def log_ratios(self) -> Array:
        xp, counts = self.xp, self.counts
        return xp.sum(counts * xp.log(xp.where(counts > 0, counts / self.product, 1.0)))


class SparseCountRows(CountRows):
    def __init__(self, rows: DeviceRows, lengths: Array) -> None:
        super().__init__(rows)
        self.in_row = rows.device.put(np.arange(len(lengths), dtype=np.int32).repeat(lengths))

    def times(self, left: Array, right: Array) -> Array:
        take, columns = self.xp.take, self.rows.columns
        pairs = range(left.shape[0])
        return sum(take(left[k, :], self.in_row) * take(right[k, :], columns) for k in pairs)


class LowRankFit:
    """`counts` is CSR, without stored zeros. Slabs of rows keep a device's temporaries small."""

    components: Matrix  # on the host

    def __init__(self, counts: Matrix, device: Device) -> None:
        self.device, self.height, self.total = device, counts.shape[0], float(counts.sum())
        is_small = math.prod(counts.shape) <= SMALL
        whole = DeviceMatrix(counts.toarray() if is_small else compact(counts), device)
        slabs = [DeviceRows(whole, slice(0, self.height))] if device.on_host else whole.slabs
        self.slabs = [
            CountRows(rows)
            if whole.starts is None
            else SparseCountRows(rows, np.diff(whole.starts)[rows.span])
            for rows in slabs
        ]

    def halves(self, components: Matrix) -> tuple[Array, Array]:
        """On the device: `W.T` and `H`."""
        both = self.device.put(np.ascontiguousarray(components))
        return both[..., : self.height], both[..., self.height :]

    def set(self, components: Matrix) -> None:
        self.components, (left, right) = components.copy(), self.halves(components)
        for slab in self.slabs:
            slab.set_product(left[:, slab.span], right)

    def move(self, which: int, new: Vector) -> None:
        """Replace one component, at a cost that does not grow with the rank."""
        old, height = self.components[which], self.height
        terms = np.stack([new - old, new - old])
        terms[0, height:], terms[1, :height] = old[height:], new[:height]
        self.components[which], (left, right) = new, self.halves(terms)
        for slab in self.slabs:
            slab.product += slab.times(left[:, slab.span], right)

    def divergence(self) -> float:
        """`KL(counts, WH)`."""
        left, right = np.hsplit(self.components, [self.height])
        with np.errstate(all="ignore"):
            logs = float(sum(slab.log_ratios() for slab in self.slabs))
        return logs + (float(left.sum(axis=1) @ right.sum(axis=1)) - self.total)

    def bregman_gap(self, which: slice) -> float:
        """What Newton steps on each entry of some components, each by itself, would gain."""
        xp, (left, right) = self.device.xp, (half.T for half in self.halves(self.components[which]))
        gap = pulls = bends = 0.0
        for slab in self.slabs:
            x, ratios = left[slab.span, :], slab.counts / slab.product
            slopes, curvatures = map(slab.rows.holding, (ratios, ratios / slab.product))
            gap = gap + self._gain(x, xp.sum(right, axis=0) - slopes @ right, curvatures @ right**2)
            pulls, bends = pulls + slopes.T @ x, bends + curvatures.T @ x**2
        return float(gap + self._gain(right, xp.sum(left, axis=0) - pulls, bends))

    def _gain(self, x: Array, gradient: Array, curvature: Array) -> Array:
        move = self.device.xp.maximum(-gradient / (curvature + LEAST_CONSTANT), -x)
        return -self.device.xp.sum(move * (gradient + curvature * move / 2))

    @property
    def product(self) -> Vector:
        """On the host, and flat."""
        return np.concatenate([self.device.get(slab.product).ravel() for slab in self.slabs])

    @product.setter
    def product(self, flat: Vector) -> None:
        for slab in self.slabs:
            own, flat = np.split(flat, [slab.product.size])
            slab.product = self.device.put(own.reshape(slab.product.shape).copy())
