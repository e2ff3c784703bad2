"""The inputs of problems, each of which may be an array or the path of a file."""

import logging
import os
from typing import Any, TypeGuard

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, as_matrix, as_vector, is_frame, unmasked
from rayrbc.core.errors import InputError
from rayrbc.readers.by_columns import Survey, is_large, survey_matrix, survey_samples
from rayrbc.readers.files import PathLike
from rayrbc.readers.formats import Format, identify
from rayrbc.readers.headings import Heading, target_column
from rayrbc.readers.matrices import (
    checked_vector,
    matrix_rows,
    matrix_shape,
    read_matrix,
    read_vector,
)
from rayrbc.readers.samples import Samples, read_samples, table_samples
from rayrbc.readers.tables import Table

__all__ = ["is_path", "matrix_from", "matrix_rows", "matrix_shape", "samples_from", "vector_from"]

logger = logging.getLogger(__name__)


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def matrix_from(name: str, array_or_path: Any) -> Matrix:
    """A finite float64 matrix. Messages call it `name`."""
    return read_matrix(array_or_path) if is_path(array_or_path) else as_matrix(name, array_or_path)


def vector_from(
    name: str, array_or_path: Any, length: int | None = None, allow_infinite: bool = False
) -> Vector:
    """A float64 vector, of the given `length` if there is one. Messages call it `name`."""
    if not is_path(array_or_path):
        return checked_vector(name, array_or_path, length, allow_infinite)
    vector = read_vector(array_or_path, allow_infinite)
    return checked_vector(f"{name} ({array_or_path})", vector, length, allow_infinite)


def samples_from(data: Any, target: str | int | None = None, follows: bool = False) -> Samples:
    """The samples in a file or a DataFrame, or in a pair (features, targets) of arrays or files.

    With `follows`, a table's target is provisional until `Lead.arrange` has matched its names.
    """
    if is_path(data):
        if follows and (source := identify(data)).format is Format.TABLE:
            return table_samples(source, target, follows)
        return read_samples(data, target)
    if is_frame(data):
        return _frame_samples(data, target, follows)
    if not isinstance(data, Samples) and not (isinstance(data, tuple | list) and len(data) == 2):
        raise InputError(
            "data must be a path or a pair (features, targets) or a DataFrame, not a "
            f"{type(data).__name__}."
        )
    if target is not None:
        raise InputError("target picks a column of a file, but data is a pair (features, targets).")
    features, names = _features(data[0])
    targets = _targets(data[1], features.shape[0])
    pair: Any = data[:2]
    indexes = [part.index for part in pair if hasattr(part, "iloc")]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        logger.warning("The features and the targets have different indexes. Rows go by position.")
    if isinstance(data, Samples) and names is None:
        return Samples(features, targets, data.zero_based).under(data.heading)
    return Samples(features, targets).under(Heading(names))


def survey_if_large(data: Any, target: str | int | None = None) -> Survey | None:
    """Of the same samples, if their features are in a file that is better read in parts."""
    if is_path(data):
        return survey_samples(data, target) if is_large(data) else None
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and target is None
    if not (is_pair and is_path(data[0]) and is_large(data[0])):
        return None
    survey = survey_matrix(data[0])
    return survey._replace(targets=_targets(data[1], survey.file.shape[0]))


def _features(values: Any) -> tuple[Matrix, tuple[str, ...] | None]:
    if is_path(values) and (source := identify(values)).format is Format.TABLE:
        table = Table(source.path)
        return as_matrix(str(source), table.matrix()), tuple(table.names or ()) or None
    return matrix_from("features", values), _column_names(values)


def _column_names(values: Any) -> tuple[str, ...] | None:
    """Of a table of Arrow, pandas or Polars."""
    names = getattr(values, "column_names" if hasattr(values, "num_columns") else "columns", None)
    return None if names is None else tuple(str(name).strip() for name in names)


def _frame_samples(frame: Any, target: str | int | None, follows: bool) -> Samples:
    names, width = _column_names(frame), frame.shape[1]
    texts = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
    if follows and texts and not isinstance(target, str):
        column = texts[-1]
    else:
        column = target_column("The DataFrame", target, width, names)
    features = as_matrix("The DataFrame", frame.iloc[:, np.delete(np.arange(width), column)])
    targets = _targets(frame.iloc[:, column], len(frame))
    return Samples(features, targets).under(Heading.of(names, width, column))


def _targets(values: Any, count: int) -> Any:
    if not is_path(values) and not (isinstance(values, np.ndarray) and values.dtype.kind in "biuf"):
        labels = np.asarray(unmasked("targets", values), dtype=object).reshape(-1)
        if labels.size and all(isinstance(label, str) for label in labels):
            as_vector("targets", np.zeros(np.shape(values)), count)
            return labels.astype(str)
    return vector_from("targets", values, count)
