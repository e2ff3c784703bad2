"""A linear model whose samples stay in their parts, from which each worker reads its own rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.blocks import shares
from rayrbc.forms.composite.by_rows import SampleSource
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.own_rows import OwnRows, SingleRows, can_stay_single
from rayrbc.pieces.losses import MeanLoss
from rayrbc.problems.regression.loss_recipe import LossRecipe
from rayrbc.readers.by_columns import ColumnFile, Survey
from rayrbc.readers.by_rows import LargeSamples, SampleBlock
from rayrbc.readers.formats import Format, Source
from rayrbc.readers.samples import prepare
from rayrbc.readers.stored import DenseWindow, Entries, Piece


@dataclass(frozen=True)
class ModelSamples:
    """The samples as the model takes them. `pooled` is the loss of their pooled targets."""

    samples: LargeSamples
    recipe: LossRecipe
    pooled: MeanLoss
    normalize: bool
    intercept: bool
    order: Indices | None  # of the features

    def blocks(self, run: range | None = None) -> Iterator[SampleBlock]:
        """With the features in their own order, and without the intercept's column."""
        for features, targets, *factors in self.samples.blocks(run):
            scaled = prepare(features, self.normalize, False)
            yield SampleBlock(scaled, self.recipe.targets(targets), *factors)

    def columns(self) -> Streamed:
        """For methods that split the matrix by columns."""
        samples = self.samples
        source = Source(Path(str(samples.where)), Format.TABLE, None)
        checksum: Any = samples.checksum, self.normalize
        file = _ColumnsOfParts(source, samples.shape, None, None, None, samples.sparse, checksum)
        survey = Survey(replace(file, rows=self), samples.counts)
        return Streamed(survey, False, self.intercept, self.order)

    def loss(self) -> MeanLoss:
        return self.recipe.loss(*_joined([_without_features(block) for block in self.blocks()]))

    def read(self, run: range) -> tuple[Stored, MeanLoss]:
        """A run of the samples, with their part of the mean over all."""
        (height, width), sparse = self.samples.shape, self.samples.sparse
        classes = self.pooled.rows_a_sample
        is_single = self.samples.fits_float32 and can_stay_single(self.normalize, classes)
        shape = 0 if sparse else len(run), width + self.intercept
        matrix: Matrix = np.empty(shape, np.float32 if is_single else float, "F")
        matrix[:, width:], top, pieces, others = 1.0, 0, [], []
        for block in self.blocks(run):
            features = block.features if self.order is None else block.features[:, self.order]
            if sparse:
                pieces.append(prepare(features, False, self.intercept))
            else:
                matrix[top : (top := top + len(features)), :width] = features
            others.append(_without_features(block))
        if sparse:
            matrix, pieces = scipy.sparse.vstack(pieces, "csr"), []
        targets, weights, exposure = _joined(others)
        share = (len(run) if weights is None else weights.sum()) / self.samples.targets.weight
        loss = self.recipe.loss(targets, weights, exposure).as_share_of(self.pooled, height, share)
        return SingleRows(matrix) if is_single and not sparse else OwnRows(matrix), loss

    def gradient_at(self, level: Any) -> Vector:
        """In the weights, where every prediction is `level`. An intercept takes up the mean."""
        (height, width), classes = self.samples.shape, self.pooled.rows_a_sample
        products, sums, slope = np.zeros((width, classes)), np.zeros(width), np.zeros(classes)
        for features, targets, weights, exposure in self.blocks():
            z = np.full((len(targets), classes), level).reshape(-1)
            slopes = self.recipe.loss(targets, weights, exposure).gradient(z).reshape(-1, classes)
            slopes *= len(targets) if weights is None else weights.sum()
            products += features.T @ slopes
            sums, slope = sums + features.sum(axis=0), slope + slopes.sum(axis=0)
        products -= np.outer(sums, slope * self.intercept / height)
        ordered = products if self.order is None else products[self.order]
        return np.asarray(ordered.ravel() / self.samples.targets.weight)


class InParts(Composite):
    """Split by rows, nothing as long as the data passes through this process.

    `outline` is the same problem with the loss of the pooled targets. The true loss is read only if
    it is asked for, as by a method that splits the columns.
    """

    def __init__(self, outline: Composite, samples: ModelSamples) -> None:
        vars(self).update({name: held for name, held in vars(outline).items() if name != "loss"})
        self._outline, self._samples = outline, samples

    @cached_property
    def loss(self) -> MeanLoss:  # type: ignore[override]
        return self._samples.loss()

    def inputs(self) -> dict[str, object]:
        """The matrix's checksum covers the targets too."""
        return {**self._outline.inputs(), "loss": self.form, "blocks": self.partition}

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        """As for several workers, since one that takes rows holds less too."""
        return self._outline.method_for(max(workers, 2), threads, on_gpus)

    @property
    def divisible_rows(self) -> int:
        """However many columns there are."""
        return self.features.shape[0]

    def row_sources(self, workers: int, on_gpus: bool = False) -> list[SampleSource]:
        return self.sample_sources(workers) if workers <= self.divisible_rows else []

    def sample_sources(self, workers: int) -> list[SampleSource]:
        runs = shares(self.divisible_rows, [1.0] * workers)
        return [_RunOfParts(self._samples, run) for run in runs]


@dataclass(frozen=True)
class _RunOfParts:
    samples: ModelSamples
    run: range
    carried: tuple[Stored, MeanLoss] | None = None

    def load(self) -> tuple[Stored, MeanLoss]:
        if not self.carried:
            return self.samples.read(self.run)
        features, loss = self.carried  # what Ray has delivered is read-only
        return features if isinstance(features, SingleRows) else Stored(features.matrix), loss

    def carrying(self) -> "_RunOfParts":
        return replace(self, carried=self.load())


@dataclass(frozen=True)
class _ColumnsOfParts(ColumnFile):
    rows: Any = None  # the `ModelSamples`

    def pieces(self, verified: bool = False) -> Iterator[Piece]:
        top = 0
        for features, *_ in self.rows.blocks():
            if self.sparse:
                listed = features.tocoo()
                yield Entries(listed.row + top, listed.col, listed.data)
            else:
                yield DenseWindow(top, 0, features)
            top += features.shape[0]


def _without_features(block: SampleBlock) -> list[Any]:
    """Copies, since a view would keep all of its block in memory."""
    return [held if held is None else held.copy() for held in block[1:]]


def _joined(blocks: Sequence[list[Any]]) -> list[Any]:
    return [None if own[0] is None else np.concatenate(own) for own in zip(*blocks, strict=True)]
