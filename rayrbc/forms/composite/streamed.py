"""The columns of a large file. The set-up streams them, and each shard reads only its own.

The user's process streams the file for the targets, the rows' norms, the centres, the default `l1`
and the checks. `check_solution` streams it too, unless columns are centred. `columns.matrix`, and a
run on one shard, read it whole and keep it. Text and compressed files are parsed once, into an
unnamed temporary file, or without room for that in each pass. Checkpoints know it by a checksum.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.centring import FAR
from rayrbc.linalg.assembly import DenseAssembly, SparseAssembly
from rayrbc.linalg.columns import Columns, ColumnSource, Stored
from rayrbc.linalg.moments import Moments
from rayrbc.readers.by_columns import Survey
from rayrbc.readers.stored import DenseWindow, Entries, Piece

MERGED_RUNS = 8  # of columns, in which a file that may repeat entries is gone through


class Streamed(Stored):
    """A file's matrix, perhaps with rows of unit norm and a last column of ones.

    Asking for `matrix` reads it whole and keeps it. All else passes over the file.
    """

    defined_by = ("file.checksum", "shape", "choice")  # type: ignore[assignment]

    def __init__(
        self,
        survey: Survey,
        normalize: bool = False,
        intercept: bool = False,
        order: Indices | None = None,
        used: NDArray[np.bool_] | None = None,
    ) -> None:
        """The features come in the given `order`, and only the rows that are `used`."""
        if survey.fault:
            raise InputError(f"{survey.file.source} holds {survey.fault} (counting from 1).")
        self.file, self.sparse, self.intercept = survey.file, survey.file.sparse, intercept
        self.may_repeat, (height, width) = survey.may_repeat, survey.file.shape
        self.choice = (self.file.source.name, self.file.left_out, normalize, intercept)
        self._used, self.scales = used, None
        if used is not None:
            height = int(used.sum())
            self._places: Indices = np.cumsum(used) - used
        self.shape = height, width + intercept
        # Pieces number columns as the file does, with the targets' one, and then the intercept's.
        left_out = [] if self.file.left_out is None else [self.file.left_out]
        self.stored_width = self.shape[1] + len(left_out)
        self.stored = np.delete(np.arange(self.stored_width), left_out)
        counts = self._counts(survey) if self.sparse else np.full(width, height)
        if order is not None:
            counts, self.stored[:width] = counts[order], self.stored[order]
        self.starts = np.cumsum(np.concatenate([[0], counts, [height] * intercept]), dtype=np.int64)
        self.entries = int(self.starts[-1])
        if normalize:
            squares, features = np.zeros(height), self._as_stored(np.arange(self.shape[1]) < width)
            for piece in self.merged_pieces():
                piece._replace(values=piece.values**2).T.add_products(features, squares)
            self.scales = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))

    def _counts(self, survey: Survey) -> Indices:
        if self._used is None:
            return survey.counts
        return self._counted(self.pieces())[: self.file.shape[1]]

    def _counted(self, pieces: Iterator[Piece]) -> Indices:
        """Their entries in each column."""
        counts = np.zeros(self.stored_width, np.int64)
        for piece in pieces:
            piece.count_into(counts)
        return counts[self.stored]

    def __getstate__(self) -> dict[str, Any]:
        return {name: held for name, held in vars(self).items() if name not in ("matrix", "packed")}

    @cached_property
    def matrix(self) -> Matrix:
        return self.read(np.arange(self.shape[1]))

    def part(self, span: slice) -> ColumnSource:
        return Share(self, span)

    def cut_into(self, runs: Sequence[range]) -> list[Callable[[], Stored]]:
        return [partial(self._read_rows, run) for run in runs]

    def _read_rows(self, run: range) -> Stored:
        return Stored(self.read(np.arange(self.shape[1]), run=run))

    def apply(self, x: Vector) -> Vector:
        out, x = np.zeros(self.shape[0]), self._as_stored(x)
        for piece in self.pieces(verified=True) if x.any() else ():
            piece.T.add_products(x, out)
        return out

    def adjoint(self, u: Vector) -> Vector:
        out = np.zeros(self.stored_width)
        for piece in self.pieces():
            piece.add_products(u, out)
        return out[self.stored]

    def select(self, which: slice | Indices) -> Matrix:
        return self.read(np.arange(self.shape[1])[which])

    def squared_norms(self) -> Vector:
        return self.weighted_squares(np.ones(self.shape[0]))

    def weighted_squares(self, weights: Vector) -> Vector:
        out = np.zeros(self.stored_width)
        for piece in self.merged_pieces():
            piece._replace(values=piece.values**2).add_products(weights, out)
        return out[self.stored]

    def moments(self) -> Matrix:
        """They serve centring, so columns too sparse for that may get zeros, and spare a pass."""
        if np.diff(self.starts)[: self.file.shape[1]].max() < FAR * self.shape[0]:
            spared = np.zeros((3, self.shape[1]))
            spared[0, -1] = self.intercept
            return spared
        found = Moments(self.stored_width)
        for piece in self.merged_pieces():
            (found.add_block if isinstance(piece, DenseWindow) else found.add_entries)(*piece)
        return found.total(self.shape[0])[:, self.stored]

    def first_negative(self) -> str:
        found = (piece.first_of(piece.values < 0) for piece in self.merged_pieces())
        return next(filter(None, found), "")

    def pieces(self, verified: bool = False) -> Iterator[Piece]:
        """All entries, a few at a time. Those that the file repeats are still apart."""
        for piece in self.file.pieces(verified):
            if self._used is not None and not (piece := self._in_used_rows(piece)).values.size:
                continue
            if self.scales is not None:
                piece = piece._replace(values=piece.values * self.scales[piece.row_numbers])
            yield piece
        if self.intercept:
            height, last = self.shape[0], self.stored_width - 1
            ones = np.ones((height, 1))
            yield DenseWindow(0, last, ones).listed() if self.sparse else DenseWindow(0, last, ones)

    def _in_used_rows(self, piece: Piece) -> Piece:
        used: Any = self._used
        kept = used[piece.row_numbers.reshape(-1)]
        if isinstance(piece, DenseWindow):
            return DenseWindow(int(self._places[piece.row]), piece.column, piece.values[kept])
        return Entries(self._places[piece.rows[kept]], piece.columns[kept], piece.values[kept])

    def merged_pieces(self) -> Iterator[Piece]:
        if not self.may_repeat:
            yield from self.pieces()
            return
        for first, stop in pairwise([0, *self.cuts(MERGED_RUNS), self.shape[1]]):
            run = self.read(np.arange(first, stop)).tocoo()
            yield Entries(run.row, self.stored[run.col + first], run.data)

    def read(
        self, which: Indices, centres: Vector | None = None, run: range | None = None
    ) -> Matrix:
        """Some columns, less their centres, or a run of their rows, in little more memory."""
        centres = np.zeros(len(which)) if centres is None else centres
        wanted = (
            (len(run) if run else self.shape[0], self.stored_width),
            self.stored[which],
            centres,
        )
        if not self.sparse:
            dense = DenseAssembly(*wanted)
            for piece in self._pieces_in(run):
                (dense.add_block if isinstance(piece, DenseWindow) else dense.add_entries)(*piece)
            return dense.matrix
        listed = (self._counted(self._pieces_in(run)) if run else np.diff(self.starts))[which]
        assembly = SparseAssembly(*wanted, listed)
        if not all(assembly.add(*piece) for piece in self._pieces_in(run)):
            raise self.file.changed
        matrix = assembly.matrix()
        if self.may_repeat:
            self.file.refuse_repeats(which[(np.diff(matrix.indptr) < listed) & (centres == 0)])
        return matrix

    def _pieces_in(self, run: range | None) -> Iterator[Piece]:
        for piece in self.pieces(verified=True):
            if run and isinstance(piece, DenseWindow):
                first, stop = (max(end - piece.row, 0) for end in (run.start, run.stop))
                piece = DenseWindow(
                    piece.row + first - run.start, piece.column, piece.values[first:stop]
                )
            elif run and isinstance(piece, Entries):
                piece = piece.within(run, range(self.stored_width))
            if piece.values.size:
                yield piece

    def _as_stored(self, x: Any) -> Vector:
        spread = np.zeros(self.stored_width)
        spread[self.stored] = x
        return spread


class Share(ColumnSource):
    """Consecutive columns of a file, which their owner is yet to read."""

    def __init__(self, whole: Streamed, span: slice) -> None:
        self.whole, self.span = whole, span
        self.shape = whole.shape[0], span.stop - span.start
        self.entries = int(whole.starts[span.stop] - whole.starts[span.start])

    def part(self, span: slice) -> "Share":
        first = self.span.start
        return Share(self.whole, slice(first + span.start, first + span.stop))

    def built(self) -> Columns:
        if self.shape == self.whole.shape:  # kept, so that the next run in this process finds it
            return Stored(self.whole.matrix)
        return Stored(self.whole.select(self.span))

    def centred(self, centres: Vector) -> Columns:
        return Stored(self.whole.read(np.arange(self.span.start, self.span.stop), centres))

    def for_a_few_products(self) -> Columns:
        unread = self.shape == self.whole.shape and "matrix" not in vars(self.whole)
        return self.whole if unread else self.built()
