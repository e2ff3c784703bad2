"""Samples with weights, in memory or left in a large file."""

import os
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.pieces.losses import checked_weights
from rayrbc.readers.by_columns import Survey
from rayrbc.readers.headings import Columns, Heading, each_of
from rayrbc.readers.inputs import (
    column_of,
    compare_indexes,
    held_out,
    samples_from,
    survey_if_large,
    vector_from,
)
from rayrbc.readers.samples import Samples


class Weighted(NamedTuple):
    """`features` has all rows, and the targets and weights only those that are `used`."""

    features: Matrix | Survey
    targets: NDArray[Any]
    heading: Heading
    test: Samples | None
    test_weights: Vector | None
    weights: Vector | None = None
    used: NDArray[np.bool_] | None = None  # None for all

    @property
    def width(self) -> int:
        features = self.features
        return int((features.file if isinstance(features, Survey) else features).shape[1])


def read(data: Any, target: str | int | None, drop: Columns, test: Any, weights: Any) -> Weighted:
    """A sample of weight 0 is left out, so that no placeholder in it can sway the run."""
    test_weights = None
    if (column := column_of(data, weights)) is not None:
        drop, test_weights, weights = [*each_of(drop), weights], column_of(test, weights), column
    elif isinstance(weights, str) and weights.isidentifier() and not os.path.exists(weights):
        raise InputError(f"weights names neither a column of the samples nor a file: {weights!r}.")
    elif isinstance(weights, Real):
        raise InputError(f"weights must be a column's name, a file or an array, not {weights}.")
    survey = None if each_of(drop) else survey_if_large(data, target)
    given: Any = survey or samples_from(data, target, drop=drop)
    features = given if isinstance(given, Survey) else given.features
    samples = Weighted(
        features, given.targets, given.heading, held_out(test, target, drop), test_weights
    )
    if weights is None:
        return samples
    compare_indexes(data[0] if isinstance(data, tuple | list) else data, weights, "weights")
    weights = checked_weights("weights", vector_from("weights", weights, len(samples.targets)))
    if (used := weights > 0).all():
        return samples._replace(weights=weights)
    if not used.any():
        raise InputError("The weights are all zero, so no sample is left.")
    return samples._replace(targets=samples.targets[used], weights=weights[used], used=used)
