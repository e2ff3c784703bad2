"""Files that are loaded a few columns at a time, so that no process holds the whole matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, as_matrix, as_vector
from rayrbc.readers.files import PathLike
from rayrbc.readers.formats import Format, Source, identify, is_matrix
from rayrbc.readers.headings import Heading
from rayrbc.readers.libsvm import LibsvmFile
from rayrbc.readers.matrices import run_of
from rayrbc.readers.samples import read_samples, stored_samples
from rayrbc.readers.stored import Stored, sparse_window


@dataclass(frozen=True)
class ColumnFile:
    """What a worker needs to read its own columns. It holds no entries, so it travels lightly."""

    source: Source
    shape: tuple[int, int]
    zero_based: bool | None = None  # of a LIBSVM file
    target: str | int | None = None  # of a table, as it was asked for
    left_out: int | None = None  # the stored column that holds the targets

    def columns(self, columns: slice) -> Matrix:
        """Finite float64 columns: CSC if the file is sparse, and else dense."""
        span = run_of(columns, self.shape[1], "columns", self.source)
        name = f"{self.source}, from column {span.start + 1} on," if span.start else self.source
        matrix = self._read(span)
        return as_matrix(str(name), matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix)

    def _read(self, span: range) -> Matrix:
        source, rows, gap = self.source, range(self.shape[0]), self.left_out
        if self.zero_based is not None:
            first = int(not self.zero_based)
            indices = range(span.start + first, span.stop + first)
            return sparse_window(source, LibsvmFile(source.path).entries(), rows, indices)
        if self.target is not None:
            return read_samples(source.path, self.target).features[:, span.start : span.stop].copy()
        stored = source.choose(source.arrays(), is_matrix)
        if gap is None or gap >= span.stop:
            return stored.read(rows, span)
        if gap <= span.start:
            return stored.read(rows, range(span.start + 1, span.stop + 1))
        wider = stored.read(rows, range(span.start, span.stop + 1))
        return wider[:, np.delete(np.arange(len(span) + 1), gap - span.start)]


class Survey(NamedTuple):
    """What one pass over a file finds."""

    file: ColumnFile
    counts: Indices  # of each column's nonzeros
    targets: NDArray[Any] | None = None  # of samples
    heading: Heading = Heading()


def survey_matrix(path: PathLike) -> Survey:
    """Of the matrix that `read_matrix` gives."""
    source = identify(path)
    if source.format is Format.LIBSVM:
        return _survey_libsvm(source)._replace(targets=None)
    stored = source.choose(source.arrays(), is_matrix)
    return Survey(ColumnFile(source, (stored.shape[0], stored.shape[1])), _pass_over(stored)[0])


def survey_samples(path: PathLike, target: str | int | None = None) -> Survey:
    """Of the samples that `read_samples` gives. Tables and MATLAB files are read whole."""
    source = identify(path)
    if source.format is Format.LIBSVM and target is None:
        return _survey_libsvm(source)
    if source.format in (Format.TABLE, Format.LIBSVM):
        features, targets, _ = samples = read_samples(path, target)
        file = ColumnFile(source, features.shape, target=-1 if target is None else target)
        return Survey(file, np.count_nonzero(features, axis=0), targets, samples.heading)
    stored, labels, heading = stored_samples(source, target)
    height, width = stored.shape
    if not isinstance(labels, int):
        return Survey(ColumnFile(source, (height, width)), _pass_over(stored)[0], labels, heading)
    counts, column = _pass_over(stored, labels)
    file = ColumnFile(source, (height, width - 1), left_out=labels)
    return Survey(file, np.delete(counts, labels), as_vector(str(source), column), heading)


def _pass_over(stored: Stored, wanted: int | None = None) -> tuple[Indices, NDArray[Any]]:
    """The counts, and one column."""
    counts, column = np.zeros(stored.shape[1], np.int64), np.zeros(stored.shape[0])
    for piece in stored.pieces():
        piece.count_into(counts)
        if wanted is not None:
            piece.column_into(wanted, column)
    return counts, column


def _survey_libsvm(source: Source) -> Survey:
    file, counts, labels = LibsvmFile(source.path), np.zeros(0, np.int64), []
    for rows in file.parts():
        if (needed := file.highest[0] + 1) > len(counts):
            file.check_width(needed)
            counts = np.pad(counts, (0, needed + needed // 8 - len(counts)))
        np.add.at(counts, rows.indices[rows.values != 0], 1)
        labels.append(rows.labels.copy())
    shape, zero_based = file.layout()
    own = counts[int(not zero_based) :][: shape[1]]
    return Survey(ColumnFile(source, shape, zero_based), own, np.concatenate(labels))
