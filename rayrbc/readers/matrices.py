"""Matrices and vectors from a file of any format."""

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, as_matrix, as_real, as_vector, dense
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike
from rayrbc.readers.formats import Format, identify, is_matrix, is_vector
from rayrbc.readers.libsvm import read_libsvm


def read_matrix(path: PathLike, *, header: bool | None = None) -> Matrix:
    """A finite float64 matrix: a `csr_array` if the file is sparse, else a dense array.

    Of a LIBSVM file it gives the features. `"data.mat:A"` picks one array of a .mat or .npz file.
    `header` says whether a table's first row is one; by default the rows below it must tell.
    """
    return matrix_rows(path, slice(None), header)


def read_vector(path: PathLike, allow_infinite: bool = False) -> Vector:
    """A float64 vector, saved as a row or as a column. Only bounds need `allow_infinite`.

    Of a LIBSVM file it gives the labels. `"data.mat:b"` picks one array of a .mat or .npz file.
    """
    source = identify(path)
    if source.format is Format.LIBSVM:
        return read_libsvm([source.path])[1]
    stored = source.choose(source.arrays(), is_vector)
    if min(stored.shape) > 1:
        cause = f"{source} must hold one row or one column, but has shape {stored.shape}."
        if source.format is Format.TABLE and stored.shape[1] == 2:
            cause += " If its commas are decimal marks, write points instead."
        raise InputError(cause)
    return checked_vector(str(source), stored.whole(), None, allow_infinite)


def matrix_shape(path: PathLike, header: bool | None = None) -> tuple[int, int]:
    """The shape of `read_matrix(path)`. For .npy, .npz and Matrix Market it costs a header."""
    source = identify(path, header)
    height, width = source.choose(source.arrays(), is_matrix).shape
    return height, width


def matrix_rows(path: PathLike, rows: slice, header: bool | None = None) -> Matrix:
    """`read_matrix(path)[rows]`. For .npy, .npz and Matrix Market, no other rows are held."""
    source = identify(path, header)
    stored = source.choose(source.arrays(), is_matrix)
    span = run_of(rows, stored.shape[0], "rows", source)
    name = f"{source}, from row {span.start + 1} on," if span.start else str(source)
    return as_matrix(name, stored.rows(span))


def run_of(wanted: slice, count: int, kind: str, where: object) -> range:
    """Consecutive rows or columns, at least one."""
    span = range(count)[wanted]
    if span.step != 1 or not span:
        raise InputError(f"{wanted} is not a run of the {count} {kind} of {where}.")
    return span


def checked_vector(name: str, values: Matrix, length: int | None, allow_infinite: bool) -> Vector:
    """`as_vector`, which can let infinite entries through."""
    if not allow_infinite:
        return as_vector(name, values, length)
    array = as_real(name, dense(values))
    as_vector(name, np.where(np.isinf(array), 0, array), length)
    return array.flatten()
