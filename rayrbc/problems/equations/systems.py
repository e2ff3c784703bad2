"""Linear systems, from arrays or from files."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError, check_flags
from rayrbc.forms.equation.form import Equation
from rayrbc.pieces.operators.affine import Affine, RowSource
from rayrbc.problems.equations.sizes import announced, check_filled, filled_matrix
from rayrbc.readers.copies import file_stamp
from rayrbc.readers.inputs import matrix_rows, matrix_shape, vector_from

LARGEST_READ_WHOLE = 2**29  # bytes of a file


class _FileRows(RowSource):
    stays_here = True  # other nodes may not see the file
    header: bool | None = None

    def __init__(self, path: Path, header: bool | None) -> None:
        if header is not None:  # else it stays out of the problem's digest
            self.header = header
        self.path, self.shape, self.bytes = path, matrix_shape(path, header), path.stat().st_size
        self._stamp = file_stamp(path)
        with path.open("rb") as file:
            self.opening = file.read(2**12)  # tells it from another file of its name and size

    def rows(self, rows: slice) -> Matrix:
        found = matrix_rows(self.path, rows, self.header)
        if file_stamp(self.path) != self._stamp:  # a recovery reads the rows again
            raise InputError(f"{self.path} has changed since the problem was set up.")
        return found


def affine(
    matrix: Any,
    offset: Any,
    *,
    blocks: int | Sequence[int] | None = None,
    symmetrise: bool | None = None,
    header: bool | None = None,
) -> Equation:
    """The linear system `matrix @ x + offset = 0`.

    The reported residual is `‖matrix @ x + offset‖ / ‖offset‖`. The default method is `Krylov`.

    Args:
        matrix: A square matrix, dense or sparse, the path of one, or a `RowSource`. A file above
            512 MB is read in parts, one for each worker. For a sparse matrix, the rows plus the
            columns may number 1,000,000, or four times the stored entries if that is more.
        offset: A vector with an entry for each row, or the path of one. For `Ax = b`, it is `-b`.
            `Krylov` needs its largest entry to be zero or between 1e-140 and 1e140 in size.
        blocks: The number of blocks, or the list of their sizes. By default `Krylov` chooses a few
            large blocks, and the other methods take at most 50.
        symmetrise: Whether to solve normal equations, such as `G Gᵀ z + g = 0` with `x = Gᵀ z`.
            That suits any solvable system, but squares the condition number. By default `Krylov`
            does it as a last resort, and the other methods do it if the matrix is far from
            monotone. True is refused for a matrix that is read in parts.
        header: Whether the first row of a table holds the names of its columns. By default this is
            inferred from the rows below it.

    Returns:
        The problem, to pass to `solve`.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem).x.round(4)
        array([1., 2.])
    """
    check_flags(symmetrise=symmetrise, header=header, or_none=True)
    if not (length := announced(offset, as_vector=True)):
        offset = vector_from("offset", offset)
    shape = length.shape if length else offset.shape
    if size := announced(matrix):
        _check_match(size.shape, shape)
    source = _source(matrix, header)
    _check_match(source.shape, shape)
    operator = Affine(source, vector_from("offset", offset, source.shape[0]))
    if symmetrise and not operator.is_loaded:
        raise InputError("symmetrise needs the whole matrix, and this one is loaded by shards.")
    problem = Equation(operator, blocks=blocks)
    problem.symmetrise, problem.may_symmetrise = symmetrise, True
    return problem


def _check_match(matrix: tuple[int, ...], offset: tuple[int, ...]) -> None:
    if math.prod(offset) != matrix[0]:
        raise InputError(
            f"offset has {math.prod(offset)} entries, but {matrix[0]} are needed, one for each "
            "row of the matrix."
        )


def _source(matrix: Any, header: bool | None) -> Matrix | RowSource:
    if isinstance(matrix, str | os.PathLike):
        path = Path(matrix).expanduser()
        if path.is_file() and path.stat().st_size > LARGEST_READ_WHOLE:
            check_filled("matrix", announced(path))
            return _FileRows(path, header)
    return matrix if isinstance(matrix, RowSource) else filled_matrix("matrix", matrix, header)
