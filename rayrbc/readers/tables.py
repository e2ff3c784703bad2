"""CSV and its relatives: rows of numbers, or of samples in which whole columns may be text."""

import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import (
    bare,
    is_missing,
    is_number,
    is_word,
    looks_numeric,
    may_be_level,
    number,
)
from rayrbc.readers.delimited import Block, Row, Wanted, blocks
from rayrbc.readers.files import line_error
from rayrbc.readers.headings import (
    Column,
    Columns,
    Heading,
    dropped_columns,
    single_column,
    table_heading,
)
from rayrbc.readers.incomplete import DEFAULT_RULES, RowRules
from rayrbc.readers.layout import layout_of, left_out
from rayrbc.readers.levels import DROP_THEM, Levels
from rayrbc.readers.limits import check_memory, memory_bytes
from rayrbc.readers.privacy import quoted
from rayrbc.readers.totals import LABEL, end_in_sums
from rayrbc.readers.words import Words

logger = logging.getLogger(__name__)

_MOST_ABSENT_CELLS = 20_000_000  # since short rows are filled up


class Table:
    """A delimited text file whose layout has been worked out. Columns count from its margin.

    Where the `rules` drop missing values, those are read as NaN.
    """

    def __init__(self, path: Path, rules: RowRules = DEFAULT_RULES) -> None:
        self._path, self._rules, self._advice = path, rules, ""
        self._layout = layout_of(path, rules)
        self._width, self.names = len(self._layout.columns), self._layout.names
        self._notes = list(self._layout.notes)
        self._comments: list[int] = []  # the lines of those that could have been rows
        self._absent = 0  # by how many cells short rows lack more than they have

    def matrix(self) -> Matrix:
        """Every cell as a number, which may be infinite."""
        (values,) = self._read([range(self._width)], {}, self._width, are_samples=False)
        for note in self._notes:
            logger.warning("%s", note)
        return values

    def samples(
        self, target: Column | None, drop: Columns = None, follows: bool = False
    ) -> tuple[Matrix, NDArray[Any], Heading]:
        """The features, with codes for text, and the target column as numbers or else as text.

        A table that `follows` another is told its target later, if it has no column of that name.
        """
        heading, column = table_heading(self._path, self._width, self.names, target, drop, follows)
        texts = self._texts([*heading.numbers, column])
        needed = max([*heading.numbers, 0 if follows else column]) + 1
        features, labels = self._read([heading.numbers, [column]], texts, needed)
        targets, words = labels.ravel(), texts.get(column)
        heading = self._with_levels(heading, features, texts)
        if words is None:
            return features, targets, heading
        cells = [unicodedata.normalize("NFC", cell) for cell in words.cells]
        try:
            if follows and not any(map(is_word, cells)) and all(map(is_missing, cells)):
                raise self._fault(words.first_line, column, cells[0])
            codes = self._resolved(column, words, targets, are_labels=True)
        except InputError as error:
            if not (follows and (cells == [""] or all(map(may_be_level, cells)))):
                raise
            heading, codes = heading._replace(target_fault=str(error)), None
        return features, np.array(cells)[targets.astype(int)] if codes is None else codes, heading

    def features(self, drop: Columns = None, follows: bool = False) -> tuple[Matrix, Heading]:
        """Of a table without a target."""
        dropped = dropped_columns(self._path, drop, self._width, self.names, follows)
        heading = Heading.of(self.names, self._width, None, dropped)
        if not heading.numbers:
            raise InputError(f"{self._path} keeps no column.")
        texts = self._texts(heading.numbers)
        (features,) = self._read([heading.numbers], texts, max(heading.numbers) + 1)
        return features, self._with_levels(heading, features, texts)

    def column(self, wanted: Column) -> Vector:
        at = single_column(self._path, wanted, self._width, self.names)
        self._advice = f" {DROP_THEM}"
        return self._read([[at]], {}, at + 1)[0].ravel()

    def _texts(self, columns: Sequence[int]) -> dict[int, Words]:
        self._advice = f" {DROP_THEM}"
        numeric = self._layout.numeric[self._layout.columns.start :]
        return {at: Words() for at in columns if not numeric[at]}

    def _read(
        self,
        parts: list[Sequence[int]],
        texts: dict[int, Words],
        needed: int,
        are_samples: bool = True,
    ) -> list[Matrix]:
        """A matrix for each list of columns. A row may end after the `needed` cells.

        Samples may not be infinite, nor end in a row of totals.
        """
        layout = self._layout
        margin, stop, count = layout.columns.start, layout.columns.stop, len(layout.numeric)
        numbers = [margin + at for part in parts for at in part if at not in texts]
        empty = [*range(0 if layout.has_row_names else margin), *range(stop, count)]
        wanted = Wanted(count, numbers, [margin + at for at in texts], empty, self._rules.drops)
        # A block's numbers come first, and then its codes for text.
        places = np.zeros(count, np.int64)
        places[numbers + list(wanted.texts)] = np.arange(width := len(numbers) + len(texts))
        selections = [_as_slice(places[margin:][part]) for part in parts]
        read, height = [np.empty((self._likely_height(), len(part))) for part in parts], 0
        for block in blocks(layout.dialect, layout.first_line, wanted, self._note_comment):
            if not isinstance(block, Block):
                block = self._block(block, wanted, needed, are_samples)
            last = block.last
            codes = [
                words.coded(list(map(bare, cells)), own, block.lines)
                for words, (cells, own) in zip(texts.values(), block.texts, strict=True)
            ]
            values = np.vstack([block.numbers.T, *codes]).T if codes else block.numbers
            rows = slice(height, height := height + len(values))
            check_memory(self._path, "this table", 8 * height * width)
            for matrix, selection in zip(read, selections, strict=True):
                if height > len(matrix):
                    matrix.resize((height, matrix.shape[1]), refcheck=False)
                matrix[rows] = values[:, selection]
        if not height:
            raise InputError(f"{self._path} holds no rows of numbers.")
        for matrix in read:
            matrix.resize((height, matrix.shape[1]), refcheck=False)
        if self._comments:
            self._notes.append(left_out(self._path, self._comments, "a comment"))
        if are_samples and self._are_totals(last, read, parts, texts):
            raise line_error(self._path, last.line, "this looks like a row of totals. Remove it.")
        return read

    def _likely_height(self) -> int:
        """Rather too many rows: memory that stays untouched is free, and growing is slow."""
        row_bytes = len(" ".join(self._layout.start[-1].cells))
        rows = 1.2 * self._path.stat().st_size / max(row_bytes, 2 * self._width)
        return int(min(rows, memory_bytes() / (32 * self._width)))

    def _block(self, rows: list[Row], wanted: Wanted, needed: int, finite: bool) -> Block:
        """Of rows that pyarrow declined, unless one has a fault. What is missing is NaN."""
        margin, mark = self._layout.columns.start, self._layout.dialect.decimal_mark
        for row in rows:
            if len(row.cells) != wanted.length or wanted.empty:
                self._fill_up(row, wanted, needed)
        cells = [row.cells[at] for row in rows for at in wanted.numbers]
        values = np.fromiter(map(number, cells, itertools.repeat(mark)), float, len(cells))
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            values[at] = value = number(cell := bare(cells[at]), mark)
            is_allowed = math.isfinite(value) or (math.isinf(value) and not finite)
            if not (is_allowed or (wanted.allows_gaps and is_missing(cell))):
                place, column = divmod(at, len(wanted.numbers))
                raise self._fault(rows[place].line, wanted.numbers[column] - margin, cell)
        texts = [([row.cells[at] for row in rows], np.arange(len(rows))) for at in wanted.texts]
        lines = np.array([row.line for row in rows])
        return Block(values.reshape(len(rows), -1), texts, lines, rows[-1])

    def _fill_up(self, row: Row, wanted: Wanted, needed: int) -> None:
        """Only empty cells may stand outside the table's columns."""
        layout, (line, _, cells) = self._layout, row
        margin, stop = layout.columns.start, layout.columns.stop
        if any(cells[stop:]) or (len(cells) < margin + needed and not wanted.allows_gaps):
            others = "the header has" if self.names else "other rows have"
            cause = f"the row ends after {len(cells)} cell(s), but {others} {stop}."
            if len(cells) < stop:
                cause += self._advice
            elif self.names and line == layout.start[0].line:
                cause += " If the line above is a title, set problem.header to say what this is."
            raise line_error(self._path, line, cause)
        if any(cells[:margin]) and not layout.has_row_names:
            raise line_error(self._path, line, "a cell is filled left of the other rows.")
        self._absent += stop - 2 * len(cells)
        if self._absent > _MOST_ABSENT_CELLS:
            raise line_error(
                self._path, line, f"most lines lack most of the {stop} cells of a row."
            )
        cells += [""] * (stop - len(cells))

    def _note_comment(self, line: int, comment: str) -> None:
        """If it has a row's cells. Text may well start with a mark: `#ff0000`."""
        layout, comment = self._layout, comment.lstrip()
        cells = next((row.cells for row in layout.dialect.rows([comment.lstrip("#% ")])), [])
        if len(cells) < layout.columns.stop or any(layout.numeric) > any(map(is_number, cells)):
            return
        if comment[1:2].strip() and not layout.numeric[0]:
            raise line_error(
                self._path,
                line,
                "this may be a sample or a comment. Put a sample's first cell in quotation marks, "
                "and a blank after a comment's mark.",
            )
        self._comments.append(line)

    def _are_totals(
        self, last: Row, read: list[Matrix], parts: list[Sequence[int]], texts: dict[int, Words]
    ) -> bool:
        """By a label among the features or in the first two columns, or else by the sums."""
        margin, earlier = self._layout.columns.start, self._layout.start[:-1]
        cells = dict(enumerate(map(bare, last.cells), -margin))
        new = {at for at, words in texts.items() if words.is_unique(cells.get(at, ""))}
        for at in range(2):
            is_seen = any(row.cells[at : at + 1] == last.cells[at : at + 1] for row in earlier)
            if not (is_seen or at - margin in texts) and is_word(cells.get(at - margin, "")):
                new.add(at - margin)
        labels = (cells.get(at, "") for at in new if [at] not in parts[1:])
        if len(read[0]) > 1 and any(map(LABEL.fullmatch, labels)):
            return True
        are_numbers = [at not in texts for part in parts for at in part]
        return end_in_sums(read, are_numbers, least=1 if new else 2)

    def _with_levels(self, heading: Heading, features: Matrix, texts: dict[int, Words]) -> Heading:
        """Columns of `features` that turn out to hold numbers get those in place of their codes."""
        levels = {}
        for place, at in enumerate(heading.numbers):
            if words := texts.get(at):
                if (values := self._resolved(at, words, features[:, place])) is not None:
                    features[:, place] = values
                    continue
                levels[place] = Levels(tuple(words.cells), self._place(words.first_line, at))
                if self._rules.drops and (gaps := words.gaps):
                    features[np.isin(features[:, place], gaps), place] = np.nan
        return heading._replace(levels=levels, notes=tuple(self._notes))

    def _resolved(
        self, column: int, words: Words, codes: Vector, are_labels: bool = False
    ) -> Vector | None:
        """The numbers in a column that did not start with any, or None if it is text."""
        drops, mark = self._rules.drops, self._layout.dialect.decimal_mark
        if words.are_numbers or (are_labels and not any(map(is_word, words.cells))):
            values = np.array([number(cell, mark) for cell in words.cells])
            for cell, line, value in zip(words.cells, words.lines, values, strict=True):
                if not (math.isfinite(value) or (drops and is_missing(cell))):
                    raise self._fault(line, column, cell)
            return values[codes.astype(int)]
        for line, cell, cause in words.faults(are_labels, drops):
            raise self._fault(line, column, cell, cause)
        return None

    def _fault(self, line: int, column: int, cell: str, cause: str = "") -> InputError:
        """Without a `cause`, the cell should have been a number."""
        mark = self._layout.dialect.decimal_mark
        cause = cause or f"is not a {'finite ' * math.isinf(number(cell, mark))}number."
        is_grouped = re.search(rf"\d(?![{mark}]\d+(?![\d.,]))[.,'’ ]\d", cell)
        if looks_numeric(cell) and is_grouped and "is not a number" in cause:
            name = "comma" if mark == "," else "point"
            cause += f" Write every number with a decimal {name} and no digit grouping."
        cause = f"{quoted(cell)} {cause}" if cell else "the cell is empty."
        if is_missing(cell):
            cause += self._advice
        elif line == self._layout.start[0].line and not self.names and self._width > 1:
            cause += " If the line is a header, set problem.header=true."
        return InputError(f"{self._place(line, column)}: {cause}")

    def _place(self, line: int, column: int) -> str:
        name = f" ({self.names[column]})" if self.names and self.names[column] else ""
        return f"{self._path}, line {line}, column {self._layout.columns[column] + 1}{name}"


def _as_slice(places: Indices) -> slice | Indices:
    """Where they are consecutive, since a slice copies nothing."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
