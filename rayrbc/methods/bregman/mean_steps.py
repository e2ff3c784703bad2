"""The compiled steps for what `compiled.py` leaves out: weights, groups, classes, the log link."""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.linalg.column_products import add_outer, entries_of, row_of
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.elementary import exp, soft_threshold
from rayrbc.linalg.storage import PackedColumns, add_column, entry, peak_of
from rayrbc.methods.bregman.derivatives import seen
from rayrbc.methods.bregman.steps import Momentum, Rule
from rayrbc.pieces.classes import logistic_terms, multinomial_terms
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.losses import LeastSquares, Logistic, LogLink, MeanLoss
from rayrbc.pieces.prox.groups import shrink_group
from rayrbc.pieces.softmax import Softmax
from rayrbc.samplings.rounds import Rounds

SQUARES, LOGISTIC, LOG_LINK, SOFTMAX = range(4)
LOSSES = {LeastSquares: SQUARES, Logistic: LOGISTIC, LogLink: LOG_LINK, Softmax: SOFTMAX}


class Mean(NamedTuple):
    """A loss and the penalty's groups, as numbers."""

    loss: int
    classes: int
    targets: Vector
    shares: Vector  # of the samples in the mean
    groups: Indices  # their bounds; none if each coordinate is alone
    first_groups: Indices  # of each block


class MeanSteps:
    """The methods' Euclidean updates, block by block."""

    def __init__(self, columns: Columns, loss: MeanLoss, rule: Rule, groups: Indices | None):
        bounds = np.empty(0, np.int64) if groups is None else groups
        shares = np.full(len(loss.targets), loss.shares)
        arrays = loss.targets, shares, bounds, np.searchsorted(bounds, rule.bounds)
        self.mean = Mean(LOSSES[type(loss)], loss.rows_a_sample, *map(read_only, arrays))
        self.packed, self.rule = columns.packed, rule.as_stored()

    def run(
        self, rounds: Rounds, x: Vector, image: Vector, change: Vector, momentum: Momentum | None
    ) -> None:
        """Move `x`, and add the change of `Ax` to `change`, which may be `image` itself."""
        fixed = (
            self.packed,
            self.mean,
            self.rule,
            read_only(rounds.starts),
            read_only(rounds.blocks),
        )
        _run(*fixed, x, read_only(image), change, momentum and momentum.as_stored())


@compiled
def _run(
    packed: PackedColumns,
    mean: Mean,
    rule: Rule,
    starts: Indices,
    blocks: Indices,
    x: Vector,
    image: Vector,
    change: Vector,
    momentum: Momentum | None,
) -> None:
    pulls, bends, moves = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    classes, room = mean.classes, np.empty(2 * mean.classes)
    for k in range(len(starts) - 1):
        for block in blocks[starts[k] : starts[k + 1]]:
            first, stop, factor = rule.bounds[block], rule.bounds[block + 1], 1.0
            if momentum is not None:
                ratio = momentum.weights[k] / momentum.marginals[block]
                factor = momentum.caution * ratio ** (momentum.exponent - 1)
            for feature in range(first // classes, stop // classes):
                if mean.loss == SOFTMAX:
                    _class_sums(packed, mean, feature, image, momentum, k, pulls, bends, room)
                else:
                    pulls[feature], bends[feature] = _sums(
                        packed, mean, feature, image, momentum, k
                    )
                peak = peak_of(packed, feature) if rule.local else 0.0
                for j in range(feature * classes, (feature + 1) * classes):
                    constant = factor * _constant(mean, rule, j, x[j], pulls[j], bends[j], peak)
                    pulls[j], bends[j] = constant * x[j] - pulls[j], constant + entry(rule.l2, j)
            _shrink(mean, rule, block, pulls, bends)
            for j in range(first, stop):
                new = min(max(pulls[j], entry(rule.lower, j)), entry(rule.upper, j))
                moves[j], x[j] = new - x[j], new
        for block in blocks[starts[k] : starts[k + 1]]:  # only now, so that a round sees one point
            first, stop = rule.bounds[block], rule.bounds[block + 1]
            _add_image(packed, classes, first, stop, moves, change)
            if momentum is not None:
                lead = (momentum.weights[k] / momentum.marginals[block] - 1) / momentum.scales[k]
                for j in range(first, stop):
                    moves[j] *= lead
                    momentum.drift[j] += moves[j]
                _add_image(packed, classes, first, stop, moves, momentum.change)


@inlined
def _constant(
    mean: Mean, rule: Rule, j: int, x: float, gradient: float, curvature: float, peak: float
) -> float:
    """A local one is the curvature, plus the most that it can grow by along the step."""
    ceiling, l1, smooth = entry(rule.constants, j), entry(rule.l1, j), gradient
    if not rule.local:
        return ceiling
    smooth += entry(rule.l2, j) * x
    if len(mean.groups):
        slope = abs(smooth) + l1
    else:
        slope = abs(smooth + l1 * np.sign(x) if x != 0 else soft_threshold(smooth, l1))
    return min(rule.overlap * (curvature + slope * peak / 2) + LEAST_CONSTANT, ceiling)


@inlined
def _shrink(mean: Mean, rule: Rule, block: int, pulls: Vector, bends: Vector) -> None:
    """Turn a block's pulls into its new point, but for the bounds."""
    if not len(mean.groups):
        for j in range(rule.bounds[block], rule.bounds[block + 1]):
            pulls[j] = soft_threshold(pulls[j], entry(rule.l1, j)) / bends[j]
    for group in range(mean.first_groups[block], mean.first_groups[block + 1]):
        first, stop = mean.groups[group], mean.groups[group + 1]
        shrink_group(pulls, bends, first, stop, entry(rule.l1, first), entry(rule.lower, first))


@compiled
def _add_image(
    packed: PackedColumns, classes: int, first: int, stop: int, moves: Vector, out: Vector
) -> None:
    for feature in range(first // classes, stop // classes):
        own = moves[feature * classes : (feature + 1) * classes]
        if classes == 1 and own[0] != 0:
            add_column(packed, feature, own[0], out)
        elif classes > 1 and own.any():
            add_outer(packed, feature, own, out, False)


@inlined
def _sums(
    packed: PackedColumns, mean: Mean, j: int, image: Vector, momentum: Momentum | None, k: int
) -> Any:
    """The slope and the curvature along a column. Each loss gets loops of its own."""
    if mean.loss == SQUARES:
        return _sums_of(SQUARES, packed, mean, j, image, momentum, k)
    if mean.loss == LOGISTIC:
        return _sums_of(LOGISTIC, packed, mean, j, image, momentum, k)
    return _sums_of(LOG_LINK, packed, mean, j, image, momentum, k)


@inlined
def _sums_of(
    loss: int,
    packed: PackedColumns,
    mean: Mean,
    j: int,
    image: Vector,
    momentum: Momentum | None,
    k: int,
) -> Any:
    sums, (first, stop) = (0.0, 0.0), entries_of(packed, j)
    if packed.runs:
        for i in range(stop - first):
            z = seen(image, i, momentum, k)
            sums = _add_sample(loss, sums, mean, i, packed.values[first + i], z)
    else:
        for at in range(first, stop):
            i = uint64(packed.rows[at])
            sums = _add_sample(loss, sums, mean, i, packed.values[at], seen(image, i, momentum, k))
    return sums


@inlined
def _add_sample(loss: int, sums: Any, mean: Mean, i: int, value: float, z: float) -> Any:
    if loss == SQUARES:
        slope, bend = z - mean.targets[i], 0.0
    elif loss == LOGISTIC:
        _, slope, bend = logistic_terms(z, mean.targets[i], False)
    else:
        bend = exp(z)
        slope = bend - mean.targets[i]
    share = value * mean.shares[i]
    return sums[0] + share * slope, sums[1] + share * value * bend


@compiled
def _class_sums(
    packed: PackedColumns,
    mean: Mean,
    feature: int,
    image: Vector,
    momentum: Momentum | None,
    k: int,
    gradient: Vector,
    curvatures: Vector,
    room: Vector,
) -> None:
    """`_sums` for a feature's weight in each class."""
    classes, (first, stop) = uint64(mean.classes), entries_of(packed, feature)
    chances, slopes, top = room[:classes], room[classes:], uint64(feature) * classes
    for c in range(classes):
        gradient[top + c] = curvatures[top + c] = 0.0
    for at in range(first, stop):
        i, value = row_of(packed, at, first), packed.values[at]
        if value != 0:
            for c in range(classes):
                chances[c] = seen(image, i * classes + c, momentum, k)
            multinomial_terms(chances, int(mean.targets[i]), slopes, False)
            share = value * mean.shares[i]
            for c in range(classes):
                gradient[top + c] += share * slopes[c]
                curvatures[top + c] += share * value * chances[c] * (1 - chances[c])
