"""Samples with weights and exposure, in memory or left in a large file or in parts."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.pieces.losses import checked_weights
from rayrbc.problems.regression.exposure import check_exposed
from rayrbc.readers.by_columns import Survey
from rayrbc.readers.by_rows import LargeSamples
from rayrbc.readers.headings import Columns, Heading, each_of
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.inputs import (
    column_of,
    compare_indexes,
    has_column,
    held_out,
    samples_from,
    survey_if_in_parts,
    survey_if_large,
    vector_from,
)
from rayrbc.readers.parts import gathered
from rayrbc.readers.samples import Samples


class Weighted(NamedTuple):
    """`features` has all rows, and the other arrays only those that are `used`.

    Of samples that stay in their parts, those arrays are the pooled ones.
    """

    features: Matrix | Survey | LargeSamples
    targets: NDArray[Any]
    heading: Heading
    test: Samples | None
    weights: Vector | None
    test_weights: Vector | None
    exposure: Vector | None
    test_exposure: Vector | None
    used: NDArray[np.bool_] | None  # None for all

    @property
    def width(self) -> int:
        features = self.features
        return int((features.file if isinstance(features, Survey) else features).shape[1])

    @property
    def height(self) -> int:
        features = self.features
        return features.shape[0] if isinstance(features, LargeSamples) else len(self.targets)


def read(
    data: Any,
    target: str | int | None,
    drop: Columns,
    rules: RowRules,
    test: Any,
    weights: Any,
    exposure: Any = None,
    test_exposure: Any = None,
) -> Weighted:
    """A sample of weight or exposure 0 is left out, so that no placeholder in it sways the run."""
    if test_exposure is not None and (test is None or exposure is None):
        raise InputError("test_exposure needs both test and exposure.")
    data, test = gathered(data), gathered(test)
    named = [one for one in (weights, exposure, test_exposure) if isinstance(one, str)]
    rules = rules.naming(target, drop, named)
    own = [name for name in named if has_column(data, name, rules)]
    drop = [*each_of(drop), *own]
    large = survey_if_in_parts(data, target, drop, rules, (weights, exposure))
    columns = {} if large else {name: column_of(data, name, rules) for name in own}
    survey = large or (None if drop else survey_if_large(data, target))
    given: Any = survey or samples_from(
        data, target, drop=drop or None, rules=_needing(columns, rules), keeps_float32=True
    )

    test_columns = {name: column_of(test, name, rules) for name in named}
    if isinstance(test_exposure, str) and test_columns[test_exposure] is not None:
        drop = [*drop, test_exposure]
    tested = held_out(test, target, drop or None, _needing(test_columns, rules))

    def of_test(name: Any) -> Vector | None:
        is_column = isinstance(name, str) and name in own
        if tested is None or not is_column or (column := test_columns[name]) is None:
            return None
        return np.delete(column, list(tested.heading.incomplete))

    test_weights = of_test(weights)
    if tested is not None and test_exposure is not None:
        count = tested.features.shape[0]
        test_exposure = _each(
            "test_exposure", test_exposure, test, test_columns, count, tested.heading
        )
    else:
        test_exposure = of_test(exposure)
    if large:
        _, pooled, weights, exposure = large.pooled
        factors = weights, test_weights, exposure, test_exposure
        return Weighted(large, pooled, large.heading, tested, *factors, None)
    targets = given.targets
    weights = _each("weights", weights, data, columns, len(targets), given.heading)
    exposure = _each("exposure", exposure, data, columns, len(targets), given.heading)
    if (used := _used(targets, weights, exposure)) is not None:
        targets, weights, exposure = (
            one if one is None else one[used] for one in (targets, weights, exposure)
        )
    features = given if isinstance(given, Survey) else given.features
    factors = weights, test_weights, exposure, test_exposure
    return Weighted(features, targets, given.heading, tested, *factors, used)


def _each(
    name: str,
    given: Any,
    data: Any,
    columns: Mapping[str, Vector | None],
    count: int,
    heading: Heading,
) -> Vector | None:
    """A non-negative number for each sample, from a column, a file or an array.

    Those also have the rows that the `heading` lists as incomplete, beyond the `count`.
    """
    if given is None:
        return None
    if isinstance(given, str) and (column := columns.get(given)) is not None:
        return checked_weights(name, np.delete(column, list(heading.incomplete)))
    if isinstance(given, str) and given.isidentifier() and not os.path.exists(given):
        raise InputError(f"{name} names neither a column of the samples nor a file: {given!r}.")
    if isinstance(given, Real):
        raise InputError(f"{name} must be a column's name, a file or an array, not {given}.")
    compare_indexes(data[0] if isinstance(data, tuple | list) else data, given, name)
    values = vector_from(name, given, count + len(heading.incomplete))
    return checked_weights(name, np.delete(values, list(heading.incomplete)))


def _needing(columns: Mapping[str, Vector | None], rules: RowRules) -> RowRules:
    """With the rows that lack a value in one of these columns."""
    gaps = [np.flatnonzero(np.isnan(one)).tolist() for one in columns.values() if one is not None]
    return replace(rules, lacking=tuple(itertools.chain(*gaps)))


def _used(targets: Any, weights: Vector | None, exposure: Vector | None) -> Any:
    used = np.full(len(targets), True) if weights is None else weights > 0
    if weights is not None and not used.any():
        raise InputError("The weights are all zero, so no sample is left.")
    if exposure is not None:
        check_exposed("Sample", as_vector("counts", targets) * used, exposure)
        if not (used := used & (exposure > 0)).any():
            raise InputError("The exposure is zero everywhere, so no sample is left.")
    return None if used.all() else used
