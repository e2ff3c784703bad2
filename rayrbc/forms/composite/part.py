"""Some columns of a composite problem, with their penalty: what a worker holds and measures."""

import copy
import math
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector, sized
from rayrbc.core.blocks import Partition
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.composite.group_gauge import GroupGauge
from rayrbc.forms.composite.optimality import Gauge, Survey
from rayrbc.linalg.columns import ColumnSource
from rayrbc.linalg.remembered import products_of
from rayrbc.linalg.storage import thinned
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.losses import DualLoss, Loss
from rayrbc.pieces.prox import Coordinatewise, Grouped, Groups, Prox, Zero

EMPTY = 2 * LEAST_CONSTANT  # a metric below this is that of an empty column


class Whole(Protocol):
    """What a part is cut from: a `Composite`."""

    partition: Partition
    columns: ColumnSource
    penalty: Prox
    groups: Grouped | None

    @property
    def numbers(self) -> Coordinatewise | None: ...
    @property
    def centring(self) -> Centring: ...
    @property
    def centred_loss(self) -> Loss: ...
    @property
    def centred_origin(self) -> Vector: ...
    def anchors(self, span: slice) -> Vector | None: ...


class Part:
    """Its variables are the centred ones.

    Vectors over rows, such as the image `Ax`, come and go cut to the rows that the columns reach.
    """

    device, threads = Device(), 1

    def __init__(self, problem: Whole, owned: range) -> None:
        partition = problem.partition
        self.owned, self.span, self.dimension = owned, partition.span(owned), partition.dimension
        self.bounds = partition.bounds[owned.start : owned.stop + 1] - self.span.start
        self.source, self.loss = problem.columns.part(self.span), problem.centred_loss
        self.centres = problem.centring.centres_of(self.span)
        self.anchors: Any = problem.anchors(self.span)
        self.origin = problem.centred_origin[self.span]
        self.groups: Indices | None = None  # their bounds, if `l1` is on groups
        if problem.groups:
            bounds = problem.groups.bounds - self.span.start
            self.groups = bounds[(bounds >= 0) & (bounds <= self.bounds[-1])]
        self.has_numbers = problem.numbers is not None
        if not self.has_numbers:
            self.proxes = [problem.penalty.restrict(partition[b], self.dimension) for b in owned]
        terms: Any = problem.numbers or Zero().coordinatewise(self.dimension)
        self.terms = Coordinatewise(*(term[self.span] for term in terms))

    @cached_property
    def proxes(self) -> Any:
        """One for each block, or None if the penalty is coordinatewise."""
        if self.groups is None:
            return None
        whole = Groups(Grouped(self.terms, self.groups))
        return [whole.restrict(span, len(self.origin)) for span in self.spans()]

    @cached_property
    def row_weights(self) -> Vector | None:
        weights = self.loss.row_weights
        return None if weights is None else np.repeat(weights, self.loss.rows_a_sample)

    def load(self) -> None:
        loss = self.loss
        if self.centres is None:
            self.columns = self.source.built()
        else:
            self.source = self.columns = self.source.centred(self.centres)
        self.columns.threads = self.threads
        self._apply, self._adjoint = products_of(self.columns)
        self.terms = Coordinatewise(*map(thinned, self.terms))
        every = slice(0, len(self.origin))
        self.whole = None if self.device.on_host else self.columns.on(self.device, every)
        if isinstance(loss, CountLoss):
            if self.anchors is None:
                self.anchors = self.columns.adjoint(loss.anchor[self.columns.rows])
            # The curvature of the expectation-maximisation step, at a start that fits the total.
            self.metric = self.anchors**2 * (self.dimension / (loss.total or 1.0))
        else:
            self.anchors = np.zeros(len(self.origin))
            columns, weights = self.columns, self.row_weights
            norms = (
                columns.squared_norms() if weights is None else columns.weighted_squares(weights)
            )
            self.metric = loss.typical_curvature() * norms
        self.metric += LEAST_CONSTANT

    def with_its_data(self) -> Self:
        carrying = copy.copy(self)
        carrying.source = self.source.built()
        return carrying

    def set_scale(self, scale: float) -> None:
        """Fix the measure, given the size of the loss."""
        self.gauge = self.gauge_at(scale if isinstance(self.loss, DualLoss) else math.inf)

    def gauge_at(self, scale: float) -> Gauge:
        given = self.terms, self.anchors, self.metric, scale
        return Gauge(*given) if self.groups is None else GroupGauge(*given, self.groups)

    def apply(self, x: Array) -> Vector:
        if self.whole is None:
            return self._apply(x)
        return self.device.get(self.whole @ x)

    def adjoint(self, u: Vector) -> Vector:
        if self.whole is None:
            return self._adjoint(u)
        return self.device.get(self.whole.T @ self.device.put(u))

    def origin_image(self) -> Vector:
        return self.columns.apply(self.origin)

    def survey_at(self, x: Vector, gradient: Vector) -> Survey:
        if self.has_numbers:
            return self.gauge.survey(x, gradient)
        penalty = gap = 0.0
        for block, span in enumerate(self.spans()):
            step = 1 / float(self.metric[span].max())
            target = self.proximal(block, x[span] - step * gradient[span], step)
            gap += float(np.sum((target - x[span]) ** 2)) / step / 2
            penalty += self.proxes[block].value(self.device.put(x[span].copy()))
        return Survey(penalty, gap, len(x), float(np.abs(x) @ np.sqrt(self.metric)))

    def proximal(self, block: int, x: Vector, step: float) -> Vector:
        """A block's proximal map, which may keep or change the array that it gets."""
        target = sized(self.proxes[block](self.device.put(x), step), len(x), "The proximal map")
        return np.array(self.device.get(target), float)

    def coarseness(self, which: Indices) -> Vector:
        """The norms of some columns as the user gave them, over their centred norms."""
        if self.centres is None:
            return np.ones(len(which))
        samples = self.columns.shape[0] // self.loss.rows_a_sample
        taken = self.loss.typical_curvature() * samples * self.centres[which] ** 2
        return np.sqrt(1 + taken / np.where(self.metric[which] > EMPTY, self.metric[which], np.inf))

    def spans(self) -> list[slice]:
        """The coordinates of each block."""
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))
