"""The survey of a large table, by the same rules as for one that is read whole."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.by_rows import LargeSamples, SampleBlock
from rayrbc.readers.headings import Column, Columns
from rayrbc.readers.incomplete import note_on_incomplete
from rayrbc.readers.indicators import as_indicators, is_mostly_zeros, recoded, widened
from rayrbc.readers.levels import Levels, agreed_levels, why_no_categories
from rayrbc.readers.tables import Table, as_labels

MOST_RARE_LEVELS = 1_000_000  # beyond them, a column whose cells seldom repeat is refused at once


class LargeTable(LargeSamples):
    """The columns of text are gone through first, since their cells decide what is missing.

    `factors` names the columns of the weights and of the exposure, which must be in `drop`.
    """

    def __init__(
        self, table: Table, target: Column | None, drop: Columns, factors: Sequence[str | None]
    ) -> None:
        super().__init__(table.where)
        self._factors = [None if name is None else table.place_of(name) for name in factors]
        extra = [at for at in self._factors if at is not None]
        self._scan, self.heading, self._target = table.scan(target, drop, extra=extra)
        self._meanings: dict[int, Vector] = {}  # for each column of text, of its codes
        self._labels: Any = None  # for the codes of the targets, if those are text
        self._agreed: dict[int, Levels] = {}
        self._read_text()
        levels = self._give_meanings(extra)
        self._survey(levels, table)
        targets, weights, exposure = self.targets.samples(self._labels is not None)
        exposed = None if self._factors[1] is None else exposure
        self.pooled = SampleBlock(None, self._named(targets), weights, exposed)
        cells = [list(words.cells) for words in self._scan.texts.values()]
        places = [
            at if at is None else self._scan.order[at] for at in (self._target, *self._factors)
        ]
        self.checksum = self._digest(self.heading.features, cells, places, table.rules.drops)

    def _stored(self, position: Any) -> Iterator[tuple[Any, Sequence[Any]]]:
        import pyarrow

        try:
            for at, values in self._scan.blocks(position):
                yield at, values.T
        finally:  # its allocator would keep about 100 MB
            pyarrow.default_memory_pool().release_unused()

    def _samples(self, vectors: Any) -> SampleBlock:
        block, _, used = self._coded(vectors.T)
        features, targets, *factors = block if used.all() else block.rows(used)
        return SampleBlock(as_indicators(features, self._agreed), self._named(targets), *factors)

    def _read_text(self) -> None:
        scan, rows = self._scan, 0
        for _, values in scan.blocks(only_text=True) if scan.texts else ():
            rows += len(values)
            for at, words in scan.texts.items():
                if len(words.cells) > max(MOST_RARE_LEVELS, rows / 2) and at not in scan.declared:
                    if not words.are_numbers:
                        cause = why_no_categories(list(words.cells), rows)
                        raise InputError(f"{scan.levels(at).place}: {cause}")
                    scan.take_as_numbers(at)  # it only began with gaps
                    return self._read_text()

    def _give_meanings(self, factors: list[int]) -> dict[int, Levels]:
        """A code means a number, NaN for a gap, or itself. The features' levels are returned."""
        scan, levels = self._scan, {}
        for at, words in scan.texts.items():
            if (meanings := scan.numbers_in(at, are_wanted=at in factors)) is None:
                meanings = np.arange(len(words.cells), dtype=float)
                meanings[words.gaps if scan.allows_gaps else []] = np.nan
                if at == self._target:
                    self._labels = as_labels(words.cells)
                else:
                    levels[self.heading.numbers.index(at)] = scan.levels(at)
            self._meanings[at] = meanings
        return levels

    def _coded(self, values: Matrix) -> tuple[SampleBlock, Any, Any]:
        """All rows of a block, with masks of those that are complete and of those that are used."""
        order = self._scan.order
        values = values.copy("F") if self._meanings else values
        for at, meanings in self._meanings.items():
            values[:, order[at]] = meanings[values[:, order[at]].astype(int)]
        factors = [None if at is None else values[:, order[at]] for at in self._factors]
        features = values[:, self._scan.where(self.heading.numbers)]
        complete = np.full(len(values), True)
        if self._scan.allows_gaps:
            complete = ~np.isnan(values).any(axis=1)
        used = np.logical_and.reduce([complete, *(own > 0 for own in factors if own is not None)])
        return SampleBlock(features, values[:, order[self._target]], *factors), complete, used

    def _survey(self, levels: dict[int, Levels], table: Table) -> None:
        width, rows, kept = len(self.heading.numbers), 0, 0
        nonzeros, self.fits_float32 = np.zeros(width, np.int64), True
        gaps = np.zeros(width + 3, bool)  # in the features, target, weights and exposure
        # How often each level occurs: in the complete rows, and in those that are used.
        found = {at: np.zeros((2, len(own.names)), np.int64) for at, own in levels.items()}
        for position, vectors in self._stored(0):
            block, complete, used = self._coded(np.transpose(vectors))
            self._note(position, vectors, int(used.sum()))
            self._check_factors(block, complete, rows)
            rows, kept = rows + len(used), kept + int(complete.sum())
            if not complete.all():
                beside = [own is not None and bool(np.isnan(own).any()) for own in block[1:]]
                gaps |= np.append(np.isnan(block.features).any(axis=0), beside)
            for at, counts in found.items():
                for own, chosen in zip(counts, (complete, used), strict=True):
                    own += np.bincount(block.features[chosen, at].astype(int), minlength=len(own))
            features, targets, weights, exposure = block if used.all() else block.rows(used)
            nonzeros += np.count_nonzero(features, axis=0)
            self.fits_float32 = self.fits_float32 and _fits_float32(features)
            self.targets.add(targets, weights, exposure)
        notes = table.notes
        if not rows:
            raise InputError(f"{self.where} holds no rows of numbers.")
        if kept < rows:
            names = [self.heading.name_of(at) for at in np.flatnonzero(gaps[:width]).tolist()]
            causes = gaps[width + 1 :].any(), names, gaps[width]
            notes += (note_on_incomplete(self.where, rows - kept, rows, *causes),)
        if not self._starts[-1]:
            raise InputError("The weights or the exposure are all zero, so no sample is left.")
        self._agree(levels, found, nonzeros, kept)
        self.heading = self.heading._replace(notes=notes).with_indicators(self._agreed, width)
        self.shape = self._starts[-1], widened(width, self._agreed)
        self.sparse = is_mostly_zeros(width, self._agreed)

    def _agree(self, levels: dict[int, Levels], found: Any, nonzeros: Any, samples: int) -> None:
        """On the levels that complete rows have. Their codes then mean places among those."""
        present = {at: np.flatnonzero(counts[0]) for at, counts in found.items()}
        for at, own in levels.items():
            levels[at] = own._replace(names=tuple(own.names[code] for code in present[at]))
        self._agreed, counts = agreed_levels({"": levels}, samples), list(nonzeros[:, None])
        for at, codes in present.items():
            agreed = {0: self._agreed[at]} if at in self._agreed else {}  # else true and false
            places = recoded(np.arange(len(codes))[:, None] * 1.0, {0: levels[at]}, agreed).ravel()
            self._meanings[self.heading.numbers[at]][codes] = places
            each = np.bincount(places.astype(int), found[at][1, codes], 2 * (not agreed))
            counts[at] = each if agreed else each[1:]
        self.counts = np.concatenate(counts).astype(np.int64)

    def _check_factors(self, block: SampleBlock, complete: Any, first: int) -> None:
        _, targets, weights, exposure = block
        faults = {
            f"has a negative {name}": own < 0
            for name, own in (("weight", weights), ("exposure", exposure))
            if own is not None
        }
        if exposure is not None:
            unexplained = (exposure == 0) & (targets != 0) & (weights is None or weights > 0)
            faults["has a count at an exposure of 0, which no rate explains"] = unexplained
        for cause, rows in faults.items():
            if (rows := rows & complete).any():
                raise InputError(f"Row {first + rows.argmax() + 1} of {self.where} {cause}.")

    def _named(self, targets: Vector) -> Any:
        return targets if self._labels is None else self._labels[targets.astype(int)]


def _fits_float32(values: Matrix) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())
