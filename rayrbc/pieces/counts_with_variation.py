"""Poisson's loss and total variation, as one loss on the rows of `WithDifferences` columns."""

import copy
from typing import Self

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, Vector
from rayrbc.linalg.with_differences import Interleaving
from rayrbc.pieces.counts import Poisson
from rayrbc.pieces.variation import Variation


class CountsWithVariation(Poisson):
    """`bias` is added to the differences. Vectors over all rows are made on demand."""

    def __init__(
        self, counts: Poisson, variation: Variation, layout: Interleaving, bias: Matrix
    ) -> None:
        self.counts, self.variation, self.layout, self.bias = counts, variation, layout, bias
        self.length = layout.row_of(len(counts.targets))
        self.total, self.resolution = counts.total, counts.resolution

    @property
    def targets(self) -> Vector:  # type: ignore[override]
        return np.asarray(self.layout.joined(self.counts.targets, 0.0))

    @property
    def anchor(self) -> Vector:  # type: ignore[override]
        return np.asarray(self.layout.joined(self.counts.anchor, 0.0))

    @property
    def offset(self) -> Vector:  # type: ignore[override]
        return np.asarray(self.layout.joined(self.counts.offset, self.bias))

    def on_rows(self, rows: slice, device: Device) -> Self:
        """For whole lines."""
        moved, (split, *_), stride = copy.copy(self), self.layout, self.layout.stride
        first, stop = (end // stride for end in rows.indices(self.length or 0)[:2])
        moved.counts = self.counts.on_rows(slice(first * split, stop * split), device)
        moved.bias, moved.total = self.bias[:, first:stop], moved.counts.total
        return moved

    def on_threads(self, threads: int) -> Self:
        shared = copy.copy(self)
        shared.counts = self.counts.on_threads(threads)
        return shared

    def value(self, z: Vector) -> float:
        counted, rows = self._parts(z)
        return self.counts.value(counted) + float(self.variation.value(rows))

    def gradient(self, z: Array) -> Array:
        counted, rows = self._parts(z)
        pulls = self.variation.stiffness(rows) * rows
        return self.layout.joined(self.counts.gradient(counted), pulls)

    def curvature(self, z: Array) -> Array:
        """In the differences, that of a quadratic which bounds the penalty."""
        counted, rows = self._parts(z)
        return self.layout.joined(self.counts.curvature(counted), self.variation.stiffness(rows))

    def steepness(self, z: Array) -> Array:
        return self.layout.joined(self.counts.steepness(self.layout.counted(z)), 0.0)

    def along(self, z: Vector, change: Vector) -> tuple[float, float]:
        (counted, rows), (moved, shifts) = self._parts(z), self._parts(change)
        (slope, bend), own = self.counts.along(counted, moved), self.variation.along(rows, shifts)
        return slope + float(own[0]), bend + float(own[1])

    def dual_gap(self, z: Vector, share: float) -> float:
        own = self.variation.dual_gap(self.layout.differences(z), share)
        return super().dual_gap(z, share) + float(own)

    def _parts(self, z: Array) -> tuple[Array, Array]:
        return self.layout.counted(z), self.layout.differences(z)
