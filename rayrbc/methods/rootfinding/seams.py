"""Between shards go only the entries that another's rows touch."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices

Entries: TypeAlias = Indices | slice  # some coordinates of a point


def needed_by(columns: NDArray[Any] | None, span: slice, dimension: int) -> Entries:
    """The coordinates of other shards that rows in these columns touch. None stands for all."""
    if span == slice(0, dimension):
        return np.empty(0, np.int64)
    if columns is None:
        return slice(0, dimension)
    touched = np.zeros(dimension, bool)
    touched[columns] = True
    touched[span] = False
    return np.flatnonzero(touched)


class Seams:
    """A board on which the shards post entries, in the order of their coordinates.

    With `whole`, or if any shard needs all entries, the board holds the whole point.
    """

    def __init__(self, needs: list[Entries], spans: list[slice], whole: bool = False) -> None:
        self.needs = needs
        self.posted: Entries = slice(None)
        self.places: Sequence[Entries] = needs  # of each shard's needs, on the board
        self.gives: Sequence[Entries] = [slice(None)] * len(spans)  # from a shard's first row
        listed = [entries for entries in needs if not isinstance(entries, slice)]
        if not whole and len(listed) == len(spans):
            self.posted = seams = np.unique(np.concatenate(listed))
            self.places = [seams.searchsorted(entries) for entries in listed]
            parts = np.split(seams, seams.searchsorted([span.start for span in spans[1:]]))
            self.gives = [part - span.start for part, span in zip(parts, spans, strict=True)]
