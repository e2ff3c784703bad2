"""Where a table's data start and what their columns are called, from the file's first lines."""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location
from rayrbc.readers.cells import bare, is_missing, is_number, is_word, number
from rayrbc.readers.delimited import BLANKS, COMMENT, Dialect, Row
from rayrbc.readers.files import NoRows, line_error
from rayrbc.readers.first_row import is_header
from rayrbc.readers.headings import folded
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.privacy import quoted
from rayrbc.readers.text import text_chunks

MOST_LINES, LEAST_LINES, ENOUGH_CHARACTERS = 200, 7, 100_000  # that are looked at
MOST_ROWS_OF_UNITS = 2

_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")
_HAS_NUMBER = re.compile(r"^\d+$|\d[.,．]\d")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_IN_SINGLE_QUOTES = re.compile(r"(?m)(^|[,;\t|]) *'[^'\n]*' *($|[,;\t|])|^'.*' | '.*'$")


class Layout(NamedTuple):
    """The data are the cells `columns` of the rows from `first_line` on."""

    dialect: Dialect
    first_line: int
    columns: range
    names: list[str] | None
    numeric: list[bool]  # for each cell of a row, whether its column starts with numbers
    start: list[Row]  # the first rows of data
    notes: list[str]
    has_row_names: bool


def layout_of(path: Location, rules: RowRules) -> Layout:
    lines = _first_lines(path)
    dialect, rows = _best_split(path, lines)
    if not rows:
        raise NoRows(f"{path} holds no rows of numbers, but for lines that start with # or %.")
    count, width = _widths(_later_half(rows))
    numeric = _numeric_columns(_later_half(rows), count)
    top = rows[: _count_headings(rows, numeric, width)]
    if top and _lacks_corner(top[-1], rows[len(top) :], lines) and rules.header is not False:
        top[-1].cells.insert(0, "")
    header = _header_among(top, width, dialect, rules)
    if header:
        top = top[: top.index(header) + 1]
        below = rows[len(top) :][:MOST_ROWS_OF_UNITS]
        top += itertools.takewhile(lambda row: _are_units(row, rows[len(top) :], numeric), below)
    elif rules.header is False:
        top = list(itertools.takewhile(lambda row: _length(row) < width, top))
    if not (body := rows[len(top) :]):
        start = quoted(dialect.delimiter.join(rows[0].cells))
        cells = [bare(cell) for row in rows for cell in row.cells]
        raise NoRows(f"{path} holds no rows of numbers. It starts with {start}.", cells)
    dialect = dialect._replace(decimal_mark=_decimal_mark(path, body, dialect.delimiter))
    notes = []
    comment = None if header else _comment_above(lines, body[0], dialect, width, rules)
    if not header and not (comment and dialect.delimiter != BLANKS):  # any title splits into words
        if _starts_with_header(path, body, numeric, dialect.decimal_mark, rules):
            header, *body = body
        if not body:
            cells = [bare(cell) for row in rows for cell in row.cells]
            raise NoRows(f"{path} holds no rows of numbers below its header.", cells)
    if header and rules.header is None and any(map(_HAS_NUMBER.search, header.cells)):
        notes.append(f"{path}: line {header.line} is taken as the header.")
    if skipped := [row.line for row in top if row != header]:
        notes.append(left_out(path, skipped, "a title or a row of units"))
    header = header or comment
    declared = int(lines[0].lstrip('"').startswith("sep="))
    first_line = 1 + max([declared, *(row.last_line for row in (*top, header) if row)])

    margin = filled = min(_margin(row) for row in body)
    if header:
        # pandas and R leave the column of row names without a name.
        width, unnamed = _length(header), _margin(header)
        row_names = [cell for row in body for cell in row.cells[unnamed - 1 : unnamed]]
        margin = filled if any(map(_DECIMAL.fullmatch, row_names)) else unnamed
    if margin > filled:
        notes.append(f"{path}: the first column has no name, so it is skipped as row names.")
    names = list(map(bare, header.cells[margin:width])) if header else None
    numeric += [False] * (width - count)
    columns = range(margin, width)
    return Layout(dialect, first_line, columns, names, numeric, body, notes, margin > filled)


def left_out(path: Location, lines: Sequence[int], kind: str) -> str:
    """The note on lines that give no samples."""
    listed = ", ".join(map(str, lines[:5])) + f" and {len(lines) - 5} more" * (len(lines) > 5)
    if len(lines) > 1:
        return f"{path}: lines {listed} are left out, each as {kind}."
    return f"{path}: line {listed} is left out as {kind}."


def _first_lines(path: Location) -> list[str]:
    """Comments and empty lines count only towards a far higher limit."""
    lines, filled, size = [], 0, 0
    every_line = (line for chunk in text_chunks(path) for line in chunk.lines())
    for line in itertools.islice(every_line, 1000 * MOST_LINES):
        lines.append(line)
        if line.strip(" \t\n,;") and not COMMENT.match(line):
            filled, size = filled + 1, size + len(line)
        if filled == MOST_LINES or (filled >= LEAST_LINES and size > ENOUGH_CHARACTERS):
            break
    return lines


def _best_split(path: Location, lines: list[str]) -> tuple[Dialect, list[Row]]:
    """Each delimiter and quotation mark is tried. Of equally good ones, the first is taken."""
    text = "".join(filled := [line for line in lines if line.strip() and not COMMENT.match(line)])
    quotes = "'\"" if "'" in text and '"' not in text and _IN_SINGLE_QUOTES.search(text) else '"'
    late = "".join(filled[len(filled) // 2 :])
    marks = [mark for mark in ";\t|," if mark in late] + [BLANKS] * (" " in late or "\t" in late)
    if re.match(r'"[^"]*" +[-+\w"]', late):  # only blanks follow this quoted cell
        marks = [BLANKS]
    if declared := re.fullmatch(r'"?sep=([^"\n\x80-\U0010ffff])"?[,;\s]*', "".join(lines[:1])):
        marks, lines = [declared[1]], ["\n", *lines[1:]]
    splits: list[tuple[Dialect, list[Row]]] = []
    fault = None
    for mark, quote in itertools.product(marks, quotes):
        if mark == BLANKS and (fault or any(other.delimiter == "\t" for other, _ in splits)):
            break
        try:
            rows = list((dialect := Dialect(path, mark, quote)).rows(lines))
        except InputError as error:
            fault = error
            continue
        later = _later_half(rows)
        # Tabs may only indent a line or trail it.
        counts = [sum(map(bool, row.cells)) if mark == "\t" else len(row.cells) for row in later]
        if 2 * sum(count > 1 for count in counts) >= len(later):
            splits.append((dialect, rows))
    if splits:
        return max(splits, key=lambda split: len(splits) > 1 and _merit(*split))
    if fault:
        raise fault
    return (dialect := Dialect(path, ",", quotes[0])), list(dialect.rows(lines))


def _later_half(rows: list[Row]) -> list[Row]:
    """Where titles and headers are least likely."""
    return rows[len(rows) // 2 :]


def _merit(dialect: Dialect, rows: list[Row]) -> tuple[int, ...]:
    """Best are rows of one length, and then many numbers and few cells that were cut wrongly."""

    def are_even(rows: list[Row]) -> bool:
        return len({len(row.cells) for row in rows}) == 1 or len(set(map(_length, rows))) == 1

    later = _later_half(rows)
    cells = [cell for row in later for cell in row.cells if cell]
    others = [cell for cell in cells if not _is_plain(cell)]
    numbers = len(cells) - len(others)
    miscut = sum(not set(cell).isdisjoint(',;|"') for cell in others)
    is_even = are_even(rows) and (numbers > 0 or dialect.delimiter != BLANKS)
    return is_even, numbers - miscut, not others, are_even(later)


def _is_plain(cell: str) -> bool:
    return not cell.endswith(",") and not math.isnan(number(cell.replace(",", ".")))


def _length(row: Row) -> int:
    """Without the empty cells at its end."""
    return next(at for at in range(len(row.cells), 0, -1) if row.cells[at - 1])


def _margin(row: Row) -> int:
    return next(at for at, cell in enumerate(row.cells) if cell)


def _widths(rows: list[Row]) -> tuple[int, int]:
    """How many cells most rows have, and how many of those are filled in more than a few."""
    count = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    lengths = sorted(_length(row) for row in rows if len(row.cells) == count)
    return count, lengths[-1 - len(lengths) // 20]


def _numeric_columns(rows: list[Row], count: int) -> list[bool]:
    """In a short file the `rows` may start with headings, which have no numbers."""
    kinds = [[_kind(cell) for cell in _filled_up(row, count)] for row in rows]
    if 1 in kinds[-1]:
        kinds = [row for row in kinds if 1 in row]
    return [1 in column and sum(column) >= 0 for column in zip(*kinds, strict=True)]


@functools.lru_cache(maxsize=1024)
def _kind(cell: str) -> int:
    """1 for a number, 0 for a missing one, and -1 for a word."""
    if _DECIMAL.fullmatch(cell) or cell.isdecimal():
        return 1
    return 0 if is_missing(cell) else -1 if is_word(cell) else 1


def _filled_up(row: Row, count: int) -> list[str]:
    return row.cells[:count] + [""] * (count - len(row.cells))


def _among_numbers(row: Row, numeric: list[bool]) -> list[str]:
    """Its filled cells in columns of numbers."""
    return list(filter(None, itertools.compress(row.cells, numeric)))


def _count_headings(rows: list[Row], numeric: list[bool], width: int) -> int:
    """How many rows at the top cannot be samples: they have words where numbers belong."""
    count = 0
    for at, row in enumerate(rows):
        cells = _among_numbers(row, numeric)
        kinds, is_full = Counter(map(_kind, cells)), _length(row) >= width
        opens_with_word = _kind(row.cells[_margin(row)]) < 1
        if opens_with_word and kinds[-1] > kinds[1] and kinds[-1] >= kinds[0]:
            count = at + 1
        elif is_full or not opens_with_word or _has_known_word(row, rows[at + 1 :], numeric):
            break
        elif not cells and (any(numeric) or len(row.cells) < width or _length(row) == 1):
            count = at + 1  # anything else may be a line such as "Exported;2024" above the header
    return count


def _has_known_word(row: Row, others: list[Row], numeric: list[bool]) -> bool:
    """Whether one of its words recurs in its column of text."""
    return any(
        not numeric[at] and is_word(cell) and any(o.cells[at : at + 1] == [cell] for o in others)
        for at, cell in enumerate(row.cells[: len(numeric)])
    )


def _lacks_corner(header: Row, below: list[Row], lines: list[str]) -> bool:
    """R's `write.table` and a printed DataFrame have no cell above their row names."""
    if not below or not 1 < len(header.cells) == _length(below[0]) - 1:
        return False
    starts = lines[header.line - 1][0] + lines[below[0].line - 1][0]
    are_numbered = all(row.cells[0] == str(at) for at, row in enumerate(below))
    return starts == '""' or (starts == " 0" and are_numbered and len(below) > 2)


def _header_among(top: list[Row], width: int, dialect: Dialect, rules: RowRules) -> Row | None:
    def merit(row: Row) -> tuple[bool, bool, int]:
        return _names_a_column(row, rules), _length(row) == width, sum(map(bool, row.cells))

    if not top or rules.header is False:
        return None
    if dialect.delimiter == BLANKS:  # a title splits into words too
        header = max(reversed(top), key=merit)
        return header if _length(header) == width else None
    _, fits, filled = merit(header := max(top, key=merit))
    is_too_short = _length(header) < width and rules.header
    return header if fits or (filled > 1 and not is_too_short) else None


def _are_units(row: Row, rows: list[Row], numeric: list[bool]) -> bool:
    """A row under the header with a mark such as `unknown` is a sample with missing values."""
    cells = _among_numbers(row, numeric)
    are_words = bool(cells) and all(cell == "-" or _kind(cell) < 0 for cell in cells)
    others = [other for other in rows if other is not row]
    is_known = _has_known_word(row, others, numeric)
    return are_words and not is_known and not any(map(is_number, row.cells))


def _names_a_column(row: Row, rules: RowRules) -> bool:
    """A number such as 2024 is a name only if it can hardly be that of a column."""
    width = len(row.cells) + 100
    names = {folded(str(one)) for one in rules.named if one not in range(-width, width)}
    return bool(names) and not names.isdisjoint(map(folded, row.cells))


def _starts_with_header(
    path: Location, rows: list[Row], numeric: list[bool], mark: str, rules: RowRules
) -> bool:
    first, *rest = rows
    if rules.header is not None:
        return rules.header
    if _names_a_column(first, rules) and not _has_known_word(first, rest, numeric):
        return True
    cells, *below = (_filled_up(row, len(numeric)) for row in rows)
    verdict = is_header(cells, below, numeric, mark)
    # pandas and R leave the corner empty.
    if not cells[0] and rest and all(row[0] for row in below):
        is_numbered = cells[1:] == list(map(str, range(len(cells) - 1)))
        is_worded = not (any(map(is_number, cells)) or _has_known_word(first, rest, numeric))
        if verdict is None or is_numbered or is_worded:
            return True
    if verdict is None:
        raise line_error(
            path,
            first.line,
            "this may be a header or a row of data. Set problem.header to true or false, or give "
            "the file a header with a word for each column.",
        )
    return verdict


def _comment_above(
    lines: list[str], first: Row, dialect: Dialect, width: int, rules: RowRules
) -> Row | None:
    """`numpy.savetxt` writes its header as a comment."""
    above = lines[first.line - 2] if first.line > 1 else ""
    if rules.header is False or not COMMENT.match(above):
        return None
    for row in dialect.rows([above.lstrip("#% \t")]):
        has_names = not any(map(is_number, row.cells)) or _names_a_column(row, rules)
        if has_names and _length(row) == width:
            return Row(first.line - 1, first.line - 1, row.cells)
    return None


def _decimal_mark(path: Location, body: list[Row], delimiter: str) -> str:
    usual = "," if delimiter == ";" else "."
    doubtful = None
    for line, _, cells in body:
        for found in filter(None, map(_DECIMAL.fullmatch, cells)):
            if not _MAYBE_THOUSANDS.fullmatch(found[0]):
                return found[1]
            if found[1] != usual:
                doubtful = doubtful or (line, found[0])
    if doubtful:
        raise line_error(
            path,
            doubtful[0],
            f"{quoted(doubtful[1])} may have a decimal mark or a thousands separator. "
            "Save the file with commas between cells, decimal points and no digit grouping.",
        )
    return usual
