"""Columns of text: their levels, and telling categories from text that only passes for them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_word
from rayrbc.readers.privacy import quoted

FEW_LEVELS = 20  # more of them must have two samples each, on average
NAMES_LISTED = 6
DROP_THEM = "problem.missing=drop leaves out the rows with missing values."
LEAVE_OUT = "leave the column out with problem.drop."

_QUANTITY = re.compile(r"[^\w<>]?\d[\d.,']*(?=\D+$)|^[^\w<>]\d[\d.,']*$|(?<=\s)\d[\d.,']*[.,]\d+$")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MOMENT = re.compile(
    rf"\d+([-/.])\d\d?\1\d+|\d:\d\d|\d\.?[- ]{_MONTH}\.?[- ,]+\d|{_MONTH}\.? \d\d?, \d", re.I
)


class Levels(NamedTuple):
    """The words of a column, whose cells hold their places in `names`."""

    names: tuple[str, ...]
    place: str  # of its first cell, for messages
    declared: bool = False  # as categorical, in a DataFrame

    @classmethod
    def of(cls, words: Any, place: str, declared: bool = False) -> tuple[Vector, "Levels"]:
        """The cells, and their levels."""
        found, codes = np.unique(words, return_inverse=True)
        return codes.astype(float), cls(tuple(map(_spelled, found.tolist())), place, declared)

    @property
    def are_flags(self) -> bool:
        """True and false are the numbers 1 and 0, as in a DataFrame."""
        return not self.declared and {name.lower() for name in self.names} <= {"true", "false"}

    @property
    def are_marks(self) -> bool:
        """Marks such as `NA` are levels only beside words, which another source may hold."""
        return not (self.declared or any(map(is_word, self.names)))

    @property
    def plain_names(self) -> list[str]:
        """Each once, as sources agree on them."""
        return sorted(set(map(plain_name, self.names)))

    def places_in(self, agreed: "Levels") -> Any:
        """For each level, its place among the agreed ones, or -1."""
        places = {name: at for at, name in enumerate(agreed.names)}
        return np.array([places.get(plain_name(name), -1) for name in self.names])

    def among_numbers(self, where: str) -> InputError:
        """The refusal of a column that holds numbers in another source."""
        if self.are_marks:
            return InputError(f"{self.place}: {quoted(self.names[0])} is not a number. {DROP_THEM}")
        return InputError(f"{self.place}: the column holds text, but in {where} numbers.")

    def note(self, column: str) -> str:
        note = f"The column {column} became an indicator for each of {listed(self.names)}."
        pair = lookalikes(self.names)
        return f"{note} {pair[0]!r} and {pair[1]!r} count as two." if pair else note


def lookalikes(names: Iterable[str]) -> tuple[str, str] | None:
    """Two that differ only in letter case, blanks, the letters' width or a closing mark."""
    spellings: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", plain_name(name)).casefold().rstrip(".,;:")
        if (other := spellings.setdefault(key, name)) != name:
            return other, name
    return None


def agreed_levels(sources: Mapping[str, Mapping[int, Levels]], samples: int) -> dict[int, Levels]:
    """For each column of categories, all that it holds in any source."""
    agreed = {}
    for column in sorted({column for levels in sources.values() for column in levels}):
        found = [levels[column] for levels in sources.values() if column in levels]
        names = sorted({name for own in found for name in own.plain_names}, key=_natural_order)
        pooled = Levels(tuple(names), found[0].place, any(own.declared for own in found))
        if pooled.are_flags:
            continue
        numeric = [name for name, levels in sources.items() if column not in levels]
        if numeric or pooled.are_marks:
            raise pooled.among_numbers("".join(numeric[:1]))
        if not pooled.declared and (cause := why_no_categories(names, samples)):
            raise InputError(f"{pooled.place}: {cause}")
        agreed[column] = pooled
    return agreed


def listed(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names]
    more = len(shown) - NAMES_LISTED
    return ", ".join(shown[:NAMES_LISTED]) + f" and {more} more" * (more > 0)


def why_no_categories(names: list[str], samples: int) -> str:
    example = quoted(names[0])
    if all(map(_MOMENT.search, names)):
        return f"{example} looks like a date or a time. Write it as a number, or {LEAVE_OUT}"
    units = [_unit(name) for name in names]
    if len(names) > 2 and all(units) and 2 * len(set(units)) <= len(names):
        return f"{example} looks like a number with a unit. Write the number alone, or {LEAVE_OUT}"
    if len(names) == samples or len(names) > max(FEW_LEVELS, samples / 2):
        return (
            f"{len(names)} different texts in {samples} rows, such as {example}, look like "
            f"identifiers and not categories. Name it as problem.target if it is, or {LEAVE_OUT}"
        )
    return ""


def _unit(name: str) -> str:
    """What is beside the number in `12 kg`, `¥300` or `USD 4.50`, but not in `Q3` or `site 3`."""
    number = _QUANTITY.search(name)
    if not number or (number.start() and number.end() < len(name)):
        return ""
    return re.sub(r"[-+\d.,' ]", "", name)


def _spelled(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def plain_name(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _natural_order(name: str) -> Any:
    """Alphabetical, but `site 2` before `site 10`."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name
