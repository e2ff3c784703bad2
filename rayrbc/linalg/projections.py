"""The matrix of parallel-beam tomography, which each worker generates for its own pixels."""

import copy
import math
from typing import Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix, Vector, like, namespace
from rayrbc.core.errors import InputError
from rayrbc.linalg.columns import ColumnSource, Stored

PIXELS_AT_ONCE = 1024  # on the host, for its cache
PIECES = 16  # on a device, for few launches in little room


class Projections(ColumnSource):
    """At each angle, a pixel is shared between the two nearest detector bins. Columns sum to 1."""

    defined_by: tuple[str, ...] = ("size", "angles", "span")

    def __init__(self, size: int, angles: int, span: slice) -> None:
        self.size, self.angles, self.span = size, angles, span
        self.bins = math.ceil(size * math.sqrt(2)) + 2
        self.shape = (angles * self.bins, span.stop - span.start)
        self.entries = 2 * angles * self.shape[1]

    def part(self, span: slice) -> Self:
        part, first = copy.copy(self), self.span.start
        part.span = slice(first + span.start, first + span.stop)
        part.shape = (self.shape[0], span.stop - span.start)
        part.entries = 2 * self.angles * part.shape[1]
        return part

    def pieces(self, length: int = PIXELS_AT_ONCE) -> list[slice]:
        """Runs of columns that are small enough to generate at once."""
        firsts = range(0, self.shape[1], length)
        return [slice(first, min(first + length, self.shape[1])) for first in firsts]

    def built(self) -> Stored:
        return Stored(scipy.sparse.csc_array(self._compressed(Device()), self.shape))

    def transpose_on(self, device: Device) -> Array:
        """In CSR. A GPU generates it far sooner than it could be uploaded."""
        if self.entries >= 2**31:
            raise InputError("A GPU takes sparse matrices of under 2³¹ entries. Lower size.")
        return device.compressed(*self._compressed(device), self.shape[0])

    def _compressed(self, device: Device) -> tuple[Array, Array, Array]:
        """The entries, their rows, and the start of each column."""
        xp, count, sides = device.xp, self.shape[1], min(self.bins, 2)
        places = np.stack(np.divmod(np.arange(self.span.start, self.span.stop), self.size), axis=1)
        places, firsts = (
            device.put(1.0 * places),
            device.put(1.0 * self.bins * np.r_[: self.angles]),
        )
        values = xp.empty((count, self.angles, sides), dtype=xp.float64, device=places.device)
        rows = xp.empty(values.shape, dtype=xp.int32, device=places.device)
        for piece in self.pieces() if device.on_host else self.pieces(-(-count // PIECES)):
            for side, (bins, shares) in enumerate(self._footprints(places[piece, :])):
                rows[piece, :, side] = xp.astype(bins + firsts, xp.int32)
                values[piece, :, side] = shares / self.angles
        narrow = np.int32 if self.entries < 2**31 else np.int64
        starts = (np.arange(count + 1) * sides * self.angles).astype(narrow)
        return xp.reshape(values, (-1,)), xp.reshape(rows, (-1,)), device.put(starts)

    def _footprints(self, places: Array) -> list[tuple[Matrix, Matrix]]:
        """Two neighbouring bins for each pixel and angle, and their shares."""
        places, turns = places - (self.size - 1) / 2, np.arange(self.angles) * np.pi / self.angles
        sines, cosines = like(np.sin(turns), places), like(np.cos(turns), places)
        hits = places[:, :1] * sines + places[:, 1:] * cosines + (self.bins - 1) / 2
        below = namespace(hits).floor(hits)
        return [(below, below + 1 - hits), (below + 1, hits - below)]


class Scanner(Projections):
    """A detector of any width, at any angles, laid out as by scikit-image's `radon`.

    Its rays interpolate as Joseph's do, since sharing pixels would put stripes on measured data.
    """

    defined_by = ("size", "degrees", "bins", "center", "span")

    def __init__(self, size: int, degrees: Vector, bins: int, center: float) -> None:
        super().__init__(size, len(degrees), slice(0, size * size))
        self.degrees, self.bins, self.center = degrees, bins, center
        self.shape = (len(degrees) * bins, size * size)

    def built(self) -> Stored:
        matrix = super().built().matrix
        matrix.eliminate_zeros()
        return Stored(matrix)

    def _footprints(self, places: Array) -> list[tuple[Matrix, Matrix]]:
        xp, places, turns = namespace(places), places - self.size // 2, np.radians(self.degrees)
        sines, cosines = like(np.sin(turns), places), like(np.cos(turns), places)
        hits = places[:, 1:] * cosines - places[:, :1] * sines + self.center
        radii, footprints = xp.maximum(xp.abs(sines), xp.abs(cosines)), []
        below = xp.clip(xp.floor(hits), 0.0, max(self.bins - 2.0, 0.0))
        for bins in (below, below + 1)[: self.bins]:
            shares = 1 - xp.abs(bins - hits) / radii
            footprints.append((bins, xp.where(shares > 1e-9, shares, 0.0) / radii))
        return footprints
