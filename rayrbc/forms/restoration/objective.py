"""A penalised Poisson likelihood, computed by products with the whole matrix on any device."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector
from rayrbc.linalg.columns import ColumnSource
from rayrbc.linalg.differences import Differences
from rayrbc.linalg.implicit import Implicit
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


class Objective:
    """An exposure on a device. Its sums stay there, so that several can be fetched at once."""

    def __init__(self, exposure: Exposure, device: Device, threads: int) -> None:
        self.device, self.xp, loss = device, device.xp, exposure.loss
        self.l1, self.l2, self.variation = (
            exposure.l1,
            exposure.l2,
            exposure.variation.on_device(device),
        )
        self.differences = exposure.differences and exposure.differences.on_device(device)
        self.guide = 0.0 if exposure.guide is None else device.put(exposure.guide)
        columns = exposure.columns.built()
        self.apply: Any
        self.adjoint: Any
        if device.on_host or isinstance(columns, Implicit):
            columns = columns.on_device(device) if isinstance(columns, Implicit) else columns
            columns.threads, self.apply, self.adjoint = threads, columns.apply, columns.adjoint
        else:
            matrix = device.put(columns.select(slice(None)))
            self.apply, self.adjoint = matrix.__matmul__, matrix.T.__matmul__
        self.counts, self.anchor = device.put(loss.targets), device.put(loss.anchor)
        self.offset = device.put(np.array(loss.offset)) if loss.offset.any() else 0.0
        self.empty, self.total = device.put((loss.targets == 0) * 1.0), loss.total
        self.anchors = self.adjoint(self.anchor)
        self.is_seen = self.anchors > UNSEEN * self.xp.max(self.anchors)
        self.has_unseen = not bool(self.xp.all(self.is_seen))
        self.floor = FLOOR * (self.total or 1.0) / (float(total(self.anchors)) or 1.0)

    def numbers(self, *sums: Array) -> list[float]:
        found: list[float] = self.device.get(self.xp.stack(sums)).tolist()
        return found

    def means(self, x: Array) -> Array:
        return self.apply(x) + self.offset

    def value(self, x: Array, means: Array) -> Array:
        expected = self.anchor * means
        ratios = (expected + self.empty) / (self.counts + self.empty)
        value = total(expected - self.counts * (1 + self.xp.log(ratios)))
        if self.differences:
            value = value + self.variation.value(self.differences.apply(x - self.guide))
        return value + self.l1 * total(x) + self.l2 / 2 * (x @ x)

    def derivatives(self, x: Array, means: Array) -> tuple[Array, Array]:
        """The gradient, and the curvatures of expectation-maximisation at `x + floor`."""
        gradient = self.anchors - self.adjoint(self.counts / (means + self.empty))
        curvatures = self.xp.abs(self.anchors) / (x + self.floor)
        if self.differences:
            rows = self.differences.apply(x - self.guide)
            rows *= (stiffness := self.variation.stiffness(rows))
            self.differences.add_adjoint(rows, gradient)
            self.differences.add_squares(stiffness, curvatures)
        if self.l1 or self.l2:
            gradient += self.l1 + self.l2 * x
            curvatures += self.l2
        gradient = self.xp.where(self.is_seen, gradient, 0.0) if self.has_unseen else gradient
        return gradient, curvatures

    def line(
        self, x: Array, means: Array, move: Array, change: Array
    ) -> Callable[[float], tuple[float, float]]:
        """The first and second derivative at a length along `move`, where `change` is `A·move`."""
        linear = self.anchor @ change + self.l1 * total(move) + self.l2 * (x @ move)
        square, differences = self.l2 * (move @ move), self.differences
        if differences:
            rows, shifts = differences.apply(x - self.guide), differences.apply(move)

        def along(length: float) -> tuple[float, float]:
            there = means + length * change + self.empty
            least, relative = self.xp.min(there), change / there
            slope = linear + length * square - self.counts @ relative
            bend = square + self.counts @ relative**2
            if differences:
                own = self.variation.along(rows + length * shifts, shifts)
                slope, bend = slope + own[0], bend + own[1]
            least, slope, bend = self.numbers(least, slope, bend)
            return (slope, bend) if least > 0 else (math.inf, 0.0)

        return along

    def gap(self, x: Array, gradient: Array) -> Array:
        """A duality gap, at the judge's dual point: the gradient, drawn towards the anchor."""
        if self.l2:
            excess = self.xp.maximum(self.l2 * x - gradient, 0.0)
            return x @ gradient + (excess @ excess / self.l2 - self.l2 * (x @ x)) / 2
        prices = self.anchors + self.l1
        worst = self.xp.maximum(
            self.xp.max(-gradient / self.xp.where(self.is_seen, prices, math.inf)), 0.0
        )
        share = 1 / (1 + worst)
        gap = share * (x @ gradient + worst * (x @ prices))
        gap = gap + self.total * (self.xp.log1p(worst) - share * worst)
        if self.differences:
            rows = self.differences.apply(x - self.guide)
            gap = gap + self.variation.dual_gap(rows, share)
        return gap
