"""What was parsed or unpacked once, kept on disk for the next passes of the same process."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from rayrbc.readers.stored import Piece


class Spool:
    """A temporary file without a name. Sent to another process, it arrives empty."""

    is_complete = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, ()

    def recording(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """Pass the pieces on. Without room on the disk, that is all."""
        self._starts: list[int] = []
        self._reading, self._has_room = threading.Lock(), True
        for piece in pieces:
            if self._has_room:
                self._keep(piece)
            yield piece
        self.is_complete = self._has_room

    def __iter__(self) -> Iterator[Piece]:
        for start in self._starts:
            with self._reading:
                self._file.seek(start)
                piece = pickle.load(self._file)
            # NumPy's quick loops do not know an unpickled type for their own.
            yield piece._make(a.view(a.dtype.str) if hasattr(a, "dtype") else a for a in piece)

    def _keep(self, piece: Piece) -> None:
        try:
            if not self._starts:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115  (it lasts as long as this does)
                self._close = weakref.finalize(self, self._file.close)
            self._starts.append(self._file.tell())
            pickle.dump(piece, self._file, protocol=5)
            self._file.flush()
        except OSError:
            self._has_room = False
            if self._starts:
                with suppress(OSError):
                    self._close()
