"""The differences between neighbouring pixels, as a linear map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, namespace


@dataclass(frozen=True)
class Differences:
    """Row `k` of `Dx` is `scales[k]·(x[j + steps[k]] - x[j])`, over the flat pixels `j`.

    A scale is zero where there is no such neighbour.
    """

    scales: Array
    steps: tuple[int, ...]

    @classmethod
    def of(cls, noise: Matrix, axes: Sequence[int]) -> "Differences":
        """In units of `noise`. Where that is infinite there are none."""
        scales, steps = np.zeros((len(axes), *noise.shape)), []
        for axis, scale in zip(sorted(axes, reverse=True), scales, strict=True):
            own, level = np.moveaxis(scale, axis, 0), np.moveaxis(noise, axis, 0)
            own[:-1] = np.isfinite(level[1:]) / level[:-1]
            steps.append(math.prod(noise.shape[axis + 1 :]))
        return cls(scales.reshape(len(axes), -1), tuple(steps))

    def on_device(self, device: Device) -> "Differences":
        return replace(self, scales=device.put(self.scales))

    def apply(self, x: Array) -> Array:
        out = namespace(x).zeros_like(self.scales)
        for k, step in enumerate(self.steps):
            out[k, :-step] = x[step:] - x[:-step]
        out *= self.scales
        return out

    def add_adjoint(self, rows: Array, out: Array) -> None:
        for k, step in enumerate(self.steps):
            pull = self.scales[k, :] * rows[k, :]
            out -= pull
            out[step:] += pull[:-step]

    def add_squares(self, weights: Array, out: Array) -> None:
        """Add the diagonal of `DᵀWD`, where all the differences of a pixel have its weight."""
        for k, step in enumerate(self.steps):
            bend = self.scales[k, :] ** 2 * weights
            out += bend
            out[step:] += bend[:-step]
