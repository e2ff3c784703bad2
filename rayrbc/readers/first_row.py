"""Whether a first row that could be a sample is a header, as far as the rows below it tell."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.readers.cells import is_word, number
from rayrbc.readers.headings import folded

ENOUGH_ROWS = 5  # to show the range of a column
# Chances that a sample has words that no other has. Below these, that speaks for a header.
UNLIKELY, SELDOM = 0.05, 0.12


def is_header(
    first: Sequence[str], below: Sequence[Sequence[str]], numeric: Sequence[bool], mark: str
) -> bool | None:
    """None if it could be either. All rows are as long as `numeric`, which tells their columns."""
    if not below:
        return not any(numeric)
    columns = list(zip(*below, strict=True))
    of_numbers = [at for at, is_numeric in enumerate(numeric) if is_numeric and first[at]]
    words = [(cell, columns[at]) for at, cell in enumerate(first) if cell and not numeric[at]]
    recurring = sum(_recurs(word, column) for word, column in words if is_word(word))
    chance = math.prod(_chance_of_new(column) for word, column in words if is_word(word))
    if not any(numeric):
        if recurring:
            return False if 2 * recurring > len(words) else None
        return True if chance < UNLIKELY else None
    if recurring:
        return False
    places = [at for at in of_numbers if not is_word(first[at])]
    cells, columns = [first[at] for at in places], [columns[at] for at in places]
    values = np.array([number(cell, mark) for cell in cells])
    if not places or not np.isfinite(values).all():
        return False
    if len(set(cells)) < len(cells) and not _are_years(values):
        return False
    are_whole = not any(mark in cell for cell in cells)
    if _are_labels(values, are_whole, columns, mark, bool(words)):
        has_name = len(places) < len(of_numbers)
        return True if _is_regular(values) and (has_name or chance < SELDOM) else None
    return None if chance < SELDOM and (are_whole or _is_ordered(values)) else False


def _recurs(word: str, column: Sequence[str]) -> bool:
    """Identifiers such as `P7` and `P12` count as one."""
    return _outline(word) in set(map(_outline, set(column)))


def _outline(word: str) -> str:
    return re.sub(r"\d+", "0", folded(word))


def _chance_of_new(column: Sequence[str]) -> float:
    """Good and Turing's estimate, from the words that occur once."""
    return (1 + list(Counter(column).values()).count(1)) / (1 + len(column))


def _are_labels(
    values: Vector, are_whole: bool, columns: list[tuple[str, ...]], mark: str, has_words: bool
) -> bool:
    """Whether different numbers look like years, wavelengths or the numbers of their columns."""
    count = len(values)
    if not (_is_ordered(values) or are_whole):
        return False
    below: Matrix = np.array([[number(cell, mark) for cell in column] for column in columns]).T
    if np.array_equal(below[: count - 1, 0], values[1 : len(below) + 1]) and count > 2:
        return False  # a symmetric matrix
    has_enough = len(below) >= ENOUGH_ROWS
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        gaps = np.maximum(low - values, values - high)
        are_far = np.mean(gaps > (high - low if has_enough else 10 * np.maximum(-low, high))) > 0.7
        is_common = 10 * sum(map(_is_regular, below)) >= len(below)
    fractional = sum(all(mark in cell for cell in column) for column in columns)
    stand_out = are_whole and fractional >= max(2, count / 2)
    if is_common or not _is_regular(values):
        if has_enough and stand_out and count > 2 and _is_ordered(values) and values.min() >= 100:
            return True  # the wavelengths of a few bands
        return bool(are_far and (count > 2 or has_words) and (_is_ordered(values) or stand_out))
    if count == 1:
        return bool(are_far and has_words)
    # Among values that vary much, equal steps hardly come by chance.
    are_rare = count > 4 or min(len(set(column)) for column in columns) ** (count - 2) >= 50
    are_apart = are_far or (has_enough and count > 2 and (gaps > 0).all())
    is_numbering = stand_out and (has_enough or (values[0] == 0 and count > 2))
    return bool(are_rare or are_apart or is_numbering or np.abs(values).min() >= 100)


def _is_ordered(values: Vector) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_regular(values: Vector) -> bool:
    """Years, many in order, equal steps, or the `0,1` of pandas."""
    if _are_years(values) or values.tolist() == [0, 1]:
        return True
    if not _is_ordered(values):
        return False
    steps = np.abs(np.diff(values))
    return len(values) > 6 or bool(len(values) > 2 and np.ptp(steps) <= 1e-6 * steps[0])


def _are_years(values: Vector) -> bool:
    """Close together, in any order. They may repeat, as under a title for each quantity."""
    if not ((values >= 1800) & (values <= 2200) & (values % 1 == 0)).all():
        return False
    steps = np.diff(np.unique(values))
    return bool((steps <= 10).all()) and (len(steps) > 0 or len(values) == 1)
