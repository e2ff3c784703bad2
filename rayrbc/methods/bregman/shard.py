"""The owner of some columns of `A`, and of their part of `x`."""

from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.forms.composite.by_columns import ColumnPart
from rayrbc.forms.composite.form import MEANS, Composite
from rayrbc.linalg.columns import row_counts
from rayrbc.linalg.norms import coupling, probe
from rayrbc.linalg.overlaps import group_overlaps, weighted_rows
from rayrbc.linalg.per_class import PerClass
from rayrbc.linalg.storage import keep_freed_memory, thinned
from rayrbc.methods.bregman.compiled import LOSSES, CompiledSteps
from rayrbc.methods.bregman.mean_steps import MeanSteps
from rayrbc.methods.bregman.steps import LEAST_CONSTANT, ArraySteps, Rule, Stepping, Update
from rayrbc.pieces.counts import CountLoss, Poisson
from rayrbc.pieces.divergences import Euclidean
from rayrbc.protocol import Shard


class ColumnShard(ColumnPart, Shard):
    """What RBCD's and ARBCD's shards have in common: the point, the constants and the steps."""

    def __init__(
        self, problem: Composite, owned: range, start: Vector | None, update: Update
    ) -> None:
        super().__init__(problem, owned)
        self.kernel, self._update = problem.kernel, update
        self.start = self.origin if start is None else start[self.span]

    def load(self) -> None:
        keep_freed_memory()
        super().load()
        self.x = self.device.put(self.start.copy())

    def configure(self, stepping: Stepping) -> None:
        """Fix the steps."""
        self.stepping = stepping
        # A feature's weights in all classes move at once, which at most doubles their curvature.
        factor = stepping.overlap * stepping.delay * min(self.loss.rows_a_sample, 2)
        constants = self._constants(stepping) * stepping.delay + LEAST_CONSTANT
        rule = Rule(self.bounds, thinned(constants), stepping.local, factor, *self.terms)
        # A local constant already allows for the kernel's shape, shifted to suit the loss.
        kernel = Euclidean() if stepping.constants == "local" else self.kernel
        loss: Any = self.loss
        usual = type(loss) in LOSSES and loss.row_weights is None and self.groups is None
        is_mean = type(loss) in MEANS and type(kernel) is Euclidean
        self.compiled = self.device.on_host and self.has_numbers and (usual or is_mean)
        self.steps: ArraySteps | CompiledSteps | MeanSteps
        if not self.compiled:
            given = self.columns, loss, kernel, rule, self.proxes, self.device
            self.steps = ArraySteps(self._update, *given)
        elif usual:
            self.steps = CompiledSteps(self.columns, loss, kernel, rule, self.anchors)
        else:
            self.steps = MeanSteps(self.columns, loss, rule, self.groups)

    def _constants(self, stepping: Stepping) -> Vector:
        if not isinstance(stepping.constants, str):
            return np.full(len(self.start), float(stepping.constants))
        if self.loss.smoothness < np.inf:
            return self._bounding_metric * stepping.overlap
        if stepping.local:
            return np.full(len(self.start), np.inf)
        if isinstance(self.loss, Poisson):
            return np.full(len(self.start), self.loss.total)
        return np.asarray(self.anchors)

    def point(self, scale: float = 0.0) -> Vector:
        """`scale` is that of ARBCD's momentum."""
        return self.device.get(self.x)

    def block_constants(self) -> Vector:
        """What importance sampling goes by."""
        each = self.anchors if isinstance(self.loss, CountLoss) else self.metric
        return np.maximum.reduceat(each, self.bounds[:-1])

    def block_overlap(self) -> float:
        """The overlap that the most entangled block needs when it moves alone."""
        ends = self.bounds // self.loss.rows_a_sample
        if self.groups is not None and self.loss.smoothness < np.inf:
            ends = np.searchsorted(self.groups, self.bounds)  # the metric allows for one group
        wide = (slice(*self.bounds[at : at + 2]) for at in np.flatnonzero(np.diff(ends) > 1))
        return max(map(self._overlap, wide), default=1.0)

    def _overlap(self, span: slice) -> float:
        matrix = self.columns.select(span)
        if self.loss.smoothness == np.inf:
            return float(row_counts(matrix).max())
        place = slice(self.span.start + span.start, self.span.start + span.stop)
        return coupling(weighted_rows(matrix, self.row_weights), self.weights[span], place)

    def row_counts(self, height: int) -> Vector:
        counts = np.zeros(height)
        counts[self.columns.rows] = self.columns.row_counts()
        return counts

    def power_start(self) -> Vector:
        return np.sqrt(self.weights) * probe(self.span)

    @cached_property
    def row_weights(self) -> Vector | None:
        weights = self.loss.row_weights
        return None if weights is None else np.repeat(weights, self.loss.rows_a_sample)

    @cached_property
    def weights(self) -> Vector:
        """One over each column's squared norm."""
        return self.loss.typical_curvature() / self._bounding_metric

    @cached_property
    def _bounding_metric(self) -> Vector:
        """It bounds the curvature along a coordinate, or within a group."""
        if self.groups is None:
            return self.metric
        loss, classes = self.loss, self.loss.rows_a_sample
        features = self.columns.features if isinstance(self.columns, PerClass) else self.columns
        weights = np.full(features.shape[0], loss.typical_curvature())
        weights *= 1.0 if loss.row_weights is None else loss.row_weights
        each = group_overlaps(features, self.groups // classes, weights, self.metric[::classes])
        return self.metric * np.repeat(each, np.diff(self.groups))

    def own(self, blocks: Indices) -> Indices:
        """Global numbers of blocks as this shard's."""
        return blocks - self.owned.start if self.owned.start else blocks
