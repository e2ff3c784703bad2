"""What the updates are written with: a worker's blocks, with their constants and steps."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, sized
from rayrbc.forms.blocks.views import Batch
from rayrbc.forms.composite.by_columns import ColumnPart
from rayrbc.methods.bregman.constants import Rule
from rayrbc.methods.bregman.kernel import CompiledSteps
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT, burg_growth
from rayrbc.pieces.losses import Loss


class BregmanSteps:
    """A worker's steps, with any loss and penalty, on any device. Some can be `compiled`."""

    def __init__(self, part: ColumnPart, rule: Rule, has_momentum: bool) -> None:
        self.part, self.rule = part, rule
        self.compiled = (
            CompiledSteps(part, rule, has_momentum) if CompiledSteps.serve(part) else None
        )
        self._blocks: dict[range, BlockStep] = {}

    @cached_property
    def loss(self) -> Loss:
        """On the rows that the worker's columns reach."""
        return self.part.loss.on_rows(self.part.columns.rows, self.part.device)

    def blocks(self, batch: Batch) -> list["BlockStep"]:
        """Those of a round. If every round takes all, they come as one."""
        runs = [range(len(batch.owned))]
        if len(batch.numbers) < len(batch.owned) or batch.probabilities.min() < 1:
            runs = [range(number, number + 1) for number in batch.local.tolist()]
        for run in runs:
            if run not in self._blocks:
                self._blocks[run] = BlockStep(self.part, self.rule, self.loss, run)
        return [self._blocks[run] for run in runs]


class BlockStep:
    """The columns of consecutive blocks, with their constants and their penalty, on the device."""

    def __init__(self, part: ColumnPart, rule: Rule, loss: Loss, numbers: range) -> None:
        device, columns = part.device, part.columns
        self.first, self.rule, self.loss, self.device = numbers.start, rule, loss, device
        self.bounds = part.bounds[numbers.start : numbers.stop + 1].tolist()
        self.span = span = slice(self.bounds[0], self.bounds[-1])
        self.proxes = part.proxes and part.proxes[numbers.start : numbers.stop]
        self.ceilings = device.put_constant(rule.constants[span])
        self.terms = [device.put_constant(term[span]) for term in part.terms]
        self.matrix = columns.select(span) if device.on_host else columns.on(device, span)
        if rule.local:
            self.squares = self.matrix**2 if device.on_host else columns.on(device, span, True)
        if rule.local and not isinstance(loss, CountLoss):
            peaks = abs(columns.select(span)).max(axis=0)
            is_sparse = scipy.sparse.issparse(peaks)
            self.peaks = device.put_constant(peaks.toarray().ravel() if is_sparse else peaks)

    def constants(self, x: Array, point: Array, gradient: Array, image: Array) -> Array:
        """`L`. A local one is the curvature at `point`, plus the most that it can grow by."""
        if not self.rule.local:
            return self.ceilings
        xp, (l1, l2, _, _) = self.device.xp, self.terms
        smooth = gradient + l2 * x
        slope = smooth + l1 * xp.sign(x)
        if isinstance(self.loss, CountLoss):
            steepness = xp.sqrt(self.squares.T @ self.loss.steepness(image))
            growth = burg_growth.py_func(slope, steepness, point)
        elif self.proxes:  # `l1` is a group's, and bounds each member's share of the norm's slope
            growth = (xp.abs(smooth) + l1) * self.peaks / 2
        else:
            growth = xp.maximum(xp.abs(slope) - xp.where(x == 0, l1, 0.0), 0.0) * self.peaks / 2
        local = self.rule.overlap * (self.squares.T @ self.loss.own_curvature(image) + growth)
        return xp.minimum(local + LEAST_CONSTANT, self.ceilings)

    def step(self, x: Array, gradient: Array, constants: Array) -> Array:
        """`argmin_u gradient·u + constants·D_h(u, x) + r(u)`."""
        xp, (l1, l2, lower, upper) = self.device.xp, self.terms
        if not self.proxes:
            with np.errstate(divide="ignore"):
                free = self.rule.kernel.step(x, gradient, constants, l1, l2)
            return xp.minimum(xp.maximum(free, lower), upper)
        moved, first, on_host = [], self.span.start, self.device.get(constants)
        for prox, (start, stop) in zip(self.proxes, pairwise(self.bounds), strict=True):
            span = slice(start - first, stop - first)
            step = 1 / float(on_host[span].max())
            target = prox(x[span] - step * gradient[span], step)
            moved.append(sized(target, stop - start, "The proximal map"))
        return moved[0] if len(moved) == 1 else xp.concat(moved)
