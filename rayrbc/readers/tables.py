"""CSV and its relatives: rows of numbers, of which one column may hold text labels."""

import array
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.dialect import SAMPLE_LINES, Row, detect_dialect, looks_numeric, split_rows
from rayrbc.readers.files import line_error
from rayrbc.readers.headings import Heading, target_column
from rayrbc.readers.limits import check_memory
from rayrbc.readers.text import text_chunks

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

    def samples(self, follows: bool = False) -> tuple[Matrix, NDArray[Any], Heading]:
        """The other columns, and the target column as numbers or else as text.

        A table that `follows` another is told its target later, so text may be in any one column.
        """
        if follows and not self.names and isinstance(self._target, str):
            self._target = None
        if follows and not isinstance(self._target, str):
            cells = [cell.strip() for cell in next(self._rows()).cells]
            texts = [at for at, cell in enumerate(cells) if not _is_number_or_gap(cell)]
            words = [at for at in texts if not any(map(str.isdigit, cells[at]))]
            self._target = next(iter(words + texts), self._target)
        column = target_column(self._path, self._target, self._width, self.names)
        values, labels = array.array("d"), []
        for row in self._rows():
            labels.append((row.line, row.cells[column].strip()))
            row.cells[column] = "0"
            numbers = self._numbers(row, finite=True)
            del numbers[column]
            values.extend(numbers)
        features = np.frombuffer(values).reshape(-1, self._width - 1)
        return features, self._targets(column, labels), Heading.of(self.names, self._width, column)

    def _targets(self, column: int, labels: list[tuple[int, str]]) -> NDArray[Any]:
        """Numbers or text, whichever most are. A mixture is a fault of the fewer."""
        numeric = [(line, label) for line, label in labels if _is_number_or_gap(label)]
        if 2 * len(numeric) >= len(labels):
            return np.array([self._number(line, column, label, True) for line, label in labels])
        if numeric:
            line, label = numeric[0]
            raise self._error(line, column, f"{label!r} stands among text labels.")
        return np.array([label for _, label in labels])

    def _lines(self) -> Iterator[str]:
        for chunk in text_chunks(self._path):
            yield from (line + "\n" for line in chunk.text[:-1].split("\n"))

    def _rows(self) -> Iterator[Row]:
        columns = self._dialect.columns
        rows = split_rows(self._path, self._lines(), self._dialect.delimiter)
        for count, (line, cells) in enumerate(rows, 1):
            if line < self._dialect.first_line:
                continue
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
        is_word = cell.isalpha() and not looks_numeric(cell)
        if finite and self._target is None and column < self._width - 1 and is_word:
            cause += " Only the target may be text, and it is the last column unless one is named."
        elif looks_numeric(cell) and set(cell) & {"." if comma else ",", " ", "'", "’"}:
            mark = "comma" if comma else "point"
            cause += f" Write every number with a decimal {mark} and no digit grouping."
        raise self._error(line, column, cause)

    def _error(self, line: int, column: int, cause: str) -> InputError:
        names = self._dialect.names
        name = f" ({names[column]})" if names and names[column] else ""
        number = self._dialect.columns[column] + 1
        return InputError(f"{self._path}, line {line}, column {number}{name}: {cause}")


def _is_number_or_gap(label: str) -> bool:
    return not label or (looks_numeric(label) and label.lower() not in ("none", "-"))
