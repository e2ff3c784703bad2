"""The derivatives of a built-in loss along one column, compiled."""

import math
from typing import Any, NamedTuple

from numba import uint64

from rayrbc.arrays import Vector
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.simd import (
    LANES,
    filled,
    gather,
    load,
    total,
    where_positive,
)
from rayrbc.methods.bregman.counts import LEAST_MEAN
from rayrbc.methods.bregman.layout import Layout
from rayrbc.methods.bregman.steps import Momentum

SQUARES, LOGISTIC, POISSON, REVERSE = range(4)

Sums = tuple[float, float, float]


class Model(NamedTuple):
    """A loss and a kernel, as numbers."""

    loss: int
    kernel: int
    targets: Vector
    anchors: Vector  # Aᵀ·anchor, which is the constant part of Poisson's gradient


@inlined
def derivatives(
    layout: Layout, model: Model, j: int, image: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """The slope along coordinate `j`, the curvature, and how steeply that can grow."""
    # Each branch gets a loop of its own, compiled for one loss.
    if model.loss == POISSON:
        slope, curvature, steep = _poisson_sums(layout, model.targets, j, image, momentum, k)
        return model.anchors[j] + slope, curvature, math.sqrt(steep)
    if model.loss == REVERSE:
        slope, curvature, steep = _sums(REVERSE, layout, model.targets, j, image, momentum, k)
        return slope, curvature, math.sqrt(steep)
    if model.loss == LOGISTIC:
        slope, curvature, steep = _sums(LOGISTIC, layout, model.targets, j, image, momentum, k)
    else:
        slope, curvature, steep = _sums(SQUARES, layout, model.targets, j, image, momentum, k)
    return slope / len(image), curvature / len(image), steep


@inlined
def _sums(
    loss: int,
    layout: Layout,
    targets: Vector,
    j: int,
    image: Vector,
    momentum: Momentum | None,
    k: int,
) -> Sums:
    sums = (0.0, 0.0, 0.0)
    if layout.runs == 0:
        for at in range(uint64(layout.starts[j]), uint64(layout.starts[j + 1])):
            i = layout.rows[at]
            sums = _add_row(loss, sums, layout.values[at], _seen(image, i, momentum, k), targets[i])
    for run in range(layout.runs):
        row = uint64(layout.starts[j] + run * layout.stride)
        first = uint64(j * layout.advance + run * layout.width)
        for at in range(uint64(layout.width)):
            z = _seen(image, row + at, momentum, k)
            sums = _add_row(loss, sums, layout.values[first + at], z, targets[row + at])
    return sums


@inlined
def _poisson_sums(
    layout: Layout, counts: Vector, j: int, image: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """`_sums` for the loops in which imaging spends its time."""
    lanes = (filled(0.0), filled(0.0), filled(0.0))
    sums, top = (0.0, 0.0, 0.0), layout.starts[j]
    if layout.runs == 0:
        rest = layout.starts[j + 1] - (layout.starts[j + 1] - top) % LANES
        for at in range(top, rest, LANES):
            z, count = gather(image, layout.rows, at), gather(counts, layout.rows, at)
            if momentum is not None:
                z = z + filled(momentum.scales[k]) * gather(momentum.image, layout.rows, at)
            lanes = _add_counts(lanes, load(layout.values, at, LANES), z, count)
        for at in range(rest, layout.starts[j + 1]):
            i = layout.rows[at]
            sums = _add_row(
                POISSON, sums, layout.values[at], _seen(image, i, momentum, k), counts[i]
            )
    for at in range(0, layout.width, LANES):
        left = layout.width - at
        for run in range(layout.runs):
            row, first = top + run * layout.stride + at, j * layout.advance + run * layout.width
            z, count = load(image, row, left), load(counts, row, left)
            if momentum is not None:
                z = z + filled(momentum.scales[k]) * load(momentum.image, row, left)
            lanes = _add_counts(lanes, load(layout.values, first + at, left), z, count)
    return sums[0] - total(lanes[0]), sums[1] + total(lanes[1]), sums[2] + total(lanes[2])


@inlined
def _add_counts(lanes: Any, entries: Any, z: Any, counts: Any) -> Any:
    shares = where_positive(counts, entries / z)
    pulls = counts * shares
    return lanes[0] + pulls, lanes[1] + pulls * shares, lanes[2] + shares * shares


@inlined
def _seen(image: Vector, row: int, momentum: Momentum | None, k: int) -> float:
    z: float = image[row]
    if momentum is not None:
        z += momentum.scales[k] * momentum.image[row]
    return z


@inlined
def _add_row(loss: int, sums: Sums, entry: float, z: float, target: float) -> Sums:
    slope, curvature, steep = sums
    if loss == SQUARES:
        return slope + entry * (z - target), curvature, steep
    if loss == LOGISTIC:
        chance = 1 / (1 + math.exp(target * z))
        bend = entry * entry * chance * (1 - chance)
        return slope - entry * target * chance, curvature + bend, max(steep, abs(entry))
    if loss == POISSON:
        share = entry / z
        share = share if target > 0 else 0.0
        return slope - target * share, curvature + target * share * share, steep + share * share
    if target == 0:
        return sums
    z = max(z, LEAST_MEAN)
    share = entry / z
    return slope + entry * math.log(z / target), curvature + entry * share, steep + share * share
