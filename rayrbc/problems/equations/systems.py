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
    """`matrix @ x + offset = 0`, from arrays or paths. The residual is relative to `‖offset‖`.

    A file above 512 MB is read shard by shard. `symmetrise` solves `G Gᵀ z + g = 0` for `x = Gᵀ z`,
    which suits any solvable system but squares the condition number. By default that is the last
    resort. `header` says whether the first row of the matrix's table is one; by default the rows
    below it must tell.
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
