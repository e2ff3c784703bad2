"""What total variation adds to the compiled step of one pixel in a plane."""

import math
from typing import NamedTuple

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.with_differences import WithDifferences
from rayrbc.methods.bregman.derivatives import seen
from rayrbc.methods.bregman.steps import Momentum
from rayrbc.pieces.variation import SOFTNESS


class Ties(NamedTuple):
    """Where the differences across and down lie in the image. See `RowLayout`."""

    weight: float
    scales: Matrix
    lead: int
    split: int
    run: int
    stride: int
    width: int  # of the picture
    rise: int  # from a pixel's rows to those of the pixel above

    @classmethod
    def of(cls, columns: WithDifferences, weight: float) -> "Ties":
        (split, run, _), stride = columns.layout, columns.layout.stride
        scales, width = read_only(columns.differences.scales), columns.differences.steps[1]
        rise = stride if run == width else width
        return cls(weight, scales, columns.lead, split, run, stride, width, rise)


@inlined
def tie_derivatives(
    ties: Ties, j: int, image: Vector, momentum: Momentum | None, k: int
) -> tuple[float, float]:
    """The penalty's slope along a pixel, and a curvature that bounds it."""
    row, (right, down, left, up) = _neighbourhood(ties, j)
    stiffness, across, below = _spring(ties, row, image, momentum, k)
    slope = -stiffness * (right * across + down * below)
    bend = stiffness * (right * right + down * down)
    if left:
        stiffness, across, _ = _spring(ties, row - 1, image, momentum, k)
        slope, bend = slope + stiffness * left * across, bend + stiffness * left * left
    if up:
        stiffness, _, below = _spring(ties, row - ties.rise, image, momentum, k)
        slope, bend = slope + stiffness * up * below, bend + stiffness * up * up
    return slope, bend


@inlined
def add_ties(ties: Ties, j: int, amount: float, out: Vector) -> None:
    row, (right, down, left, up) = _neighbourhood(ties, j)
    out[row] -= amount * right
    out[row + ties.run] -= amount * down
    if left:
        out[row - 1] += amount * left
    if up:
        out[row - ties.rise + ties.run] += amount * up


@inlined
def _neighbourhood(ties: Ties, j: int) -> tuple[int, tuple[float, float, float, float]]:
    """The pixel's first row, and the scales of its ties to the right, down, left and up."""
    pixel, scales = j + ties.lead, ties.scales
    line = pixel // ties.run
    left = scales[0, pixel - 1] if pixel else 0.0
    up = scales[1, pixel - ties.width] if pixel >= ties.width else 0.0
    row = line * (ties.stride - ties.run) + ties.split + pixel
    return row, (scales[0, pixel], scales[1, pixel], left, up)


@inlined
def _spring(
    ties: Ties, row: int, image: Vector, momentum: Momentum | None, k: int
) -> tuple[float, float, float]:
    across, below = seen(image, row, momentum, k), seen(image, row + ties.run, momentum, k)
    return ties.weight / math.sqrt(across * across + below * below + SOFTNESS**2), across, below
