"""From samples, a loss and a penalty to the composite problem of a linear model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import check_flags
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.mostly_empty import MostlyEmpty, filled_columns
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.own_rows import SingleRows, can_stay_single
from rayrbc.linalg.per_class import PerClass
from rayrbc.pieces.losses import MeanLoss
from rayrbc.problems.regression.exposure import add_exposure
from rayrbc.problems.regression.in_parts import InParts, ModelSamples
from rayrbc.problems.regression.loss_recipe import LossRecipe
from rayrbc.problems.regression.penalty import Charges, Penalty
from rayrbc.problems.regression.weighted import Weighted
from rayrbc.problems.reporting.design import Design
from rayrbc.problems.reporting.linear import LinearReport
from rayrbc.problems.sizes import check_empty_columns, check_weights
from rayrbc.readers.by_columns import Survey
from rayrbc.readers.by_rows import LargeSamples
from rayrbc.readers.samples import prepare

DEFAULT_L1 = 0.1  # of the largest useful one


@dataclass(frozen=True)
class Regression:
    samples: Weighted
    recipe: LossRecipe
    penalty: Penalty
    intercept: bool
    normalize: bool
    blocks: int | Sequence[int] | None
    notes: list[str]

    @cached_property
    def loss(self) -> MeanLoss:
        samples = self.samples
        targets = self.recipe.targets(samples.targets)
        return self.recipe.loss(targets, samples.weights, samples.exposure)

    def problem(self) -> Composite:
        check_flags(intercept=self.intercept, normalize=self.normalize)
        samples, classes, log_link = self.samples, self.recipe.classes, self.recipe.are_counts
        design = Design.of(samples.heading, samples.width, self.intercept, self.normalize)
        check_weights(samples.width, self.loss.rows_a_sample)
        report = LinearReport(
            design, samples.test, classes, log_link, samples.test_weights, self.recipe.is_hinge
        )
        if samples.exposure is not None:
            add_exposure(report, samples.test_exposure)
        problem = self._on_its_features()
        problem.report = report
        return problem

    def _on_its_features(self) -> Composite:
        features = self.samples.features
        if isinstance(features, LargeSamples):
            return self._in_parts(features)
        if isinstance(features, Survey):
            return self._streamed(features)
        if self.samples.used is not None:
            features = features[self.samples.used]
        plain = self.blocks is not None or self.penalty.groups is not None
        if plain or not (filled := filled_columns(features)):
            self._check_empty(features)
            return self._in_memory(features, self._charges)
        charges = self._charges
        problem = self._in_memory(filled[0], charges.on(filled[1]))
        self._place(problem, filled[1])
        return MostlyEmpty(problem, partial(self._in_memory, features, charges))

    def _check_empty(self, features: Matrix) -> None:
        advice = "They cost nothing if groups, blocks and sampling are left out."
        check_empty_columns(features, self.loss.rows_a_sample, advice)

    @cached_property
    def _charges(self) -> Charges:
        return self.penalty.charges(self.samples.width, self.samples.heading)

    def _in_parts(self, samples: LargeSamples) -> Composite:
        charges, self.loss.length = self._charges, None  # its samples are the pooled ones
        settings = self.normalize, self.intercept, charges.order
        rows = ModelSamples(samples, self.recipe, self.loss, *settings)
        return InParts(self._penalised(rows.columns(), charges, rows), rows)

    def _streamed(self, features: Survey) -> Composite:
        chosen = self._charges.order, self.samples.used
        columns = Streamed(features, self.normalize, self.intercept, *chosen)
        problem = self._penalised(columns, self._charges)
        if self.samples.used is not None:
            problem.sources = {**problem.sources, "weights": self.samples.used}
        return problem

    def _in_memory(self, given: Matrix, charges: Charges) -> Composite:
        self._check_empty(given)
        if not can_stay_single(self.normalize, self.loss.rows_a_sample):
            given = given.astype(float, copy=False)
        features = given if charges.order is None else given[:, charges.order]
        features = prepare(features, self.normalize, self.intercept, keeps_csc=True)
        kind = SingleRows if features.dtype == np.float32 else Stored
        problem = self._penalised(kind(features), charges)
        if self.normalize:
            problem.sources = {**problem.sources, "matrix": (given, "normalized")}
        return problem

    def _penalised(
        self, stored: Stored, charges: Charges, rows: ModelSamples | None = None
    ) -> Composite:
        l1, l2, notes, classes = self.penalty.l1, self.penalty.l2, [], self.loss.rows_a_sample
        if l1 is None and l2 > 0:
            l1 = 0.0
        elif l1 is None:
            gradient = rows.gradient_at(self._level) if rows else self._first_gradient(stored)
            l1 = DEFAULT_L1 * charges.largest_l1(gradient, classes)
            notes = [f"l1 was set to {l1:.6g}, a tenth of the value at which all weights vanish."]
        problem = Composite(
            stored if classes == 1 else PerClass(stored, classes),
            self.loss,
            charges.prox(l1, l2, self.intercept, classes),
            blocks=self._block_sizes(charges),
        )
        problem.origin[-classes:] = self._level
        problem.notes += notes + self.notes
        problem.strengths = {"l1": l1, "l2": l2}
        problem.sources = {"penalty": (self.penalty.l1, l2, bool(self.intercept))}
        if charges.factors is not None or charges.positive or charges.sizes is not None:
            problem.sources = {**problem.sources, "penalty_weights, positive or groups": charges}
        if charges.order is not None:
            self._place(problem, charges.order)
        return problem

    def _place(self, problem: Composite, features: Indices) -> None:
        """Say which of the user's features the problem's columns are."""
        width, classes = self.samples.width, self.loss.rows_a_sample
        rows = np.append(features, [width] * self.intercept).astype(int)
        problem.shape = ((width + self.intercept) * classes,)
        problem.kept = (rows[:, None] * classes + np.arange(classes)).reshape(-1)
        problem.sources = {**problem.sources, "columns": (problem.shape, problem.kept)}

    def _block_sizes(self, charges: Charges) -> Any:
        """The user counts features, and a number of blocks keeps groups whole."""
        blocks, classes = self.blocks, self.loss.rows_a_sample
        if blocks is None or (charges.sizes is None and classes == 1):
            return blocks
        if charges.sizes is None or np.ndim(blocks):
            return (Partition(charges.width + self.intercept, blocks).sizes * classes).tolist()
        sizes = np.append(charges.sizes, np.ones(int(self.intercept), int)) * classes
        return np.add.reduceat(sizes, Partition(len(sizes), blocks).bounds[:-1]).tolist()

    @cached_property
    def _level(self) -> Any:
        """The best intercept for `w = 0`, where the run starts."""
        return self.loss.best_constant() if self.intercept else 0.0

    def _first_gradient(self, stored: Stored) -> Vector:
        """A column far from zero would magnify the intercept's rounding error."""
        height, classes = stored.shape[0], self.loss.rows_a_sample
        z = np.full((height, classes), self._level).reshape(-1)
        slopes = self.loss.gradient(z).reshape(height, classes).T
        slopes = slopes - slopes.mean(axis=1, keepdims=True) if self.intercept else slopes
        return np.column_stack(list(map(stored.adjoint, slopes))).ravel()
