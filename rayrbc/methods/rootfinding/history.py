"""A shard's own rows of the points that reviews have seen, and the sums that reviews need of them.

Points are never changed in place, so remembering one costs nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.threads import parts_for
from rayrbc.methods.aids.anderson import MEMORY
from rayrbc.methods.rootfinding.tiles import TILE, Tiles

NORM, SIZE, SPREAD, SECANT, PRODUCTS = range(5)  # where each sum is; the first three are squares


class Point(NamedTuple):
    x: Vector
    values: Vector  # of the operator


class Weights(NamedTuple):
    """For each row: the scale of its steps, and what turns it into the user's units."""

    scales: Vector
    to_user: Vector


class History:
    """`last` is where the previous review ended, and `safe` is where a retreat leads."""

    def __init__(self, bounds: Indices, weights: Weights, first: Point, slots: int, threads: int):
        """`bounds` are those of the shard's blocks, counted from its first row."""
        self.tiles = Tiles(bounds)
        self.weights, self.parts = weights, parts_for(MEMORY * bounds[-1], threads)
        self.last = self.safe = first
        self.moves, self.changes = np.zeros((2, slots, first.x.size))

    def sums(self, point: Point, used: int = 0, slots: Any = (), symmetric: bool = False) -> Vector:
        """For each block. With `slots`, the first of them takes the move since `last`."""
        return self._sums(point, self.last, used, np.array(slots, np.int64), symmetric)

    def sums_between(self, point: Point, other: Point) -> Vector:
        """With the secant from `other`."""
        return self._sums(point, other, 0, np.empty(0, np.int64), False)

    def _sums(
        self, point: Point, last: Point, used: int, slots: Indices, symmetric: bool
    ) -> Vector:
        sums = np.empty((self.tiles.count, PRODUCTS + used * (1 + slots.size)))
        vectors = (*point, *last, *self.weights)
        memory = self.moves, self.changes, used, slots, symmetric
        _sums(self.parts, self.tiles.bounds, vectors, memory, sums)
        return self.tiles.by_block(sums)

    def mixed(self, x: Vector, mixture: Vector) -> Vector:
        """`x`, less this much of each move."""
        result = np.empty_like(x)
        _mix(self.parts, self.tiles.bounds, x, np.array(mixture), self.moves, result)
        return result

    def end_move_at(self, point: Point, slot: int) -> None:
        np.subtract(point.x, self.last.x, out=self.moves[slot])
        np.subtract(point.values, self.last.values, out=self.changes[slot])

    @property
    def stored(self) -> Vector:
        """All of it, with a row for each coordinate."""
        return np.vstack([*self.last, *self.safe, self.moves, self.changes]).T

    @stored.setter
    def stored(self, columns: Vector) -> None:
        rows = np.array(columns.T, order="C")
        self.last, self.safe = Point(*rows[:2].copy()), Point(*rows[2:4].copy())
        self.moves, self.changes = np.split(rows[4:], 2)


@threaded
def _sums(parts: int, tiles: Indices, vectors: Any, memory: Any, sums: Vector) -> None:
    for part in prange(parts):
        first, stop = part_of(0, tiles.size - 1, part, parts)
        _tile_sums(tiles[first : stop + 1], vectors, memory, sums[first:])


@compiled
def _tile_sums(tiles: Indices, vectors: Any, memory: Any, sums: Vector) -> None:
    x, values, last_x, last_values, scales, to_user = vectors
    moves, changes, used, slots, symmetric = memory
    tests, weighted = moves if symmetric else changes, np.empty(TILE)
    for tile in range(tiles.size - 1):
        start, stop = np.uint64(tiles[tile]), np.uint64(tiles[tile + 1])
        norm = size = spread = secant = 0.0
        for row in range(start, stop):
            change, weight = values[row] - last_values[row], abs(scales[row])
            norm += (to_user[row] * values[row]) ** 2
            size += values[row] * weight * values[row]
            spread += change * weight * change
            secant += (x[row] - last_x[row]) * math.copysign(1.0, scales[row]) * change
        out = sums[tile]
        out[NORM], out[SIZE], out[SPREAD], out[SECANT] = norm, size, spread, secant
        if not slots.size:
            continue
        new_move, new_change = moves[slots[0]], changes[slots[0]]
        for row in range(start, stop):
            new_move[row], new_change[row] = x[row] - last_x[row], values[row] - last_values[row]
        for at in range(1 + slots.size):
            target = changes[slots[at - 1]] if at else values
            for row in range(start, stop):
                weight = math.copysign(1.0, scales[row]) if symmetric else abs(scales[row])
                weighted[row - start] = weight * target[row]
            for slot in range(used):
                product = 0.0
                for row in range(start, stop):
                    product += tests[slot, row] * weighted[row - start]
                out[PRODUCTS + at * used + slot] = product


@threaded
def _mix(
    parts: int, tiles: Indices, x: Vector, mixture: Vector, moves: Vector, result: Vector
) -> None:
    for part in prange(parts):
        first, stop = part_of(0, tiles.size - 1, part, parts)
        _mix_tiles(tiles[first : stop + 1], x, mixture, moves, result)


@compiled
def _mix_tiles(tiles: Indices, x: Vector, mixture: Vector, moves: Vector, result: Vector) -> None:
    for tile in range(tiles.size - 1):
        start, stop = np.uint64(tiles[tile]), np.uint64(tiles[tile + 1])
        for row in range(start, stop):
            result[row] = 0.0
        for slot in range(mixture.size):
            share = mixture[slot]
            for row in range(start, stop):
                result[row] += share * moves[slot, row]
        for row in range(start, stop):
            result[row] = x[row] - result[row]
