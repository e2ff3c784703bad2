"""The columns that a linear model was fitted to, and bringing other samples into them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector, dense
from rayrbc.core.errors import InputError
from rayrbc.readers.headings import Heading
from rayrbc.readers.indicators import widened
from rayrbc.readers.levels import Levels, listed
from rayrbc.readers.matching import Lead
from rayrbc.readers.samples import Samples, prepare

TEST = "the test samples"
INTERCEPT = "(intercept)"
MOST_LISTED = 100_000  # features; of more that have no names, those without weight are left out


class HeldOut(NamedTuple):
    """Test samples in the model's columns."""

    features: Matrix
    targets: NDArray[Any] | None
    notes: list[str]
    rows: Indices | None  # their numbers from 1, if incomplete ones were left out


@dataclass(frozen=True)
class Design:
    lead: Lead  # of the training samples, once their text has become indicators
    width: int  # without the intercept
    intercept: bool
    normalize: bool
    sparse: bool = False  # whether dense test samples are stored without their zeros

    @classmethod
    def of(cls, heading: Heading, width: int, intercept: bool, normalize: bool) -> Self:
        return cls(Lead("the training samples", heading), width, intercept, normalize)

    def named(self, x: Vector) -> tuple[NDArray[np.str_], Matrix]:
        """The names of the coefficients, and a row of them for each."""
        heading, rows = self.lead.heading, x.reshape(self.width + self.intercept, -1)
        shown: Indices
        if heading.features or self.width <= MOST_LISTED:
            shown = np.arange(self.width)
        else:
            shown = np.flatnonzero(rows[: self.width].any(axis=1))
        names = [*map(heading.name_of, shown.tolist()), *[INTERCEPT] * self.intercept]
        return np.array(names, str), np.vstack([rows[shown], rows[self.width :]])

    def matched(self, test: Samples) -> HeldOut:
        """The `test` samples still have codes for their text."""
        coded = self.lead.heading.coded or self.lead.heading
        lead, width = self.lead._replace(heading=coded), self.width - widened(0, coded.levels)
        notes = lead.notes({TEST: test.heading})
        notes += [f"Of {TEST}: {note}" for note in test.heading.notes]
        gone = list(test.heading.incomplete)
        rows = 1 + np.delete(np.arange(test.features.shape[0] + len(gone)), gone) if gone else None
        is_unnamed = test.heading.target and coded.features and not coded.target
        spare = lead.spare(test.heading) if is_unnamed else []
        test = lead.arrange_test(TEST, test, width)
        self._check_width(test, width)
        if len(spare) == 1:
            notes.append(f"The target of the test samples is {spare[0]!r}, which is no feature.")
        notes += _new_levels(test, coded)
        if not len(test.targets):
            notes.append("The test samples have no targets, so they are predicted but not scored.")
        test = test.with_indicators(coded.levels)
        # Features that training never saw count in a row's norm, and then have no weight.
        test = test._replace(features=prepare(test.features, self.normalize, False))
        features = aligned(test, self.width, coded.zero_based is True, self.sparse)
        targets = test.targets if len(test.targets) else None
        return HeldOut(prepare(features, False, self.intercept), targets, notes, rows)

    def _check_width(self, test: Samples, width: int) -> None:
        if test.zero_based and not self.lead.heading.zero_based:
            raise InputError(
                "The test file has a feature with index 0, but the training data counts from 1."
            )
        is_indexed = test.zero_based is not None  # so it may be narrower or wider
        if is_indexed and width != self.width:
            raise InputError("The training samples have columns of text, which LIBSVM files lack.")
        if not is_indexed and test.features.shape[1] != width:
            raise InputError(
                f"The test samples have {test.features.shape[1]} features, but the training "
                f"samples have {width}."
            )


def aligned(samples: Samples, width: int, zero_based: bool, sparse: bool) -> Matrix:
    """The features with the agreed columns, and as CSR if they are or are to be `sparse`."""
    features = samples.features
    if sparse or scipy.sparse.issparse(features):
        features = scipy.sparse.csr_array(features)
    if samples.zero_based is None:
        return features
    shift = int(zero_based and not samples.zero_based)
    shape = (features.shape[0], max(width, features.shape[1] + shift))
    moved = scipy.sparse.csr_array(
        (features.data, features.indices + shift, features.indptr), shape
    )
    return moved if shape[1] == width else moved[:, :width]


def _new_levels(test: Samples, trained: Heading) -> list[str]:
    notes = []
    for at, known in trained.levels.items():
        cells, own = dense(test.features[:, [at]]).ravel(), test.heading.levels.get(at)
        if own is None:
            cells, own = Levels.of(cells, "")
        if (new := own.places_in(known) < 0).any():
            count = new[cells.astype(int)].sum()
            notes.append(
                f"The column {trained.name_of(at)!r} holds "
                f"{listed(np.array(own.names)[new].tolist())} in {count} test sample(s), and in "
                "no training sample. Those get none of its indicators."
            )
    return notes
