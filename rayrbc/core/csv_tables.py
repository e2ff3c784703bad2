"""Writing CSV tables that are safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

FORMULA_SIGNS = ("=", "+", "-", "@")


def table_text(
    header: Iterable[str], rows: Iterable[Iterable[object]], digits: int | None = None
) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front.

    Floats keep `digits` significant digits, by default all that tell them apart. None is empty.
    """

    def cell(value: object) -> object:
        if isinstance(value, str):
            text = re.sub("\r\n?", "\n", value)  # unquoted, a bare return would start a new row
            return f"'{text}" if text.lstrip().startswith(FORMULA_SIGNS) else text
        return f"{value:.{digits}g}" if digits and isinstance(value, float) else value

    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return table.getvalue()


def write_table(
    path: Path, header: Iterable[str], rows: Iterable[Iterable[object]], digits: int | None = None
) -> None:
    """Write `table_text` as UTF-8."""
    path.write_bytes(table_text(header, rows, digits).encode(errors="backslashreplace"))
