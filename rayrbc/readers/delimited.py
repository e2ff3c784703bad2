"""The rows of delimited text, a block at a time.

pyarrow parses the blocks. It names no lines and knows no comments, so a block with a fault or a
comment is split into rows by the `csv` module, as the first lines of every table are.
"""

import csv
import itertools
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Matrix
from rayrbc.core.cores import threads_by_variables, usable_cpus
from rayrbc.core.locations import Location
from rayrbc.readers.files import line_error
from rayrbc.readers.text import Chunk, text_chunks

BLANKS = " "  # as a delimiter: any run of spaces and tabs
COMMENT = re.compile(r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%)")  # but not Excel's #N/A or #REF!
MOST_ARROW_COLUMNS = 30_000  # pyarrow takes 6 kB for each
_COMMON_GAPS = ["", "NA", "N/A", "?", "null", "NULL", " ", " NA", " ?"]
_COLUMNS_A_CHUNK = 32  # pyarrow has a fixed cost for each column of a block
_LEAST_CHUNKS, _MOST_CHUNKS = 4, 256  # in a block
_MOST_THREADS = 4
_CELLS_AT_ONCE = 10_000  # that are held as Python's strings


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]


class Dialect(NamedTuple):
    """How the file at `path` writes its cells."""

    path: Location
    delimiter: str
    quote: str = '"'
    decimal_mark: str = "."

    def rows(
        self,
        lines: Iterable[str],
        first: int = 1,
        rest: Iterable[Chunk] | None = None,
        on_comment: Callable[[int, str], None] | None = None,
    ) -> Iterator[Row]:
        """Without empty rows and comments. A quoted cell may go on in the `rest` of the file."""
        line = first  # on which the next row starts; a quoted cell's further lines are no comments

        def kept() -> Iterator[str]:
            at = first
            for piece in itertools.chain([lines], map(Chunk.lines, rest or ())):
                for text in piece:
                    if (is_comment := at == line and COMMENT.match(text)) and on_comment:
                        on_comment(at, text)
                    yield "\n" if is_comment else self.spaced(text)
                    at += 1
                if at == line:
                    return
            if rest is not None:
                raise line_error(self.path, line, "is a quotation mark left open?")

        reader = csv.reader(
            kept(), delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True
        )
        try:
            for cells in reader:
                if any(cells := list(map(str.strip, cells))):
                    yield Row(line, first + reader.line_num - 1, cells)
                line = first + reader.line_num
        except csv.Error:
            cause = f"is a quotation mark left open? A cell exceeds {csv.field_size_limit():,} "
            raise line_error(self.path, line, f"{cause}characters.") from None

    def spaced(self, text: str) -> str:
        """With one delimiter between cells."""
        if self.delimiter != BLANKS:
            return text
        return "\n".join(" ".join(line.split()) for line in text.split("\n"))


class Wanted(NamedTuple):
    """Which of the cells in a row of this `length` are numbers or text, and which must be empty."""

    length: int
    numbers: Sequence[int]
    texts: Sequence[int]
    empty: Sequence[int]
    allows_gaps: bool  # among the numbers


class CellBlock(NamedTuple):
    """The wanted cells of some rows, and the lines on which those start."""

    numbers: Matrix
    texts: list[tuple[list[str], Indices]]  # for each column, its cells and each row's among them
    lines: Indices
    last: Row | None = None  # in a file of text


def blocks(
    dialect: Dialect, first_line: int, wanted: Wanted, on_comment: Callable[[int, str], None]
) -> Iterator[CellBlock | list[Row]]:
    """From that line on. What pyarrow declines comes as rows, of any lengths and cells."""
    parsed = _parsed_ahead(_chunks(dialect.path, first_line, wanted.length), dialect, wanted)
    for chunk, block in parsed:
        if block:
            yield block
        elif not chunk.text.isspace():
            rows = dialect.rows(chunk.lines(), chunk.line, (c for c, _ in parsed), on_comment)
            while some := list(itertools.islice(rows, 1 + _CELLS_AT_ONCE // wanted.length)):
                yield some


def _chunks(path: Location, first_line: int, count: int) -> Iterator[Chunk]:
    scale = min(max(count // _COLUMNS_A_CHUNK, _LEAST_CHUNKS), _MOST_CHUNKS)
    for chunk in text_chunks(path, scale if count <= MOST_ARROW_COLUMNS else 1):
        if (above := first_line - chunk.line) <= 0:
            yield chunk
        elif above < chunk.height:
            yield Chunk(first_line, chunk.text.split("\n", above)[above])


def _parsed_ahead(
    chunks: Iterator[Chunk], dialect: Dialect, wanted: Wanted
) -> Iterator[tuple[Chunk, CellBlock | None]]:
    """Spare cores parse the next few chunks."""
    if (threads := int(min(usable_cpus(), threads_by_variables(), _MOST_THREADS))) == 1:
        yield from ((chunk, _parsed(chunk, dialect, wanted)) for chunk in chunks)
        return
    with ThreadPoolExecutor(threads) as pool:
        started = ((chunk, pool.submit(_parsed, chunk, dialect, wanted)) for chunk in chunks)
        ahead = deque(itertools.islice(started, threads))
        while ahead:
            ahead.extend(itertools.islice(started, 1))
            chunk, block = ahead.popleft()
            yield chunk, block.result()


def _parsed(chunk: Chunk, dialect: Dialect, wanted: Wanted) -> CellBlock | None:
    """None unless all rows are as wanted, and no line is a comment or a row of empty cells."""
    if wanted.length > MOST_ARROW_COLUMNS:
        return None
    if dialect.delimiter == BLANKS:
        chunk = Chunk(chunk.line, dialect.spaced(chunk.text))
    text = chunk.text
    if wanted.allows_gaps or not wanted.numbers or "#" in text or "%" in text:
        filler = re.escape(f" \t{dialect.delimiter}{dialect.quote}")
        if re.search(rf"\n(?:[{filler}]+\n|{COMMENT.pattern})", f"\n{text}"):
            return None
    if (batch := _arrow_batch(chunk, dialect, wanted)) is None:
        evened = _evened(chunk, dialect, wanted.length)
        return _parsed(evened, dialect, wanted) if evened != chunk else None
    lines = _row_starts(chunk, dialect.quote, batch.num_rows)
    if len(lines) != batch.num_rows:
        return None
    from_end = chunk.line + chunk.height - int(lines[-1])
    tail = [f"{line}\n" for line in text.rsplit("\n", from_end + 1)[-from_end - 1 :]]
    last = next(dialect.rows(tail, int(lines[-1])), None)
    if not last or last.last_line == chunk.line + chunk.height:  # within quotation marks
        return None
    count, numbers = len(wanted.numbers), np.empty((len(lines), 0))
    if count:
        numbers = batch.select(range(count)).to_tensor(null_to_nan=True, row_major=False).to_numpy()
    if np.isinf(numbers).any() if wanted.allows_gaps else not np.isfinite(numbers).all():
        return None
    columns = map(batch.column, range(count, count + len(wanted.texts)))
    # Arrow's own `to_numpy` would import pandas, which is slow.
    texts: list[Any] = [
        (own.dictionary.to_pylist(), np.from_dlpack(own.indices)) for own in columns
    ]
    if not wanted.allows_gaps and any("" in cells for cells, _ in texts):
        return None  # the row may have been too short
    return CellBlock(numbers, texts, lines, last)


def _evened(chunk: Chunk, dialect: Dialect, length: int) -> Chunk:
    """With empty cells cut off or added at the rows' ends, if that is safe and cheap."""
    mark, text = dialect.delimiter, chunk.text
    if mark == BLANKS or dialect.quote in text or chunk.height * length > len(text):
        return chunk
    lines = (line.rstrip(mark) for line in text.split("\n"))
    evened = (line and line + mark * (length - 1 - line.count(mark)) for line in lines)
    return Chunk(chunk.line, "\n".join(evened))


def _arrow_batch(chunk: Chunk, dialect: Dialect, wanted: Wanted) -> Any:
    import pyarrow.csv

    types = (
        dict.fromkeys(map(str, wanted.numbers), pyarrow.float64())
        | dict.fromkeys(map(str, wanted.texts), pyarrow.dictionary("int32", "string"))
        | dict.fromkeys(map(str, wanted.empty), pyarrow.null())
    )
    # In Arrow's own memory, which its threads can release without Python.
    buffer = pyarrow.allocate_buffer(len(chunk.utf8))
    memoryview(buffer).cast("B")[:] = chunk.utf8
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(buffer),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(buffer) + 1,
                column_names=list(map(str, range(wanted.length))),
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote in chunk.text and dialect.quote,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                include_columns=list(types),
                null_values=_COMMON_GAPS if wanted.allows_gaps and not wanted.empty else [""],
                decimal_point=dialect.decimal_mark,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    return table.combine_chunks().to_batches()[0] if table.num_rows else None


def _row_starts(chunk: Chunk, quote: str, rows: int) -> Indices:
    """Their lines. Where lines are more than `rows`, some are empty or within quotation marks."""
    if rows == chunk.height:
        return chunk.line + np.arange(rows)
    content = np.frombuffer(chunk.utf8, np.uint8)
    starts = np.append(0, np.flatnonzero(content[:-1] == ord("\n")) + 1)
    are_quoted = np.searchsorted(np.flatnonzero(content == ord(quote)), starts) % 2 == 1
    return chunk.line + np.flatnonzero(~are_quoted & (content[starts] != ord("\n")))
