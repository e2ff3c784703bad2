"""What total variation adds to the compiled step of one pixel in a plane."""

import math
from typing import NamedTuple

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.with_differences import WithDifferences
from rayrbc.methods.bregman.momentum import Momentum, seen
from rayrbc.pieces.variation import SOFTNESS


class PackedVariation(NamedTuple):
    """Where the differences across and down lie among the rows. See `Interleaving`."""

    weight: float
    scales: Matrix
    lead: int
    split: int
    run: int
    stride: int
    width: int  # of the picture
    rise: int  # from a pixel's rows to those of the pixel above

    @classmethod
    def of(cls, columns: WithDifferences, weight: float) -> "PackedVariation":
        (split, run, _), stride = columns.layout, columns.layout.stride
        scales, width = read_only(columns.differences.scales), columns.differences.steps[1]
        rise = stride if run == width else width
        return cls(weight, scales, columns.lead, split, run, stride, width, rise)


@inlined
def variation_derivatives(
    variation: PackedVariation, j: int, z: Vector, momentum: Momentum | None, k: int
) -> tuple[float, float]:
    """The penalty's slope along a pixel, and a curvature that bounds it."""
    row, (right, down, left, up) = _neighbourhood(variation, j)
    stiffness, across, below = _spring(variation, row, z, momentum, k)
    slope = -stiffness * (right * across + down * below)
    bend = stiffness * (right * right + down * down)
    if left:
        stiffness, across, _ = _spring(variation, row - 1, z, momentum, k)
        slope, bend = slope + stiffness * left * across, bend + stiffness * left * left
    if up:
        stiffness, _, below = _spring(variation, row - variation.rise, z, momentum, k)
        slope, bend = slope + stiffness * up * below, bend + stiffness * up * up
    return slope, bend


@inlined
def add_differences(variation: PackedVariation, j: int, amount: float, out: Vector) -> None:
    """`out += amount·D[:, j]`."""
    row, (right, down, left, up) = _neighbourhood(variation, j)
    out[row] -= amount * right
    out[row + variation.run] -= amount * down
    if left:
        out[row - 1] += amount * left
    if up:
        out[row - variation.rise + variation.run] += amount * up


@inlined
def _neighbourhood(variation: PackedVariation, j: int) -> tuple[int, tuple[float, ...]]:
    """The pixel's first row, and the scales of its differences to the right, down, left and up."""
    pixel, scales = j + variation.lead, variation.scales
    line = pixel // variation.run
    left = scales[0, pixel - 1] if pixel else 0.0
    up = scales[1, pixel - variation.width] if pixel >= variation.width else 0.0
    row = line * (variation.stride - variation.run) + variation.split + pixel
    return row, (scales[0, pixel], scales[1, pixel], left, up)


@inlined
def _spring(
    variation: PackedVariation, row: int, z: Vector, momentum: Momentum | None, k: int
) -> tuple[float, float, float]:
    across, below = seen(z, row, momentum, k), seen(z, row + variation.run, momentum, k)
    size = math.sqrt(across * across + below * below + SOFTNESS**2)
    return variation.weight / size, across, below
