"""Sums are made tile by tile and then block by block, so no thread or shard changes a bit."""

import numpy as np

from rayrbc.core.arrays import Indices, Vector

TILE = 1024  # rows; a tile of each vector stays in the cache


class Tiles:
    """Of a shard's rows. `bounds` are those of its blocks, counted from its first row."""

    def __init__(self, bounds: Indices) -> None:
        counts = -(-np.diff(bounds) // TILE)
        self.firsts, self.count = counts.cumsum() - counts, int(counts.sum())
        within = np.arange(self.count) - np.repeat(self.firsts, counts)
        self.bounds = np.append(np.repeat(bounds[:-1], counts) + TILE * within, bounds[-1])

    def by_block(self, sums: Vector) -> Vector:
        return sums if self.count == self.firsts.size else np.add.reduceat(sums, self.firsts)


def total(by_shard: list[Vector]) -> Vector:
    """Of the blocks' sums."""
    sums = by_shard[0] if len(by_shard) == 1 else np.concatenate(by_shard)
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)
