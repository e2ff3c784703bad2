"""Telling what a table's cell is: a number, a word, or a mark for a missing value."""

import math
import re

# What was meant as a number, readable or not. A row of these is never skipped as a heading.
_NUMERIC = re.compile(
    r"[-+–($€£' ]*[.,]?\d[-+\d.,eEdD%)$€£'’ ]*|[-+]?inf(inity)?|nan?|n/a|null|none|#\S+[!?A]|[-?.]",
    re.IGNORECASE,
)
_WORD_AFTER_ALL = re.compile(r"none|-|\d+ ?[-–] ?\d+|\d+[+de]", re.IGNORECASE)  # 18-24, 65+, 3D
_UNKNOWN = re.compile(r"nan?|n/a|null|[?.]", re.IGNORECASE)
_MISSING = re.compile(r"|nan?|#?n/a|<na>|null|none|unknown|missing|[-?.]", re.IGNORECASE)
_SWAP_MARKS = str.maketrans(",.", ".,")


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    """Whether it can name a category: it is no number, and no mark for a missing one."""
    cell = cell.strip()
    return bool(cell) and (not looks_numeric(cell) or bool(_WORD_AFTER_ALL.fullmatch(cell)))


def may_be_level(cell: str) -> bool:
    """Among words, a mark such as `NA` or `?` is a category of its own."""
    return is_word(cell) or bool(_UNKNOWN.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    """Whether, among numbers, it stands for none."""
    return bool(_MISSING.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    """Whether it was meant as one, readable or not."""
    return looks_numeric(cell) and not is_missing(cell) and not is_word(cell)


def is_gap(cell: str) -> bool:
    """Whether it stands for no value even among words, where `none` is one."""
    return is_missing(cell) and not is_word(cell)


def number(cell: str, decimal_mark: str = ".") -> float:
    """NaN if it is none."""
    try:
        return float(cell.translate(_SWAP_MARKS) if decimal_mark == "," else cell)
    except ValueError:
        return math.nan


def bare(cell: str) -> str:
    """Without the blanks and quotation marks that a parser left around it."""
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] in "\"'" else cell
