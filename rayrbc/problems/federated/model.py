"""A linear model's settings, and how they turn samples into what server and clients hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, as_vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.forms.federated.federation import Federation, ModelTerms
from rayrbc.forms.federated.holdings import Holdings
from rayrbc.pieces.prox import L1, Zero
from rayrbc.problems.classes import MOST_CLASSES, as_targets, class_note, ordered
from rayrbc.problems.reporting.design import Design, aligned
from rayrbc.problems.reporting.linear import LinearReport
from rayrbc.problems.sizes import check_weights
from rayrbc.readers.headings import Heading
from rayrbc.readers.indicators import is_mostly_zeros, widened
from rayrbc.readers.levels import Levels, agreed_levels
from rayrbc.readers.matching import Lead
from rayrbc.readers.privacy import quoted
from rayrbc.readers.samples import Samples, label_text, prepare, sample_notes

ENTRIES_KEPT_DENSE = 200_000  # in a client; smaller ones are stored without their zeros
MOST_NOTES_ON_ROWS = 20
LEAST_LEFT_OUT = 1_000_000  # weights of empty columns; fewer cost little as they are


class Census(NamedTuple):
    """What a client discloses about its samples."""

    name: str
    samples: int
    width: int
    labels: list[Any]
    zero_based: bool | None  # None unless they come from a LIBSVM file
    sparse: bool
    levels: Mapping[int, Levels]
    filled: Indices | None  # the columns with entries, if there are more columns than entries


class Schema(NamedTuple):
    """What all clients have to agree on."""

    width: int  # once text has become indicators
    classes: list[Any]
    zero_based: bool | None  # None if no samples come from a LIBSVM file
    sparse: bool
    levels: Mapping[int, Levels]
    filled: Indices | None  # the only columns that the run carries, if not all

    @property
    def outputs(self) -> int:
        return _outputs(self.classes)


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

    @property
    def default_tol(self) -> float:
        """No Newton step ends these runs, so it is below the composite form's.

        With `l2` on every weight the gap is all that is measured, and goes by their error's square.
        """
        return 1e-13 if self.l2 and not self.intercept else 1e-10

    def census(self, name: str, samples: Samples) -> Census:
        features, targets, zero_based = samples
        if not self.classifies and targets.dtype.kind == "U":
            raise InputError(
                f"The targets of {name} must hold real numbers, not text such as "
                f"{quoted(str(targets[0]))}."
            )
        labels = np.unique(targets)[: MOST_CLASSES + 1].tolist() if self.classifies else []
        (count, width), sparse = features.shape, scipy.sparse.issparse(features)
        filled = np.unique(features.tocoo().col) if sparse and features.nnz < width else None
        return Census(
            name, count, width, labels, zero_based, sparse, samples.heading.levels, filled
        )

    def schema(self, censuses: Sequence[Census], clients: int, most_kept: int = 0) -> Schema:
        """Empty columns are left out only of a model with over `most_kept` weights."""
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
        levels = agreed_levels({census.name: census.levels for census in censuses}, count)
        width = widened(max(widths), levels)
        sparse = any(census.sparse for census in censuses) or is_mostly_zeros(max(widths), levels)
        sparse = sparse or count * width / clients < ENTRIES_KEPT_DENSE
        is_indexed = any(census.zero_based is not None for census in censuses)
        check_weights(width, outputs := _outputs(classes))
        filled = None
        if not levels and width * outputs > max(LEAST_LEFT_OUT, most_kept):
            filled = _filled_columns(censuses, widths)
            if width - len(filled) < max(LEAST_LEFT_OUT / outputs, width / 2):
                filled = None
        return Schema(width, classes, zero_based if is_indexed else None, sparse, levels, filled)

    def holdings(self, parts: Sequence[Samples], counts: Indices, schema: Schema) -> Holdings:
        """Consecutive clients with `counts` samples each, which `parts` holds in that order."""
        layout = schema.width, bool(schema.zero_based), schema.sparse
        each = [aligned(part.with_indicators(schema.levels), *layout) for part in parts]
        stack = scipy.sparse.vstack if schema.sparse else np.vstack
        features = each[0] if len(each) == 1 else stack(each)
        if schema.filled is not None:
            features = _only(features, schema.filled)
        features = prepare(features, self.normalize, self.intercept)
        targets = self._targets(np.concatenate([part.targets for part in parts]), schema)
        bounds = np.concatenate([[0], np.cumsum(counts)])
        return Holdings(
            features, targets, bounds, self._penalty(self.l2, schema), len(schema.classes)
        )

    def design(self, schema: Schema, lead: Lead, sources: dict[str, Heading]) -> Design:
        coded = lead.heading._replace(zero_based=schema.zero_based, notes=_notes_on_rows(sources))
        heading = coded.with_indicators(schema.levels, schema.width - widened(0, schema.levels))
        layout = schema.width, self.intercept, self.normalize, schema.sparse
        return Design(lead._replace(heading=heading), *layout)

    def federation(
        self,
        counts: Indices,
        schema: Schema,
        lead: Lead,
        sources: dict[str, Heading],
        test: Samples | None,
    ) -> Federation:
        design = self.design(schema, lead, sources)
        heading = design.lead.heading
        report = LinearReport(design, test, schema.classes)
        l1, l2 = (self._penalty(weight, schema) for weight in (self.l1, self.l2))
        several = [label_text(label) for label in schema.classes if len(schema.classes) > 2]
        terms = ModelTerms(int(counts.sum()), self.intercept, l1, l2, heading.features, several)
        notes = sample_notes(heading, None if several else schema.classes or None)
        notes += [class_note(several)] * bool(several) + lead.notes(sources) + report.notes
        prox, shares = L1(l1) if self.l1 else Zero(), counts / counts.sum()
        federation = Federation(len(l1), shares, prox, report.scores, notes, terms, report.tables)
        if schema.filled is None:
            return federation
        columns = np.append(schema.filled, [schema.width] * self.intercept).astype(int)
        scores, outputs = report.scores, schema.outputs
        return replace(
            federation,
            scores=scores and replace(scores, features=_only(scores.features, columns)),
            regression=terms._replace(columns=schema.filled),
            kept=(columns[:, None] * outputs + np.arange(outputs)).ravel(),
            full_dimension=(schema.width + self.intercept) * outputs,
        )

    def _penalty(self, weight: float, schema: Schema) -> Vector:
        width = schema.width if schema.filled is None else len(schema.filled)
        by_column = np.append(np.full(width, float(weight)), [0.0] * self.intercept)
        return by_column.repeat(schema.outputs)

    def _targets(self, targets: Any, schema: Schema) -> Vector:
        if self.classifies:
            return as_targets(targets, schema.classes)
        return as_vector("The targets", targets)


def _outputs(classes: Sequence[Any]) -> int:
    return len(classes) if len(classes) > 2 else 1


def _filled_columns(censuses: Sequence[Census], widths: Sequence[int]) -> Indices:
    """At least one. A census's columns move up where it alone counts from 1."""
    each = [
        (np.arange(census.width) if census.filled is None else census.filled) + width - census.width
        for census, width in zip(censuses, widths, strict=True)
    ]
    return np.unique(np.concatenate([[0], *each]))


def _only(matrix: Matrix, columns: Indices) -> Matrix:
    """These sorted columns of a sparse matrix. SciPy's indexing would cost as much as all."""
    listed = matrix.tocoo()
    places = np.minimum(np.searchsorted(columns, listed.col), len(columns) - 1)
    kept = columns[places] == listed.col
    entries = listed.data[kept], (listed.row[kept], places[kept].astype(listed.col.dtype))
    return scipy.sparse.csr_array(entries, (matrix.shape[0], len(columns)))


def _notes_on_rows(sources: Mapping[str, Heading]) -> tuple[str, ...]:
    notes = [
        note if name in note or len(sources) == 1 else f"Of {name}: {note}"
        for name, heading in sources.items()
        for note in heading.notes
    ]
    if (more := len(notes) - MOST_NOTES_ON_ROWS) > 0:
        notes[MOST_NOTES_ON_ROWS:] = [f"Other clients have {more} more such notes on their rows."]
    return tuple(notes)
