"""The Matrix Market format, streamed so that a worker keeps only its rows or columns.

SciPy's reader holds the whole matrix, reads `1,5` as 1 and adds up repeated entries.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.files import is_compressed, line_error
from rayrbc.readers.limits import FREELY_UNPACKED_BYTES, MAX_COMPRESSION, check_shape
from rayrbc.readers.privacy import disclosed
from rayrbc.readers.stored import Entries, StoredArray, sparse_window
from rayrbc.readers.text import Chunk, text_chunks
from rayrbc.readers.tokens import Tokens

_BANNER = re.compile(
    r"%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern)"
    r"\s+(general|symmetric|hermitian|skew-symmetric)",
    re.IGNORECASE | re.ASCII,
)
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_COMMENT = re.compile(r"%.*")


class MatrixMarket:
    """A file whose header has been read and checked."""

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = _filled_lines(path)
        self._read_banner(*next(lines))
        sizes = next((line for line in lines if not line[1].startswith("%")), None)
        if sizes is None:
            raise InputError(f"{path} ends before the line that gives its size.")
        self._read_sizes(*sizes)

    def stored(self) -> StoredArray:
        entries = self._count * (1 + abs(self._mirror_sign))
        return StoredArray(self.shape, self.read, self.pieces, entries, not self._dense)

    def read(self, rows: range, columns: range) -> Matrix:
        """Dense for the `array` layout, CSR for `coordinate`."""
        shape = height, width = len(rows), len(columns)
        stored = self._count * height * width // max(self.shape[0] * self.shape[1], 1)
        where = f"{self._path}, line {self._size_line}"
        check_shape(where, shape, height * width if self._dense else stored)
        if self._dense:
            dense = np.zeros(shape)
            for i, j, values in (piece.within(rows, columns) for piece in self.pieces()):
                dense[i, j] = values
            return dense
        listed = sparse_window(self._path, self.pieces(), rows, columns)
        matrix = listed.tocsr()
        if matrix.nnz < listed.nnz:
            keys = np.sort(listed.row.astype(np.int64) * width + listed.col)
            row, column = divmod(int(keys[np.argmin(np.diff(keys))]), width)
            raise self._repeat_error(rows.start + row, columns.start + column)
        return matrix

    def pieces(self) -> Iterator[Entries]:
        return (piece for _, entries in self._entries() for piece in self._mirrored(entries))

    def _read_banner(self, line: int, text: str) -> None:
        banner = _BANNER.fullmatch(text)
        if not banner or (banner[1] + banner[2]).lower() == "arraypattern":
            cause = (
                f"{disclosed(repr(text[:80]))} does not announce a real matrix, "
                "as '%%MatrixMarket matrix coordinate real general' does."
            )
            raise line_error(self._path, line, cause)
        layout, field, symmetry = map(str.lower, banner.groups())
        self._dense = layout == "array"
        self._numbers_per_line = 1 if self._dense else 2 if field == "pattern" else 3
        self._mirror_sign = _MIRROR_SIGNS[symmetry]

    def _read_sizes(self, line: int, text: str) -> None:
        names = ["rows", "columns"] if self._dense else ["rows", "columns", "entries"]
        tokens = _COMMENT.sub("", text).split()
        if len(tokens) != len(names) or not all(
            re.fullmatch(r"\d{1,40}", token) for token in tokens
        ):
            cause = f"expected the numbers of {', '.join(names)}, not {disclosed(repr(text[:80]))}."
            raise line_error(self._path, line, cause)
        height, width, *count = map(int, tokens)
        self.shape, self._size_line = (height, width), line
        check_shape(f"{self._path}, line {line}", self.shape)
        if self._mirror_sign and height != width:
            raise line_error(self._path, line, f"a {height} × {width} matrix has no symmetry.")
        triangle = height * (height + self._mirror_sign) // 2
        self._count = count[0] if count else triangle if self._mirror_sign else height * width
        if self._count > height * width:
            cause = f"a {height} × {width} matrix cannot have {self._count} entries."
            raise line_error(self._path, line, cause)
        room = self._path.stat().st_size
        room = MAX_COMPRESSION * room + FREELY_UNPACKED_BYTES if is_compressed(self._path) else room
        if self._count > (most := room // self._numbers_per_line):  # before memory is set aside
            cause = f"{self._count} entries are above the limit of {most} for a file of this size."
            raise line_error(self._path, line, cause)

    def _entries(self) -> Iterator[tuple[Tokens, Entries]]:
        """The entries as listed, chunk by chunk."""
        seen, per_line = 0, self._numbers_per_line
        for chunk in text_chunks(self._path):
            tokens = Tokens(self._path, self._body(chunk))
            firsts, counts = tokens.rows()
            tokens.refuse(firsts[counts != per_line], f"expected {per_line} number(s) on the line.")
            tokens.refuse(firsts[self._count - seen :], f"more than the {self._count} entries.")
            numbers = tokens.numbers()
            tokens.refuse(np.flatnonzero(np.isnan(numbers)), "{} is not a number.")
            if self._dense:
                yield tokens, Entries(*self._places(seen + np.arange(len(numbers))), numbers)
            else:
                yield tokens, self._coordinates(tokens, firsts, numbers)
            seen += len(firsts)
        if seen < self._count:
            cause = f"{self._count} entries are announced, but the file ends after {seen}."
            raise line_error(self._path, self._size_line, cause)

    def _body(self, chunk: Chunk) -> Chunk:
        header_lines = max(self._size_line + 1 - chunk.line, 0)
        text = chunk.text.split("\n", header_lines)[-1]
        return Chunk(chunk.line + header_lines, _COMMENT.sub("", text) if "%" in text else text)

    def _coordinates(self, tokens: Tokens, firsts: Indices, numbers: Vector) -> Entries:
        places = []
        for axis, name in enumerate(("row", "column")):
            index, size = numbers[firsts + axis], self.shape[axis]
            wrong = (index < 1) | (index > size) | (index != np.floor(index))
            tokens.refuse(firsts[wrong] + axis, f"the {name} {{}} is not one of 1 to {size}.")
            places.append(index.astype(np.int64) - 1)
        values = numbers[firsts + 2] if self._numbers_per_line == 3 else np.ones(len(firsts))
        if self._mirror_sign < 0:
            diagonal = (places[0] == places[1]) & (values != 0)
            tokens.refuse(firsts[diagonal], "a skew-symmetric matrix has a zero diagonal.")
        return Entries(places[0], places[1], values)

    def _places(self, positions: Indices) -> tuple[Indices, Indices]:
        """The `array` layout lists columns in turn; under a symmetry, their lower parts only."""
        height = self.shape[0]
        if not self._mirror_sign:
            return positions % height, positions // height
        column_ends = np.cumsum(np.arange(height - (self._mirror_sign < 0), 0, -1))
        columns = np.searchsorted(column_ends, positions, side="right")
        return height - (column_ends[columns] - positions), columns

    def _mirrored(self, entries: Entries) -> Iterator[Entries]:
        yield entries
        if self._mirror_sign:
            i, j, values = entries
            yield Entries(j[i != j], i[i != j], self._mirror_sign * values[i != j])

    def _repeat_error(self, row: int, column: int) -> InputError:
        lines: list[int] = []
        for tokens, (i, j, _) in self._entries():
            same = (i == row) & (j == column)
            if self._mirror_sign:
                same |= (i == column) & (j == row)
            lines += map(tokens.line, np.flatnonzero(same)[:2] * self._numbers_per_line)
        cause = f"row {row + 1}, column {column + 1} was given on line {lines[0]} already."
        if self._mirror_sign:
            cause += " A symmetric file lists one triangle only."
        return line_error(self._path, lines[1], cause)


def _filled_lines(path: Path) -> Iterator[tuple[int, str]]:
    lines = itertools.chain.from_iterable(
        enumerate(chunk.text.split("\n"), chunk.line) for chunk in text_chunks(path)
    )
    return ((number, text.strip()) for number, text in lines if text.strip())
