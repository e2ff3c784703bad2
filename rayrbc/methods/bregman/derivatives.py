"""The derivatives of a built-in loss along one column, compiled."""

import math
from typing import Any, NamedTuple

from numba import uint64

from rayrbc.core.arrays import Vector
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.simd import (
    SIMD_WIDTH,
    filled,
    gather,
    load,
    total,
    where_positive,
)
from rayrbc.linalg.storage import PackedColumns, peak_of
from rayrbc.methods.bregman.steps import Momentum
from rayrbc.pieces.classes import logistic_terms
from rayrbc.pieces.counts import LEAST_MEAN

SQUARES, LOGISTIC, POISSON, REVERSE = range(4)

Sums = tuple[float, float, float]


class Model(NamedTuple):
    """A loss and a kernel, as numbers."""

    loss: int
    kernel: int
    height: int  # of the whole problem, over which a mean is taken
    targets: Vector
    anchors: Vector  # Aᵀ·anchor, which is the constant part of Poisson's gradient


@inlined
def derivatives(
    packed: PackedColumns, model: Model, j: int, image: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """The slope along coordinate `j`, the curvature, and how steeply that can grow."""
    # Each branch gets a loop of its own, compiled for one loss.
    if model.loss == POISSON:
        slope, curvature, steep = poisson_sums(packed, model.targets, j, image, momentum, k)
        return model.anchors[j] + slope, curvature, math.sqrt(steep)
    if model.loss == REVERSE:
        slope, curvature, steep = _sums(REVERSE, packed, model.targets, j, image, momentum, k)
        return slope, curvature, math.sqrt(steep)
    if model.loss == LOGISTIC:
        slope, curvature, _ = _sums(LOGISTIC, packed, model.targets, j, image, momentum, k)
        steep = peak_of(packed, j)
    else:
        slope, curvature, steep = _sums(SQUARES, packed, model.targets, j, image, momentum, k)
    return slope / model.height, curvature / model.height, steep


@inlined
def _sums(
    loss: int,
    packed: PackedColumns,
    targets: Vector,
    j: int,
    image: Vector,
    momentum: Momentum | None,
    k: int,
) -> Sums:
    sums = (0.0, 0.0, 0.0)
    if packed.runs == 0:
        for at in range(uint64(packed.starts[j]), uint64(packed.starts[j + 1])):
            i = packed.rows[at]
            sums = _add_row(loss, sums, packed.values[at], seen(image, i, momentum, k), targets[i])
    for run in range(packed.runs):
        row = uint64(packed.starts[j] + run * packed.stride)
        first = uint64(j * packed.advance + run * packed.width)
        for at in range(uint64(packed.width)):
            z = seen(image, row + at, momentum, k)
            sums = _add_row(loss, sums, packed.values[first + at], z, targets[row + at])
    return sums


@inlined
def poisson_sums(
    packed: PackedColumns, counts: Vector, j: int, image: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """`_sums` for the loops in which imaging spends its time."""
    partial_sums = (filled(0.0), filled(0.0), filled(0.0))
    sums, top = (0.0, 0.0, 0.0), packed.starts[j]
    if packed.runs == 0:
        rest = packed.starts[j + 1] - (packed.starts[j + 1] - top) % SIMD_WIDTH
        for at in range(top, rest, SIMD_WIDTH):
            z, count = gather(image, packed.rows, at), gather(counts, packed.rows, at)
            if momentum is not None:
                z = z + filled(momentum.scales[k]) * gather(momentum.image, packed.rows, at)
            partial_sums = _add_counts(partial_sums, load(packed.values, at, SIMD_WIDTH), z, count)
        for at in range(rest, packed.starts[j + 1]):
            i = packed.rows[at]
            sums = _add_row(
                POISSON, sums, packed.values[at], seen(image, i, momentum, k), counts[i]
            )
    whole = packed.width - packed.width % SIMD_WIDTH
    for run in range(packed.runs):
        row, first = top + run * packed.stride, j * packed.advance + run * packed.width
        for at in range(0, whole, SIMD_WIDTH):
            given = _loaded(packed, counts, image, momentum, k, first + at, row + at, SIMD_WIDTH)
            partial_sums = _add_counts(partial_sums, *given)
        if whole < packed.width:
            left = packed.width - whole
            given = _loaded(packed, counts, image, momentum, k, first + whole, row + whole, left)
            partial_sums = _add_counts(partial_sums, *given)
    return (
        sums[0] - total(partial_sums[0]),
        sums[1] + total(partial_sums[1]),
        sums[2] + total(partial_sums[2]),
    )


@inlined
def _loaded(
    packed: PackedColumns,
    counts: Vector,
    image: Vector,
    momentum: Momentum | None,
    k: int,
    first: int,
    row: int,
    count: int,
) -> Any:
    """Consecutive entries of a column, with the means and the counts of their rows."""
    z = load(image, row, count)
    if momentum is not None:
        z = z + filled(momentum.scales[k]) * load(momentum.image, row, count)
    return load(packed.values, first, count), z, load(counts, row, count)


@inlined
def _add_counts(partial_sums: Any, entries: Any, z: Any, counts: Any) -> Any:
    shares = where_positive(counts, entries / z)
    pulls = counts * shares
    return (
        partial_sums[0] + pulls,
        partial_sums[1] + pulls * shares,
        partial_sums[2] + shares * shares,
    )


@inlined
def seen(image: Vector, row: int, momentum: Momentum | None, k: int) -> float:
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
        _, own, bend = logistic_terms(z, target, False)
        return slope + entry * own, curvature + entry * entry * bend, steep
    if loss == POISSON:
        share = entry / z
        share = share if target > 0 else 0.0
        return slope - target * share, curvature + target * share * share, steep + share * share
    if target == 0:
        return sums
    z = max(z, LEAST_MEAN)
    share = entry / z
    return slope + entry * math.log(z / target), curvature + entry * share, steep + share * share
