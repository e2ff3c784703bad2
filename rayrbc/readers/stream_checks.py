"""What is noted of a matrix's entries as they pass."""

import zlib

import numpy as np

from rayrbc.readers.stored import Entries, Piece


class Checksum:
    """Of a stream, wherever it is cut into pieces."""

    def __init__(self) -> None:
        self._sums = [0, 0, 0]

    def note(self, piece: Piece) -> None:
        values = piece.values
        stored = [values.T if values.flags.f_contiguous else values]
        for at, array in enumerate(piece if isinstance(piece, Entries) else stored):
            self._sums[at] = zlib.crc32(np.ascontiguousarray(array).data, self._sums[at])

    @property
    def value(self) -> int:
        return self._sums[0] | self._sums[1] << 32 | self._sums[2] << 64


class Order:
    """Entries that come strictly by rows, or strictly by columns, cannot repeat."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.last = dict.fromkeys([(shape[1], 1), (1, shape[0])], -1)  # the orders that hold so far

    def note(self, piece: Entries) -> None:
        for (down, across), last in list(self.last.items()):
            keys = piece.rows * np.int64(down) + piece.columns * np.int64(across)
            self.last[down, across] = keys[-1]
            if keys[0] <= last or (keys[1:] <= keys[:-1]).any():
                del self.last[down, across]
