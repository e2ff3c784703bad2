"""The Bregman steps of many rounds in one call, for the built-in losses and penalties."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rayrbc.arrays import Indices, Vector
from rayrbc.methods.bregman.columns import Columns
from rayrbc.methods.bregman.counts import LEAST_MEAN, Poisson, ReverseKL, WeightedPoisson
from rayrbc.methods.bregman.kernels import Burg, Euclidean, Kernel, Shannon
from rayrbc.methods.bregman.layout import Layout, add_column, compiled, frozen, inlined
from rayrbc.methods.bregman.losses import DualLoss, LeastSquares, Logistic
from rayrbc.methods.bregman.steps import LEAST_CONSTANT, Momentum, Rule
from rayrbc.samplings import Rounds

SQUARES, LOGISTIC, POISSON, REVERSE = range(4)
EUCLIDEAN, BURG, SHANNON = range(3)
LOSSES = {
    LeastSquares: SQUARES,
    Logistic: LOGISTIC,
    Poisson: POISSON,
    WeightedPoisson: POISSON,
    ReverseKL: REVERSE,
}
KERNELS = {Euclidean: EUCLIDEAN, Burg: BURG, Shannon: SHANNON}

Sums = tuple[float, float, float]


class Model(NamedTuple):
    """A loss and a kernel, as numbers."""

    loss: int
    kernel: int
    targets: Vector
    anchors: Vector  # Aᵀ·anchor, which is the constant part of Poisson's gradient


class CompiledSteps:
    """The same steps as `ArraySteps`, coordinate by coordinate."""

    def __init__(
        self, columns: Columns, loss: DualLoss, kernel: Kernel, rule: Rule, anchors: Vector
    ) -> None:
        codes = LOSSES[type(loss)], KERNELS[type(kernel)]
        self.model = Model(*codes, frozen(loss.targets[columns.rows]), frozen(anchors))
        self.layout = columns.layout
        self.rule = Rule._make(frozen(one) if isinstance(one, np.ndarray) else one for one in rule)

    def run(
        self, rounds: Rounds, x: Vector, image: Vector, change: Vector, momentum: Momentum | None
    ) -> None:
        """Move `x`, and add the change of `Ax` to `change`, which may be `image` itself."""
        if momentum:
            inputs = ("weights", "scales", "marginals", "image")
            momentum = momentum._replace(**{n: frozen(getattr(momentum, n)) for n in inputs})
        drawn = frozen(rounds.starts), frozen(rounds.blocks)
        _run(self.layout, self.model, self.rule, *drawn, x, frozen(image), change, momentum)


@compiled
def _run(
    layout: Layout,
    model: Model,
    rule: Rule,
    starts: Indices,
    blocks: Indices,
    x: Vector,
    image: Vector,
    change: Vector,
    momentum: Momentum | None,
) -> None:
    moved, moves, drifts = np.empty(len(x), np.int64), np.empty(len(x)), np.empty(len(x))
    for k in range(len(starts) - 1):
        count = 0
        for at in range(starts[k], starts[k + 1]):
            block = blocks[at]
            for j in range(rule.bounds[block], rule.bounds[block + 1]):
                gradient, curvature, steepness = _derivatives(layout, model, j, image, momentum, k)
                point = x[j]
                if momentum is not None:
                    point += momentum.scales[k] * momentum.drift[j]
                constant = rule.constants[j]
                if rule.local:
                    growth = _growth(model.loss, rule, j, x[j], point, gradient, steepness)
                    constant = min(rule.overlap * (curvature + growth) + LEAST_CONSTANT, constant)
                if momentum is not None:
                    ratio = momentum.weights[k] / momentum.marginals[block]
                    constant *= momentum.caution * ratio ** (momentum.exponent - 1)
                new = _step(model.kernel, x[j], gradient, constant, rule.l1[j], rule.l2[j])
                new = min(max(new, rule.lower[j]), rule.upper[j])
                if new != x[j]:
                    moved[count], moves[count], x[j] = j, new - x[j], new
                    if momentum is not None:
                        drifts[count] = moves[count] * (ratio - 1) / momentum.scales[k]
                    count += 1
        for at in range(count):  # only now, so that a round sees one point
            add_column(layout, moved[at], moves[at], change)
            if momentum is not None:
                momentum.drift[moved[at]] += drifts[at]
                add_column(layout, moved[at], drifts[at], momentum.change)


@inlined
def _step(kernel: int, x: float, gradient: float, constant: float, l1: float, l2: float) -> float:
    if kernel == EUCLIDEAN:
        pull = constant * x - gradient
        return (pull - min(max(pull, -l1), l1)) / (constant + l2)
    if kernel == BURG:
        middle = constant + x * (gradient + l1)
        return 2 * constant * x / (middle + math.sqrt(middle**2 + 4 * l2 * constant * x * x))
    return x * math.exp(-(gradient + l1) / constant)


@inlined
def _growth(
    loss: int, rule: Rule, j: int, x: float, point: float, gradient: float, steepness: float
) -> float:
    slope = gradient + rule.l2[j] * x + rule.l1[j] * np.sign(x)
    if loss == LOGISTIC:
        return max(abs(slope) - (rule.l1[j] if x == 0 else 0.0), 0.0) * steepness / 2
    return max(slope, 0.0) * steepness / max(steepness * point, 1.0)


@inlined
def _derivatives(
    layout: Layout, model: Model, j: int, image: Vector, momentum: Momentum | None, k: int
) -> Sums:
    """The slope along coordinate `j`, the curvature, and how steeply that can grow."""
    # Each branch gets a loop of its own, compiled for one loss.
    if model.loss == POISSON:
        slope, curvature, steep = _sums(POISSON, layout, model.targets, j, image, momentum, k)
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
