"""Files that are loaded a few columns at a time, so that no process holds the whole matrix."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, as_matrix
from rayrbc.core.errors import FileNotHere, InputError
from rayrbc.core.hosts import this_host
from rayrbc.core.locations import Location
from rayrbc.readers.files import COMPRESSION, PathLike, is_compressed
from rayrbc.readers.formats import TABLES, Format, Source, identify, is_matrix
from rayrbc.readers.headings import Heading
from rayrbc.readers.libsvm import LibsvmFile
from rayrbc.readers.matrices import run_of
from rayrbc.readers.samples import read_samples, stored_samples
from rayrbc.readers.spool import Spool
from rayrbc.readers.stored import Entries, Piece, StoredArray, sparse_window
from rayrbc.readers.stream_checks import Checksum, Order

MOST_READ_WHOLE = 2**24  # entries
BYTES_AN_ENTRY = 6  # of LIBSVM text, whose size is unknown until it is parsed


@dataclass(frozen=True)
class ColumnFile:
    """What a worker needs to read its own columns. It holds no entries, so it travels lightly."""

    source: Source
    shape: tuple[int, int]
    zero_based: bool | None = None  # of a LIBSVM file
    target: str | int | None = None  # of a table, as it was asked for
    left_out: int | None = None  # the stored column that holds the targets
    sparse: bool = False
    checksum: int = 0  # of what the survey read
    spool: Spool = field(default_factory=Spool, compare=False)

    def columns(self, columns: slice) -> Matrix:
        """Finite float64 columns: CSC if the file is sparse, and else dense."""
        span = run_of(columns, self.shape[1], "columns", self.source)
        name = f"{self.source}, from column {span.start + 1} on," if span.start else self.source
        matrix = self._read(span)
        return as_matrix(str(name), matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix)

    def pieces(self, verified: bool = False) -> Iterator[Piece]:
        """All that is stored, with any column that is `left_out`, a few entries at a time.

        Listed entries are not zero, but may repeat. If `verified`, the stream ends in an error
        unless it was what the survey read.
        """
        spooled, found = self.spool.is_complete, Checksum()
        for piece in self.spool if spooled else self._stored_pieces():
            if verified and not spooled:
                found.note(piece)
            if isinstance(piece, Entries):
                piece = piece.nonzeros()
                if self.zero_based is False:
                    piece = piece._replace(columns=piece.columns - 1)
            yield piece
        if verified and not spooled and found.value != self.checksum:
            raise self.changed

    @property
    def changed(self) -> FileNotHere:
        """On a worker, this may be a stale copy."""
        return FileNotHere(
            f"{self.source} on {this_host()} has changed since the problem was set up."
        )

    def refuse_repeats(self, suspects: Indices) -> None:
        """Matrix Market allows no entry twice. Reading its column names the lines."""
        if self.source.format is Format.MATRIX_MARKET and len(suspects):
            self._read(range(suspects[0], suspects[0] + 1))

    def _stored_pieces(self) -> Iterator[Piece]:
        """The survey found no fault in the file, so any fault shows that this is another."""
        if not os.path.isfile(self.source.path):
            raise FileNotHere(f"{self.source.path} is gone, or is not on {this_host()}.")
        try:
            yield from self._pieces_in_the_file()
        except InputError as error:
            raise self.changed from error

    def _pieces_in_the_file(self) -> Iterator[Piece]:
        source, (height, width) = self.source, self.shape
        if self.zero_based is None:
            stored = source.choose(source.arrays(), is_matrix)
            if stored.shape != (height, width + (self.left_out is not None)):
                raise self.changed
            yield from stored.pieces()
            return
        for piece in (file := LibsvmFile(source.path)).entries():
            if file.height > height or file.highest[0] + self.zero_based > width:
                raise self.changed
            yield piece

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
    fault: str = ""  # the first entry that is not finite, and its place
    may_repeat: bool = False  # entries are listed in no order, so some may come twice


def is_large(path: PathLike) -> bool:
    """Whether its matrix can be read in parts, and is better not read whole."""
    source = identify(path)
    if source.format is Format.LIBSVM:
        return likely_entries(source.path) > MOST_READ_WHOLE
    if source.format not in (Format.NPY, Format.NPZ, Format.MATRIX_MARKET):
        return False
    return source.choose(source.arrays(), is_matrix).streamed > MOST_READ_WHOLE


def likely_entries(libsvm: Location) -> float:
    text = libsvm.stat().st_size * (COMPRESSION if is_compressed(libsvm) else 1)
    return text / BYTES_AN_ENTRY


def survey_matrix(path: PathLike) -> Survey:
    """Of the matrix that `read_matrix` gives."""
    source = identify(path)
    if source.format is Format.LIBSVM:
        return _survey_libsvm(source)._replace(targets=None)
    return _pass_over(source, source.choose(source.arrays(), is_matrix))


def survey_samples(path: PathLike, target: str | int | None = None) -> Survey:
    """Of the samples that `read_samples` gives. Tables and MATLAB files are read whole."""
    source = identify(path)
    if source.format is Format.LIBSVM and target is None:
        return _survey_libsvm(source)
    if source.format in (*TABLES, Format.LIBSVM):
        features, targets, _ = samples = read_samples(path, target)
        file = ColumnFile(source, features.shape, target=-1 if target is None else target)
        return Survey(file, (features != 0).sum(axis=0), targets, samples.heading)
    stored, labels, heading = stored_samples(source, target)
    if not isinstance(labels, int):
        return _pass_over(source, stored)._replace(targets=labels, heading=heading)
    survey = _pass_over(source, stored, labels)
    file = replace(survey.file, shape=(stored.shape[0], stored.shape[1] - 1), left_out=labels)
    if survey.fault and not np.isfinite(survey.targets).all():  # type: ignore[arg-type]
        raise InputError(f"{source} holds {survey.fault} (counting from 1).")
    return survey._replace(file=file, counts=np.delete(survey.counts, labels), heading=heading)


def _pass_over(source: Source, stored: StoredArray, wanted: int | None = None) -> Survey:
    """The `wanted` column becomes the targets."""
    (height, width), fault, order = stored.shape, "", Order(stored.shape)
    file = ColumnFile(_anywhere(source), (height, width), sparse=stored.sparse)
    counts, column = np.zeros(width, np.int64), None if wanted is None else np.zeros(height)
    slow = source.format is Format.MATRIX_MARKET or is_compressed(source.path)
    pieces, found = stored.pieces(), Checksum()
    for piece in file.spool.recording(pieces) if slow and stored.streamed else pieces:
        piece.count_into(counts)
        found.note(piece)
        fault = fault or piece.first_of(~np.isfinite(piece.values))
        if stored.sparse and isinstance(piece, Entries) and len(piece.values):
            order.note(piece)
        if wanted is not None and column is not None:
            piece.column_into(wanted, column)
    file = replace(file, checksum=found.value)
    return Survey(file, counts, column, fault=fault, may_repeat=not order.last)


def _survey_libsvm(source: Source) -> Survey:
    file, counts, spool = LibsvmFile(source.path), np.zeros(0, np.int64), Spool()
    found = Checksum()
    pieces: Any = spool.recording(file.entries())
    for piece in pieces:
        found.note(piece)
        counts = file.counted(counts, piece.columns)
    shape, zero_based = file.layout()
    own = counts[int(not zero_based) :][: shape[1]]
    columns = ColumnFile(_anywhere(source), shape, zero_based, sparse=True, spool=spool)
    labels, heading = np.concatenate(file.labels), Heading(zero_based=zero_based)
    return Survey(replace(columns, checksum=found.value), own, labels, heading)


def _anywhere(source: Source) -> Source:
    """Workers have other working folders."""
    return source._replace(path=source.path.absolute())
