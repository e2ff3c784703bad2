"""The sizes of matrices and vectors, checked before the memory for them is spent."""

import math
from typing import Any, NamedTuple

import scipy.sparse

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import check_limit
from rayrbc.readers.formats import Format, identify, is_matrix, is_vector
from rayrbc.readers.inputs import is_path, matrix_from

SIDES_OF_ANY_MATRIX = 1_000_000  # rows and columns together
SIDES_FOR_AN_ENTRY = 4  # beyond that; a run holds dozens of vectors as long as the sides


class Size(NamedTuple):
    shape: tuple[int, ...]
    entries: int | None  # None if only reading tells


def announced(given: Any, as_vector: bool = False) -> Size | None:
    """Of a sparse array, or of one in a file that has a header. Others cost what they hold."""
    if scipy.sparse.issparse(given):
        return Size(given.shape, given.nnz)
    if not is_path(given) or (source := identify(given)).format in (Format.TABLE, Format.LIBSVM):
        return None
    stored = source.choose(source.arrays(), is_vector if as_vector else is_matrix)
    if stored.sparse:
        return Size(stored.shape, stored.streamed)
    return Size(stored.shape, math.prod(stored.shape) if stored.streamed else None)


def check_filled(name: str, size: Size | None) -> None:
    """Refuse a huge matrix that is mostly empty rows and columns."""
    if size and size.entries is not None:
        check_limit(
            f"The number of rows and columns in {name}",
            sum(size.shape),
            max(SIDES_OF_ANY_MATRIX, SIDES_FOR_AN_ENTRY * size.entries),
            f"It is {' × '.join(map(str, size.shape))} with {size.entries:,} stored entries. "
            "Leave out the empty rows and columns.",
        )


def filled_matrix(name: str, given: Any, header: bool | None = None) -> Matrix:
    """`matrix_from`, within that limit."""
    check_filled(name, announced(given))
    matrix = matrix_from(name, given, header)
    check_filled(name, announced(matrix))
    return matrix
