"""The matrix of parallel-beam tomography, which each worker generates for its own pixels."""

import math

import numpy as np
import scipy.sparse

from rayrbc.linalg.columns import ColumnSource, Stored

PIXELS_AT_ONCE = 1024


class Projections(ColumnSource):
    """At each angle, a pixel is shared between the two nearest detector bins. Columns sum to 1."""

    defined_by = ("size", "angles", "span")

    def __init__(self, size: int, angles: int, span: slice) -> None:
        self.size, self.angles, self.span = size, angles, span
        self.bins = math.ceil(size * math.sqrt(2)) + 2
        self.shape = (angles * self.bins, span.stop - span.start)
        self.entries = 2 * angles * self.shape[1]

    def part(self, span: slice) -> "Projections":
        first = self.span.start
        return Projections(self.size, self.angles, slice(first + span.start, first + span.stop))

    def pieces(self) -> list[slice]:
        """Runs of columns that are small enough to generate at once."""
        firsts = range(0, self.shape[1], PIXELS_AT_ONCE)
        return [slice(first, min(first + PIXELS_AT_ONCE, self.shape[1])) for first in firsts]

    def built(self) -> Stored:
        pixels, turns = np.arange(self.span.start, self.span.stop), np.arange(self.angles)
        places = np.stack(np.divmod(pixels, self.size), axis=1) - (self.size - 1) / 2
        sines, cosines = np.sin(turns * np.pi / self.angles), np.cos(turns * np.pi / self.angles)
        values = np.empty((len(pixels), self.angles, 2))
        rows = np.empty(values.shape, np.int32)
        for piece in self.pieces():
            hits = places[piece, :1] * sines + places[piece, 1:] * cosines + (self.bins - 1) / 2
            below = np.floor(hits)
            values[piece, :, 1] = (hits - below) / self.angles
            values[piece, :, 0] = (below + 1 - hits) / self.angles
            rows[piece, :, 0] = below + turns * self.bins
            rows[piece, :, 1] = rows[piece, :, 0] + 1
        narrow = np.int32 if self.entries < 2**31 else np.int64
        starts = (np.arange(len(pixels) + 1) * 2 * self.angles).astype(narrow)
        return Stored(scipy.sparse.csc_array((values.ravel(), rows.ravel(), starts), self.shape))
