"""Samples that stay in their files: one survey, and then any run of rows, read where it is needed.

Nothing here is as long as the data, so these objects travel lightly.
"""

import hashlib
import zlib
from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.core.errors import FileNotHere, InputError
from rayrbc.core.hosts import this_host
from rayrbc.core.locations import Location
from rayrbc.readers.headings import Heading
from rayrbc.readers.libsvm import LibsvmFile

MOST_LABELS = 1000  # different targets that are told apart


class SampleBlock(NamedTuple):
    """Consecutive samples. None has a weight or an exposure of 0."""

    features: Matrix
    targets: NDArray[Any]
    weights: Vector | None = None
    exposure: Vector | None = None

    def rows(self, which: Any) -> "SampleBlock":
        chosen: list[Any] = [None if held is None else held[which] for held in self]
        return SampleBlock(*chosen)


class PooledTargets:
    """One sample for each different target, with the same weighted means as all of them together.

    Once they are too many to be classes, all further samples become one.
    """

    def __init__(self) -> None:
        self._labels: Vector = np.empty(0)
        self.least = np.inf
        # Of the weights, and of their products with the targets and with the exposure.
        self._sums: Matrix = np.empty((3, 0))
        self._others = np.zeros(3)

    def add(self, targets: Vector, weights: Vector | None, exposure: Vector | None) -> None:
        weights, kept = np.ones(len(targets)) if weights is None else weights, MOST_LABELS + 1
        terms = np.array(
            [weights, weights * targets, weights * (1 if exposure is None else exposure)]
        )
        self.least = targets.min(initial=self.least)
        if len(self._labels) < kept:
            labels, places = np.unique(np.append(self._labels, targets), return_inverse=True)
            sums = np.array([np.bincount(places, own) for own in np.hstack([self._sums, terms])])
            self._labels, self._sums, terms = labels[:kept], sums[:, :kept], sums[:, kept:]
        self._others += terms.sum(axis=1)

    @property
    def weight(self) -> float:
        """Of all samples."""
        return float(self._sums[0].sum() + self._others[0])

    def samples(self, are_codes: bool = False) -> tuple[Vector, Vector, Vector]:
        """Their targets, weights and exposure. Codes for text have no mean."""
        targets, sums = self._labels, self._sums
        if self._others[0] and not are_codes:
            targets = np.append(targets, self._others[1] / self._others[0])
            sums = np.column_stack([sums, self._others])
        return targets, sums[0], sums[2] / sums[0]


class LargeSamples(ABC):
    """A subclass surveys its files when it is made, and calls `_note` on each block."""

    shape: tuple[int, int]
    heading: Heading
    sparse: bool
    counts: Indices  # of each column's nonzeros
    pooled: SampleBlock  # as `PooledTargets` has them, without features
    checksum: str  # of the content
    fits_float32 = False  # every feature, exactly

    def __init__(self, where: object) -> None:
        self.where, self.targets = where, PooledTargets()
        self._starts = [0]  # of the blocks among the samples, and last their number
        self._positions: list[Any] = []  # of the blocks in the files
        self._checksums: list[Any] = [0]  # of all that comes before each block, and last of all

    @abstractmethod
    def _stored(self, position: Any) -> Iterator[tuple[Any, Sequence[Any]]]:
        """From there on, each block's position and its vectors as they are stored."""

    @abstractmethod
    def _samples(self, vectors: Any) -> SampleBlock:
        """Those in such a block."""

    def blocks(self, run: range | None = None) -> Iterator[SampleBlock]:
        """A run of the samples, by default all. They are checked to be what the survey saw."""
        run = run or range(self.shape[0])
        first = bisect(self._starts, run.start) - 1
        stored, where = self._stored(self._positions[first]), f"{self.where} on {this_host()}"
        for at in range(first, bisect(self._starts, run.stop - 1)):
            try:
                position, vectors = next(stored, (None, ()))
            except (InputError, OSError) as error:
                raise FileNotHere(f"{where} can no longer be read: {error}") from error
            before, after = self._checksums[at : at + 2]
            if position != self._positions[at] or (_continued(before, vectors) != after).any():
                raise FileNotHere(f"{where} has changed since the problem was set up.")
            top, bottom = self._starts[at : at + 2]
            if top < bottom:
                block, is_inside = self._samples(vectors), run.start <= top and bottom <= run.stop
                own = slice(max(run.start - top, 0), run.stop - top)
                yield block if is_inside else block.rows(own)

    def _digest(self, *settings: object) -> str:
        """Of the content, however it is cut into parts and blocks."""
        return hashlib.sha256(ascii((self._checksums[-1].tolist(), settings)).encode()).hexdigest()

    def _note(self, position: Any, vectors: Sequence[Any], samples: int) -> None:
        self._positions.append(position)
        self._starts.append(self._starts[-1] + samples)
        self._checksums.append(_continued(self._checksums[-1], vectors))


class LargeLibsvm(LargeSamples):
    sparse = True

    def __init__(self, where: object, paths: Sequence[Location]) -> None:
        super().__init__(where)
        self._paths, file, counts = paths, LibsvmFile(*paths), np.zeros(0, np.int64)
        for rows in file.parts():
            self._note(file.position, rows, len(rows.labels))
            self.targets.add(rows.labels, None, None)
            counts = file.counted(counts, rows.indices[rows.values != 0])
        self.shape, self._zero_based = file.layout()
        self.heading, self.checksum = Heading(zero_based=self._zero_based), self._digest()
        self.counts = counts[int(not self._zero_based) :][: self.shape[1]]
        self.pooled = SampleBlock(None, *self.targets.samples()[:2])

    def _stored(self, position: Any) -> Iterator[tuple[Any, Sequence[Any]]]:
        file = LibsvmFile(*self._paths)
        return ((file.position, rows) for rows in file.parts(position))

    def _samples(self, vectors: Any) -> SampleBlock:
        labels, lengths, indices, values = vectors
        stored = values, indices - (not self._zero_based), np.append(0, lengths.cumsum())
        features = scipy.sparse.csr_array(stored, (len(labels), self.shape[1]))
        features.eliminate_zeros()
        return SampleBlock(features, labels)


def _continued(checksums: Any, vectors: Sequence[Any]) -> NDArray[np.uint32]:
    """One for each vector of a block, which covers that vector in the blocks before it too."""
    pairs = zip(vectors, np.broadcast_to(checksums, len(vectors)).tolist(), strict=True)
    found = [zlib.crc32(np.ascontiguousarray(one).data, crc) for one, crc in pairs]
    return np.array(found, np.uint32)
