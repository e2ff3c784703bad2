"""NumPy's .npy and .npz files and SciPy's sparse .npz, read in parts and never unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.files import blamed_on, opened
from rayrbc.readers.limits import check_memory, check_shape
from rayrbc.readers.stored import Entries, Stored, sparse_rows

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

    def stored(self) -> Stored:
        check_shape(self._where, self.shape)
        return Stored((*self.shape, 1, 1)[: max(len(self.shape), 2)], self._rows)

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

    def _rows(self, rows: range) -> Matrix:
        self.check_real()
        height, *rest = self.shape or (1,)
        width = math.prod(rest)
        check_shape(self._where, (len(rows), width), len(rows) * width)
        if not self._by_column:
            return self.flat(rows.start * width, rows.stop * width, float).reshape(len(rows), width)
        matrix, step = np.empty((len(rows), width)), max(PIECE_ENTRIES // height, 1)
        for k, piece in enumerate(self.pieces(0, self.size, step * height)):
            columns = piece.reshape(-1, height).T
            matrix[:, k * step : (k + 1) * step] = columns[rows.start : rows.stop]
        return matrix


def open_npy(path: Path) -> Stored:
    @contextmanager
    def open_() -> Iterator[IO[bytes]]:
        with opened(path) as stream, blamed_on(path):
            yield stream

    return _Array(str(path), open_).stored()


def open_npz(path: Path) -> dict[str, Stored]:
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
        height, width = (*map(int, arrays["shape"].flat()), 1)[:2]
    check_shape(path, (height, width))
    read = functools.partial(_read_sparse, path, arrays, (height, width))
    return {"matrix": Stored((height, width), read)}


def _read_sparse(
    path: Path, arrays: dict[str, _Array], shape: tuple[int, int], rows: range
) -> Matrix:
    arrays["data"].check_real()
    with blamed_on(path):
        layout = arrays["format"].flat().astype(str).item() if arrays["shape"].size == 2 else ""
        if layout == "csr":
            starts = arrays["indptr"].flat(rows.start, rows.stop + 1)
            if (starts[1:] < starts[:-1]).any():  # SciPy skips this check when no entry is left
                raise ValueError("its rows are out of order.")
            span = int(starts[0]), int(starts[-1])
            parts = arrays["data"].flat(*span, float), arrays["indices"].flat(*span)
            matrix = scipy.sparse.csr_array((*parts, starts - span[0]), (len(rows), shape[1]))
            matrix.check_format(full_check=True)  # compiled code trusts the indices
            return matrix
        if layout == "csc" or (layout == "coo" and "row" in arrays):
            return sparse_rows(path, _entries(arrays, shape), rows, shape[1]).tocsr()
        check_memory(path, "this matrix", 8 * sum(array.size for array in arrays.values()))
        whole = scipy.sparse.load_npz(path)
        if hasattr(whole, "check_format"):
            whole.check_format(full_check=True)
        return scipy.sparse.csr_array(whole.reshape(shape), dtype=float)[rows.start : rows.stop]


def _entries(arrays: dict[str, _Array], shape: tuple[int, int]) -> Iterator[Entries]:
    """The entries of a CSC or COO matrix."""
    count = arrays["data"].size
    if "indptr" in arrays:
        ends, row_array = arrays["indptr"].flat(1), arrays["indices"]
        columns: Iterator[NDArray[Any]] = (
            np.searchsorted(ends, np.arange(at, min(at + PIECE_ENTRIES, count)), side="right")
            for at in range(0, count, PIECE_ENTRIES)
        )
    else:
        row_array, columns = arrays["row"], arrays["col"].pieces(0, count)
    values = arrays["data"].pieces(0, count)
    for i, j, piece in zip(row_array.pieces(0, count), columns, values, strict=True):
        if min(i.min(), j.min()) < 0 or i.max() >= shape[0] or j.max() >= shape[1]:
            raise ValueError("an entry lies outside the matrix.")
        yield Entries(i, j, piece.astype(float))
