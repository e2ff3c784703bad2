"""The matrix of parallel-beam tomography, which each worker generates for its own pixels."""

import copy
import math
from typing import Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.columns import ColumnSource, Stored

PIXELS_AT_ONCE = 1024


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

    def pieces(self) -> list[slice]:
        """Runs of columns that are small enough to generate at once."""
        firsts = range(0, self.shape[1], PIXELS_AT_ONCE)
        return [slice(first, min(first + PIXELS_AT_ONCE, self.shape[1])) for first in firsts]

    def built(self) -> Stored:
        pixels, firsts = (
            np.arange(self.span.start, self.span.stop),
            np.arange(self.angles) * self.bins,
        )
        values = np.empty((len(pixels), self.angles, 2))
        rows = np.empty(values.shape, np.int32)
        for piece in self.pieces():
            for side, (bins, shares) in enumerate(self._footprints(pixels[piece])):
                rows[piece, :, side], values[piece, :, side] = bins + firsts, shares / self.angles
        narrow = np.int32 if self.entries < 2**31 else np.int64
        starts = (np.arange(len(pixels) + 1) * 2 * self.angles).astype(narrow)
        return Stored(scipy.sparse.csc_array((values.ravel(), rows.ravel(), starts), self.shape))

    def _footprints(self, pixels: Indices) -> list[tuple[Matrix, Matrix]]:
        """Two bins for each pixel and angle, and their shares."""
        places = np.stack(np.divmod(pixels, self.size), axis=1) - (self.size - 1) / 2
        turns = np.arange(self.angles) * np.pi / self.angles
        hits = places[:, :1] * np.sin(turns) + places[:, 1:] * np.cos(turns) + (self.bins - 1) / 2
        below = np.floor(hits)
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

    def _footprints(self, pixels: Indices) -> list[tuple[Matrix, Matrix]]:
        places = np.stack(np.divmod(pixels, self.size), axis=1) - self.size // 2
        sines, cosines = np.sin(np.radians(self.degrees)), np.cos(np.radians(self.degrees))
        hits = places[:, 1:] * cosines - places[:, :1] * sines + self.center
        radii, footprints = np.maximum(np.abs(sines), np.abs(cosines)), []
        for bins in (below := np.floor(hits), below + 1):
            inside, shares = np.clip(bins, 0, self.bins - 1), 1 - np.abs(bins - hits) / radii
            footprints.append((inside, shares * ((shares > 1e-9) & (inside == bins)) / radii))
        return footprints
