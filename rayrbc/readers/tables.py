"""CSV and its relatives: rows of numbers, or of samples in which whole columns may be text."""

import array
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import bare, is_missing, is_word, looks_numeric, may_be_level, number
from rayrbc.readers.delimited import Block, Row, as_numpy, parsed_blocks
from rayrbc.readers.files import blamed_on, line_error
from rayrbc.readers.headings import (
    Column,
    Columns,
    Heading,
    dropped_columns,
    single_column,
    table_heading,
)
from rayrbc.readers.incomplete import DEFAULT_RULES, RowRules
from rayrbc.readers.layout import is_number, layout_of, left_out
from rayrbc.readers.levels import DROP_THEM, Levels
from rayrbc.readers.limits import check_memory
from rayrbc.readers.privacy import quoted
from rayrbc.readers.text import text_lines
from rayrbc.readers.words import Words

logger = logging.getLogger(__name__)

MOST_ARROW_COLUMNS = 30_000  # pyarrow takes 6 kB for each, so wider tables are read row by row
_IN_THE_MARGIN = "a cell is filled left of the other rows."
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class _Parsed(NamedTuple):
    """A block, its Arrow table without the empty rows, and where those that are left stood."""

    block: Block
    table: Any
    rows: Indices
    lines: Indices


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

    def matrix(self) -> Matrix:
        """Every cell as a number, which may be infinite."""
        (values,) = self._read([range(self._width)], {}, self._width, finite=False)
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
        self, parts: list[Sequence[int]], texts: dict[int, Words], needed: int, finite: bool = True
    ) -> list[Matrix]:
        """A matrix for each list of columns. A row may end after the `needed` cells."""
        stores = [array.array("d") for _ in parts]
        read = self._by_rows if self._width > MOST_ARROW_COLUMNS else self._by_blocks
        for pieces in read(parts, texts, needed, finite):
            for store, values in zip(stores, pieces, strict=True):
                store.frombytes(values.data.cast("B"))
            check_memory(self._path, "this table", 8 * sum(map(len, stores)))
        if not stores[0]:
            raise InputError(f"{self._path} holds no rows of numbers.")
        if self._comments:
            self._notes.append(left_out(self._path, self._comments, "a comment"))
        return [np.frombuffer(s).reshape(-1, len(p)) for s, p in zip(stores, parts, strict=True)]

    def _by_blocks(
        self, parts: list[Sequence[int]], texts: dict[int, Words], needed: int, finite: bool
    ) -> Iterator[list[Matrix]]:
        import pyarrow

        layout, last = self._layout, None
        margin, count = layout.columns.start, len(layout.numeric)
        coded, real = pyarrow.dictionary("int32", "string"), pyarrow.float64()
        types = {margin + at: coded if at in texts else real for part in parts for at in part}
        for block, table in parsed_blocks(
            self._path, layout.dialect, count, layout.first_line, types
        ):
            self._note_comments(block.comments)
            lines = block.lines(table)
            is_filled = block.filled_rows(table, lines)
            self._check_lengths(block, table, is_filled, lines, needed)
            if len(rows := np.flatnonzero(is_filled)):
                is_run = rows[-1] == len(rows) - 1
                table = table.slice(0, len(rows)) if is_run else table.take(rows)
                last = _Parsed(block, table, rows, lines[rows])
                yield [self._values(last, part, texts, finite) for part in parts]
        if last:
            unread = [at for at in range(min(2, count)) if at not in types]
            cells = {at: last.table.column(at)[-1].as_py().strip() for at in unread}
            self._refuse_totals(last.lines[-1], cells)

    def _by_rows(
        self, parts: list[Sequence[int]], texts: dict[int, Words], needed: int, finite: bool
    ) -> Iterator[list[Matrix]]:
        layout, mark = self._layout, self._layout.dialect.decimal_mark
        margin, stop = layout.columns.start, layout.columns.stop
        comments: dict[int, str] = {}
        columns = [np.array(part) for part in parts]
        for line, _, written in self._rows(comments):
            if line < layout.first_line:
                continue
            if any(written[stop:]) or (len(written) < margin + needed and not self._rules.drops):
                raise self._wrong_length(line, len(written))
            if any(written[:margin]) and not layout.has_row_names:
                raise line_error(self._path, line, _IN_THE_MARGIN)
            cells = written[margin:stop] + [""] * (stop - len(written))
            values = np.fromiter((number(cell, mark) for cell in cells), float)
            for at, words in texts.items():
                values[at] = words.code(bare(cells[at]), line)
            for at in (at for part in columns for at in part[~np.isfinite(values[part])].tolist()):
                is_dropped = self._rules.drops and is_missing(cells[at])
                if not (is_dropped or (math.isinf(values[at]) and not finite)):
                    raise self._fault(line, at, cells[at])
            yield [values[part] for part in columns]
        self._note_comments({at: text for at, text in comments.items() if at >= layout.first_line})
        self._refuse_totals(line, {0: written[0]})

    def _rows(self, comments: dict[int, str]) -> Iterator[Row]:
        with blamed_on(self._path):  # a quotation mark that is left open makes too long a cell
            yield from self._layout.dialect.rows(text_lines(self._path), comments)

    def _note_comments(self, comments: dict[int, str]) -> None:
        self._comments += [line for line, text in comments.items() if self._is_row(line, text)]

    def _is_row(self, line: int, comment: str) -> bool:
        """Whether a comment has a row's cells. Text may well start with a mark: `#ff0000`."""
        layout, comment = self._layout, comment.lstrip()
        cells = next((row.cells for row in layout.dialect.rows([comment.lstrip("#% ")])), [])
        if len(cells) < layout.columns.stop or any(layout.numeric) > any(map(is_number, cells)):
            return False
        if comment[1:2].strip() and not layout.numeric[0]:
            raise line_error(
                self._path,
                line,
                "this may be a sample or a comment. Put a sample's first cell in quotation marks, "
                "and a blank after a comment's mark.",
            )
        return True

    def _check_lengths(
        self, block: Block, table: Any, is_filled: Any, lines: Indices, needed: int
    ) -> None:
        layout, (margin, stop) = (
            self._layout,
            (self._layout.columns.start, self._layout.columns.stop),
        )
        lengths = {row: block.uneven[row] for row in block.overlong}
        if not self._rules.drops:
            short = [row for row, count in block.uneven.items() if count < margin + needed]
            lengths |= {row: block.uneven[row] for row in short if is_filled[row]}
        for at in (*range(0 if layout.has_row_names else margin), *range(stop, table.num_columns)):
            for row in np.flatnonzero(block.filled(table.column(at)))[:1].tolist():
                if at < margin:
                    raise line_error(self._path, lines[row], _IN_THE_MARGIN)
                lengths[row] = at + 1
        if lengths:
            row, count = min(lengths.items())
            raise self._wrong_length(lines[row], count)

    def _wrong_length(self, line: int, count: int) -> InputError:
        stop, others = (
            self._layout.columns.stop,
            "the header has" if self.names else "other rows have",
        )
        cause = f"the row ends after {count} cell(s), but {others} {stop}."
        if self.names and count > stop and line == self._layout.start[0].line:
            cause += " If the line above is a title, set problem.header to say what this one is."
        return line_error(self._path, line, cause + self._advice * (count < stop))

    def _refuse_totals(self, line: int, cells: dict[int, str]) -> None:
        """Of the last row, in columns that are not read, such as that of row names."""
        for at, word in cells.items():
            earlier = {row.cells[at] for row in self._layout.start[:-1] if row.cells[at:]}
            if _TOTAL.fullmatch(word) and earlier and word not in earlier:
                raise line_error(self._path, line, "this looks like a row of totals. Remove it.")

    def _values(
        self, parsed: _Parsed, columns: Sequence[int], texts: dict[int, Words], finite: bool
    ) -> Matrix:
        import pyarrow

        margin = self._layout.columns.start
        batch = (
            parsed.table.select([margin + at for at in columns]).combine_chunks().to_batches()[0]
        )
        real, others = pyarrow.float64(), {}
        for place in [at for at, kind in enumerate(batch.schema.types) if kind != real]:
            at, coded = columns[place], batch.column(place).dictionary_encode()
            found = list(map(bare, coded.dictionary.to_pylist())), as_numpy(coded.indices)
            if at in texts:
                others[place] = texts[at].coded(*found, parsed.lines)
            else:
                others[place] = self._numbers(at, *found, parsed.lines)
        if others:
            arrays = batch.columns
            for place, own in others.items():
                arrays[place] = pyarrow.Array.from_buffers(
                    real, len(own), [None, pyarrow.py_buffer(own)]
                )
            batch = pyarrow.record_batch(arrays, batch.schema.names)
        values = batch.to_tensor(null_to_nan=True).to_numpy()
        if not np.isfinite(values).all():
            faulty = (np.isinf(values) & finite) | (np.isnan(values) & (not self._rules.drops))
            for row, place in np.argwhere(faulty)[:1].tolist():
                cell = parsed.block.as_text.column(margin + columns[place])[parsed.rows[row]]
                raise self._fault(parsed.lines[row], columns[place], bare(cell.as_py()))
        return np.ascontiguousarray(values)

    def _numbers(self, column: int, cells: list[str], codes: Indices, lines: Indices) -> Vector:
        """Of a column with the different `cells`. What is missing is NaN."""
        values = np.array([number(cell, self._layout.dialect.decimal_mark) for cell in cells])
        wrong = [at for at in np.flatnonzero(np.isnan(values)) if not is_missing(cells[at])]
        for row in np.flatnonzero(np.isin(codes, wrong))[:1]:
            raise self._fault(lines[row], column, cells[codes[row]])
        return values[codes]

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
