"""The inputs of problems, each of which may be an array or the path of a file."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, as_matrix, as_real, as_vector, is_frame, unmasked
from rayrbc.core.errors import InputError
from rayrbc.readers.arrow_part import DatasetPart
from rayrbc.readers.by_columns import (
    Survey,
    is_large,
    likely_entries,
    survey_matrix,
    survey_samples,
)
from rayrbc.readers.by_rows import LargeLibsvm, LargeSamples
from rayrbc.readers.files import is_path
from rayrbc.readers.formats import TABLES, Format, identify
from rayrbc.readers.frames import column_names, frame_features, series_values
from rayrbc.readers.headings import (
    Column,
    Columns,
    Heading,
    dropped_columns,
    each_of,
    places_of,
    single_column,
    table_heading,
)
from rayrbc.readers.incomplete import DEFAULT_RULES, RowRules, complete_rows
from rayrbc.readers.matrices import (
    checked_vector,
    matrix_rows,
    matrix_shape,
    read_matrix,
    read_vector,
)
from rayrbc.readers.parts import PartFiles, gathered, table_of
from rayrbc.readers.samples import Samples, read_samples, refuse_drop, table_samples
from rayrbc.readers.table_rows import LargeTable

__all__ = ["is_path", "matrix_from", "matrix_rows", "matrix_shape", "samples_from", "vector_from"]

logger = logging.getLogger(__name__)

FRAME = "The DataFrame"
MOST_PARTS_READ_WHOLE = 2**22  # entries


def matrix_from(name: str, array_or_path: Any, header: bool | None = None) -> Matrix:
    """A finite float64 matrix. Messages call it `name`."""
    if is_path(array_or_path):
        return read_matrix(array_or_path, header=header)
    return as_matrix(name, array_or_path)


def vector_from(
    name: str, array_or_path: Any, length: int | None = None, allow_infinite: bool = False
) -> Vector:
    """A float64 vector, of the given `length` if there is one. Messages call it `name`."""
    if not is_path(array_or_path):
        return checked_vector(name, array_or_path, length, allow_infinite)
    vector = read_vector(array_or_path, allow_infinite)
    return checked_vector(f"{name} ({array_or_path})", vector, length, allow_infinite)


def samples_from(
    data: Any,
    target: str | int | None = None,
    *,
    drop: Columns = None,
    rules: RowRules = DEFAULT_RULES,
    keeps_float32: bool = False,
) -> Samples:
    """The samples in files or a table, or in a pair (features, targets) of arrays or files.

    With `keeps_float32`, a large and tall array of features is not widened.
    """
    if keeps_float32 and target is None and not each_of(drop) and _is_large_and_single(data):
        targets = _targets(data[1], len(data[0]), rules.drops)
        return _complete("The data", data[0], targets, Heading(), rules)
    return coded_samples(data, target, drop, rules=rules).with_indicators()


def _is_large_and_single(data: Any) -> bool:
    """And finite, so that it needs no other check."""
    features = data[0] if type(data) in (tuple, list) and len(data) == 2 else None
    if type(features) is not np.ndarray or features.dtype != np.float32 or features.ndim != 2:
        return False
    is_large = features.size > MOST_PARTS_READ_WHOLE and len(features) >= features.shape[1]
    return is_large and bool(np.isfinite([features.min(), features.max()]).all())


def coded_samples(
    data: Any,
    target: str | int | None = None,
    drop: Columns = None,
    follows: bool = False,
    rules: RowRules = DEFAULT_RULES,
) -> Samples:
    """The same with codes for text, so that several sources can agree on its levels.

    With `follows`, a table's target is provisional until `Lead.arrange` has matched its names.
    """
    if table := table_of(data := gathered(data), rules.naming(target, drop)):
        return table_samples(table, target, drop, follows)
    if is_path(data) or isinstance(data, PartFiles):
        return read_samples(data, target, drop=None if follows else drop)
    if is_frame(data):
        columns = FRAME, data.shape[1], column_names(data)
        heading, column = table_heading(*columns, target, drop, follows)
        features, heading = frame_features(data, heading, rules.drops)
        if follows and data.iloc[:, column].isna().all():
            heading = heading._replace(target_fault=f"The column {heading.target!r} is empty.")
            return _complete(FRAME, features, np.full(len(data), ""), heading, rules)
        targets = series_values(data.iloc[:, column], rules.drops)
        return _complete(FRAME, features, targets, heading, rules)
    if not isinstance(data, Samples) and not (isinstance(data, tuple | list) and len(data) == 2):
        raise InputError(
            "data must be a path or a pair (features, targets), a list of paths, or a table of "
            f"pandas, Arrow, Polars or Ray, not a {type(data).__name__}."
        )
    if target is not None:
        raise InputError("target picks a column of a file, but data is a pair (features, targets).")
    features, heading = _features(data[0], drop, follows, rules)
    targets = _targets(data[1], features.shape[0], rules.drops)
    compare_indexes(data[0], data[1], "targets")
    if isinstance(data, Samples) and heading.features is None:
        heading = data.heading._replace(incomplete=())
        return Samples(features, targets, data.zero_based).under(heading).with_codes()
    return _complete("The data", features, targets, heading, rules)


def _complete(
    where: str, features: Matrix, targets: Any, heading: Heading, rules: RowRules
) -> Samples:
    features, targets, heading = complete_rows(where, features, targets, heading, rules)
    return Samples(features, targets).under(heading)


def compare_indexes(features: Any, values: Any, name: str) -> None:
    """pandas would match their rows by label."""
    indexes = [part.index for part in (features, values) if hasattr(part, "iloc")]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        logger.warning("The features and the %s have different indexes. Rows go by position.", name)


def held_out(
    test: Any, target: str | int | None, drop: Columns, rules: RowRules = DEFAULT_RULES
) -> Samples | None:
    """Test samples, to be matched to others. Without targets, they have an empty array of them."""
    if (test := gathered(test)) is None:
        return None
    if isinstance(test, Samples) or (isinstance(test, tuple | list) and len(test) == 2):
        if test[1] is not None:
            return coded_samples(test, None, drop, True, rules)
        test = test[0]
    elif is_path(test) or is_frame(test) or isinstance(test, PartFiles | DatasetPart):
        if _format(test) is Format.LIBSVM:
            return read_samples(test)
        if not _lacks_target(test, target, drop, rules):
            return coded_samples(test, target, drop, True, rules)
    elif not getattr(test, "shape", ()):
        raise InputError(
            f"test must be a file, a DataFrame, a matrix or a pair (X, y), not {test!r:.40}."
        )
    features, heading = _features(test, drop, True, rules.naming(target))
    return _complete("The test data", features, np.empty(0), heading, rules)


def _format(data: Any) -> Format | None:
    if isinstance(data, PartFiles):
        return data.format
    return identify(data).format if is_path(data) else None


def _lacks_target(test: Any, target: str | int | None, drop: Columns, rules: RowRules) -> bool:
    """As far as that shows without the training samples."""
    if _format(test) not in (None, *TABLES):
        return isinstance(target, str) and len(identify(test).arrays()) == 1
    table = table_of(test, rules.naming(target, drop))
    names = table.names if table else column_names(test)
    if not names:
        return False
    if isinstance(target, str) and not all(map(str.isdigit, names)):
        return not places_of(target, names)
    return len(names) - len(dropped_columns("The test table", drop, len(names), names, True)) == 1


def has_column(data: Any, wanted: object, rules: RowRules = DEFAULT_RULES) -> bool:
    """Whether `gathered` samples are a table with a column of this name."""
    if not isinstance(wanted, str):
        return False
    held = data[0] if isinstance(data, tuple | list) and data else data
    table = table_of(held, rules.naming(wanted))
    return bool(places_of(wanted, (table.names if table else column_names(held)) or ()))


def column_of(data: Any, wanted: object, rules: RowRules = DEFAULT_RULES) -> Vector | None:
    """The numbers in the column of this name, if the samples are a table that has one.

    It has every row, and NaN where the `rules` drop a missing value.
    """
    if not isinstance(wanted, str):
        return None
    table = data[0] if isinstance(data := gathered(data), tuple | list) and data else data
    if is_frame(table) and places_of(wanted, names := column_names(table) or ()):
        column = table.iloc[:, single_column(FRAME, wanted, len(names), names)]
        return as_real(f"The column {wanted!r}", series_values(column, rules.drops))
    found = table_of(table, rules.naming(wanted))
    return found.column(wanted) if found and places_of(wanted, found.names or ()) else None


def survey_if_large(data: Any, target: str | int | None = None) -> Survey | None:
    """Of the same samples, if their features are in a file that is better read in parts."""
    if is_path(data := gathered(data)):
        return survey_samples(data, target) if is_large(data) else None
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and target is None
    if not (is_pair and is_path(data[0]) and is_large(data[0])):
        return None
    survey = survey_matrix(data[0])
    return survey._replace(targets=_targets(data[1], survey.file.shape[0]))


def survey_if_in_parts(
    data: Any, target: Column | None, drop: Columns, rules: RowRules, factors: Sequence[Any]
) -> LargeSamples | None:
    """Of `gathered` samples that are large, and whose rows workers can read for themselves.

    Their `factors`, which are the weights and the exposure, must be None or columns in `drop`.
    """
    is_typed = _format(data) is Format.PARQUET or getattr(data, "is_in_files", False)
    if not (is_typed or isinstance(data, PartFiles)):
        return None
    named = [one for one in factors if one is not None]
    if not (table := table_of(data, rules)):
        is_plain = target is None and not (named or each_of(drop))
        are_many = sum(map(likely_entries, data.files)) > MOST_PARTS_READ_WHOLE
        return LargeLibsvm(data.where, data.files) if is_plain and are_many else None
    are_columns = all(isinstance(one, str) and places_of(one, table.names or ()) for one in named)
    if are_columns and table.likely_height * table.width > MOST_PARTS_READ_WHOLE:
        return LargeTable(table, target, drop, factors)
    return None


def _features(values: Any, drop: Columns, follows: bool, rules: RowRules) -> tuple[Matrix, Heading]:
    if table := table_of(values, rules.naming(drop)):
        return table.features(drop, follows)
    names = column_names(values)
    if is_frame(values):
        dropped = dropped_columns(FRAME, drop, values.shape[1], names, follows)
        return frame_features(
            values, Heading.of(names, values.shape[1], None, dropped), rules.drops
        )
    refuse_drop("the matrix of features", None if follows else drop)
    if isinstance(values, PartFiles):
        return read_samples(values).features, Heading()
    if rules.drops and isinstance(values, np.ndarray):
        as_matrix("features", np.where(np.isnan(array := as_real("features", values)), 0, array))
        return array, Heading(names)
    return matrix_from("features", values), Heading(names)


def _targets(values: Any, count: int, drops: bool = False) -> Any:
    if is_frame(values) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if hasattr(values, "iloc") and not is_frame(values):
        values = series_values(values, drops)
    if not is_path(values) and not (isinstance(values, np.ndarray) and values.dtype.kind in "biuf"):
        labels = np.asarray(unmasked("targets", values), dtype=object).reshape(-1)
        if labels.size and all(isinstance(label, str) for label in labels):
            as_vector("targets", np.zeros(np.shape(values)), count)
            return labels.astype(str)
    if drops and not is_path(values):
        as_vector(
            "targets", np.where(np.isnan(array := as_real("targets", values)), 0, array), count
        )
        return array.ravel()
    return vector_from("targets", values, count)
