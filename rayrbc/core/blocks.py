"""How coordinates are cut into blocks, and blocks into the shares of workers."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError, check_count


class Partition:
    """Consecutive blocks of coordinates: block `i` is `bounds[i]:bounds[i + 1]`.

    `blocks` is their number, for blocks of nearly equal size, or the list of their sizes.
    """

    defined_by = ("bounds",)

    def __init__(self, dimension: int, blocks: int | Sequence[int]) -> None:
        self.dimension = dimension
        self.bounds = _bounds(dimension, blocks)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, block: int) -> slice:
        return slice(int(self.bounds[block]), int(self.bounds[block + 1]))

    @property
    def sizes(self) -> Indices:
        return np.diff(self.bounds)

    def span(self, blocks: range) -> slice:
        """The coordinates of consecutive blocks."""
        return slice(int(self.bounds[blocks.start]), int(self.bounds[blocks.stop]))

    def runs(self, blocks: Indices) -> list[slice]:
        """The coordinates of sorted blocks, with neighbours merged."""
        runs: list[slice] = []
        for start, stop in zip(*self.bounds[np.array([blocks, blocks + 1])].tolist(), strict=True):
            runs.append(slice(runs.pop().start if runs and runs[-1].stop == start else start, stop))
        return runs

    def coordinates(self, blocks: Indices) -> Indices:
        """The coordinates of the given blocks, block after block."""
        starts = self.bounds[blocks]
        sizes = self.bounds[blocks + 1] - starts
        return np.repeat(starts - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())


def _bounds(dimension: int, blocks: int | Sequence[int]) -> Indices:
    if isinstance(blocks, int | float | str | np.number):
        check_count("blocks", blocks)
        count = int(blocks)
        if count > dimension:
            raise InputError(f"{count} blocks are more than the {dimension} coordinates.")
        return np.arange(count + 1, dtype=np.int64) * dimension // count
    for size in blocks:
        check_count("A block's size", size)
    if sum(blocks) != dimension:
        raise InputError(f"The block sizes add up to {sum(blocks)}, not {dimension}.")
    return np.cumsum([0, *blocks], dtype=np.int64)


def shares(blocks: int, portions: Sequence[float]) -> list[range]:
    """Cut blocks into consecutive, non-empty ranges whose lengths follow `portions`."""
    spare = blocks - len(portions)
    ends = np.round(np.cumsum(portions) / sum(portions) * spare) + np.arange(1, len(portions) + 1)
    return [range(int(start), int(stop)) for start, stop in pairwise([0, *ends])]


def shares_by_cost(costs: Vector | Indices, workers: int) -> list[range]:
    """Cut blocks into consecutive, non-empty ranges of nearly equal cost."""
    before, cuts = np.concatenate([[0], np.cumsum(costs)]), [0]
    for worker in range(1, workers):
        nearest = int(np.abs(before - before[-1] * worker / workers).argmin())
        cuts.append(min(max(nearest, cuts[-1] + 1), len(costs) - workers + worker))
    return [range(first, stop) for first, stop in pairwise([*cuts, len(costs)])]
