"""CSV and its relatives, as a table or as a part of one."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rayrbc.core.locations import Location
from rayrbc.readers.cells import bare, is_missing, is_number, is_word, looks_numeric, number
from rayrbc.readers.delimited import CellBlock, Row, Wanted, blocks
from rayrbc.readers.files import COMPRESSION, is_compressed, line_error
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.layout import layout_of, left_out
from rayrbc.readers.levels import DROP_THEM
from rayrbc.readers.table_scan import Request, TablePart
from rayrbc.readers.totals import LABEL, ColumnSums
from rayrbc.readers.words import Words

_MOST_ABSENT_CELLS = 20_000_000  # since short rows are filled up


class TextPart(TablePart):
    """A delimited text file whose layout has been worked out. Columns count from its margin."""

    _last: Row | None = None

    def __init__(self, path: Location, rules: RowRules) -> None:
        self.where = self._path = path
        layout = layout_of(path, rules)
        self.width, self.names = len(layout.columns), layout.names
        self.notes, self.decimal_mark = list(layout.notes), layout.dialect.decimal_mark
        row_bytes = max(len(" ".join(layout.start[-1].cells)), 2 * self.width)
        text = path.stat().st_size * (COMPRESSION if is_compressed(path) else 1)
        self.likely_height = int(1.2 * text / row_bytes)
        start = [row._replace(cells=row.cells[:2]) for row in layout.start]
        self._layout, self._margin = layout._replace(start=start), layout.columns.start

    @staticmethod
    def is_a_vector(path: Location) -> bool:
        """Whether the file holds one column, or one row without a header."""
        layout = layout_of(path, RowRules(header=False))
        first = layout.start[0].cells  # pandas writes `,0` above a Series without a name
        if first[0] and not any(map(is_word, first)):
            return 1 in (len(layout.columns), len(layout.start))
        return len(layout_of(path, RowRules(header=True)).columns) == 1

    def start_with_numbers(self, columns: Sequence[int]) -> list[bool]:
        return [self._layout.numeric[self._margin + at] for at in columns]

    def blocks(self, request: Request) -> Iterator[CellBlock]:
        layout, margin, count = self._layout, self._margin, len(self._layout.numeric)
        numbers, texts = ([margin + at for at in some] for some in request[:2])
        empty = [*range(0 if layout.has_row_names else margin), *range(layout.columns.stop, count)]
        wanted = Wanted(count, numbers, texts, empty, request.allows_gaps)
        needed = 1 + max({0, *request.numbers, *request.texts} - {request.optional}, default=0)
        self._comments: list[int] = []  # the lines of those that could have been rows
        self._absent = 0  # by how many cells short rows lack more than they have
        self._sums = ColumnSums()
        for block in blocks(layout.dialect, layout.first_line, wanted, self._note_comment):
            if not isinstance(block, CellBlock):
                block = self._block(block, wanted, needed, request.are_samples)
            self._last = block.last
            self._sums.add(block.numbers)
            yield block
        if self._comments:
            self.notes = [*layout.notes, left_out(self._path, self._comments, "a comment")]

    def check_last_row(self, texts: Mapping[int, Words], target: int | None) -> None:
        """Totals show by a label among the features or in the first two columns, or by sums."""
        if not (last := self._last) or self._sums.height < 2:
            return
        margin, earlier = self._margin, self._layout.start[:-1]
        cells = dict(enumerate(map(bare, last.cells), -margin))
        new = {at for at, words in texts.items() if words.is_unique(cells.get(at, ""))}
        for at in range(2):
            is_seen = any(row.cells[at : at + 1] == last.cells[at : at + 1] for row in earlier)
            if not (is_seen or at - margin in texts) and is_word(cells.get(at - margin, "")):
                new.add(at - margin)
        is_labelled = any(LABEL.fullmatch(cells.get(at, "")) for at in new - {target})
        if is_labelled or self._sums.are_last(least=1 if new else 2):
            raise line_error(self._path, last.line, "this looks like a row of totals. Remove it.")

    def own_place(self, line: int, column: int) -> str:
        name = f" ({self.names[column]})" if self.names and self.names[column] else ""
        return f"{self._path}, line {line}, column {self._layout.columns[column] + 1}{name}"

    def advice(self, line: int, cell: str, cause: str) -> str:
        mark, advice = self.decimal_mark, ""
        is_grouped = re.search(rf"\d(?![{mark}]\d+(?![\d.,]))[.,'’ ]\d", cell)
        if looks_numeric(cell) and is_grouped and "is not a number" in cause:
            name = "comma" if mark == "," else "point"
            advice += f" Write every number with a decimal {name} and no digit grouping."
        if line == self._layout.start[0].line and not self.names and self.width > 1:
            advice += " If the line is a header, set problem.header=true."
        return advice

    def _block(self, rows: list[Row], wanted: Wanted, needed: int, are_samples: bool) -> CellBlock:
        """Of rows that pyarrow declined, unless one has a fault. What is missing is NaN."""
        mark = self.decimal_mark
        for row in rows:
            if len(row.cells) != wanted.length or wanted.empty:
                self._fill_up(row, wanted, needed, are_samples)
        cells = [row.cells[at] for row in rows for at in wanted.numbers]
        values = np.fromiter(map(number, cells, itertools.repeat(mark)), float, len(cells))
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            values[at] = value = number(cell := bare(cells[at]), mark)
            is_allowed = math.isfinite(value) or (math.isinf(value) and not are_samples)
            if not (is_allowed or (wanted.allows_gaps and is_missing(cell))):
                place, column = divmod(at, len(wanted.numbers))
                column = wanted.numbers[column] - self._margin
                raise self.fault(rows[place].line, column, cell, may_drop=are_samples)
        texts = [([row.cells[at] for row in rows], np.arange(len(rows))) for at in wanted.texts]
        lines = np.array([row.line for row in rows])
        return CellBlock(values.reshape(len(rows), -1), texts, lines, rows[-1])

    def _fill_up(self, row: Row, wanted: Wanted, needed: int, are_samples: bool) -> None:
        """A row may end after the `needed` cells. Outside the table's columns, all are empty."""
        layout, (line, _, cells) = self._layout, row
        margin, stop = layout.columns.start, layout.columns.stop
        if any(cells[stop:]) or (len(cells) < margin + needed and not wanted.allows_gaps):
            others = "the header has" if self.names else "other rows have"
            cause = f"the row ends after {len(cells)} cell(s), but {others} {stop}."
            if len(cells) < stop:
                cause += f" {DROP_THEM}" * are_samples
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
