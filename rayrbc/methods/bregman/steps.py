"""What the methods' updates are written with on the array path: blocks, and their steps."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, read_only, sized
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.storage import stored_part
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT, Kernel
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import Prox
from rayrbc.samplings.rounds import Rounds

NO_ROUNDS = Rounds.singles(np.empty(0, np.int64))
Update: TypeAlias = Callable[..., None]  # a method's `update`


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

    def as_stored(self) -> "Rule":
        """For compiled code."""
        return Rule._make(stored_part(one) if isinstance(one, np.ndarray) else one for one in self)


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

    def as_stored(self) -> "Momentum":
        inputs = ("weights", "scales", "marginals", "image")
        views: dict[str, Any] = {name: read_only(getattr(self, name)) for name in inputs}
        return self._replace(**views)


class Lazy(NamedTuple):
    """`Momentum` in one round. The lead of `x` over the stepped sequence is `scale·drift`."""

    weight: float
    scale: float
    exponent: float
    caution: float
    marginals: Vector
    drift: Array
    image: Array
    change: Array

    def add_to_lead(self, span: slice, move: Array, shift: Array, times: float) -> None:
        """Add a multiple of a move, whose image is `shift`."""
        self.drift[span] += move * (times / self.scale)
        self.change[...] += shift * (times / self.scale)


class ArraySteps:
    """Steps with any loss and penalty, on any device. `proxes` replace the rule's penalty."""

    def __init__(
        self,
        update: Update,
        columns: Columns,
        loss: Loss,
        kernel: Kernel,
        rule: Rule,
        proxes: list[Prox] | None,
        device: Device,
    ) -> None:
        self.columns, self.kernel, self.rule, self.proxes = columns, kernel, rule, proxes
        self.update, self.loss, self.device = update, loss.placed(columns.rows, device), device
        self._blocks: dict[int, Block] = {}

    def run(
        self, rounds: Rounds, x: Array, image: Array, change: Array, momentum: Momentum | None
    ) -> None:
        """Move `x`, and add the change of `Ax` to `change`, which may be `image` itself."""
        for k, drawn in enumerate(rounds):
            if momentum:
                lazy = Lazy(float(momentum.weights[k]), float(momentum.scales[k]), *momentum[2:])
                self.update(self, drawn, x, image, change, lazy)
            else:
                self.update(self, drawn, x, image, change)

    def block(self, number: int) -> "Block":
        if number not in self._blocks:
            self._blocks[number] = Block(self, range(number, number + 1))
        return self._blocks[number]

    @cached_property
    def whole(self) -> "Block":
        """All of the shard's blocks as one."""
        return Block(self, range(len(self.rule.bounds) - 1))


class Block:
    """The columns of consecutive blocks, with their constants and their penalty, on the device."""

    squares: Array

    def __init__(self, own: ArraySteps, numbers: range) -> None:
        rule, put = own.rule, own.device.put_constant
        self.rule, self.loss, self.kernel, self.xp = rule, own.loss, own.kernel, own.device.xp
        self.get = own.device.get
        self.bounds = rule.bounds[numbers.start : numbers.stop + 1].tolist()
        self.span = span = slice(self.bounds[0], self.bounds[-1])
        self.proxes = own.proxes and own.proxes[numbers.start : numbers.stop]
        self.ceilings = put(rule.constants[span])
        self.terms = [put(term[span]) for term in (rule.l1, rule.l2, rule.lower, rule.upper)]
        if own.device.on_host:
            self.matrix = own.columns.select(span)
            self.squares = self.matrix * self.matrix if rule.local else None
        else:
            self.matrix = own.columns.on(own.device, span)
            self.squares = own.columns.on(own.device, span, squared=True) if rule.local else None
        if rule.local and not isinstance(self.loss, CountLoss):
            on_host = self.matrix if own.device.on_host else own.columns.select(span)
            self.peaks = put(_peaks(on_host))

    def step(self, x: Array, gradient: Array, constants: Array) -> Array:
        """`argmin_u gradient·u + constants·D_h(u, x) + r(u)`."""
        if self.proxes:
            moved, first, on_host = [], self.span.start, self.get(constants)
            for prox, (start, stop) in zip(self.proxes, pairwise(self.bounds), strict=True):
                span = slice(start - first, stop - first)
                step = 1 / float(on_host[span].max())
                target = prox(x[span] - step * gradient[span], step)
                moved.append(sized(target, stop - start, "The proximal map"))
            return moved[0] if len(moved) == 1 else self.xp.concat(moved)
        l1, l2, lower, upper = self.terms
        with np.errstate(divide="ignore"):
            free = self.kernel.step(x, gradient, constants, l1, l2)
        return self.xp.minimum(self.xp.maximum(free, lower), upper)

    def constants(self, x: Array, point: Array, gradient: Array, image: Array) -> Array:
        """`L`. A local one is the curvature at `point`, plus the most that it can grow by."""
        if not self.rule.local:
            return self.ceilings
        xp, (l1, l2, _, _) = self.xp, self.terms
        zero = xp.zeros_like(x)
        slope = gradient + l2 * x + l1 * xp.sign(x)
        if isinstance(self.loss, CountLoss):
            steepness = xp.sqrt(self.squares.T @ self.loss.steepness(image))
            growth = xp.maximum(slope, zero) * steepness / xp.maximum(steepness * point, zero + 1)
        elif self.proxes:  # `l1` is a group's, and bounds each member's share of the norm's slope
            growth = (xp.abs(gradient + l2 * x) + l1) * self.peaks / 2
        else:
            growth = xp.maximum(xp.abs(slope) - xp.where(x == 0, l1, zero), zero) * self.peaks / 2
        local = self.rule.overlap * (self.squares.T @ self.loss.own_curvature(image) + growth)
        return xp.minimum(local + LEAST_CONSTANT, self.ceilings)


def _peaks(matrix: Matrix) -> Any:
    peaks = abs(matrix).max(axis=0)
    return peaks.toarray().ravel() if scipy.sparse.issparse(peaks) else peaks
