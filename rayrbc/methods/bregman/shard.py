"""The owner of some columns of `A`, and of their part of `x`."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.optimality import Gauge, Survey
from rayrbc.linalg.columns import row_counts
from rayrbc.linalg.norms import coupling, probe
from rayrbc.linalg.storage import keep_freed_memory, thinned
from rayrbc.methods.bregman.compiled import LOSSES, CompiledSteps
from rayrbc.methods.bregman.steps import LEAST_CONSTANT, ArraySteps, Rule, Stepping
from rayrbc.pieces.counts import CountLoss, Poisson
from rayrbc.pieces.divergences import Euclidean
from rayrbc.pieces.losses import DualLoss
from rayrbc.pieces.prox import Coordinatewise, Zero
from rayrbc.protocol import Shard


class ColumnShard(Shard):
    """What RBCD's and ARBCD's shards have in common: the data, the constants and the survey.

    Vectors over rows, such as the image `Ax`, come and go cut to the rows that the columns reach.
    """

    def __init__(self, problem: Composite, owned: range, start: Vector | None) -> None:
        self.owned, self.span = owned, problem.partition.span(owned)
        self.bounds = problem.partition.bounds[owned.start : owned.stop + 1] - self.span.start
        self.source, self.loss, self.kernel = (
            problem.columns.part(self.span),
            problem.loss,
            problem.kernel,
        )
        self.anchors: Any = problem.anchors(self.span)
        self.order = problem.default_sampling()  # of a local sweep
        self.origin, self.dimension = problem.origin[self.span], problem.partition.dimension
        self.start = self.origin if start is None else start[self.span]
        self.proxes: Any = None  # one for each block, if the penalty is not coordinatewise
        if problem.terms is None:
            parts, dimension = problem.partition, problem.partition.dimension
            self.proxes = [problem.penalty.restrict(parts[block], dimension) for block in owned]
        terms: Any = problem.terms or Zero().coordinatewise(problem.partition.dimension)
        self.terms = Coordinatewise(*(term[self.span] for term in terms))

    def load(self) -> None:
        keep_freed_memory()
        self.columns, loss = self.source.built(), self.loss
        self.terms = Coordinatewise(*map(thinned, self.terms))
        self.x = self.device.put(self.start.copy())
        self.whole = (
            None if self.device.on_host else self.device.put(self.columns.select(slice(None)))
        )
        if isinstance(loss, CountLoss):
            if self.anchors is None:
                self.anchors = self.columns.adjoint(loss.anchor[self.columns.rows])
            # The curvature of the expectation-maximisation step, at a start that fits the total.
            self.metric = self.anchors**2 * (self.dimension / (loss.total or 1.0))
        else:
            self.anchors = np.zeros(len(self.start))
            self.metric = loss.smoothness * self.columns.squared_norms()
        self.metric += LEAST_CONSTANT

    def configure(self, stepping: Stepping, scale: float) -> None:
        """Fix the steps, and the measure: `scale` is the size of the loss."""
        dual = isinstance(self.loss, DualLoss)
        self.gauge = Gauge(self.terms, self.anchors, self.metric, scale if dual else math.inf)
        factor = stepping.overlap * stepping.delay
        constants = self._constants(stepping) * stepping.delay + LEAST_CONSTANT
        rule = Rule(self.bounds, thinned(constants), stepping.local, factor, *self.terms)
        # A local constant already allows for the kernel's shape, shifted to suit the loss.
        kernel = Euclidean() if stepping.constants == "local" else self.kernel
        loss: Any = self.loss
        self.compiled = self.device.on_host and type(loss) in LOSSES and self.proxes is None
        self.steps = (
            CompiledSteps(self.columns, loss, kernel, rule, self.anchors)
            if self.compiled
            else ArraySteps(self.columns, loss, kernel, rule, self.proxes, self.device)
        )

    def _constants(self, stepping: Stepping) -> Vector:
        if not isinstance(stepping.constants, str):
            return np.full(len(self.start), float(stepping.constants))
        if not isinstance(self.loss, CountLoss):
            return self.metric * stepping.overlap
        if stepping.local:
            return np.full(len(self.start), np.inf)
        burg = isinstance(self.loss, Poisson)
        return np.full(len(self.start), self.loss.total) if burg else self.anchors

    def apply(self, x: Array) -> Vector:
        if self.whole is None:
            return self.columns.apply(x)
        return self.device.get(self.whole @ x)

    def adjoint(self, u: Vector) -> Vector:
        if self.whole is None:
            return self.columns.adjoint(u)
        return self.device.get(self.whole.T @ self.device.put(u))

    def image(self) -> Vector:
        return self.apply(self.x)

    def origin_image(self) -> Vector:
        return self.columns.apply(self.origin)

    def point(self) -> Vector:
        return self.device.get(self.x)

    def survey(self, slopes: Vector) -> Survey:
        """Measure `x`, given the gradient of the loss at its image."""
        return self.survey_at(self.point(), slopes)

    def survey_origin(self, slopes: Vector) -> Survey:
        return self.survey_at(self.origin, slopes)

    def survey_at(self, x: Vector, slopes: Vector) -> Survey:
        gradient = self.adjoint(slopes)
        if self.proxes is None:
            return self.gauge.survey(x, gradient)
        penalty = gap = 0.0
        for prox, span in zip(self.proxes, self._spans(), strict=True):
            step = 1 / float(self.metric[span].max())
            target = prox(self.device.put(x[span] - step * gradient[span]), step)
            gap += float(np.sum((self.device.get(target) - x[span]) ** 2)) / step / 2
            penalty += prox.value(self.device.put(x[span]))
        return Survey(penalty, gap)

    def block_constants(self) -> Vector:
        """What importance sampling goes by."""
        each = self.anchors if isinstance(self.loss, CountLoss) else self.metric
        return np.maximum.reduceat(each, self.bounds[:-1])

    def block_overlap(self) -> float:
        """The overlap that the most entangled block needs when it moves alone."""
        wide = [span for span in self._spans() if span.stop - span.start > 1]
        return max(map(self._overlap, wide), default=1.0)

    def _overlap(self, span: slice) -> float:
        matrix = self.columns.select(span)
        if isinstance(self.loss, CountLoss):
            return float(row_counts(matrix).max())
        place = slice(self.span.start + span.start, self.span.start + span.stop)
        return coupling(matrix, self._weights[span], place)

    def row_counts(self) -> Vector:
        return self.columns.row_counts()

    def power_start(self) -> Vector:
        return self.columns.apply(np.sqrt(self._weights) * probe(self.span))

    def power_step(self, u: Vector) -> Vector:
        return self.apply(self.device.put(self._weights * self.adjoint(u)))

    @cached_property
    def _weights(self) -> Vector:
        """One over each column's squared norm."""
        return self.loss.smoothness / self.metric

    def _spans(self) -> list[slice]:
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))

    def own(self, blocks: Indices) -> Indices:
        """Global numbers of blocks as this shard's."""
        return blocks - self.owned.start if self.owned.start else blocks
