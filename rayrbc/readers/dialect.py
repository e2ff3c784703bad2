"""Working out, from its first lines, how a table was saved."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_word, looks_numeric, may_be_level
from rayrbc.readers.files import line_error
from rayrbc.readers.headings import folded

logger = logging.getLogger(__name__)

SAMPLE_LINES = 200
_BLANKS = " "  # as a delimiter: any run of spaces and tabs

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DIGIT, _LETTER_OR_DIGIT = re.compile(r"\d"), re.compile(r"[^\W_]")
_WITH_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%)")  # but not a spreadsheet's #N/A or #REF!


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    """The data are the cells `columns` of the rows from `first_line` on."""

    delimiter: str
    decimal_mark: str
    first_line: int
    columns: range
    names: list[str] | None


def split_rows(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, without comment lines and without empty cells at the end."""
    line = 1  # on which the next row starts. The further lines of a quoted cell are no comments.
    lines = (
        "\n" if at == line and _COMMENT.match(text) else text for at, text in enumerate(lines, 1)
    )
    if delimiter == _BLANKS:
        lines = (text.replace("\t", " ") for text in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise line_error(path, line, f"{error}. Is a quotation mark left open?") from error


def doubtful_comment(lines: Iterable[str], delimiter: str, sample: list[str]) -> int | None:
    """The first line that is skipped as a comment, but may be a sample such as `#ff0000,3`."""
    kinds = list(map(_is_number, sample))
    for line, text in enumerate(lines, 1):
        if _COMMENT.match(text) and text[1:2].strip():
            cells = (
                text.split()
                if delimiter == _BLANKS
                else next(csv.reader([text], delimiter=delimiter))
            )
            if list(map(_is_number, cells[: len(kinds)])) == kinds:
                return line
    return None


def detect_dialect(path: Path, lines: list[str], target: object = None) -> Dialect:
    """The dialect of a file that starts with `lines`. A row that names `target` is a header."""
    delimiter = _delimiter(lines)
    rows = list(split_rows(path, lines, delimiter))
    headings = _count_headings(rows, target)
    body = rows[headings:]
    if not body:
        start = f" It starts with {delimiter.join(rows[0].cells)[:60]!r}." if rows else ""
        raise InputError(f"{path} holds no rows of numbers.{start}")
    _refuse_column_numbers(path, body)

    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    above = [row.cells for row in rows[:headings]] or [_comment_above(lines, body[0], delimiter)]
    header = max(above, key=lambda cells: (_names(cells, target), len(cells) == width, len(cells)))
    if delimiter == _BLANKS and not _names(header, target):
        header = above[-1]  # a title splits into words too
    if headings and delimiter != _BLANKS and sum(map(bool, header)) > 1:
        width = len(header)
    if len(header) != width:
        margin = min(_margin(row.cells) for row in body)
        names = None
    else:
        # pandas and R leave the column of row names without a name.
        margin = _margin(header)
        if margin and not all(_is_row_name(row.cells[margin - 1 :]) for row in body):
            margin = min(_margin(row.cells) for row in body)
        elif any(cell for row in body for cell in row.cells[:margin]):
            logger.warning("%s: the first column has no name, so it is skipped as row names.", path)
        names = [name.strip() for name in header[margin:]]
    mark = _decimal_mark(path, body, delimiter)
    return Dialect(delimiter, mark, body[0].line, range(margin, width), names)


def _delimiter(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0])):  # Excel's hint
        return declared[1]
    filled = [line for line in lines if _LETTER_OR_DIGIT.search(line) and not _COMMENT.match(line)]
    if filled and not _DIGIT.search("".join(filled[len(filled) // 2 :])):  # a table of words
        lines_with = Counter(mark for line in filled for mark in ",;\t|" if mark in line)
        return max(lines_with, key=lines_with.__getitem__, default=_BLANKS)
    first, filled = list(map(_without_quoted, filled[:1])), list(filter(_DIGIT.search, filled))
    # The later lines are the least likely to be titles.
    late = list(map(_without_quoted, filled[len(filled) // 2 :]))
    if any(re.search(r",\t|\t,(?!\d)", line) for line in late):
        return ","
    if all(
        len(words) > 1 and all(map(_WITH_COMMA.fullmatch, words)) for words in map(str.split, late)
    ):
        return "\t" if any("\t" in line.strip() for line in late) else _BLANKS
    marks = [m for m in ";\t|," if 2 * sum(m in line.strip() for line in late) >= len(late)]
    if marks:
        even = [m for m in marks if len({line.count(m) for line in first + late}) == 1]
        joins_words = re.search(
            rf"[^\W\d]\)? ?[{marks[0]}] ?[^\W\d]", "\n".join(late)
        )  # Comedy|Drama
        return even[0] if even and joins_words else marks[0]
    spaced = sum(sum(map(looks_numeric, line.split())) > 0 and " " in line for line in late)
    return _BLANKS if 2 * spaced >= len(late) else ","


def _without_quoted(line: str) -> str:
    return re.sub(r'"[^"]*"', "0", line).strip(" \n")


def _count_headings(rows: list[Row], target: object) -> int:
    """How many rows at the top are titles, the header, or units below the header."""
    count, below_header = 0, False
    has_numbers = any(_is_number(cell) for row in rows for cell in row.cells)
    for at, (_, cells) in enumerate(rows):
        filled = [cell.strip() for cell in cells if cell.strip()]
        numeric = [cell for cell in filled if looks_numeric(cell)]
        full_width = len(cells) >= len(rows[-1].cells)
        wordy = 2 * len(numeric) < len(filled) and not looks_numeric(filled[0])
        if below_header:
            units = wordy or set(numeric) == {"-"}
            is_heading = units and has_numbers and not any(map(_DIGIT.search, numeric))
        else:
            is_heading = wordy or _names(cells, target) or _is_pandas_header(rows[at : at + 2])
        if is_heading and not _names(cells, target) and _is_like_the_rest(cells, rows[at + 1 :]):
            break
        if is_heading:
            count, below_header = at + 1, below_header or (full_width and len(filled) > 1)
        elif full_width or len(numeric) == len(filled):
            break  # anything else may be a line such as "Exported;2024" above the header
    return count


def _is_like_the_rest(cells: list[str], later: list[Row]) -> bool:
    """Whether a row of words is a sample: they stand in columns of text, and recur there."""
    words = {at: cell.strip() for at, cell in enumerate(cells) if is_word(cell)}
    others = [row.cells for row in later if row.cells != cells and len(row.cells) >= len(cells)]
    if len(words) < 2 or not others or not all(may_be_level(others[-1][at]) for at in words):
        return False
    recurring = sum(
        _outline(word) in {_outline(row[at]) for row in others} for at, word in words.items()
    )
    if any(_DECIMAL.fullmatch(cell.strip()) for cell in cells):
        return True
    # A header seldom has a number, so beside one a single word that recurs is enough.
    return recurring > 0 if any(map(looks_numeric, cells)) else 2 * recurring > len(words)


def _is_number(cell: str) -> bool:
    return looks_numeric(cell) and bool(_DIGIT.search(cell))


def _outline(word: str) -> str:
    """The same for identifiers such as `P7` and `P12`."""
    return re.sub(r"\d+", "0", word.strip())


def _names(cells: list[str], target: object) -> bool:
    name = folded(target) if isinstance(target, str) else None
    return any(folded(cell) == name and not looks_numeric(cell) for cell in cells)


def _is_pandas_header(rows: list[Row]) -> bool:
    """Numbered columns above numbered rows."""
    corner = [row.cells[0] for row in rows]
    return corner == ["", "0"] and _are_column_numbers(rows[0].cells[1:])


def _comment_above(lines: list[str], first: Row, delimiter: str) -> list[str]:
    """`numpy.savetxt` writes its header as a comment."""
    above = lines[first.line - 2].strip() if first.line > 1 else ""
    if not above.startswith("#"):
        return []
    return above.lstrip("# ").split(None if delimiter == _BLANKS else delimiter)


def _margin(cells: list[str]) -> int:
    return next((at for at, cell in enumerate(cells) if cell.strip()), 0)


def _is_row_name(cells: list[str]) -> bool:
    return bool(cells) and not _DECIMAL.fullmatch(cells[0].strip())


def _are_column_numbers(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _refuse_column_numbers(path: Path, body: list[Row]) -> None:
    first, *rest = body
    if rest and len(first.cells) > 2 and _are_column_numbers(first.cells):
        whole = sum(not _DECIMAL.fullmatch(cell) for cell in rest[0].cells)
        if whole <= 1:
            raise line_error(
                path,
                first.line,
                "0, 1, 2, ... may be data or the column numbers that pandas writes. "
                "Remove the line or, if it is data, write 0.0.",
            )


def _decimal_mark(path: Path, body: list[Row], delimiter: str) -> str:
    usual = "," if delimiter == ";" else "."
    doubtful = None
    for line, cells in body:
        for number in filter(None, (_DECIMAL.fullmatch(cell.strip()) for cell in cells)):
            if not _MAYBE_THOUSANDS.fullmatch(number[0]):
                return number[1]
            if number[1] != usual:
                doubtful = doubtful or (line, number[0])
    if doubtful:
        raise line_error(
            path,
            doubtful[0],
            f"{doubtful[1]!r} may have a decimal mark or a thousands separator. "
            "Save the file with commas between cells, decimal points and no digit grouping.",
        )
    return usual
