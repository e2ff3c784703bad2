"""A penalised Poisson likelihood, computed by products with the whole matrix on any device."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.linalg.columns import ColumnSource
from rayrbc.linalg.differences import Differences
from rayrbc.linalg.fused import dot, fused, numbers
from rayrbc.linalg.implicit import for_products
from rayrbc.pieces.counts import Poisson
from rayrbc.pieces.variation import Variation, total

NO_VARIATION = Variation(0.0)
FLOOR = 0.01  # of the mean brightness; it lets a pixel leave zero
UNSEEN = 1e-10  # of the largest sum of a column; an FFT cannot tell less from nothing


@dataclass(frozen=True)
class Exposure:
    """`loss(Ax + offset) + variation(D(x - guide)) + l1·Σx + l2/2·‖x‖²`, as the host holds it."""

    columns: ColumnSource
    loss: Poisson
    l1: float = 0.0
    l2: float = 0.0
    differences: Differences | None = None
    variation: Variation = NO_VARIATION
    guide: Vector | None = None
    has_one_unit: bool = True  # whether the entries of `x` are alike, as pixels are


class Objective:
    """An exposure on a device. Its sums stay there, so that a step waits for none."""

    def __init__(self, exposure: Exposure, device: Device, threads: int) -> None:
        self.device, self.xp, loss = device, device.xp, exposure.loss
        self.l1, self.l2 = exposure.l1, exposure.l2
        self.variation = exposure.variation.on_device(device)
        self.differences = exposure.differences and exposure.differences.on_device(device)
        self.guide = None if exposure.guide is None else device.put(exposure.guide)
        columns = for_products(exposure.columns, device)
        self.apply: Callable[[Array], Array] = columns.apply
        columns.threads, self.adjoint = threads, columns.adjoint
        self.counts, self.anchor = device.put(loss.targets), device.put(loss.anchor)
        self.offset = device.put(np.array(loss.offset)) if loss.offset.any() else None
        self.empty, self.total = self.xp.astype(self.counts == 0, self.xp.float64), loss.total
        self.anchors = anchors = self.adjoint(self.anchor)
        least, most, light = numbers(self.xp.min(anchors), self.xp.max(anchors), total(anchors))
        self.is_seen = anchors > (dark := UNSEEN * most * exposure.has_one_unit)
        self.has_unseen = least <= dark
        self.floor: Array = FLOOR * (self.total or 1.0) / (light or 1.0)
        if not exposure.has_one_unit:
            self.floor *= light / columns.shape[1] / self.xp.where(self.is_seen, anchors, 1.0)
        self._rows: tuple[Array, list[Array]] = None, []

    def means(self, x: Array) -> Array:
        return self.apply(x) if self.offset is None else self.apply(x) + self.offset

    def guide_by(self, guide: Array) -> None:
        self.guide, self._rows = guide, (None, [])

    def rows(self, x: Array) -> list[Array]:
        """The differences, which are kept for the last `x`."""
        if self.differences and x is not self._rows[0]:
            self._rows = x, self.differences.apply(x if self.guide is None else x - self.guide)
        return self._rows[1]

    def loss(self, x: Array, means: Array) -> Array:
        """With the variation, but without `l1` and `l2`."""
        loss = total(_divergences(self.anchor, means, self.counts, self.empty))
        return loss + self.variation.value(self.rows(x)) if self.differences else loss

    def value(self, x: Array, means: Array) -> Array:
        value = self.loss(x, means)
        if self.l1 or self.l2:
            value = value + self.l1 * total(x) + self.l2 / 2 * dot(x, x)
        return value

    def derivatives(self, x: Array, means: Array) -> tuple[Array, Array]:
        """The gradient, and the curvatures of expectation-maximisation at `x + floor`."""
        pulls = self.adjoint(_ratios(self.counts, means, self.empty))
        elastic = (self.l1, self.l2) if self.l1 or self.l2 else ()
        gradient, curvatures = _derivatives(x, self.anchors, pulls, self.floor, *elastic)
        if self.differences:
            rows = self.rows(x)
            self.differences.add_weighted(
                rows, self.variation.stiffness(rows), gradient, curvatures
            )
        gradient = self.xp.where(self.is_seen, gradient, 0.0) if self.has_unseen else gradient
        return gradient, curvatures

    def line(
        self, x: Array, means: Array, move: Array, change: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """The first and second derivative at a length along `move`, where `change` is `A·move`."""
        linear, square = dot(self.anchor, change), self.l2 and self.l2 * dot(move, move)
        if self.l1:
            linear = linear + self.l1 * total(move)
        if self.l2:
            linear = linear + self.l2 * dot(x, move)
        rows, shifts = self.rows(x), self.differences and self.differences.apply(move)

        def along(length: Array) -> tuple[Array, Array]:
            relative = _relative_changes(means, change, length, self.empty)
            of_counts = [dot(self.counts, terms) for terms in relative]
            own = self.variation.along(rows, shifts, length) if shifts else (0.0, 0.0)
            return _added_up(length, linear, square, *of_counts, *own)

        return along

    def gap(self, x: Array, gradient: Array) -> Array:
        """A duality gap, at the judge's dual point: the gradient, drawn towards the anchor."""
        if self.l2:
            return total(_ridge_gaps(x, gradient, self.l2))
        prices = self.anchors + self.l1 if self.l1 else self.anchors
        worst = self.xp.max(_excesses(gradient, prices, self.is_seen))
        gap, share = _gap_and_share(worst, dot(x, gradient), dot(x, prices), self.total)
        return gap + self.variation.dual_gap(self.rows(x), share) if self.differences else gap


@fused
def _divergences(anchor: Array, means: Array, counts: Array, empty: Array) -> Array:
    expected = anchor * means
    return expected - counts * (1 + namespace(means).log((expected + empty) / (counts + empty)))


@fused
def _ratios(counts: Array, means: Array, empty: Array) -> Array:
    return counts / (means + empty)


@fused
def _derivatives(
    x: Array, anchors: Array, pulls: Array, floor: Array, l1: Array = None, l2: Array = None
) -> tuple[Array, Array]:
    gradient, curvatures = anchors - pulls, abs(anchors) / (x + floor)
    return (gradient, curvatures) if l1 is None else (gradient + (l1 + l2 * x), curvatures + l2)


@fused
def _relative_changes(
    means: Array, change: Array, length: Array, empty: Array
) -> tuple[Array, Array]:
    """With their squares. Beyond a mean of zero, they leave no slope that is below zero."""
    there = means + length * change + empty
    relative = namespace(means).where(there > 0, change / there, -math.inf)
    return relative, relative**2


@fused
def _added_up(
    length: Array, linear: Array, square: Array, pull: Array, bend: Array, *of_variation: Array
) -> tuple[Array, Array]:
    return linear + length * square - pull + of_variation[0], square + bend + of_variation[1]


@fused
def _ridge_gaps(x: Array, gradient: Array, l2: float) -> Array:
    excess = namespace(x).maximum(l2 * x - gradient, 0.0)
    return x * gradient + (excess**2 / l2 - l2 * x**2) / 2


@fused
def _excesses(gradient: Array, prices: Array, is_seen: Array) -> Array:
    return -gradient / namespace(prices).where(is_seen, prices, math.inf)


@fused
def _gap_and_share(worst: Array, slope: Array, cost: Array, counts: float) -> tuple[Array, Array]:
    """Without the variation's part. The share is that of the gradient in the dual point."""
    xp = namespace(worst)
    worst = xp.maximum(worst, 0.0)
    share = 1 / (1 + worst)
    return share * (slope + worst * cost) + counts * (xp.log1p(worst) - share * worst), share
