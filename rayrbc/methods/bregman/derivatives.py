"""The derivatives of a built-in loss along one column, for the compiled loop."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.column_products import entries_of, row_of
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.elementary import exp
from rayrbc.linalg.simd import SIMD_WIDTH, filled, gather, load, total, where_positive
from rayrbc.linalg.storage import PackedColumns, column_of
from rayrbc.linalg.uncompiled import instead_of
from rayrbc.methods.bregman.momentum import Momentum, seen
from rayrbc.pieces.classes import logistic_terms, multinomial_terms
from rayrbc.pieces.counts import LEAST_MEAN, Poisson, ReverseKL, WeightedPoisson
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.losses import LeastSquares, Logistic, LogLink
from rayrbc.pieces.softmax import Softmax

SQUARES, LOGISTIC, LOG_LINK, SOFTMAX, POISSON, REVERSE = range(6)
KINDS: dict[type, int] = {LeastSquares: SQUARES, Logistic: LOGISTIC, LogLink: LOG_LINK}
KINDS |= dict.fromkeys((Poisson, WeightedPoisson, CountsWithVariation), POISSON)
KINDS |= {Softmax: SOFTMAX, ReverseKL: REVERSE}

Sums = tuple[float, float, float]  # the slope, the curvature, and for counts `Σ (a/z)²`


class PackedLoss(NamedTuple):
    """A loss on a shard's rows, as numbers."""

    kind: int
    classes: int
    targets: Vector
    scale: float  # of the sum over rows
    weights: Vector  # of the rows; none if they are alike
    anchors: Vector  # Aᵀ·anchor, which is the constant part of Poisson's gradient

    @classmethod
    def of(cls, loss: Any, rows: slice, anchors: Vector) -> "PackedLoss":
        shares: Any = getattr(loss, "shares", 1.0)
        scale, weights = (1.0, shares) if np.ndim(shares) else (shares, np.empty(0))
        targets, weights, anchors = map(read_only, (loss.targets[rows], weights, anchors))
        return cls(KINDS[type(loss)], loss.rows_a_sample, targets, scale, weights, anchors)


@inlined
def derivatives(
    packed: PackedColumns, loss: PackedLoss, j: int, z: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """Along coordinate `j`, where `Ax` is `z`. Each branch gets loops of its own."""
    if loss.kind == POISSON:
        slope, curvature, squares = _poisson_sums(packed, loss, j, z, momentum, k)
        return loss.anchors[j] + slope, curvature, squares
    if loss.kind == REVERSE:
        return _sums(REVERSE, packed, loss, j, z, momentum, k)
    if loss.kind == SQUARES:
        slope, curvature, _ = _sums(SQUARES, packed, loss, j, z, momentum, k)
    elif loss.kind == LOGISTIC:
        slope, curvature, _ = _sums(LOGISTIC, packed, loss, j, z, momentum, k)
    else:
        slope, curvature, _ = _sums(LOG_LINK, packed, loss, j, z, momentum, k)
    return loss.scale * slope, loss.scale * curvature, 0.0


@inlined
def _sums(
    kind: int,
    packed: PackedColumns,
    loss: PackedLoss,
    j: int,
    z: Vector,
    momentum: Momentum | None,
    k: int,
) -> Sums:
    sums = (0.0, 0.0, 0.0)
    if packed.runs == 0:
        for at in range(uint64(packed.starts[j]), uint64(packed.starts[j + 1])):
            i = packed.rows[at]
            sums = _add_row(kind, sums, loss, i, packed.values[at], seen(z, i, momentum, k))
    for run in range(packed.runs):
        top = uint64(packed.starts[j] + run * packed.stride)
        first = uint64(j * packed.advance + run * packed.width)
        for at in range(uint64(packed.width)):
            i = top + at
            sums = _add_row(kind, sums, loss, i, packed.values[first + at], seen(z, i, momentum, k))
    return sums


@instead_of(_sums)
def _(kind: int, packed: PackedColumns, loss: PackedLoss, j: int, z: Vector, *ahead: Any) -> Any:
    rows, entries = column_of(packed, j)
    terms = _add_row(kind, (0.0, 0.0, 0.0), loss, rows, entries, seen(z, rows, *ahead))
    return [np.add.reduce(term, None) for term in terms]


@inlined
def _add_row(kind: int, sums: Sums, loss: PackedLoss, i: int, entry: float, z: float) -> Sums:
    target, share = loss.targets[i], 0.0
    if kind == POISSON:
        share = entry / z if target > 0 else 0.0
        return sums[0] - target * share, sums[1] + target * share**2, sums[2] + share**2
    if kind == REVERSE:
        z = either(z < LEAST_MEAN, LEAST_MEAN, z)
        slope = either(target > 0, math.log(z / target), 0.0)
        share = either(target > 0, entry / z, 0.0)
        return sums[0] + entry * slope, sums[1] + entry * share, sums[2] + share**2
    weighted = entry * loss.weights[i] if len(loss.weights) else entry
    if kind == SQUARES:  # whose constants are fixed
        return sums[0] + weighted * (z - target), 0.0, 0.0
    if kind == LOGISTIC:
        _, slope, bend = logistic_terms(z, target, False)
    else:
        bend = exp(z)
        slope = bend - target
    return sums[0] + weighted * slope, sums[1] + weighted * entry * bend, 0.0


@inlined
def _poisson_sums(
    packed: PackedColumns, loss: PackedLoss, j: int, z: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """`_sums` for the loops in which imaging spends its time, vectorised by hand.

    With `add_column`'s, that halves the time of a pass of deblurring or of tomography.
    """
    lanes, counts = (filled(0.0), filled(0.0), filled(0.0)), loss.targets
    sums, top = (0.0, 0.0, 0.0), packed.starts[j]
    if packed.runs == 0:
        rest = packed.starts[j + 1] - (packed.starts[j + 1] - top) % SIMD_WIDTH
        for at in range(top, rest, SIMD_WIDTH):
            means = gather(z, packed.rows, at)
            if momentum is not None:
                means = means + filled(momentum.scales[k]) * gather(
                    momentum.product, packed.rows, at
                )
            entries = load(packed.values, at, SIMD_WIDTH)
            lanes = _add_counts(lanes, entries, means, gather(counts, packed.rows, at))
        for at in range(rest, packed.starts[j + 1]):
            i = packed.rows[at]
            sums = _add_row(POISSON, sums, loss, i, packed.values[at], seen(z, i, momentum, k))
    for run in range(packed.runs):
        row, first = top + run * packed.stride, j * packed.advance + run * packed.width
        for at in range(0, packed.width, SIMD_WIDTH):
            left = packed.width - at
            means = load(z, row + at, left)
            if momentum is not None:
                means = means + filled(momentum.scales[k]) * load(momentum.product, row + at, left)
            entries = load(packed.values, first + at, left)
            lanes = _add_counts(lanes, entries, means, load(counts, row + at, left))
    return sums[0] - total(lanes[0]), sums[1] + total(lanes[1]), sums[2] + total(lanes[2])


@instead_of(_poisson_sums)
def _(packed: PackedColumns, loss: PackedLoss, j: int, z: Vector, *ahead: Any) -> Any:
    rows, entries = column_of(packed, j)
    counts = loss.targets[rows]
    shares = np.where(counts, entries / seen(z, rows, *ahead), counts)
    return -counts.dot(shares), (counts * shares).dot(shares), shares.dot(shares)


@inlined
def _add_counts(lanes: Any, entries: Any, means: Any, counts: Any) -> Any:
    shares = where_positive(counts, entries / means)
    pulls = counts * shares
    return lanes[0] + pulls, lanes[1] + pulls * shares, lanes[2] + shares * shares


@compiled
def class_derivatives(
    packed: PackedColumns,
    loss: PackedLoss,
    feature: int,
    z: Vector,
    momentum: Momentum | None,
    k: int,
    out: Any,
) -> None:
    """Put the slopes and curvatures of a feature's weights in the first two of four rows."""
    classes, (first, stop) = uint64(loss.classes), entries_of(packed, feature)
    gradient, curvatures, chances, slopes = out[0], out[1], out[2], out[3]
    for c in range(classes):
        gradient[c] = curvatures[c] = 0.0
    for at in range(first, stop):
        i, value = row_of(packed, at, first), packed.values[at]
        if value != 0:
            for c in range(classes):
                chances[c] = seen(z, i * classes + c, momentum, k)
            multinomial_terms(chances, int(loss.targets[i]), slopes, False)
            share = value * loss.weights[i]
            for c in range(classes):
                gradient[c] += share * slopes[c]
                curvatures[c] += share * value * chances[c] * (1 - chances[c])
