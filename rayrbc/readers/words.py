"""A table's column of text while it is read, and what may be wrong in it."""

import itertools
from collections.abc import Iterator

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.readers.cells import is_gap, is_missing, is_word, may_be_level

TOTALS = {"total", "totals", "grand total", "sum", "average", "mean"}


class Words:
    """The different `cells`, with the first of their `lines` and their `counts`."""

    def __init__(self) -> None:
        self.cells: dict[str, int] = {}  # with their codes
        self.lines: list[int] = []
        self.counts: list[int] = []

    def code(self, cell: str, line: int, count: int = 1) -> int:
        """Of a cell that occurs `count` more times, from this line on."""
        if (code := self.cells.setdefault(cell, len(self.cells))) == len(self.lines):
            self.lines.append(line)
            self.counts.append(0)
        self.counts[code] += count
        self._last_line = line
        return code

    def coded(self, cells: list[str], places: Indices, lines: Indices) -> Vector:
        """The codes of further rows, given their `places` among `cells`."""
        places = places.astype(np.intp)
        counts, codes = np.bincount(places, minlength=len(cells)), np.zeros(len(cells))
        firsts = np.zeros(len(cells), np.int64)
        if any(cell not in self.cells for cell in itertools.compress(cells, counts)):
            firsts[places[::-1]] = lines[::-1]
        for at in np.flatnonzero(counts).tolist():
            codes[at] = self.code(cells[at], int(firsts[at]), int(counts[at]))
        self._last_line = int(lines[-1])
        return codes[places]

    @property
    def first_line(self) -> int:
        return min(self.lines)

    @property
    def gaps(self) -> list[int]:
        return [code for cell, code in self.cells.items() if is_gap(cell)]

    @property
    def are_numbers(self) -> bool:
        """A mixture of words and numbers is a fault of the fewer."""
        words = numbers = 0
        for cell, count in zip(self.cells, self.counts, strict=True):
            if not is_missing(cell):
                words, numbers = (
                    words + count * is_word(cell),
                    numbers + count * (not is_word(cell)),
                )
        return numbers >= max(words, 1)

    def faults(self, are_labels: bool, allows_gaps: bool) -> Iterator[tuple[int, str, str]]:
        """Of a column of text: each one's line, cell and cause."""
        advice = "If it is a category of its own, give it a word."
        for cell, line in zip(self.cells, self.lines, strict=True):
            if is_word(cell) or (allows_gaps and is_gap(cell)):
                is_last = line == self._last_line != self.first_line
                if is_last and not are_labels and cell.casefold().rstrip(":") in TOTALS:
                    yield line, cell, "looks like a row of totals. Remove it."
            elif are_labels:
                yield line, cell, "stands among text labels."
            elif not may_be_level(cell):
                yield line, cell, f"stands among text. {advice}"
