"""Splitting text into numbers with whole-array operations, for LIBSVM and Matrix Market."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location
from rayrbc.readers.files import line_error
from rayrbc.readers.privacy import disclosed
from rayrbc.readers.text import Chunk

_SPACE, _TAB, _LINE_FEED = b" \t\n"


class Tokens:
    """The tokens of a chunk, which blanks and an optional `separator` keep apart."""

    def __init__(self, path: Location, chunk: Chunk, separator: str = "") -> None:
        self._path, self._first_line = path, chunk.line
        self.bytes = np.frombuffer(b"\n" + chunk.text.encode(), np.uint8)
        line_feed = self.bytes == _LINE_FEED
        self._inside = ~line_feed & (self.bytes != _SPACE) & (self.bytes != _TAB)
        if separator:
            self._inside &= self.bytes != ord(separator)
        edges = np.flatnonzero(self._inside[1:] != self._inside[:-1]) + 1
        self.starts, self.ends = edges[0::2], edges[1::2]
        self._line_feeds = np.flatnonzero(line_feed)

    def __len__(self) -> int:
        return len(self.starts)

    def rows(self) -> tuple[Indices, Indices]:
        """For each line that has tokens, the index of its first token and how many it has."""
        firsts = np.searchsorted(self.starts, self._line_feeds)
        counts = np.diff(firsts)
        return firsts[:-1][counts > 0], counts[counts > 0]

    def numbers(self) -> Vector:
        """Every token as a correctly rounded float."""
        import pyarrow

        offsets = np.concatenate([[0], np.cumsum(self.ends - self.starts)])
        buffers = map(pyarrow.py_buffer, (offsets, self.bytes[self._inside]))
        strings = pyarrow.LargeStringArray.from_buffers(len(self), *buffers)
        try:
            return np.frombuffer(strings.cast("float64").buffers()[1], np.float64, len(self))
        except pyarrow.ArrowInvalid:
            return np.array([self._number(token) for token in range(len(self))])

    def text(self, token: Any) -> str:
        """A token as it was written, cut short if it would flood a message."""
        return disclosed(self._whole(token)[:40])

    def line(self, token: Any) -> int:
        return self._line_at(self.starts[token])

    def error_at(self, byte: Any, cause: str) -> InputError:
        return line_error(self._path, self._line_at(byte), cause)

    def refuse(self, tokens: Indices, cause: str) -> None:
        """Raise at the first of `tokens`, if there is one. Its text fills the {} in `cause`."""
        if len(tokens):
            raise self.error_at(self.starts[tokens[0]], cause.format(self.text(tokens[0])))

    def _line_at(self, byte: Any) -> int:
        return self._first_line - 1 + int(np.searchsorted(self._line_feeds, byte))

    def _whole(self, token: Any) -> str:
        return self.bytes[self.starts[token] : self.ends[token]].tobytes().decode()

    def _number(self, token: int) -> float:
        try:
            return float(self._whole(token).lower().replace("d", "e"))  # Fortran writes 1D+3
        except ValueError:
            cause = f"{self.text(token)!r} is not a number."
            raise self.error_at(self.starts[token], cause) from None
