"""A matrix of counts beside its model `WH`, on any device.

A component is a column of `W` followed by its row of `H`.
"""

import copy
import math
from collections.abc import Iterator
from operator import mul

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, Vector, namespace
from rayrbc.linalg.device_matrix import DeviceMatrix, DeviceRows, compact
from rayrbc.linalg.fused import fused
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

    def spread(self, left: Array, right: Array) -> tuple[Array, Array]:
        """A value for each row and one for each column, as operands beside the counts."""
        return left[:, None], right[None, :]

    def set_product(self, left: Array, right: Array) -> None:
        self.product = _where_counted(self.counts, self.times(left, right))

    def sums(self, other: Array, by_rows: bool, *added: Array) -> list[Array]:
        """Of `counts·s`, `counts·s²` and `s²`, where `s` is the other factor over the product.

        That may have the outer product of two vectors `added`.
        """
        terms = _inverse_powers(self.counts, self.product, *(added and self.spread(*added)))
        matrices, squares = map(self.rows.holding, terms), other * other
        pairs = zip(matrices, (other, squares, squares), strict=True)
        return [(matrix if by_rows else matrix.T) @ weights for matrix, weights in pairs]


class SparseCountRows(CountRows):
    def __init__(self, rows: DeviceRows, lengths: Array) -> None:
        super().__init__(rows)
        self.in_row = rows.device.put(np.arange(len(lengths), dtype=np.int32).repeat(lengths))

    def times(self, left: Array, right: Array) -> Array:
        return sum(mul(*self.spread(left[k, :], right[k, :])) for k in range(left.shape[0]))

    def spread(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self.xp.take(left, self.in_row), self.xp.take(right, self.rows.columns)


class LowRankFit:
    """`counts` is CSR, without stored zeros. Slabs of rows keep a device's temporaries small."""

    components: Array

    def __init__(self, counts: Matrix, device: Device) -> None:
        self.device, self.height = device, counts.shape[0]
        is_small = math.prod(counts.shape) <= SMALL
        whole = DeviceMatrix(counts.toarray() if is_small else compact(counts), device)
        slabs = [DeviceRows(whole, slice(0, self.height))] if device.on_host else whole.slabs
        self.slabs = [
            CountRows(rows)
            if whole.starts is None
            else SparseCountRows(rows, np.diff(whole.starts)[rows.span])
            for rows in slabs
        ]
        self.total = float(sum(device.xp.sum(slab.counts) for slab in self.slabs))

    def halves(self, components: Array) -> tuple[Array, Array]:
        """`W.T` and `H`."""
        return components[..., : self.height], components[..., self.height :]

    def set(self, components: Array) -> None:
        self.components, (left, right) = components + 0.0, self.halves(components)
        for slab in self.slabs:
            slab.set_product(left[:, slab.span], right)

    def move(self, which: int, new: Array) -> None:
        """Replace one component, at a cost that does not grow with the rank."""
        xp, (left, right) = self.device.xp, self.halves(new - self.components[which, :])
        left = xp.stack([left, new[: self.height]])
        right = xp.stack([self.components[which, self.height :], right])
        self.components[which, :] = new
        for slab in self.slabs:
            slab.product += slab.times(left[:, slab.span], right)

    def _slabs_at(self, others: Array) -> Iterator[CountRows]:
        """Its own, or one after another with the product of other components."""
        for slab in self.slabs:
            if others is not None:
                slab, (left, right) = copy.copy(slab), self.halves(others)
                slab.set_product(left[:, slab.span], right)
            yield slab

    def divergence(self, others: Array = None) -> Array:
        """`KL(counts, WH)`, at its own components or at others."""
        xp, (left, right) = (
            self.device.xp,
            self.halves(self.components if others is None else others),
        )
        with np.errstate(all="ignore"):
            logs = sum(xp.sum(_log_ratios(s.counts, s.product)) for s in self._slabs_at(others))
        return logs + (xp.sum(left, axis=1) @ xp.sum(right, axis=1) - self.total)

    def bregman_gap(self, which: slice, others: Array = None) -> Array:
        """What Newton steps on each entry of some components, each by itself, would gain."""
        xp, halves = self.device.xp, self.halves(self.components if others is None else others)
        left, right = (half[which, :].T for half in halves)
        left_sums, right_sums = (xp.sum(half[which, :], axis=1) for half in halves)
        gap, pulls, bends, squares = 0.0, 0.0, 0.0, right**2
        for slab in self._slabs_at(others):
            x = left[slab.span, :]
            slopes, curvatures = map(slab.rows.holding, _ratios(slab.counts, slab.product))
            gap = gap + xp.sum(_gains(x, right_sums, slopes @ right, curvatures @ squares))
            pulls, bends = pulls + slopes.T @ x, bends + curvatures.T @ x**2
            del slopes, curvatures  # before the next slab's are made
        return gap + xp.sum(_gains(right, left_sums, pulls, bends))

    @property
    def product(self) -> Vector:
        """On the host, and flat."""
        return np.concatenate([self.device.get(slab.product).ravel() for slab in self.slabs])

    @product.setter
    def product(self, flat: Vector) -> None:
        for slab in self.slabs:
            own, flat = np.split(flat, [slab.product.size])
            slab.product = self.device.put(own.reshape(slab.product.shape).copy())


@fused
def _where_counted(counts: Array, product: Array) -> Array:
    return namespace(counts).where(counts > 0, product, math.inf)


@fused
def _inverse_powers(counts: Array, product: Array, *added: Array) -> tuple[Array, Array, Array]:
    inverse = 1 / (product + added[0] * added[1] if added else product)
    ratios = counts * inverse
    inverse *= inverse
    return ratios, counts * inverse, inverse


@fused
def _log_ratios(counts: Array, product: Array) -> Array:
    xp = namespace(counts)
    return counts * xp.log(xp.where(counts > 0, counts / product, 1.0))


@fused
def _ratios(counts: Array, product: Array) -> tuple[Array, Array]:
    ratios = counts / product
    return ratios, ratios / product


@fused
def _gains(x: Array, sums: Array, pull: Array, curvature: Array) -> Array:
    gradient = sums - pull
    move = namespace(x).maximum(-gradient / (curvature + LEAST_CONSTANT), -x)
    return -move * (gradient + curvature * move / 2)
