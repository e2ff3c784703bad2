"""Clients' samples on a device, laid out so that one product serves all clients' own weights."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix
from rayrbc.linalg.placed import Placed, compact

TALLEST_TILE = 4096  # samples
PADDING = 1.25  # rows of tiles for each sample, at most


class PlacedSamples(ABC):
    """Weights are by client, feature and output, and scores by row and output."""

    def __init__(self, features: Matrix, bounds: Indices, device: Device) -> None:
        self.device, self.width = device, features.shape[1]
        self.firsts, self.sizes = bounds[:-1], np.diff(bounds)
        self.lengths = self.sizes  # in rows, with any padding

    @staticmethod
    def holding(features: Matrix, bounds: Indices, device: Device) -> "PlacedSamples":
        features = compact(features)
        kind = Diagonal if scipy.sparse.issparse(features) else Tiles
        return kind(features, bounds, device)

    def rows(self) -> tuple[Indices, Indices]:
        """Each row's sample, and the number of samples that its client has, or 0 for padding."""
        within, sizes = ranges(0 * self.lengths, self.lengths), self.sizes.repeat(self.lengths)
        is_real = within < sizes
        return self.firsts.repeat(self.lengths) + within * is_real, sizes * is_real

    def of(self, clients: Indices) -> Self:
        """A copy of some clients' part, made on the device."""
        part = copy.copy(self)
        part.firsts, part.sizes = self.firsts[clients], self.sizes[clients]
        part.lengths = self.lengths[clients]
        part._take(self, clients)
        return part

    @abstractmethod
    def _take(self, whole: Self, clients: Indices) -> None: ...

    @abstractmethod
    def scores(self, weights: Array) -> Array: ...

    @abstractmethod
    def pulls(self, slopes: Array) -> Array:
        """The transpose of `scores`, with a row for each client."""


class Diagonal(PlacedSamples):
    """One sparse matrix, in which each client has columns of its own."""

    def __init__(self, features: Matrix, bounds: Indices, device: Device) -> None:
        super().__init__(features, bounds, device)
        shifts = (self.width * np.arange(len(self.sizes))).repeat(np.diff(features.indptr[bounds]))
        arrays = features.data, features.indices + shifts, features.indptr
        shape = features.shape[0], self.width * len(self.sizes)
        self.placed = Placed(scipy.sparse.csr_array(arrays, shape), device)
        self.matrix, self.transposed = self.placed.whole, self.placed.whole.T

    def _take(self, whole: Self, clients: Indices) -> None:
        xp, placed, pointers = self.device.xp, whole.placed, whole.placed.starts
        ends = pointers[self.firsts].tolist(), pointers[self.firsts + self.sizes].tolist()
        spans, shifts = list(map(slice, *ends)), self.width * (clients - np.arange(len(clients)))
        columns = xp.concat(
            [placed.columns[s] - by for s, by in zip(spans, shifts.tolist(), strict=True)]
        )
        entries = xp.concat([placed.entries[span] for span in spans])
        lengths = np.diff(pointers)[ranges(self.firsts, self.sizes)]
        starts = self.device.put(np.r_[0, lengths.cumsum()].astype(np.int32))
        self.matrix = self.device.compressed(entries, columns, starts, self.width * len(clients))
        self.transposed = self.matrix.T

    def scores(self, weights: Array) -> Array:
        return self._times(self.matrix, weights)

    def pulls(self, slopes: Array) -> Array:
        return self.device.xp.reshape(self._times(self.transposed, slopes), (len(self.sizes), -1))

    def _times(self, matrix: Array, other: Array) -> Array:
        """cuSPARSE is quicker with a vector than with a matrix of one column."""
        other = self.device.xp.reshape(other, (matrix.shape[1], -1))
        return (matrix @ other[:, 0])[:, None] if other.shape[1] == 1 else matrix @ other


class Tiles(PlacedSamples):
    """A stack of dense matrices of one height. A client's last is filled up with zeros."""

    def __init__(self, features: Matrix, bounds: Indices, device: Device) -> None:
        super().__init__(features, bounds, device)
        largest = int(self.sizes.max())
        height = -(-largest // -(-largest // TALLEST_TILE))
        while (-(-self.sizes // height)).sum() * height > PADDING * len(features):
            height = (height + 1) // 2
        self.height, self.lengths = height, -(-self.sizes // height) * height
        samples, sizes = self.rows()
        padded = features[samples]
        padded[sizes == 0] = 0
        self._hold(device.put(padded.reshape(-1, height, self.width)))

    def _take(self, whole: Self, clients: Indices) -> None:
        firsts = (whole.lengths.cumsum() - whole.lengths)[clients]
        wanted = ranges(firsts // self.height, self.lengths // self.height)
        self._hold(self.device.xp.take(whole.tiles, self.device.put(wanted), axis=0))

    def _hold(self, tiles: Array) -> None:
        owners = np.arange(len(self.sizes)).repeat(self.lengths // self.height)
        self.tiles, self.owners = tiles, self.device.put(owners)
        marks = np.ones(len(owners)), (owners, np.arange(len(owners)))
        self.summer = self.device.put(scipy.sparse.csr_array(marks))

    def scores(self, weights: Array) -> Array:
        xp, count = self.device.xp, self.tiles.shape[0]
        each = xp.reshape(xp.take(weights, self.owners, axis=0), (count, self.width, -1))
        return xp.reshape(self.tiles @ each, (-1, each.shape[2]))

    def pulls(self, slopes: Array) -> Array:
        """The tiles are not transposed, since CuPy would copy them for it."""
        xp, count = self.device.xp, self.tiles.shape[0]
        slopes = xp.permute_dims(xp.reshape(slopes, (count, self.height, -1)), (0, 2, 1))
        each = xp.permute_dims(slopes @ self.tiles, (0, 2, 1))
        return self.summer @ xp.reshape(each, (count, -1))


def ranges(firsts: Indices, counts: Indices) -> Indices:
    """So many numbers from each first one, joined."""
    shifts = firsts - (counts.cumsum() - counts)
    return np.asarray(shifts.repeat(counts) + np.arange(counts.sum()))
