"""A matrix that a device holds once, however its rows are divided."""

import math
from bisect import bisect_left, bisect_right, insort
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix
from rayrbc.core.cuda import canonical_rows

SLABS = 8  # so that a temporary for each entry takes an eighth of the matrix
SPEED = 50  # of a device's products over the host's, roughly
DENSE = 0.6  # of the entries; beyond this share, indices would take more room than zeros


def compact(matrix: Matrix) -> Matrix:
    """Dense, if that takes less room."""
    is_full = scipy.sparse.issparse(matrix) and matrix.nnz > DENSE * math.prod(matrix.shape)
    return matrix.toarray() if is_full else matrix


class DeviceRows:
    """Consecutive rows of a `DeviceMatrix`, which share its memory. `matrix` multiplies."""

    def __init__(self, whole: "DeviceMatrix", span: slice) -> None:
        self.device, self.span = whole.device, span
        if whole.starts is None:
            self.matrix = self.entries = whole.entries[span, :]
            self._pattern = None
            return
        starts = whole.starts[span.start : span.stop + 1]
        stored = slice(int(starts[0]), int(starts[-1]))
        self.entries, self.columns = whole.entries[stored], whole.columns[stored]
        own_starts = whole.starts_there[span.start : span.stop + 1] - stored.start
        self._pattern = self.columns, own_starts, whole.shape[1]
        self.matrix = self.device.compressed(self.entries, *self._pattern)

    def holding(self, entries: Array) -> Array:
        """The matrix with other entries in the places of its own."""
        if self._pattern is None:
            return entries
        return self.device.compressed(entries, *self._pattern, like=self.matrix)


class DeviceMatrix:
    """A dense or sparse matrix, row after row. For columns, give its transpose."""

    def __init__(self, host: Matrix, device: Device) -> None:
        self.device, self.shape = device, host.shape
        self.starts: Any = None  # of a sparse one's rows, on the host
        self._cuts: list[int] = []
        self._between: dict[tuple[int, int], DeviceRows] = {}
        if not scipy.sparse.issparse(host):
            self.entries = device.put(np.ascontiguousarray(host))
            return
        host = canonical_rows(host)
        self.starts = host.indptr.astype(np.int32, copy=False)
        self.starts_there = device.put(self.starts)
        self.entries = device.put(host.data)
        self.columns = device.put(host.indices.astype(np.int32, copy=False))

    @cached_property
    def whole(self) -> Array:
        return DeviceRows(self, slice(0, self.shape[0])).matrix

    @cached_property
    def slabs(self) -> list[DeviceRows]:
        """A few, with about as many entries each."""
        starts = np.arange(self.shape[0] + 1) if self.starts is None else self.starts
        shares = np.ceil(np.arange(1, SLABS) * (starts[-1] / SLABS))
        cuts = np.searchsorted(starts, shares.astype(starts.dtype))
        ends = np.unique([0, *cuts, self.shape[0]]).tolist()
        return [DeviceRows(self, slice(*pair)) for pair in pairwise(ends)]

    def times(self, x: Array, span: slice) -> Array:
        """Some rows' product. They are kept apart wherever a span has ended, so none twice."""
        if span.stop - span.start == self.shape[0]:
            return self.whole @ x
        if span.start == span.stop:
            return x[:0]
        for cut in {span.start, span.stop}.difference(self._cuts):
            insort(self._cuts, cut)
            self._between = {e: rows for e, rows in self._between.items() if not e[0] < cut < e[1]}
        at = bisect_left(self._cuts, span.start)
        products = []
        for ends in pairwise(self._cuts[at : bisect_right(self._cuts, span.stop)]):
            if ends not in self._between:
                self._between[ends] = DeviceRows(self, slice(*ends))
            products.append(self._between[ends].matrix @ x)
        return products[0] if len(products) == 1 else self.device.xp.concat(products)
