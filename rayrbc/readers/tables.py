"""CSV and its relatives: rows of numbers, or of samples in which whole columns may be text."""

import array
import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector, as_matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_word, looks_numeric, may_be_level
from rayrbc.readers.dialect import SAMPLE_LINES, Row, detect_dialect, doubtful_comment, split_rows
from rayrbc.readers.files import line_error
from rayrbc.readers.headings import (
    Column,
    Columns,
    Heading,
    dropped_columns,
    single_column,
    table_heading,
)
from rayrbc.readers.levels import Levels
from rayrbc.readers.limits import check_memory
from rayrbc.readers.text import text_chunks
from rayrbc.readers.words import Words

logger = logging.getLogger(__name__)

ROWS_TO_TELL_TEXT = 20
_PLAIN_NUMBERS = re.compile(r"(-?\d++([.,]\d++)?+([eE][-+]\d++)?+(\n|$))++")
_SWAP_MARKS = str.maketrans(",.", ".,")


class Table:
    """A delimited text file whose dialect has been worked out."""

    def __init__(self, path: Path, target: str | int | None = None) -> None:
        self._path, self._target = path, target
        start = list(itertools.islice(self._lines(), SAMPLE_LINES))
        self._dialect = detect_dialect(path, start, target)
        self._width, self.names = len(self._dialect.columns), self._dialect.names

    def matrix(self) -> Matrix:
        """Every cell as a number, which may be infinite."""
        values = array.array("d")
        for row in self._rows():
            values.extend(self._numbers(row, finite=False))
        return np.frombuffer(values).reshape(-1, self._width)

    def samples(
        self, drop: Columns = None, follows: bool = False
    ) -> tuple[Matrix, NDArray[Any], Heading]:
        """The features, with codes for text, and the target column as numbers or else as text.

        A table that `follows` another is told its target later, if it has no column of that name.
        """
        source = self._path, self._width, self.names
        heading, column = table_heading(*source, self._target, drop, follows)
        features, labels, heading = self._read(heading, column, follows)
        try:
            return features, self._targets(column, labels), heading
        except InputError as error:
            cells = {label for _, label in labels}
            if not (follows and (cells == {""} or all(map(may_be_level, cells)))):
                raise
            unfit = np.array([label for _, label in labels])
            return features, unfit, heading._replace(target_fault=str(error))

    def features(self, drop: Columns = None, follows: bool = False) -> tuple[Matrix, Heading]:
        """Of a table without a target."""
        dropped = dropped_columns(self._path, drop, self._width, self.names, follows)
        features, _, heading = self._read(Heading.of(self.names, self._width, None, dropped), None)
        return as_matrix(str(self._path), features), heading

    def column(self, wanted: Column) -> Vector:
        at = single_column(self._path, wanted, self._width, self.names)
        rows = self._rows(needed=at + 1)
        return np.array([self._number(line, at, cells[at], True) for line, cells in rows])

    def _read(
        self, heading: Heading, target: int | None, follows: bool = False
    ) -> tuple[Matrix, list[tuple[int, str]], Heading]:
        kept = heading.numbers
        others = sorted(set(range(self._width)).difference(kept), reverse=True)
        needed = max([*kept, 0 if follows else target or 0]) + 1
        start = [row.cells for row in itertools.islice(self._rows(needed), ROWS_TO_TELL_TEXT)]
        first_cells = list(zip(*start, strict=True))
        texts = {at: Words() for at in kept if _holds_text(first_cells[at])}
        if not self._dialect.columns.start and _holds_text(first_cells[0]):
            self._check_comments(start[0][:needed], are_labels=target == 0)
        values, labels = array.array("d"), []
        for row in self._rows(needed):
            line, cells = row
            if target is not None:
                labels.append((line, cells[target].strip()))
            for at, words in texts.items():
                cells[at] = words.code(line, cells[at])
            for at in others:
                cells[at] = "0"
            numbers = self._numbers(row, finite=True)
            for at in others:
                del numbers[at]
            values.extend(numbers)
        levels = {
            place: self._levels(at, texts[at], line) for place, at in enumerate(kept) if at in texts
        }
        features = np.frombuffer(values).reshape(-1 if kept else 0, len(kept))
        return features, labels, heading._replace(levels=levels)

    def _check_comments(self, sample: list[str], are_labels: bool) -> None:
        """Text in the first column may start with the mark of a comment."""
        if line := doubtful_comment(self._lines(), self._dialect.delimiter, sample):
            cause = (
                "this may be a sample or a comment. Put a sample's first cell in quotation marks, "
                "and a blank after a comment's mark."
            )
            if not are_labels:
                raise line_error(self._path, line, cause)
            logger.warning("%s It is skipped.", line_error(self._path, line, cause))

    def _levels(self, column: int, words: Words, last_line: int) -> Levels:
        if fault := words.fault(last_line):
            line, word, cause = fault
            if not cause:
                self._number(line, column, word, True)
            raise self._error(line, column, f"{word[:40]!r} {cause}")
        return Levels(tuple(words.seen), self._place(words.first_line, column))

    def _targets(self, column: int, labels: list[tuple[int, str]]) -> NDArray[Any]:
        """Numbers or text, whichever most are. A mixture is a fault of the fewer."""
        numeric = labels
        if _holds_text([label for _, label in labels]):
            numeric = [(line, label) for line, label in labels if not is_word(label)]
        if 2 * len(numeric) >= len(labels):
            return np.array([self._number(line, column, label, True) for line, label in labels])
        if numeric:
            line, label = numeric[0]
            raise self._error(line, column, f"{label!r} stands among text labels.")
        return np.array([unicodedata.normalize("NFC", label) for _, label in labels])

    def _lines(self) -> Iterator[str]:
        for chunk in text_chunks(self._path):
            yield from (line + "\n" for line in chunk.text[:-1].split("\n"))

    def _rows(self, needed: int | None = None) -> Iterator[Row]:
        """Cells after the `needed` ones may be empty."""
        columns = self._dialect.columns
        rows = split_rows(self._path, self._lines(), self._dialect.delimiter)
        for count, (line, cells) in enumerate(rows, 1):
            if line < self._dialect.first_line:
                continue
            if needed and columns.start + needed <= len(cells) < columns.stop:
                cells += [""] * (columns.stop - len(cells))
            if len(cells) != columns.stop:
                others = "the header has" if self._dialect.names else "other rows have"
                cause = f"the row ends after {len(cells)} cell(s), but {others} {columns.stop}."
                raise line_error(self._path, line, cause)
            if columns.start and not self._dialect.names and any(cells[: columns.start]):
                raise line_error(self._path, line, "a cell is filled left of the other rows.")
            check_memory(self._path, "this table", 8 * count * len(cells))
            yield Row(line, cells[columns.start :])

    def _numbers(self, row: Row, finite: bool) -> list[float]:
        cells = row.cells
        if self._dialect.decimal_mark == ",":
            cells = "\0".join(cells).translate(_SWAP_MARKS).split("\0")
        try:
            numbers = list(map(float, cells))
            if math.isfinite(sum(numbers)) and len(numbers) == self._width:
                return numbers
        except ValueError:
            pass
        return [self._number(row.line, at, cell, finite) for at, cell in enumerate(row.cells)]

    def _number(self, line: int, column: int, cell: str, finite: bool) -> float:
        cell, comma = cell.strip(), self._dialect.decimal_mark == ","
        try:
            number = float(cell.translate(_SWAP_MARKS) if comma else cell)
        except ValueError:
            number = math.nan
        if math.isfinite(number) or (math.isinf(number) and not finite):
            return number
        if not cell:
            raise self._error(line, column, "the cell is empty.")
        cause = f"{cell[:40]!r} is not a {'finite ' * math.isinf(number)}number."
        if looks_numeric(cell) and set(cell) & {"." if comma else ",", " ", "'", "’"}:
            mark = "comma" if comma else "point"
            cause += f" Write every number with a decimal {mark} and no digit grouping."
        raise self._error(line, column, cause)

    def _error(self, line: int, column: int, cause: str) -> InputError:
        return InputError(f"{self._place(line, column)}: {cause}")

    def _place(self, line: int, column: int) -> str:
        names = self._dialect.names
        name = f" ({names[column]})" if names and names[column] else ""
        number = self._dialect.columns[column] + 1
        return f"{self._path}, line {line}, column {number}{name}"


def _holds_text(cells: Sequence[str]) -> bool:
    """The first test spares a wide table of numbers the slower second."""
    return not _PLAIN_NUMBERS.fullmatch("\n".join(cells)) and any(map(may_be_level, cells))
