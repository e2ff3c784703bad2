"""A composite problem split by columns: what a worker holds, and the model of all their parts."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, Self

import numpy as np

from rayrbc.core.arrays import Device, Indices, Vector
from rayrbc.core.blocks import Partition
from rayrbc.forms.composite.centring import Centring
from rayrbc.linalg.columns import Columns, ColumnSource
from rayrbc.linalg.data_matrix import HOST, DataMatrix, MatrixPart
from rayrbc.linalg.per_class import PerClass
from rayrbc.linalg.sharded import each
from rayrbc.linalg.storage import thinned
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import Coordinatewise, Grouped, Groups, Prox, Zero
from rayrbc.pieces.regulariser import MappedRegulariser, Regulariser
from rayrbc.solvers.linear_model import LinearModel


class Divisible(Protocol):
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


class ColumnPart:
    """The columns of some blocks, with their penalty. Its variables are the centred ones."""

    device, threads = Device(), 1

    def __init__(self, problem: Divisible, owned: range) -> None:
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

    def spans(self) -> list[slice]:
        """The coordinates of each block."""
        return list(map(slice, self.bounds[:-1].tolist(), self.bounds[1:].tolist()))

    def with_its_data(self) -> Self:
        carrying = copy.copy(self)
        carrying.source = self.source.built()
        return carrying

    def load(self) -> None:
        loss = self.loss
        if self.centres is None:
            self.columns = self.source.built()
        else:
            self.source = self.columns = self.source.centred(self.centres)
        self.columns.threads = self.threads
        self.matrix = MatrixPart(self.columns, self.device)
        self.terms = Coordinatewise(*map(thinned, self.terms))
        if isinstance(loss, CountLoss):
            if self.anchors is None:
                self.anchors = self.columns.adjoint(loss.anchor[self.columns.rows])
            # The curvature of the expectation-maximisation step, at a start that fits the total.
            self.metric = self.anchors**2 * (self.dimension / (loss.total or 1.0))
        else:
            self.anchors = np.zeros(len(self.origin))
            self.metric = typical_curvatures(self.columns, loss)
        self.metric += LEAST_CONSTANT

    def regulariser(self) -> Regulariser:
        taken = 0.0 if self.centres is None else centred_away(self.centres, self.columns, self.loss)
        given = self.terms, self.groups, self.metric, self.anchors, taken
        if self.has_numbers:
            return Regulariser(*given)
        maps = list(zip(self.spans(), self.proxes, strict=True))
        return MappedRegulariser(*given, maps=maps, device=self.device)

    def loss_on(self, rows: slice) -> Loss:
        return self.loss.on_rows(rows, HOST).on_threads(self.threads)


def typical_curvatures(columns: Columns, loss: Loss) -> Vector:
    """Of the loss, along each column."""
    if (weights := loss.row_weights) is None:
        return loss.typical_curvature() * columns.squared_norms()
    features = columns.features if isinstance(columns, PerClass) else columns
    return loss.typical_curvature() * np.repeat(
        features.weighted_squares(weights), loss.rows_a_sample
    )


def centred_away(centres: Vector, columns: Columns, loss: Loss) -> Vector:
    """What the centres would have added to that."""
    return loss.typical_curvature() * (columns.shape[0] // loss.rows_a_sample) * centres**2


def model_of_columns(
    parts: Any, loss: Loss, height: int, bands: Sequence[int] | None = None
) -> LinearModel:
    """Of sharded `ColumnPart`s. With `bands`, which are as for a `DataMatrix`, so is the loss."""
    if bands:
        rows = parts.communicator.scatter([slice(*ends) for ends in pairwise(bands)])
        loss = each(ColumnPart.loss_on, parts, rows)
    matrix = DataMatrix(parts.matrix, height, bands)
    return LinearModel(matrix, loss, parts.regulariser(), parts.origin)
