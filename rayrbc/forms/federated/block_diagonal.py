"""Some clients' samples as one matrix on a device, in which each client has columns of its own.

So one product serves all of them. Points have a row for each client, and scores one for each
sample; both have a column for each output, though the points' are flat.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices
from rayrbc.core.errors import InputError
from rayrbc.linalg.device_matrix import SLABS, DeviceMatrix

MOST_PADDING = 1.125  # the rows of all tiles, over the samples
SWAP = 0, 2, 1  # the axes of a stack of transposes


class BlockDiagonal(ABC):
    """The `clients` whose samples begin at `bounds` in `held`, which need not be kept."""

    def __init__(self, held: DeviceMatrix, bounds: Indices, clients: Indices) -> None:
        self.device, self.width = held.device, held.shape[1]
        self.firsts, self.sizes = bounds[clients], np.diff(bounds)[clients]
        self.has_all = len(clients) == len(bounds) - 1

    @staticmethod
    def of(held: DeviceMatrix, bounds: Indices, clients: Indices) -> "BlockDiagonal":
        return (Tiles if held.starts is None else Shifted)(held, bounds, clients)

    @property
    def rows(self) -> Indices | slice:
        """Of `held`."""
        return slice(None) if self.has_all else _runs(self.firsts, self.sizes)

    @abstractmethod
    def scores(self, points: Array) -> Array: ...

    @abstractmethod
    def sums(self, slopes: Array, squared: bool = False) -> Array:
        """The product with the transpose, or with that of the squared entries."""


class Shifted(BlockDiagonal):
    """Sparse samples, whose column numbers are moved."""

    def __init__(self, held: DeviceMatrix, bounds: Indices, clients: Indices) -> None:
        super().__init__(held, bounds, clients)
        if self.width * len(clients) > np.iinfo(np.int32).max:
            raise InputError(
                "A GPU takes under 2³¹ sparse features times clients. Use more workers."
            )
        xp, ends = self.device.xp, held.starts[[self.firsts, self.firsts + self.sizes]]
        spans = list(map(slice, *ends.tolist()))
        columns = xp.concat([held.columns[span] + at * self.width for at, span in enumerate(spans)])
        entries, starts = held.entries, held.starts
        if not self.has_all:
            entries = xp.concat([held.entries[span] for span in spans])
            starts = np.r_[0, np.diff(starts)[self.rows].cumsum()].astype(np.int32)
        self._stored = entries, columns, starts
        self.matrix = self._part(slice(0, len(starts) - 1))[0]
        self.transposed = self.device.transposed(self.matrix)

    def scores(self, points: Array) -> Array:
        return self._times(self.matrix, points)

    def sums(self, slopes: Array, squared: bool = False) -> Array:
        found = self._sums_of_squares(slopes) if squared else self._times(self.transposed, slopes)
        return self.device.xp.reshape(found, (len(self.sizes), -1))

    def _sums_of_squares(self, slopes: Array) -> Array:
        found: Array = 0.0
        for rows, (slab, entries, columns, starts) in self._slabs:
            squares = self.device.compressed(entries**2, columns, starts, slab.shape[1], slab)
            found = found + self._times(self.device.transposed(squares), slopes[rows, :])
        return found

    @cached_property
    def _slabs(self) -> list[tuple[slice, tuple[Array, ...]]]:
        return [(rows, self._part(rows)) for rows in _slabs_of(self.matrix.shape[0])]

    def _part(self, rows: slice) -> tuple[Array, ...]:
        """The matrix of some rows, and the three arrays that it consists of."""
        entries, columns, starts = self._stored
        span = slice(int(starts[rows.start]), int(starts[rows.stop]))
        own = self.device.put(starts[rows.start : rows.stop + 1] - span.start)
        arrays = entries[span], columns[span], own
        return self.device.compressed(*arrays, self.width * len(self.sizes)), *arrays

    def _times(self, matrix: Array, other: Array) -> Array:
        """cuSPARSE is quicker with a vector than with a matrix of one column."""
        other = self.device.xp.reshape(other, (matrix.shape[1], -1))
        return (matrix @ other[:, 0])[:, None] if other.shape[1] == 1 else matrix @ other


class Tiles(BlockDiagonal):
    """Dense samples, in a stack of equal tiles. Each has rows of one client, and then zeros."""

    def __init__(self, held: DeviceMatrix, bounds: Indices, clients: Indices) -> None:
        super().__init__(held, bounds, clients)
        xp, put, sizes = self.device.xp, self.device.put, self.sizes
        height = int(sizes.max())
        while height * (counts := -(-sizes // height)).sum() > MOST_PADDING * sizes.sum():
            height = -(-height // 2)
        self.shape = int(counts.sum()), height, -1
        self.owners = self.adding = self.samples = self.places = None
        if self.shape[0] > len(sizes):
            self.owners = put(np.arange(len(sizes)).repeat(counts))
            tiles = np.arange(self.shape[0])
            pattern = np.ones(len(tiles)), tiles, np.r_[0, counts.cumsum()]
            self.adding = put(scipy.sparse.csr_array(pattern))
        rows = held.entries if self.has_all else xp.take(held.entries, put(self.rows), axis=0)
        if (sizes % height).any():
            places = _runs(height * (counts.cumsum() - counts), sizes)
            samples = np.full(self.shape[0] * height, -1)
            samples[places] = np.arange(len(places))
            self.places, self.samples = put(places), put(np.maximum(samples, 0))
            rows = xp.take(rows, self.samples, axis=0)
            rows *= put(1.0 * (samples >= 0))[:, None]
        self.tiles = xp.reshape(rows, self.shape)

    def scores(self, points: Array) -> Array:
        xp = self.device.xp
        points = xp.reshape(self._taken(points, self.owners), (self.shape[0], self.width, -1))
        return self._taken(xp.reshape(self.tiles @ points, (-1, points.shape[2])), self.places)

    def sums(self, slopes: Array, squared: bool = False) -> Array:
        xp, count = self.device.xp, self.shape[0]
        slopes = xp.permute_dims(xp.reshape(self._taken(slopes, self.samples), self.shape), SWAP)
        if squared:
            slabs = _slabs_of(count)
            found = xp.concat([slopes[slab, ...] @ self.tiles[slab, ...] ** 2 for slab in slabs])
        else:
            found = slopes @ self.tiles
        found = xp.reshape(xp.permute_dims(found, SWAP), (count, -1))
        return found if self.adding is None else self.adding @ found

    def _taken(self, rows: Array, which: Array) -> Array:
        return rows if which is None else self.device.xp.take(rows, which, axis=0)


def _slabs_of(count: int) -> list[slice]:
    """A few, so that the temporaries of each are small."""
    cuts = np.unique(np.arange(SLABS + 1) * count // SLABS).tolist()
    return list(map(slice, cuts, cuts[1:]))


def _runs(firsts: Indices, sizes: Indices) -> Indices:
    """So many consecutive numbers from each of the `firsts`."""
    return np.arange(sizes.sum()) + (firsts - sizes.cumsum() + sizes).repeat(sizes)
