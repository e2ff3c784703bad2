"""The Bregman steps of many rounds in one call, for the built-in losses and penalties."""

import math
from typing import Any, cast

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.compiling import compiled, inlined, threaded
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.elementary import soft_threshold
from rayrbc.linalg.simd import prefetch
from rayrbc.linalg.storage import PackedColumns, add_column, entry
from rayrbc.linalg.threads import parts_for
from rayrbc.methods.bregman.derivatives import (
    LOGISTIC,
    POISSON,
    REVERSE,
    SQUARES,
    Model,
    derivatives,
)
from rayrbc.methods.bregman.steps import Momentum, Rule
from rayrbc.methods.bregman.ties import Ties, add_ties, tie_derivatives
from rayrbc.methods.bregman.waves import Waves, waves_of
from rayrbc.pieces.counts import Poisson, ReverseKL, WeightedPoisson
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.divergences import LEAST_CONSTANT, Burg, Euclidean, Kernel, Shannon
from rayrbc.pieces.losses import DualLoss, LeastSquares, Logistic
from rayrbc.samplings.rounds import Rounds

EUCLIDEAN, BURG, SHANNON = range(3)
LOSSES = {
    LeastSquares: SQUARES,
    Logistic: LOGISTIC,
    Poisson: POISSON,
    WeightedPoisson: POISSON,
    CountsWithVariation: POISSON,
    ReverseKL: REVERSE,
}
KERNELS = {Euclidean: EUCLIDEAN, Burg: BURG, Shannon: SHANNON}

AHEAD = 6  # steps


class CompiledSteps:
    """The methods' updates, coordinate by coordinate."""

    def __init__(
        self, columns: Columns, loss: DualLoss, kernel: Kernel, rule: Rule, anchors: Vector
    ) -> None:
        codes = LOSSES[type(loss)], KERNELS[type(kernel)]
        targets = read_only(loss.targets[columns.rows])
        self.ties = None
        self.packed, given = columns.packed, cast(Any, columns)
        if isinstance(loss, CountsWithVariation):
            self.ties, columns = Ties.of(given, loss.variation.weight), given.inner
            columns.threads = given.threads
        self.model = Model(*codes, len(loss.targets), targets, read_only(anchors))
        self.columns = columns
        pixels = isinstance(columns, Convolution) and len(rule.bounds) > columns.shape[1]
        self._shared = pixels and parts_for(columns.entries / 50, columns.threads) > 1
        self.rule = rule.as_stored()

    def run(
        self, rounds: Rounds, x: Vector, image: Vector, change: Vector, momentum: Momentum | None
    ) -> None:
        """Move `x`, and add the change of `Ax` to `change`, which may be `image` itself."""
        momentum = momentum and momentum.as_stored()
        drawn = read_only(rounds.starts), read_only(rounds.blocks)
        fixed = self.packed, self.model, self.ties, self.rule, *drawn, x
        if change is image and not momentum and self._shared and (waves := self._waves(rounds)):
            _run_waves(self.columns.threads, *waves, *fixed, image)
        else:
            _run(*fixed, image if image.flags.writeable else image.copy(), change, momentum)

    def _waves(self, rounds: Rounds) -> Waves | None:
        """For rounds of one pixel each. No rounds at all load the code for threads."""
        columns: Any = self.columns
        if not len(rounds):
            return Waves(*np.zeros((3, 1), np.int64))
        if len(rounds.blocks) != len(rounds) or np.diff(rounds.starts).max() > 1:
            return None
        return waves_of(rounds.blocks + columns.pixels.start, columns.width, len(columns.psf) - 1)


@threaded
def _run_waves(
    parts: int,
    cuts: Indices,
    order: Indices,
    waves: Indices,
    packed: PackedColumns,
    model: Model,
    ties: Ties | None,
    rule: Rule,
    starts: Indices,
    blocks: Indices,
    x: Vector,
    image: Vector,
) -> None:
    for wave in range(len(waves) - 1):
        for part in prange(parts):
            for at in range(waves[wave] + np.int64(part), waves[wave + 1], parts):
                rounds = starts[cuts[order[at]] : cuts[order[at] + 1] + 1]
                _run(packed, model, ties, rule, rounds, blocks, x, image, image, None)


@compiled
def _run(
    packed: PackedColumns,
    model: Model,
    ties: Ties | None,
    rule: Rule,
    starts: Indices,
    blocks: Indices,
    x: Vector,
    image: Vector,
    change: Vector,
    momentum: Momentum | None,
) -> None:
    room = len(x) if len(rule.bounds) <= len(x) else min(starts[-1] - starts[0], len(x))
    moved, moves, drifts = np.empty(room, np.int64), np.empty(room), np.empty(room)
    for k in range(len(starts) - 1):
        count = 0
        for at in range(starts[k], starts[k + 1]):
            block = blocks[at]
            _look_ahead(packed, model, rule, blocks, at, x)
            for j in range(rule.bounds[block], rule.bounds[block + 1]):
                gradient, curvature, steepness = derivatives(packed, model, j, image, momentum, k)
                if ties is not None:
                    pull, bend = tie_derivatives(ties, j, image, momentum, k)
                    gradient, curvature = gradient + pull, curvature + bend
                point = x[j]
                if momentum is not None:
                    point += momentum.scales[k] * momentum.drift[j]
                constant, l1, l2 = entry(rule.constants, j), entry(rule.l1, j), entry(rule.l2, j)
                if rule.local:
                    growth = _growth(model.loss, x[j], point, gradient + l2 * x[j], l1, steepness)
                    constant = min(rule.overlap * (curvature + growth) + LEAST_CONSTANT, constant)
                if momentum is not None:
                    ratio = momentum.weights[k] / momentum.marginals[block]
                    constant *= momentum.caution * ratio ** (momentum.exponent - 1)
                new = _step(model.kernel, x[j], gradient, constant, l1, l2)
                new = min(max(new, entry(rule.lower, j)), entry(rule.upper, j))
                if new != x[j]:
                    moved[count], moves[count], x[j] = j, new - x[j], new
                    if momentum is not None:
                        drifts[count] = moves[count] * (ratio - 1) / momentum.scales[k]
                    count += 1
        for at in range(count):  # only now, so that a round sees one point
            add_column(packed, moved[at], moves[at], change)
            if ties is not None:
                add_ties(ties, moved[at], moves[at], change)
            if momentum is not None:
                momentum.drift[moved[at]] += drifts[at]
                add_column(packed, moved[at], drifts[at], momentum.change)
                if ties is not None:
                    add_ties(ties, moved[at], drifts[at], momentum.change)


@inlined
def _look_ahead(
    packed: PackedColumns, model: Model, rule: Rule, blocks: Indices, at: int, x: Vector
) -> None:
    """Fetch what the next steps read, which the processor cannot guess from a random order."""
    if at + AHEAD >= len(blocks) or len(rule.bounds) <= len(x):
        return
    later, start = blocks[at + AHEAD], packed.starts[blocks[at + 2]]
    prefetch(rule.bounds, later)
    prefetch(packed.starts, later)
    prefetch(model.anchors, later)
    prefetch(x, later)
    if packed.runs == 0:
        for line in range(4):
            prefetch(packed.values, start + 8 * line)
            prefetch(packed.rows, start + 16 * line)


@inlined
def _step(kernel: int, x: float, gradient: float, constant: float, l1: float, l2: float) -> float:
    if kernel == EUCLIDEAN:
        return soft_threshold(constant * x - gradient, l1) / (constant + l2)
    if kernel == BURG:
        middle = constant + x * (gradient + l1)
        return 2 * constant * x / (middle + math.sqrt(middle**2 + 4 * l2 * constant * x * x))
    return x * math.exp(-(gradient + l1) / constant)


@inlined
def _growth(loss: int, x: float, point: float, smooth: float, l1: float, steepness: float) -> float:
    slope = smooth + l1 * np.sign(x)
    if loss == LOGISTIC:
        return max(abs(slope) - (l1 if x == 0 else 0.0), 0.0) * steepness / 2
    return max(slope, 0.0) * steepness / max(steepness * point, 1.0)
