"""Going through some columns of a table's parts, a block of rows at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import bare, is_missing, is_word, number
from rayrbc.readers.delimited import CellBlock
from rayrbc.readers.levels import DROP_THEM, Levels
from rayrbc.readers.privacy import quoted
from rayrbc.readers.words import Words

NUMBERS, TEXT, CATEGORIES = "numbers", "text", "categories"
_LINES_A_PART = 2**40  # so that one number tells a part and a line in it


class Request(NamedTuple):
    """What is wanted of a part, by its own numbers of the columns."""

    numbers: Sequence[int]
    texts: Sequence[int]
    allows_gaps: bool  # which become NaN
    are_samples: bool  # if not, numbers may be infinite
    optional: int | None = None  # a column before which a row may end
    first_line: int = 0  # blocks that end above it may be passed over


class TablePart(ABC):
    """Consecutive rows of a table: a file, or data in memory.

    After its own `width` columns come the `keys` of folders such as `year=2024`.
    """

    where: Any  # a file, or a name for messages
    names: list[str] | None
    width: int
    keys: Mapping[str, str] = {}
    notes: list[str]
    likely_height: int
    decimal_mark = "."
    no_value = "the cell is empty."

    def kind(self, column: int) -> str:
        """What the column's type says it holds, if it has a type."""
        return ""

    @abstractmethod
    def start_with_numbers(self, columns: Sequence[int]) -> list[bool]:
        """For each, whether its first cells are numbers rather than words or gaps."""

    @abstractmethod
    def blocks(self, request: Request) -> Iterator[CellBlock]:
        """They are cut in the same places whenever the same columns are requested."""

    def check_last_row(self, texts: Mapping[int, Words], target: int | None) -> None:  # noqa: B027
        """Once all blocks are read, refuse a row that is no sample."""

    @abstractmethod
    def own_place(self, line: int, column: int) -> str:
        """Of a cell, for messages."""

    def place(self, line: int, column: int) -> str:
        if column < self.width:
            return self.own_place(line, column)
        return f"{self.where}, the folder's key {list(self.keys)[column - self.width]!r}"

    def fault(
        self, line: int, column: int, cell: str, cause: str = "", may_drop: bool = True
    ) -> InputError:
        """Without a `cause`, the cell should have been a number."""
        is_infinite = math.isinf(number(cell, self.decimal_mark))
        cause = cause or f"is not a {'finite ' * is_infinite}number."
        cause = f"{quoted(cell)} {cause}" if cell else self.no_value
        cause += f" {DROP_THEM}" * may_drop if is_missing(cell) else self.advice(line, cell, cause)
        return InputError(f"{self.place(line, column)}: {cause}")

    def advice(self, line: int, cell: str, cause: str) -> str:
        """Sentences to follow the `cause` of a fault."""
        return ""


class TableScan:
    """Its blocks have the `columns` in `order`: first numbers, then codes for those in `texts`.

    Args:
        places: For each part, where it has each of the table's `columns`.
        target: The one among them that holds the targets. It `may_be_absent` from test samples.
        numbers_only: Text is a fault, and not a category.
    """

    def __init__(
        self,
        parts: Sequence[TablePart],
        places: Sequence[Mapping[int, int]],
        allows_gaps: bool,
        target: int | None = None,
        may_be_absent: bool = False,
        numbers_only: bool = False,
        are_samples: bool = True,
    ) -> None:
        self.parts, self.places, self.target = parts, places, target
        self.allows_gaps, self.are_samples = allows_gaps, are_samples
        self.optional = target if may_be_absent else None
        columns = list(places[0])
        kinds = {at: self._kind(at) for at in columns}
        self.declared = {at for at in columns if kinds[at] == CATEGORIES}
        texts = {at for at in columns if self._is_a_key(at)}
        if not numbers_only:
            texts |= self.declared
            unsure = [
                at
                for at in columns
                if (kinds[at] != NUMBERS or at == self.optional) > (at in texts)
            ]
            numeric = parts[0].start_with_numbers([places[0][at] for at in unsure])
            texts |= {at for at, is_numeric in zip(unsure, numeric, strict=True) if not is_numeric}
        self._start(texts)

    def take_as_numbers(self, column: int) -> None:
        """One of the `texts`. The codes of the others begin anew."""
        self._start(self.texts.keys() - {column})

    def _start(self, texts: Collection[int]) -> None:
        self.texts = {at: Words() for at in self.places[0] if at in texts}
        self.numbers = [at for at in self.places[0] if at not in texts]
        self.order = {column: at for at, column in enumerate([*self.numbers, *self.texts])}

    def blocks(self, first: int = 0, only_text: bool = False) -> Iterator[tuple[int, Matrix]]:
        """Each with its position, from which the scan can be taken up again as `first`."""
        first_part, first_line = divmod(first, _LINES_A_PART)
        for at in range(first_part, len(self.parts)):
            numbers = [] if only_text else self.numbers
            yield from self._blocks_of(at, numbers, first_line if at == first_part else 0)

    def where(self, columns: Collection[int]) -> slice | Indices:
        """Of these columns in a block. A slice copies nothing."""
        places = np.array([self.order[at] for at in columns])
        return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places

    def numbers_in(self, column: int, are_wanted: bool = False) -> Vector | None:
        """The number for each code of one of the `texts`, or None if it really is text."""
        words, are_labels = self.texts[column], column == self.target
        are_levels = column in self.declared and not are_labels
        are_wanted |= are_labels and not any(map(is_word, words.cells))
        if are_wanted or (not are_levels and words.are_numbers):
            values = np.array([number(cell, self.parts[0].decimal_mark) for cell in words.cells])
            for cell, line, value in zip(words.cells, words.lines, values, strict=True):
                if not (math.isfinite(value) or (self.allows_gaps and is_missing(cell))):
                    raise self.fault(line, column, cell)
            return values
        for line, cell, cause in words.faults(are_labels, self.allows_gaps):
            if not (are_levels and cell):
                raise self.fault(line, column, cell, cause)
        return None

    def levels(self, column: int) -> Levels:
        words = self.texts[column]
        at, line = divmod(words.first_line, _LINES_A_PART)
        place = self.parts[at].place(line, self.places[at][column])
        return Levels(tuple(words.cells), place, column in self.declared)

    def fault(self, position: int, column: int, cell: str, cause: str = "") -> InputError:
        at, line = divmod(position, _LINES_A_PART)
        return self.parts[at].fault(line, self.places[at][column], cell, cause)

    def _blocks_of(self, at: int, numbers: list[int], line: int) -> Iterator[tuple[int, Matrix]]:
        part, own, keys = self.parts[at], self.places[at], list(self.parts[at].keys.values())
        texts = {own[column]: words for column, words in self.texts.items()}
        stored = {column: words for column, words in texts.items() if column < part.width}
        wanted = [own[column] for column in numbers], list(stored)
        optional = None if self.optional is None else own[self.optional]
        request = Request(*wanted, self.allows_gaps, self.are_samples, optional, line)
        for block in part.blocks(request):
            if block.lines[0] < line:
                continue
            positions, codes = at * _LINES_A_PART + block.lines, []
            found = dict(zip(stored, block.texts, strict=True))
            for column, words in texts.items():
                cells, places = found.get(column) or ([keys[column - part.width]], 0 * positions)
                codes.append(words.coded(list(map(bare, cells)), places, positions))
            values = np.vstack([block.numbers.T, *codes]).T if codes else block.numbers
            yield int(positions[0]), values
        if self.are_samples and not line:
            part.check_last_row(stored, None if self.target is None else own[self.target])

    def _is_a_key(self, column: int) -> bool:
        return any(own[column] >= p.width for p, own in zip(self.parts, self.places, strict=True))

    def _kind(self, column: int) -> str:
        """Parts that have types must agree on whether it holds numbers."""
        found: dict[str, tuple[TablePart, int]] = {}
        for part, own in zip(self.parts, self.places, strict=True):
            if own[column] < part.width and (kind := part.kind(own[column])):
                found.setdefault(kind, (part, own[column]))
        if (kind := min(found, default="", key=[CATEGORIES, TEXT, NUMBERS].index)) == NUMBERS:
            return kind
        if NUMBERS in found:
            (part, at), (other, _) = found[kind], found[NUMBERS]
            raise InputError(
                f"The column {(part.names or [])[at]!r} holds {kind} in {part.where}, but numbers "
                f"in {other.where}. Save all parts with the same types."
            )
        return kind
