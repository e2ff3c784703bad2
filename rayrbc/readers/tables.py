"""Tables in one part or several: rows of numbers, or samples in which whole columns may be text."""

import logging
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_missing, is_word, may_be_level
from rayrbc.readers.headings import (
    Column,
    Columns,
    Heading,
    dropped_columns,
    each_of,
    folded,
    order_like,
    places_of,
    single_column,
    table_heading,
)
from rayrbc.readers.incomplete import DEFAULT_RULES, RowRules
from rayrbc.readers.limits import check_memory, memory_bytes
from rayrbc.readers.table_scan import TablePart, TableScan

logger = logging.getLogger(__name__)

MOST_NOTES = 10


class Table:
    """The rows of its parts, one after another. The first part gives the columns their order.

    Where the `rules` drop missing values, those are read as NaN.
    """

    def __init__(
        self, where: object, parts: Sequence[TablePart], rules: RowRules = DEFAULT_RULES
    ) -> None:
        self.where, self.parts, self.rules, first = where, parts, rules, parts[0]
        self.width = first.width + len(first.keys)
        self.names = first.names and [*first.names, *first.keys]
        self.likely_height = sum(part.likely_height for part in parts)

    def matrix(self) -> Matrix:
        """Every cell as a number, which may be infinite."""
        places = self._places(columns := range(self.width), ())
        scan = TableScan(self.parts, places, False, numbers_only=True, are_samples=False)
        (values,) = self._read(scan, columns)
        for note in self.notes:
            logger.warning("%s", note)
        return values

    def samples(
        self, target: Column | None, drop: Columns = None, follows: bool = False
    ) -> tuple[Matrix, NDArray[Any], Heading]:
        """The features, with codes for text, and the target column as numbers or else as text.

        A table that `follows` another is told its target later, if it has no column of that name.
        """
        scan, heading, column = self.scan(target, drop, follows)
        features, labels = self._read(scan, heading.numbers, [column])
        heading = self._with_levels(heading, features, scan)
        if not (words := scan.texts.get(column)):
            return features, labels.ravel(), heading
        try:
            if follows and not any(map(is_word, words.cells)) and all(map(is_missing, words.cells)):
                raise scan.fault(words.first_line, column, next(iter(words.cells)))
            values = scan.numbers_in(column)
        except InputError as error:
            if not (follows and ([*words.cells] == [""] or all(map(may_be_level, words.cells)))):
                raise
            heading, values = heading._replace(target_fault=str(error)), None
        meanings = as_labels(words.cells) if values is None else values
        return features, meanings[labels.ravel().astype(int)], heading

    def scan(
        self, target: Column | None, drop: Columns, follows: bool = False, extra: Sequence[int] = ()
    ) -> tuple[TableScan, Heading, int]:
        """Of the `samples`, with their heading before it has levels, and the target's column.

        It also reads the `extra` columns, though they are in `drop`.
        """
        own_drop, stored = self._own(drop), self.parts[0].width
        heading, column = table_heading(
            self.where, self.width, self.names, target, own_drop, follows, stored
        )
        columns = list(dict.fromkeys([*heading.numbers, column, *extra]))
        places = self._places(columns, self._names_of(heading.dropped, drop))
        return TableScan(self.parts, places, self.rules.drops, column, follows), heading, column

    def features(self, drop: Columns = None, follows: bool = False) -> tuple[Matrix, Heading]:
        """Of a table without a target."""
        dropped = dropped_columns(self.where, self._own(drop), self.width, self.names, follows)
        heading = Heading.of(self.names, self.width, None, dropped)
        if not heading.numbers:
            raise InputError(f"{self.where} keeps no column.")
        places = self._places(heading.numbers, self._names_of(dropped, drop))
        scan = TableScan(self.parts, places, self.rules.drops)
        (features,) = self._read(scan, heading.numbers)
        return features, self._with_levels(heading, features, scan)

    def place_of(self, wanted: Column) -> int:
        return single_column(self.where, wanted, self.width, self.names)

    def column(self, wanted: Column) -> Vector:
        at = self.place_of(wanted)
        others = {folded(name) for part in self.parts for name in self._labels(part)}
        places = self._places([at], others - self._names_of([at]))
        scan = TableScan(self.parts, places, self.rules.drops, numbers_only=True)
        values = self._read(scan, [at])[0].ravel()
        numbers = scan.numbers_in(at, are_wanted=True) if scan.texts else None
        return values if numbers is None else numbers[values.astype(int)]

    @property
    def notes(self) -> tuple[str, ...]:
        """On what was passed over in the rows that have been read."""
        notes = list(dict.fromkeys(note for part in self.parts for note in part.notes))
        if self.names and (unnamed := [part.where for part in self.parts if not part.names]):
            others = f" and {len(unnamed) - 1} more" * (len(unnamed) > 1)
            taken = f"they are taken to be in the order of {self.parts[0].where}"
            notes.insert(0, f"The columns of {unnamed[0]}{others} have no names, so {taken}.")
        if (more := len(notes) - MOST_NOTES) > 0:
            notes[MOST_NOTES:] = [f"The parts of {self.where} have {more} more such notes."]
        return tuple(notes)

    def _read(self, scan: TableScan, *groups: Sequence[int]) -> list[Matrix]:
        """A matrix for each group of columns."""
        # Rather too many rows: memory that stays untouched is free, and growing is slow.
        likely = min(self.likely_height, memory_bytes() // (32 * self.width))
        read, height = [np.empty((likely, len(group))) for group in groups], 0
        selections = list(map(scan.where, groups))
        for _, values in scan.blocks():
            rows = slice(height, height := height + len(values))
            check_memory(self.where, "this table", 8 * height * values.shape[1])
            for matrix, selection in zip(read, selections, strict=True):
                if height > len(matrix):
                    matrix.resize((height, matrix.shape[1]), refcheck=False)
                matrix[rows] = values[:, selection]
        if not height:
            raise InputError(f"{self.where} holds no rows of numbers.")
        for matrix in read:
            matrix.resize((height, matrix.shape[1]), refcheck=False)
        return read

    def _with_levels(self, heading: Heading, features: Matrix, scan: TableScan) -> Heading:
        """Columns of `features` that turn out to hold numbers get those in place of their codes."""
        levels = {}
        for place, at in enumerate(heading.numbers):
            if words := scan.texts.get(at):
                if (values := scan.numbers_in(at)) is not None:
                    features[:, place] = values[features[:, place].astype(int)]
                    continue
                levels[place] = scan.levels(at)
                if self.rules.drops and (gaps := words.gaps):
                    features[np.isin(features[:, place], gaps), place] = np.nan
        return heading._replace(levels=levels, notes=self.notes)

    def _places(self, columns: Sequence[int], ignored: Collection[str]) -> list[dict[int, int]]:
        """Where each part has these columns. Any other that it has must be `ignored`."""
        first, usual = self.parts[0], {at: at for at in columns}
        labels, places = self._labels(first), []
        for part in self.parts:
            if (own := self._labels(part)) == labels:
                places.append(usual)
                continue
            wanted = [labels[at] for at in columns]
            kept = [
                at for at, name in enumerate(own) if name in wanted or folded(name) not in ignored
            ]
            order = order_like([own[at] for at in kept], str(part.where), wanted, str(first.where))
            places.append({column: kept[at] for column, at in zip(columns, order, strict=True)})
        return places

    def _labels(self, part: TablePart) -> list[str]:
        """The names of its columns. Without a header, it has those of the first part."""
        first = self.parts[0]
        if not part.names and part.width != first.width:
            raise InputError(
                f"{part.where} has {part.width} columns, but {first.where} has {first.width}."
            )
        return [*(part.names or first.names or map(str, range(part.width))), *part.keys]

    def _names_of(self, columns: Collection[int], drop: Columns = None) -> set[str]:
        labels = self._labels(self.parts[0])
        named = [one for one in each_of(drop) if isinstance(one, str)]
        return set(map(folded, [*(labels[at] for at in columns), *named]))

    def _own(self, drop: Columns) -> list[Column]:
        """Without the columns that only later parts have."""
        later = [name for part in self.parts[1:] for name in part.names or ()]
        return [
            one
            for one in each_of(drop)
            if places_of(str(one), self.names or ()) or not places_of(str(one), later)
        ]


def as_labels(cells: Collection[str]) -> NDArray[np.str_]:
    return np.array([unicodedata.normalize("NFC", cell) for cell in cells])
