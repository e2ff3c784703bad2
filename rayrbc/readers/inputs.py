"""The inputs of problems, each of which may be an array or the path of a file."""

import os
from typing import Any, TypeGuard

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, as_matrix, as_vector
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike
from rayrbc.readers.matrices import (
    checked_vector,
    matrix_rows,
    matrix_shape,
    read_matrix,
    read_vector,
)
from rayrbc.readers.samples import Samples, read_samples

__all__ = ["is_path", "matrix_from", "matrix_rows", "matrix_shape", "samples_from", "vector_from"]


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


def samples_from(data: Any, target: str | int | None = None) -> Samples:
    """The samples in a file, or in a pair (features, targets) of arrays or files."""
    if is_path(data):
        return read_samples(data, target)
    if not isinstance(data, Samples) and not (isinstance(data, tuple | list) and len(data) == 2):
        raise InputError(
            f"data must be a path or a pair (features, targets), not a {type(data).__name__}."
        )
    if target is not None:
        raise InputError("target picks a column of a file, but data is a pair (features, targets).")
    features = matrix_from("features", data[0])
    zero_based = data.zero_based if isinstance(data, Samples) else None
    return Samples(features, _targets(data[1], features.shape[0]), zero_based)


def _targets(values: Any, count: int) -> Any:
    if not is_path(values):
        labels = np.asarray(values, dtype=object).reshape(-1)
        if labels.size and all(isinstance(label, str) for label in labels):
            as_vector("targets", np.zeros(np.shape(values)), count)
            return labels.astype(str)
    return vector_from("targets", values, count)
