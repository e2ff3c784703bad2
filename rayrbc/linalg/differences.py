"""The differences between neighbouring pixels, as a linear map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, namespace
from rayrbc.linalg.fused import fused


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

    def apply(self, x: Array) -> list[Array]:
        """The rows of `Dx`."""
        longer = namespace(x).concat([x, x[: max(self.steps)]])
        return [
            _difference(self.scales[k, :], longer[step : step + x.shape[0]], x)
            for k, step in enumerate(self.steps)
        ]

    def add_adjoint(self, rows: Array, out: Array) -> None:
        for k, step in enumerate(self.steps):
            pull = self.scales[k, :] * rows[k, :]
            out -= pull
            _add_to_neighbours(pull, step, out)

    def add_weighted(self, rows: list[Array], weights: Array, out: Array, diagonal: Array) -> None:
        """Add `DᵀW·rows`, and the diagonal of `DᵀWD`. A pixel's differences share its weight."""
        for k, step in enumerate(self.steps):
            pull, bend = _weighted(self.scales[k, :], rows[k], weights)
            out -= pull
            diagonal += bend
            _add_to_neighbours(pull, step, out)
            _add_to_neighbours(bend, step, diagonal)


def _add_to_neighbours(values: Array, step: int, out: Array) -> None:
    neighbours = out[step:]  # a device would copy `out[step:] += ...` onto itself
    neighbours += values[:-step]


@fused
def _difference(scale: Array, neighbour: Array, own: Array) -> Array:
    return (neighbour - own) * scale


@fused
def _weighted(scale: Array, row: Array, weight: Array) -> tuple[Array, Array]:
    weighted = scale * weight
    return weighted * row, weighted * scale
