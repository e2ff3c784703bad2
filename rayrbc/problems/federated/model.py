"""A linear model's settings, and how they turn samples into what server and clients hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, as_vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.forms.federated.charter import Charter, Regression
from rayrbc.forms.federated.linear_models import (
    Holdings,
    LogisticLoss,
    LossKind,
    MultinomialLoss,
    SquaredLoss,
    predictions,
)
from rayrbc.pieces.prox import L1, Zero
from rayrbc.problems.federated.classes import MOST_CLASSES, as_targets, class_note, ordered
from rayrbc.readers.headings import Heading
from rayrbc.readers.matching import Lead
from rayrbc.readers.samples import Samples, label_text, prepare, sample_notes

ENTRIES_KEPT_DENSE = 200_000  # in a client; smaller ones are stored without their zeros


class Census(NamedTuple):
    """What a holder of samples discloses about them."""

    name: str
    samples: int
    width: int
    labels: list[Any]
    zero_based: bool | None  # None unless they come from a LIBSVM file
    sparse: bool


class Schema(NamedTuple):
    """What all holders have to agree on."""

    width: int
    classes: list[Any]
    zero_based: bool
    sparse: bool

    @property
    def loss(self) -> LossKind:
        if len(self.classes) > 2:
            return MultinomialLoss(len(self.classes))
        return LogisticLoss() if self.classes else SquaredLoss()


@dataclass(frozen=True)
class Model:
    classifies: bool
    l1: float
    l2: float
    intercept: bool
    normalize: bool

    def __post_init__(self) -> None:
        check_positive("problem.l1", self.l1, or_zero=True)
        check_positive("problem.l2", self.l2, or_zero=True)
        prepare(np.ones((1, 1)), self.normalize, self.intercept)  # checks these two

    def census(self, name: str, samples: Samples) -> Census:
        features, targets, zero_based = samples
        if not self.classifies:
            as_vector(f"The targets of {name}", targets)
        labels = np.unique(targets)[: MOST_CLASSES + 1].tolist() if self.classifies else []
        count, width = features.shape
        return Census(name, count, width, labels, zero_based, scipy.sparse.issparse(features))

    def schema(self, censuses: Sequence[Census], clients: int) -> Schema:
        zero_based = any(census.zero_based for census in censuses)
        widths = [c.width + (zero_based and c.zero_based is False) for c in censuses]
        widest = censuses[int(np.argmax(widths))]
        for census in censuses:  # only a LIBSVM file may leave out its last columns
            if census.zero_based is None and census.width != max(widths):
                raise InputError(
                    f"{census.name} has {census.width} features, but {widest.name} has "
                    f"{max(widths)}."
                )
        count = sum(census.samples for census in censuses)
        labels = {label for census in censuses for label in census.labels}
        classes = ordered(labels, count) if self.classifies else []
        entries = count * max(widths) / clients
        sparse = entries < ENTRIES_KEPT_DENSE or any(census.sparse for census in censuses)
        return Schema(max(widths), classes, zero_based, sparse)

    def holdings(self, parts: Sequence[Samples], counts: Indices, schema: Schema) -> Holdings:
        """Consecutive clients with `counts` samples each, which `parts` holds in that order."""
        aligned = [_aligned(part, schema) for part in parts]
        stack = scipy.sparse.vstack if schema.sparse else np.vstack
        features = aligned[0] if len(aligned) == 1 else stack(aligned)
        features = prepare(features, self.normalize, self.intercept)
        targets = self._targets(np.concatenate([part.targets for part in parts]), schema)
        bounds = np.concatenate([[0], np.cumsum(counts)])
        return Holdings(features, targets, bounds, self._penalty(self.l2, schema), schema.loss)

    def charter(
        self, counts: Indices, schema: Schema, sources: dict[str, Heading], test: Samples | None
    ) -> Charter:
        lead, scores = Lead.among(sources), None
        if test is not None:
            sources = sources | {"the test samples": test.heading}
            scores = self._scores(lead.arrange("the test samples", test), schema)
        l1, l2 = (self._penalty(weight, schema) for weight in (self.l1, self.l2))
        several = [label_text(label) for label in schema.classes if len(schema.classes) > 2]
        terms = Regression(self.classifies, self.intercept, l1, l2, lead.heading.features, several)
        notes = sample_notes(lead.heading, None if several else schema.classes or None)
        notes += [class_note(several)] * bool(several) + lead.notes(sources)
        prox = L1(l1) if self.l1 else Zero()
        return Charter(len(l1), counts / counts.sum(), prox, scores, notes, terms)

    def _penalty(self, weight: float, schema: Schema) -> Vector:
        by_column = np.append(np.full(schema.width, float(weight)), [0.0] * self.intercept)
        return by_column.repeat(schema.loss.outputs)

    def _targets(self, targets: Any, schema: Schema) -> Vector:
        if self.classifies:
            return as_targets(targets, schema.classes)
        return as_vector("The targets", targets)

    def _scores(self, test: Samples, schema: Schema) -> "Scores":
        if test.zero_based and not schema.zero_based:
            raise InputError(
                "The test file has a feature with index 0, but the training data counts from 1."
            )
        if test.zero_based is None and test.features.shape[1] != schema.width:
            raise InputError(
                f"The test samples have {test.features.shape[1]} features, but the training "
                f"samples have {schema.width}."
            )
        # Features that training never saw count in a row's norm, and then have no weight.
        scaled = test._replace(features=prepare(test.features, self.normalize, False))
        features = prepare(_aligned(scaled, schema), False, self.intercept)
        return Scores(features, self._targets(test.targets, schema), schema.loss)


@dataclass(frozen=True)
class Scores:
    """The server's own test samples."""

    features: Matrix
    targets: Vector
    loss: LossKind

    def __call__(self, x: Vector) -> dict[str, float]:
        z = predictions(self.features, x)
        scores = {"test_loss": self.loss.of(self.targets).value(z)}
        if self.loss.classifies:
            chosen = z.argmax(axis=1) if z.ndim > 1 else np.where(z > 0, 1, -1)
            scores["test_accuracy"] = float(np.mean(chosen == self.targets))
        return scores


def _aligned(samples: Samples, schema: Schema) -> Matrix:
    """The features with the agreed columns, in the agreed storage."""
    features = samples.features
    if schema.sparse or scipy.sparse.issparse(features):
        features = scipy.sparse.csr_array(features)
    if samples.zero_based is None:
        return features
    shift = int(schema.zero_based and not samples.zero_based)
    shape = (features.shape[0], max(schema.width, features.shape[1] + shift))
    moved = scipy.sparse.csr_array(
        (features.data, features.indices + shift, features.indptr), shape
    )
    return moved if shape[1] == schema.width else moved[:, : schema.width]
