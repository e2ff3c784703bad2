"""The Bregman step of a set of blocks, on the array path."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, sized
from rayrbc.linalg.columns import Columns
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT, Kernel
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import Prox
from rayrbc.samplings.rounds import Rounds

NO_ROUNDS = Rounds.singles(np.empty(0, np.int64))


class Stepping(NamedTuple):
    """What the coordinator tells its shards about their constants."""

    constants: str | float  # as in the method's settings
    local: bool
    overlap: float  # ω: the sum of the moves is an average of moves that are ω times as long
    delay: float  # a further factor on every constant


class Rule(NamedTuple):
    """How far each coordinate of a shard steps. Both paths read it."""

    bounds: Indices  # of the blocks
    constants: Vector  # L, or with `local` a ceiling for it
    local: bool
    overlap: float  # what local constants are multiplied by when coordinates move at once
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector


class Momentum(NamedTuple):
    """What ARBCD adds to a step. Gradients are taken at `y = x + scale·drift`."""

    weights: Vector  # β, for each round
    scales: Vector  # for each round
    exponent: float  # γ
    caution: float  # multiplies the constants
    marginals: Vector
    drift: Array
    image: Array  # A·drift
    change: Array  # receives the change of A·drift


class Block(NamedTuple):
    """What a block's step needs, on the device."""

    span: slice
    matrix: Array
    squares: Array
    peaks: Array  # the largest magnitude in each column
    constants: Array
    terms: list[Array]


class ArraySteps:
    """Steps with any loss and penalty, on any device. `proxes` replace the rule's penalty."""

    def __init__(
        self,
        columns: Columns,
        loss: Loss,
        kernel: Kernel,
        rule: Rule,
        proxes: list[Prox] | None,
        device: Device,
    ) -> None:
        self.columns, self.kernel, self.rule, self.proxes = columns, kernel, rule, proxes
        self.loss, self.device, self.xp = loss.placed(columns.rows, device), device, device.xp
        self._blocks: dict[int, Block] = {}

    def run(
        self, rounds: Rounds, x: Array, image: Array, change: Array, momentum: Momentum | None
    ) -> None:
        """Move `x`, and add the change of `Ax` to `change`, which may be `image` itself."""
        for k, blocks in enumerate(rounds):
            scale = float(momentum.scales[k]) if momentum else 0.0
            seen = image + scale * momentum.image if momentum else image + 0.0
            slopes = self.loss.gradient(seen)
            for number in blocks.tolist():
                block = self._block(number)
                here = x[block.span]
                point = here + scale * momentum.drift[block.span] if momentum else here
                gradient = block.matrix.T @ slopes
                constants = self._constants(block, here, point, gradient, seen)
                if momentum:
                    ratio = float(momentum.weights[k] / momentum.marginals[number])
                    constants = constants * (momentum.caution * ratio ** (momentum.exponent - 1))
                moved = self._step(number, here, gradient, constants)
                move = moved - here
                x[block.span] = moved
                change += (shift := block.matrix @ move)
                if momentum:
                    momentum.drift[block.span] += move * ((ratio - 1) / scale)
                    momentum.change[...] += shift * ((ratio - 1) / scale)

    def _step(self, number: int, x: Array, gradient: Array, constants: Array) -> Array:
        if self.proxes is not None:
            step = 1 / float(self.xp.max(constants))
            moved = self.proxes[number](x - step * gradient, step)
            return sized(moved, x.shape[0], "The proximal map")
        l1, l2, lower, upper = self._block(number).terms
        with np.errstate(divide="ignore"):
            free = self.kernel.step(x, gradient, constants, l1, l2)
        return self.xp.minimum(self.xp.maximum(free, lower), upper)

    def _constants(self, block: Block, x: Array, point: Array, gradient: Array, z: Array) -> Array:
        """The curvature at `z`, plus the most that it can grow by along the step."""
        if not self.rule.local:
            return block.constants
        xp, (l1, l2, _, _) = self.xp, block.terms
        zero = xp.zeros_like(x)
        slope = gradient + l2 * x + l1 * xp.sign(x)
        if isinstance(self.loss, CountLoss):
            steepness = xp.sqrt(block.squares.T @ self.loss.steepness(z))
            growth = xp.maximum(slope, zero) * steepness / xp.maximum(steepness * point, zero + 1)
        else:
            growth = xp.maximum(xp.abs(slope) - xp.where(x == 0, l1, zero), zero) * block.peaks / 2
        local = self.rule.overlap * (block.squares.T @ self.loss.curvature(z) + growth)
        return xp.minimum(local + LEAST_CONSTANT, block.constants)

    def _block(self, number: int) -> Block:
        if number not in self._blocks:
            rule, put = self.rule, self.device.put
            span = slice(int(rule.bounds[number]), int(rule.bounds[number + 1]))
            matrix = self.columns.select(span)
            self._blocks[number] = Block(
                span,
                put(matrix),
                put(matrix * matrix) if rule.local else None,
                put(_peaks(matrix)) if rule.local else None,
                put(rule.constants[span]),
                [put(term[span]) for term in (rule.l1, rule.l2, rule.lower, rule.upper)],
            )
        return self._blocks[number]


def _peaks(matrix: Matrix) -> Any:
    peaks = abs(matrix).max(axis=0)
    return peaks.toarray().ravel() if scipy.sparse.issparse(peaks) else peaks
