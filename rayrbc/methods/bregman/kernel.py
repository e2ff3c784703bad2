"""The rounds of RBCD and ARBCD as one compiled loop, for the built-in losses and penalties."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange, uint64

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.forms.composite.by_columns import ColumnPart
from rayrbc.linalg.column_products import entries_of, row_of
from rayrbc.linalg.compiling import compiled, inlined, threaded
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.elementary import soft_threshold
from rayrbc.linalg.simd import prefetch
from rayrbc.linalg.storage import PackedColumns, add_column, entry, peak_of, stored_part
from rayrbc.linalg.threads import parts_for
from rayrbc.linalg.uncompiled import instead_of
from rayrbc.methods.bregman.colouring import colouring_of
from rayrbc.methods.bregman.constants import Rule
from rayrbc.methods.bregman.derivatives import (
    KINDS,
    POISSON,
    SOFTMAX,
    PackedLoss,
    class_derivatives,
    derivatives,
)
from rayrbc.methods.bregman.momentum import Momentum
from rayrbc.methods.bregman.variation import PackedVariation, add_differences, variation_derivatives
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.divergences import LEAST_CONSTANT, Burg, Euclidean, Shannon, burg_growth
from rayrbc.pieces.prox.groups import shrink_group
from rayrbc.samplings.rounds import Rounds

EUCLIDEAN, BURG, SHANNON = range(3)
KERNELS = {Euclidean: EUCLIDEAN, Burg: BURG, Shannon: SHANNON}
AHEAD = 6  # steps, whose data are fetched early


class PackedRule(NamedTuple):
    """A `Rule` and the penalty, as numbers. Vectors are read with `entry`."""

    kernel: int
    local: bool
    overlap: float
    bounds: Indices  # of the blocks
    groups: Indices  # their bounds; none if each coordinate is alone
    first_groups: Indices  # of each block
    constants: Vector
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector


class CompiledSteps:
    """A shard's data, packed for the loop."""

    @staticmethod
    def serve(part: ColumnPart) -> bool:
        return part.device.on_host and part.has_numbers and type(part.loss) in KINDS

    def __init__(self, part: ColumnPart, rule: Rule, has_momentum: bool) -> None:
        columns: Any = part.columns
        loss, variation = part.loss, None
        groups = np.empty(0, np.int64) if part.groups is None else part.groups
        first_groups = np.searchsorted(groups, part.bounds) if len(groups) else groups
        packed_rule = PackedRule(
            KERNELS[type(rule.kernel)],
            rule.local,
            rule.overlap,
            *map(read_only, (part.bounds, groups, first_groups)),
            *map(stored_part, (rule.constants, *part.terms)),
        )
        packed = columns.packed, PackedLoss.of(loss, columns.rows, part.anchors)
        if isinstance(loss, CountsWithVariation):
            variation, columns = PackedVariation.of(columns, loss.variation.weight), columns.inner
        self.data, self.threads = (*packed, variation, packed_rule), part.threads
        by_pixels = isinstance(columns, Convolution) and len(part.bounds) > columns.shape[1]
        is_shared = by_pixels and parts_for(columns.entries / 50, self.threads) > 1
        self._blur = columns if is_shared else None
        none = np.empty(0)  # the code is loaded now, so that this is not timed as iterating
        momentum = Momentum.of(none, none, 1, none, none, 1.0, none, none) if has_momentum else None
        self.run(Rounds.singles(np.empty(0, np.int64)), none, none, none, momentum)

    def change(
        self, blocks: Indices, x: Vector, z: Vector, momentum: Momentum | None = None
    ) -> Vector:
        """Move `x` by one round, and return the change of `z = Ax`."""
        self.run(Rounds.of([blocks]), x, z, change := np.zeros_like(z), momentum)
        return change

    def run(
        self, rounds: Rounds, x: Vector, z: Vector, change: Vector, momentum: Momentum | None = None
    ) -> None:
        """Move `x`, and add the change of `z = Ax` to `change`, which may be `z` itself."""
        given = *self.data, read_only(rounds.starts), read_only(rounds.blocks), x
        if (
            self._blur
            and change is z
            and not momentum
            and (order := colouring_of(rounds, self._blur))
        ):
            _run_on_threads(self.threads, *order, *given, z)
        else:
            _run(*given, z if z.flags.writeable else z.copy(), change, momentum)


@compiled
def _run(
    packed: PackedColumns,
    loss: PackedLoss,
    variation: PackedVariation | None,
    rule: PackedRule,
    starts: Indices,
    blocks: Indices,
    x: Vector,
    z: Vector,
    change: Vector,
    momentum: Momentum | None,
) -> None:
    room = len(x) if len(rule.bounds) <= len(x) else min(starts[-1] - starts[0], len(x))
    moved, moves, bends = np.empty(room, np.int64), np.empty(room), np.empty(room)
    leads, by_class = np.empty(room), np.empty((4, loss.classes))
    for k in range(len(starts) - 1):
        count = 0
        for at in range(starts[k], starts[k + 1]):
            block, factor, lead = blocks[at], 1.0, 0.0
            first, stop = rule.bounds[block], rule.bounds[block + 1]
            _look_ahead(packed, loss, rule, blocks, at, x)
            if momentum is not None:
                ratio = momentum.weights[k] / momentum.marginals[block]
                factor = momentum.caution * ratio ** (momentum.exponent - 1)
                lead = (ratio - 1) / momentum.scales[k]
            offset = count - first  # from a coordinate to its place in `moves`
            for j in range(first, stop):
                if loss.kind == SOFTMAX:
                    feature, c = divmod(j, loss.classes)
                    if c == 0:
                        class_derivatives(packed, loss, feature, z, momentum, k, by_class)
                    gradient, curvature, squares = by_class[0, c], by_class[1, c], 0.0
                else:
                    gradient, curvature, squares = derivatives(packed, loss, j, z, momentum, k)
                if variation is not None:
                    slope, bend = variation_derivatives(variation, j, z, momentum, k)
                    gradient, curvature = gradient + slope, curvature + bend
                constant, point = entry(rule.constants, j), x[j]
                if rule.local:
                    if momentum is not None:
                        point += momentum.scales[k] * momentum.drift[j]
                    curvature += _growth(packed, loss, rule, j, x[j], point, gradient, squares)
                    constant = min(rule.overlap * curvature + LEAST_CONSTANT, constant)
                moves[offset + j], bends[offset + j] = _step(
                    rule, j, x[j], gradient, factor * constant
                )
            if len(rule.groups):
                _shrink_groups(rule, block, offset, moves, bends)
            for j in range(first, stop):
                new = min(max(moves[offset + j], entry(rule.lower, j)), entry(rule.upper, j))
                if new != x[j]:
                    moved[count], moves[count], leads[count], x[j] = j, new - x[j], lead, new
                    count += 1
        for at in range(count):  # only now, so that a round sees one point
            _add(packed, loss, variation, moved[at], moves[at], change)
            if momentum is not None:
                drift = leads[at] * moves[at]
                momentum.drift[moved[at]] += drift
                _add(packed, loss, variation, moved[at], drift, momentum.change)


@inlined
def _growth(
    packed: PackedColumns,
    loss: PackedLoss,
    rule: PackedRule,
    j: int,
    x: float,
    point: float,
    gradient: float,
    squares: float,
) -> Any:
    """The most that the curvature at `point` can grow by, along the step from `x`."""
    l1, smooth = entry(rule.l1, j), gradient + entry(rule.l2, j) * x
    if loss.kind >= POISSON:
        return burg_growth(smooth + l1 * np.sign(x), math.sqrt(squares), point)
    if len(rule.groups):  # `l1` bounds each member's share of the norm's slope
        slope = abs(smooth) + l1
    else:
        slope = abs(smooth + l1 * np.sign(x) if x != 0 else soft_threshold(smooth, l1))
    return slope * peak_of(packed, j // loss.classes if loss.classes > 1 else j) / 2


@inlined
def _step(rule: PackedRule, j: int, x: float, gradient: float, constant: float) -> Any:
    """The new `x`, but for its bounds. For a group's member, what `shrink_group` takes."""
    l1, l2 = entry(rule.l1, j), entry(rule.l2, j)
    if len(rule.groups):
        return constant * x - gradient, constant + l2
    if rule.kernel == EUCLIDEAN:
        return soft_threshold(constant * x - gradient, l1) / (constant + l2), 0.0
    if rule.kernel == BURG:
        middle = constant + x * (gradient + l1)
        return 2 * constant * x / (middle + math.sqrt(middle**2 + 4 * l2 * constant * x * x)), 0.0
    return x * math.exp(-(gradient + l1) / constant), 0.0


@inlined
def _shrink_groups(rule: PackedRule, block: int, offset: int, pulls: Vector, bends: Vector) -> None:
    for group in range(rule.first_groups[block], rule.first_groups[block + 1]):
        first, stop = rule.groups[group], rule.groups[group + 1]
        l1, lower = entry(rule.l1, first), entry(rule.lower, first)
        shrink_group(pulls, bends, offset + first, offset + stop, l1, lower)


@inlined
def _add(
    packed: PackedColumns,
    loss: PackedLoss,
    variation: PackedVariation | None,
    j: int,
    amount: float,
    out: Vector,
) -> None:
    """`out += amount·A[:, j]`."""
    if variation is not None:
        add_differences(variation, j, amount, out)
    if loss.classes == 1:
        add_column(packed, j, amount, out)
        return
    classes, (first, stop) = uint64(loss.classes), entries_of(packed, j // loss.classes)
    for at in range(first, stop):
        out[row_of(packed, at, first) * classes + uint64(j) % classes] += amount * packed.values[at]


@inlined
def _look_ahead(
    packed: PackedColumns, loss: PackedLoss, rule: PackedRule, blocks: Indices, at: int, x: Vector
) -> None:
    """Fetch what the next steps read, which the processor cannot guess from a random order."""
    if at + AHEAD >= len(blocks) or len(rule.bounds) <= len(x):
        return
    later, start = blocks[at + AHEAD], packed.starts[blocks[at + 2]]
    prefetch(rule.bounds, later)
    prefetch(packed.starts, later)
    prefetch(loss.anchors, later)
    prefetch(x, later)
    if packed.runs == 0:
        for line in range(4):
            prefetch(packed.values, start + 8 * line)
            prefetch(packed.rows, start + 16 * line)


instead_of(_look_ahead)(lambda *_: None)


@threaded
def _run_on_threads(
    parts: int,
    cuts: Indices,
    order: Indices,
    colours: Indices,
    packed: PackedColumns,
    loss: PackedLoss,
    variation: PackedVariation | None,
    rule: PackedRule,
    starts: Indices,
    blocks: Indices,
    x: Vector,
    z: Vector,
) -> None:
    """The first three arrays are a `Colouring`."""
    for colour in range(len(colours) - 1):
        for part in prange(parts):
            for at in range(colours[colour] + np.int64(part), colours[colour + 1], parts):
                rounds = starts[cuts[order[at]] : cuts[order[at] + 1] + 1]
                _run(packed, loss, variation, rule, rounds, blocks, x, z, z, None)
