"""A table's column of text while it is read, and what may be wrong in it."""

from collections.abc import Iterator

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.readers.cells import is_gap, is_missing, is_number, is_word, may_be_level


class Words:
    """The different `cells`, with the first of their `lines` and their `counts`."""

    def __init__(self) -> None:
        self.cells: dict[str, int] = {}  # with their codes
        self.lines: list[int] = []
        self.counts: list[int] = []

    def coded(self, cells: list[str], places: Indices, lines: Indices) -> Vector:
        """The codes of further rows, given their `places` among `cells`."""
        places = places.astype(np.intp)
        counts, codes = np.bincount(places).tolist(), []
        if any(cell not in self.cells for cell in cells):
            firsts = np.zeros(len(cells), np.int64)
            firsts[places[::-1]] = lines[::-1]
        for at, cell in enumerate(cells):
            codes.append(code := self.cells.setdefault(cell, len(self.cells)))
            if code == len(self.lines):
                self.lines.append(int(firsts[at]))
                self.counts.append(0)
            self.counts[code] += counts[at]
        return np.array(codes, float)[places]

    def is_unique(self, cell: str) -> bool:
        return self.counts[self.cells[cell]] == 1

    @property
    def first_line(self) -> int:
        return min(self.lines)

    @property
    def gaps(self) -> list[int]:
        return [code for cell, code in self.cells.items() if is_gap(cell)]

    @property
    def are_numbers(self) -> bool:
        """A mixture of words and numbers is a fault of the fewer."""
        counted = list(zip(self.cells, self.counts, strict=True))
        words = sum(count for cell, count in counted if is_word(cell) and not is_missing(cell))
        numbers = sum(count for cell, count in counted if is_number(cell))
        return numbers >= max(words, 1)

    def faults(self, are_labels: bool, allows_gaps: bool) -> Iterator[tuple[int, str, str]]:
        """Of a column of text: each one's line, cell and cause."""
        advice = "If it is a category of its own, give it a word."
        for cell, line in zip(self.cells, self.lines, strict=True):
            if is_word(cell) or (allows_gaps and is_gap(cell)):
                continue
            if are_labels:
                yield line, cell, "stands among text labels."
            elif not may_be_level(cell):
                yield line, cell, f"stands among text. {advice}"
