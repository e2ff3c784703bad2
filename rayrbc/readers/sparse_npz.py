"""SciPy's sparse .npz, of which the layouts CSR, CSC and COO are read in parts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix
from rayrbc.readers.files import blamed_on
from rayrbc.readers.limits import check_memory, check_shape
from rayrbc.readers.stored import Entries, StoredArray, sparse_window


class SparseArchive:
    """`arrays` are the archive's members, of which only the headers have been read."""

    def __init__(self, path: Path, arrays: dict[str, Any]) -> None:
        self._path, self._arrays = path, arrays
        with blamed_on(path):
            height, width = (*map(int, arrays["shape"].flat()), 1)[:2]
            is_matrix = arrays["shape"].size == 2
            self._layout = arrays["format"].flat().astype(str).item() if is_matrix else ""
        self.shape = height, width
        check_shape(path, self.shape)
        arrays["data"].check_real()

    def stored(self) -> StoredArray:
        if self._layout in ("csr", "csc") or (self._layout == "coo" and "row" in self._arrays):
            return StoredArray(
                self.shape, self._read, self._entries, self._arrays["data"].size, True
            )
        return StoredArray.on_demand(self.shape, self._whole)

    def _read(self, rows: range, columns: range) -> Matrix:
        """CSR, unless these are some whole columns of a CSC matrix."""
        whole_rows = len(columns) == self.shape[1]
        if self._layout == "csr" and whole_rows:
            return self._lines(rows, len(columns))
        if self._layout == "csc" and len(rows) == self.shape[0] and not whole_rows:
            return self._lines(columns, len(rows)).T
        return sparse_window(self._path, self._entries(), rows, columns).tocsr()

    def _lines(self, lines: range, length: int) -> Matrix:
        """Consecutive lines of a compressed layout, as rows."""
        with blamed_on(self._path):
            starts = self._starts(lines)
            span = int(starts[0]), int(starts[-1])
            parts = self._arrays["data"].flat(*span, float), self._arrays["indices"].flat(*span)
            matrix = scipy.sparse.csr_array((*parts, starts - span[0]), (len(lines), length))
            matrix.check_format(full_check=True)  # compiled code trusts the indices
        return matrix

    def _starts(self, lines: range) -> Any:
        starts = self._arrays["indptr"].flat(lines.start, lines.stop + 1)
        if (starts[1:] < starts[:-1]).any():  # SciPy skips this check when no entry is left
            raise ValueError("its lines are out of order.")
        return starts

    def _entries(self) -> Iterator[Entries]:
        count, (height, width) = self._arrays["data"].size, self.shape
        with blamed_on(self._path):
            values = self._arrays["data"].pieces(0, count)
            for (i, j), piece in zip(self._places(count), values, strict=True):
                if min(i.min(), j.min()) < 0 or i.max() >= height or j.max() >= width:
                    raise ValueError("an entry lies outside the matrix.")
                yield Entries(i, j, piece.astype(float, copy=False))

    def _places(self, count: int) -> Iterator[tuple[Any, Any]]:
        if self._layout == "coo":
            rows, columns = (self._arrays[name].pieces(0, count) for name in ("row", "col"))
            yield from zip(rows, columns, strict=True)
            return
        by_row = self._layout == "csr"
        ends, seen = self._starts(range(self.shape[not by_row]))[1:].astype(np.int64), 0
        for indices in self._arrays["indices"].pieces(0, count):
            first, last = np.searchsorted(ends, [seen, seen + len(indices) - 1], side="right")
            lengths = np.diff(ends[first:last], prepend=seen, append=seen + len(indices))
            lines, seen = np.arange(first, last + 1).repeat(lengths), seen + len(indices)
            yield (lines, indices) if by_row else (indices, lines)

    def _whole(self) -> Matrix:
        check_memory(self._path, "this matrix", 8 * sum(one.size for one in self._arrays.values()))
        with blamed_on(self._path):
            whole = scipy.sparse.load_npz(self._path)
            if hasattr(whole, "check_format"):
                whole.check_format(full_check=True)
            return scipy.sparse.csr_array(whole.reshape(self.shape), dtype=float)
