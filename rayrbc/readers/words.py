"""A table's column of text while it is read, and what may be wrong in it."""

from dataclasses import dataclass

from rayrbc.readers.cells import is_word, may_be_level

TOTALS = {"total", "totals", "grand total", "sum", "average", "mean"}


@dataclass(slots=True)
class _Sighting:
    code: str  # a number, so that it is read like the cells beside it
    line: int  # the first
    count: int = 0


class Words:
    def __init__(self) -> None:
        self.seen: dict[str, _Sighting] = {}

    @property
    def first_line(self) -> int:
        return next(iter(self.seen.values())).line

    def code(self, line: int, cell: str) -> str:
        if (sighting := self.seen.get(word := cell.strip())) is None:
            sighting = self.seen[word] = _Sighting(str(len(self.seen)), line)
        sighting.count += 1
        return sighting.code

    def fault(self, last_line: int) -> tuple[int, str, str] | None:
        """Its line, cell and cause. Without a cause, the cell should have been a number.

        A mixture of words and numbers is a fault of the fewer.
        """
        words = sum(seen.count for cell, seen in self.seen.items() if is_word(cell))
        others = {cell: seen for cell, seen in self.seen.items() if not may_be_level(cell)}
        if others and words <= sum(seen.count for seen in others.values()):
            word = next(filter(may_be_level, self.seen))
            return self.seen[word].line, word, ""
        if others:
            cell = next(iter(others))
            advice = "If it is a category of its own, give it a word."
            return others[cell].line, cell, f"stands among text. {advice}" * bool(cell)
        word, newest = next(reversed(self.seen.items()))
        if newest.line == last_line != self.first_line and word.casefold().rstrip(":") in TOTALS:
            return last_line, word, "looks like a row of totals. Remove it."
        return None
