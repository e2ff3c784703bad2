"""NumPy's .npy and .npz files, read in parts and never unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.files import blamed_on, opened
from rayrbc.readers.limits import check_memory, check_shape
from rayrbc.readers.sparse_npz import SparseArchive
from rayrbc.readers.stored import DenseWindow, StoredArray

PIECE_ENTRIES = 1 << 17


class _Array:
    """One array in .npy form, of which only the header has been read."""

    def __init__(self, where: str, open_: Callable[[], AbstractContextManager[IO[bytes]]]) -> None:
        self._where, self._open = where, open_
        with open_() as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            read_header = getattr(np.lib.format, f"read_array_header_{1 if old else 2}_0")
            self.shape, self._by_column, self.dtype = read_header(stream)
            self._offset = stream.tell()
        self.size = math.prod(self.shape)

    def stored(self) -> StoredArray:
        check_shape(self._where, self.shape)
        if len(self.shape) > 2:
            return StoredArray.on_demand(self.shape, self._stack)
        shape = (*self.shape, 1, 1)[:2]
        return StoredArray(shape, self._window, self._blocks, self.size)

    def pieces(self, start: int, stop: int, step: int = 0) -> Iterator[NDArray[Any]]:
        """The entries from `start` to `stop` in storage order, a few at a time."""
        if self.dtype.hasobject:
            raise InputError(
                f"{self._where} holds pickled Python objects, which are never loaded. "
                "Save numbers with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
            )
        step = step or PIECE_ENTRIES
        with self._open() as stream:
            stream.seek(self._offset + start * self.dtype.itemsize)
            for at in range(start, stop, step):
                count = min(step, stop - at)
                yield np.frombuffer(stream.read(count * self.dtype.itemsize), self.dtype, count)

    def flat(self, start: int = 0, stop: int | None = None, dtype: Any = None) -> NDArray[Any]:
        stop = self.size if stop is None else stop
        dtype = np.dtype(dtype or self.dtype.newbyteorder("="))
        check_memory(self._where, f"an array of {stop - start} entries", (stop - start) * 8)
        entries, filled = np.empty(stop - start, dtype), 0
        for piece in self.pieces(start, stop):
            entries[filled : filled + len(piece)] = piece
            filled += len(piece)
        return entries

    def check_real(self) -> None:
        if self.dtype.kind not in "biufO":  # objects get their own message
            raise InputError(f"{self._where} must hold real numbers, not {self.dtype}.")

    def _stack(self) -> NDArray[Any]:
        self.check_real()
        return self.flat(dtype=float).reshape(self.shape, order="F" if self._by_column else "C")

    def _window(self, rows: range, columns: range) -> Matrix:
        self.check_real()
        check_shape(self._where, (len(rows), len(columns)), len(rows) * len(columns))
        lines, along = (columns, rows) if self._by_column else (rows, columns)
        if not self._by_column and len(along) == self._length:
            span = lines.start * len(along), lines.stop * len(along)
            return self.flat(*span, float).reshape(len(rows), len(columns))
        matrix = np.empty((len(rows), len(columns)))
        as_stored = matrix.T if self._by_column else matrix
        for first, piece in self._lines(lines):
            as_stored[first - lines.start :][: len(piece)] = piece[:, along.start : along.stop]
        return matrix

    def _blocks(self) -> Iterator[DenseWindow]:
        self.check_real()
        for first, piece in self._lines(range(self.size // self._length)):
            block = DenseWindow(first, 0, piece.astype(float, copy=False))
            yield block.T if self._by_column else block

    @property
    def _length(self) -> int:
        """Of a line: a row or a column, whichever is stored in one piece."""
        height, *rest = self.shape or (1,)
        return int(height if self._by_column else math.prod(rest))

    def _lines(self, lines: range) -> Iterator[tuple[int, NDArray[Any]]]:
        """A few at a time, after the number of the first."""
        length = self._length
        step = max(PIECE_ENTRIES // length, 1)
        pieces = self.pieces(lines.start * length, lines.stop * length, step * length)
        return zip(lines[::step], (piece.reshape(-1, length) for piece in pieces), strict=True)


def open_npy(path: Path) -> StoredArray:
    @contextmanager
    def open_() -> Iterator[IO[bytes]]:
        with opened(path) as stream, blamed_on(path):
            yield stream

    return _Array(str(path), open_).stored()


def open_npz(path: Path) -> dict[str, StoredArray]:
    """The arrays of an archive by name. One that SciPy saved holds a single sparse matrix."""

    @contextmanager
    def open_(member: str) -> Iterator[IO[bytes]]:
        with blamed_on(path), zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            yield stream

    with blamed_on(path), zipfile.ZipFile(path) as archive:
        arrays = {
            member[:-4]: _Array(f"{path}:{member[:-4]}", functools.partial(open_, member))
            for member in archive.namelist()
            if member.endswith(".npy")
        }
        if not arrays:
            raise InputError(
                f"{path} is a zip archive without NumPy arrays. "
                "Unpack it or, if it is a spreadsheet, save it as CSV."
            )
        if not {"format", "shape", "data"} <= arrays.keys():
            return {name: array.stored() for name, array in arrays.items()}
    return {"matrix": SparseArchive(path, arrays).stored()}
