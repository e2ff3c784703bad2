"""A shard's rows of the Krylov method's vectors, which are known by their slots."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.threads import parts_for
from rayrbc.methods.rootfinding.tiles import Tiles

# What was last measured, its residual, and the referee's best point. No checkpoint needs these.
SHOWN, FRESH, BEST = range(3)
# Where a new rung begins, a point that is set aside, and scales that even out the matrix.
SAFE, ASIDE, ROWS, COLUMNS = range(3, 7)
X, R, Z, P, Q, T, SHADOW, BASIS = range(7, 15)  # the recurrences' own; `R` is `-(Gx + g)`

Step: TypeAlias = tuple[int, float, float, int]  # `(i, a, b, j)` sets `v_i` to `a·v_i + b·v_j`
Pair: TypeAlias = tuple[int, int]  # of an inner product


class Vectors:
    def __init__(self, bounds: Indices, threads: int) -> None:
        self.tiles, self.parts = Tiles(bounds), parts_for(2 * bounds[-1], threads)
        self.slots = np.zeros((BASIS, bounds[-1]))
        self.slots[ROWS] = self.slots[COLUMNS] = 1.0

    def reserve(self, count: int) -> None:
        if count != len(self.slots):
            kept, self.slots = self.slots[:BASIS], np.zeros((count, self.slots.shape[1]))
            self.slots[:BASIS] = kept

    def run(self, steps: Sequence[Step], pairs: Sequence[Pair]) -> Vector:
        """Take the steps in order, and return each block's part of the inner products."""
        sums = np.empty((self.tiles.count, len(pairs)))
        program = np.array([*steps, *((i, 0.0, 0.0, j) for i, j in pairs)], float)
        _run(self.parts, self.tiles.bounds, self.slots, program, sums)
        return self.tiles.by_block(sums)

    @property
    def stored(self) -> Vector:
        """With a row for each coordinate."""
        return self.slots[SAFE:].T

    @stored.setter
    def stored(self, columns: Vector) -> None:
        self.reserve(SAFE + columns.shape[1])
        self.slots[SAFE:] = columns.T


@threaded
def _run(parts: int, tiles: Indices, slots: Vector, program: Vector, sums: Vector) -> None:
    for part in prange(parts):
        _run_tiles(part_of(0, len(sums), part, parts), tiles, slots, program, sums)


@compiled
def _run_tiles(
    share: tuple[int, int], tiles: Indices, slots: Vector, program: Vector, sums: Vector
) -> None:
    steps = len(program) - sums.shape[1]
    for tile in range(*share):
        start, stop = np.uint64(tiles[tile]), np.uint64(tiles[tile + 1])
        for line in range(len(program)):
            own, other = slots[int(program[line, 0])], slots[int(program[line, 3])]
            a, b = program[line, 1], program[line, 2]
            if line >= steps:
                product = 0.0
                for row in range(start, stop):
                    product += own[row] * other[row]
                sums[tile, line - steps] = product
            elif a == 0:  # so that nothing is left of a NaN
                for row in range(start, stop):
                    own[row] = b * other[row]
            else:
                for row in range(start, stop):
                    own[row] = a * own[row] + b * other[row]
