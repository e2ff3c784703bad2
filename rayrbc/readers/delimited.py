"""The rows of delimited text, which pyarrow parses a block at a time."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.core.cores import threads_by_variables, usable_cpus
from rayrbc.readers.files import line_error
from rayrbc.readers.text import Chunk, occurrences, text_chunks

BLANKS = " "  # as a delimiter: any run of spaces and tabs
COMMENT = re.compile(r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%)")  # but not Excel's #N/A or #REF!
_COMMENT_LINE = re.compile(rf"\n{COMMENT.pattern}")
_COMMON_GAPS = ["", "NA", "N/A", "?", "null", "NULL"]  # rarer marks take the way through text
_COLUMNS_A_CHUNK = 32  # pyarrow has a fixed cost for each column of a block
_MOST_THREADS = 4
_MOST_ABSENT_CELLS = 20_000_000  # in a block, whose short and empty rows are filled up
_LONGEST_CELL = 2**24  # characters
_LEAST_CHUNKS, _MOST_CHUNKS = 4, 256  # in a block


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]


class Dialect(NamedTuple):
    delimiter: str
    quote: str = '"'
    decimal_mark: str = "."
    is_padded: bool = False  # blanks stand between a delimiter and a quotation mark

    def rows(self, lines: Iterable[str], comments: dict[int, str] | None = None) -> Iterator[Row]:
        """For a few lines, of any lengths. Empty rows are left out, and so are the `comments`."""
        line = 1  # on which the next row starts; a quoted cell's further lines are no comments

        def kept() -> Iterator[str]:
            for at, text in enumerate(lines, 1):
                if (is_comment := at == line and COMMENT.match(text)) and comments is not None:
                    comments[at] = text
                yield "\n" if is_comment else self.spaced(text)

        reader = csv.reader(
            kept(), delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True
        )
        for cells in reader:
            if any(cells := list(map(str.strip, cells))):
                yield Row(line, reader.line_num, cells)
            line = reader.line_num + 1

    def spaced(self, text: str) -> str:
        """With one delimiter between cells, and none of the blanks that would hide a quote."""
        if self.delimiter == BLANKS:
            return "\n".join(" ".join(line.split()) for line in text.split("\n"))
        if self.is_padded:
            cell_start = rf"(?m)(^|{re.escape(self.delimiter)}) +(?={self.quote})"
            return re.sub(cell_start, r"\1", text)
        return text


class Block:
    """Whole rows, each cut or filled up to `count` cells. Comments have become empty rows."""

    def __init__(self, path: Path, chunk: Chunk, dialect: Dialect, count: int) -> None:
        self._path, self._first_line, self._dialect = path, chunk.line, dialect
        self._names = list(map(str, range(count)))
        self.comments: dict[int, str] = {}  # by line
        self.uneven: dict[int, int] = {}  # the number of cells of those rows that had another
        self.overlong: list[int] = []  # rows that lost a cell that was not empty
        self.open_line = 0  # of a quotation mark that is still open at the end
        self._keep(chunk.text)
        has_marks = "#" in chunk.text or "%" in chunk.text
        if (has_marks and _COMMENT_LINE.search(f"\n{chunk.text}")) or self._has_odd_quotes:
            self._keep(self._scanned(chunk.text))

    def parse(self, types: Mapping[int, Any]) -> Any:
        """An Arrow table, in which other columns are text. If a cell is no number, all are."""
        import pyarrow

        if self._height * len(self._names) > len(self._bytes) + _MOST_ABSENT_CELLS:
            cause = f"from here on, most lines lack most of the {len(self._names)} cells of a row."
            raise line_error(self._path, self._first_line, cause)
        try:
            return self._table(types)
        except pyarrow.ArrowInvalid:
            return self.as_text

    @cached_property
    def as_text(self) -> Any:
        import pyarrow

        try:
            return self._table({})
        except pyarrow.ArrowInvalid:
            raise self._open_quote(max(self.uneven, default=0)) from None

    def lines(self, table: Any) -> Indices:
        """On which each row starts. A quoted cell may hold line ends."""
        heights = np.ones(table.num_rows, np.int64)
        if table.num_rows != self._height:
            import pyarrow.compute

            for column in self.as_text.columns:
                heights += as_numpy(pyarrow.compute.count_substring(column, "\n"))
            if heights.sum() != self._height and not self.overlong:
                raise self._open_quote(int(heights[:-1].sum()))
        return self._first_line + np.cumsum(heights) - heights

    def filled_rows(self, table: Any, lines: Indices) -> Any:
        """Only the text tells an empty row from one of marks such as `NA`."""
        is_filled = np.zeros(table.num_rows - 1, bool)  # the last was added
        for at in (-1, 0, table.num_columns // 2):
            if not is_filled.all():
                is_filled |= self.filled(table.column(at)[:-1])
        if len(doubtful := np.flatnonzero(~is_filled)):
            filler = f" \t{self._dialect.delimiter}{self._dialect.quote}"
            written = self._text.split("\n")
            own = (written[line - self._first_line] for line in lines[doubtful].tolist())
            is_filled[doubtful] = [bool(text.strip(filler)) for text in own]
        return np.append(is_filled, False)

    @staticmethod
    def filled(column: Any) -> Any:
        """Which of its cells hold a number or text."""
        import pyarrow.compute as compute

        if hasattr(column.type, "index_type"):
            column = column.combine_chunks()
            return Block.filled(column.dictionary)[as_numpy(column.indices)]
        if column.type == "string":
            return as_numpy(compute.binary_length(compute.ascii_trim_whitespace(column))) > 0
        if not column.null_count:
            return np.ones(len(column), bool)
        return as_numpy(column.is_valid().cast("int8")) > 0

    def _table(self, types: Mapping[int, Any]) -> Any:
        import pyarrow

        uneven: list[Any] = []

        def set_aside(row: Any) -> str:
            uneven.append(row)
            return "skip"

        table = self._read(self._bytes, types, set_aside)
        if not uneven:
            return table
        self.uneven, self.overlong = {row.number - 1: row.actual_columns for row in uneven}, []
        evened = self._read("".join(map(self._evened, uneven)).encode(), types)
        is_uneven = np.zeros(table.num_rows + len(uneven), bool)
        is_uneven[list(self.uneven)] = True
        order = np.argsort(np.argsort(is_uneven, kind="stable"))
        return pyarrow.concat_tables([table, evened]).take(order)

    def _evened(self, row: Any) -> str:
        delimiter, spare = self._dialect.delimiter, row.actual_columns - row.expected_columns
        text, *cut = row.text.rsplit(delimiter, max(spare, 0))
        if "".join(cut).strip(f" \t{self._dialect.quote}"):
            self.overlong.append(row.number - 1)
            text, spare = "", 1 - row.expected_columns
        return f"{text}{delimiter * -spare}\n"

    def _read(self, content: bytes, types: Mapping[int, Any], on_uneven: Any = None) -> Any:
        import pyarrow.csv

        # In Arrow's own memory, which its threads can release without Python.
        buffer = pyarrow.allocate_buffer(len(content))
        memoryview(buffer).cast("B")[:] = content
        text, (delimiter, quote, decimal_mark, _) = pyarrow.string(), self._dialect
        return pyarrow.csv.read_csv(
            pyarrow.BufferReader(buffer),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(content) + 1, column_names=self._names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                quote_char=quote,
                ignore_empty_lines=False,
                invalid_row_handler=on_uneven,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types={name: types.get(at, text) for at, name in enumerate(self._names)},
                null_values=_COMMON_GAPS,
                decimal_point=decimal_mark,
            ),
        )

    def _keep(self, text: str) -> None:
        """A quotation mark that is open in the last line shows by swallowing one that is added."""
        self._text = self._dialect.spaced(text)
        self._bytes = f"{self._text}\n".encode()
        self._height = occurrences(self._bytes, "\n")

    @property
    def _has_odd_quotes(self) -> bool:
        quote = self._dialect.quote
        return quote in self._text and occurrences(self._bytes, quote) % 2 == 1

    def _scanned(self, text: str) -> str:
        """Without comments. Neither their quotation marks count, nor those inside a cell."""
        quote, delimiter = self._dialect.quote, re.escape(self._dialect.delimiter)
        cell = rf"|(?:^|{delimiter}) *(?:{quote}[^{quote}]*(?:{quote}|(\Z)))+" * (quote in text)
        line, counted, kept = self._first_line, 0, []
        for match in re.finditer(rf"(?m)^({COMMENT.pattern}.*){cell}", text):
            if match.lastindex == 2:
                self.open_line = line + text.count("\n", counted, match.start())
            if match[1]:
                line += text.count("\n", counted, match.start())
                kept.append(text[counted : match.start()])
                self.comments[line], counted = match[1], match.end()
        return "".join([*kept, text[counted:]])

    def _open_quote(self, row: int) -> Exception:
        line = self.open_line or self._first_line + row
        return line_error(self._path, line, "is a quotation mark left open?")


def parsed_blocks(
    path: Path, dialect: Dialect, count: int, first_line: int, types: Mapping[int, Any]
) -> Iterator[tuple[Block, Any]]:
    """From that line on, each with its table. Spare cores parse a few blocks ahead."""
    blocks = _blocks(path, dialect, count, first_line)
    if (threads := int(min(usable_cpus(), threads_by_variables(), _MOST_THREADS))) == 1:
        yield from ((block, block.parse(types)) for block in blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        started = ((block, pool.submit(block.parse, types)) for block in blocks)
        ahead = deque(itertools.islice(started, threads))
        while ahead:
            ahead.extend(itertools.islice(started, 1))
            block, table = ahead.popleft()
            yield block, table.result()


def _blocks(path: Path, dialect: Dialect, count: int, first_line: int) -> Iterator[Block]:
    """A block does not end inside quotation marks."""
    scale = min(max(count // _COLUMNS_A_CHUNK, _LEAST_CHUNKS), _MOST_CHUNKS)
    chunks = text_chunks(path, scale)
    for line, text in chunks:
        if (above := first_line - line) > 0:
            line, text = first_line, "".join(text.split("\n", above)[above:])
        block = Block(path, Chunk(line, text), dialect, count)
        while block.open_line and len(text) < _LONGEST_CELL and (more := next(chunks, None)):
            block = Block(path, Chunk(line, text := text + more.text), dialect, count)
        if text.strip(f" \t\n{dialect.delimiter}"):
            yield block


def as_numpy(numbers: Any) -> Any:
    """Of an Arrow array without nulls. Its own `to_numpy` would import pandas, which is slow."""
    return np.from_dlpack(numbers.combine_chunks() if hasattr(numbers, "chunks") else numbers)
