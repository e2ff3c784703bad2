"""What the judge needs to know of `G` near a point, row by row."""

from typing import Any, NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from rayrbc.core.arrays import Device, Vector, read_only
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.threads import parts_for
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.probes import Map

NEAR, FAR = 1e-8, 1e-2  # relative moves: one follows a steep curve, the other sees it level off
STEEPEST = 1e100  # stands for a slope that overflows
BLIND, NEARER = 1e4, 1024.0  # roundings of `x` that a map may lose; how far back to look for them
PATTERNS = 2  # of random moves, since the terms of a row may cancel under one


class Evidence(NamedTuple):
    """With `J` the Jacobian at `x`, and absolute values taken entry by entry."""

    values: Vector  # G(x)
    sizes: Vector  # |J| |x|: the terms that have to cancel
    slopes: Vector  # |J| 1
    constants: Vector  # G(x) - J x

    @classmethod
    def joined(cls, parts: list["Evidence"]) -> "Evidence":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def of_matrix(held: Affine, x: Vector, device: Device, threads: int = 1) -> Evidence:
    """Of the rows that are held, exactly, in one reading."""
    offset, matrix, x = device.get(held.offset), held.matrix, read_only(x)
    if held.is_sparse:
        sums = _sparse_sums(*map(read_only, (matrix.data, matrix.indices, matrix.indptr)), x)
    elif held.placed:
        xp, at, slabs = device.xp, device.put(x), held.placed.slabs
        weights = xp.stack([abs(at), xp.ones_like(at)])
        sizes = xp.concat([weights @ abs(rows.matrix).T for rows in slabs], axis=1)
        sums = device.get(xp.concat([(matrix @ at)[None, :], sizes]))
    else:
        dense = read_only(device.get(matrix))
        sums = _dense_sums(parts_for(dense.size, threads), dense, x)
    return Evidence(sums[0] + offset, sums[1], sums[2], offset)


def by_probes(
    evaluate: Map, x: Vector, inside: Map, is_glance: bool, noise: Vector | float
) -> Evidence:
    """Of any function, from a dozen evaluations within the constraints. It errs on the low side.

    A glance makes half of them. It finds no larger terms, so what it passes would pass anyway.
    A change within the `noise` counts as none.
    """
    rng, values = np.random.default_rng(0), np.asarray(evaluate(x), float)

    def slope(move: Vector, share: float) -> Vector:
        change = np.abs(evaluate(inside(x + share * move)) - values)
        return np.where(change <= noise, 0.0, change) / abs(share)

    sizes, slopes = np.zeros((2, x.size))
    largest = np.abs(x).max()
    for _ in range(1 if is_glance else PATTERNS):
        weights = rng.uniform(0.5, 1, x.size)
        move = x * weights * (2 * rng.integers(2, size=x.size) - 1)
        seen = np.array([slope(move, share) for share in (NEAR, -NEAR, FAR, -FAR)])
        least = np.where(seen > 0, seen, np.inf).min(axis=0)
        sizes = np.maximum(sizes, _or_zero(least))
        outwards = np.copysign(largest * weights, x)
        if largest and not is_glance:
            slopes = np.maximum(slopes, np.fmin(slope(outwards, FAR) / largest, STEEPEST))
    radial = (values - evaluate(inside(x - FAR * x))) / FAR
    return Evidence(values, sizes, slopes, values - _or_zero(radial))


def with_lost_drift(found: Evidence, evaluate: Map, x: Vector, inside: Map) -> Evidence:
    """`x - T(x)` rounds to zero once `x` is vast. A steady drift still shows nearer in."""
    rounding = np.finfo(float).eps * np.abs(x)
    is_blind = (found.sizes <= BLIND * rounding) & (np.abs(found.values) <= rounding) & (x != 0)
    if not is_blind.any():
        return found
    drift = evaluate(inside(x / NEARER))
    was_lost = (
        is_blind & (16 * rounding / NEARER < np.abs(drift)) & (np.abs(drift) <= BLIND * rounding)
    )
    return found._replace(values=np.where(was_lost, drift, found.values))


def _or_zero(numbers: Vector) -> Vector:
    return np.where(np.isfinite(numbers), numbers, 0.0)


@threaded
def _dense_sums(parts: int, matrix: Vector, x: Vector) -> Vector:
    sums = np.empty((3, len(matrix)))
    for part in prange(parts):
        _sum_rows(matrix, part_of(0, len(matrix), part, parts), x, sums)
    return sums


@compiled
def _sum_rows(matrix: Vector, rows: tuple[int, int], x: Vector, sums: Vector) -> None:
    for row in range(*rows):
        value = size = slope = 0.0
        for column in range(x.size):
            term = matrix[row, column] * x[column]
            value, size, slope = value + term, size + abs(term), slope + abs(matrix[row, column])
        sums[0, row], sums[1, row], sums[2, row] = value, size, slope


@compiled
def _sparse_sums(data: Vector, indices: NDArray[Any], indptr: NDArray[Any], x: Vector) -> Vector:
    sums = np.empty((3, indptr.size - 1))
    for row in range(indptr.size - 1):
        value = size = slope = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            term = data[entry] * x[indices[entry]]
            value, size, slope = value + term, size + abs(term), slope + abs(data[entry])
        sums[0, row], sums[1, row], sums[2, row] = value, size, slope
    return sums
