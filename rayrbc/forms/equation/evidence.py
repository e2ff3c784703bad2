"""What the judge needs to know of `G` near a point, row by row."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numba import prange
from numpy.typing import NDArray

from rayrbc.core.arrays import Array, Device, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.device_matrix import DeviceMatrix
from rayrbc.linalg.threads import parts_for
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.noise import (
    FAR,
    FIRST_SHARES,
    NEAR,
    ROUNDING,
    Noise,
    NoiseSearch,
    least_seen,
    secants_through,
)
from rayrbc.pieces.operators.probes import Map

STEEPEST = 1e100  # stands for a slope that overflows
BLIND, NEARER = 1e4, 1024.0  # roundings of `x` that a map may lose; how far back to look for them
HOMOGENEOUS = 1e-9  # constants below this share of the terms may be the rounding of a difference
PATTERNS = 2  # of random moves, since the terms of a row may cancel under one


class Evidence(NamedTuple):
    """With `J` the Jacobian at `x`, and absolute values taken entry by entry."""

    values: Vector  # G(x)
    sizes: Vector  # |J| |x|: the terms that have to cancel
    slopes: Vector  # |J| 1
    constants: Vector  # G(x) - J x
    noise: Noise | None = None  # of a function that shows a sign of it

    @classmethod
    def joined(cls, parts: list["Evidence"]) -> "Evidence":
        """Of a matrix's rows."""
        values, sizes, slopes, constants, _ = zip(*parts, strict=True)
        return cls(np.hstack(values), np.hstack(sizes), np.hstack(slopes), np.hstack(constants))


def of_matrix(held: Affine, x: Vector, device: Device, threads: int = 1) -> Evidence:
    """Of the rows that are held, on the host."""
    if held.on_device and not held.is_sparse:
        return fetched(of_rows(held.on_device, held.offset, device.put(x)), device)
    matrix = held.matrix if held.is_sparse else device.get(held.matrix)
    return of_rows(matrix, device.get(held.offset), x, threads)


def of_rows(matrix: Matrix | DeviceMatrix, offset: Array, x: Array, threads: int = 1) -> Evidence:
    """Exactly, and where the matrix is. The host reads it once."""
    if isinstance(matrix, DeviceMatrix):
        xp, sizes, slopes = matrix.device.xp, [], []
        weights, ones = abs(x), xp.ones_like(x)
        for rows in matrix.slabs:
            unsigned = rows.holding(abs(rows.entries))
            sizes.append(unsigned @ weights)
            slopes.append(unsigned @ ones)
        return Evidence(matrix.whole @ x + offset, xp.concat(sizes), xp.concat(slopes), offset)
    parts, x = parts_for(matrix.size, threads), read_only(x)
    is_sparse = scipy.sparse.issparse(matrix)
    if (_sparse_sums if is_sparse else _dense_sums).is_spared(4 * matrix.size, 100):
        return of_rows(DeviceMatrix(matrix, Device()), offset, x)
    if is_sparse:
        sums = _sparse_sums(parts, *map(read_only, (matrix.data, matrix.indices, matrix.indptr)), x)
    else:
        sums = _dense_sums(parts, read_only(matrix), x)
    return Evidence(sums[0] + offset, sums[1], sums[2], offset)


def fetched(evidence: Evidence, device: Device) -> Evidence:
    """A matrix's, on the host."""
    values, sizes, slopes, constants = map(device.get, evidence[:4])
    return Evidence(values, sizes, slopes, constants)


def by_probes(
    evaluate: Map,
    x: Vector,
    values: Vector,
    inside: Map,
    is_glance: bool,
    grain: Vector | float,
    search: NoiseSearch,
) -> Evidence:
    """Of any function, from a dozen evaluations within the constraints. It errs on the low side.

    A glance makes half of them. It finds no larger terms, so what it passes would pass anyway.
    A change within the `grain` counts as none. Only a sign of noise costs more evaluations.
    """
    rng, largest = np.random.default_rng(0), np.abs(x).max()

    def change(move: Vector, share: float) -> Vector:
        found = evaluate(inside(x + share * move)) - values
        return np.where(np.abs(found) <= grain, 0.0, found)

    sizes, slopes = np.zeros((2, x.size))
    noise: Noise | None = None
    for _ in range(1 if is_glance else PATTERNS):
        weights = rng.uniform(0.5, 1, x.size)
        along = partial(change, x * weights * (2 * rng.integers(2, size=x.size) - 1))
        changes = np.array([along(share) for share in FIRST_SHARES])
        least = least_seen(np.abs(changes[1:]) / [[NEAR], [FAR], [FAR]])
        noise = noise or search.along(along, values, changes, ROUNDING * np.abs(values) + 8 * grain)
        level = noise.sizes if noise else 0 * sizes
        sizes = np.maximum(sizes, secants_through(level, least, along))
        if largest and not is_glance:
            outwards = np.abs(change(np.copysign(largest * weights, x), FAR)) - 2 * level
            slopes = np.maximum(slopes, np.fmin(outwards / FAR / largest, STEEPEST))
    if not is_glance:  # a bound may have stopped the move outwards
        np.divide(sizes, np.abs(x), out=slopes, where=(slopes <= 0) & (x != 0))

    def constants_by(share: float) -> Vector:
        return values - _or_zero((values - evaluate(inside(x - share * x))) / share)

    constants = constants_by(FAR)
    if sizes.any() and np.all(np.abs(constants) <= HOMOGENEOUS * sizes):
        constants = constants_by(0.5)  # halving is exact, so a constant shows beside stiff terms
    return Evidence(values, sizes, slopes, constants, noise)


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


@threaded
def _sparse_sums(
    parts: int, data: Vector, indices: NDArray[Any], indptr: NDArray[Any], x: Vector
) -> Vector:
    sums = np.empty((3, indptr.size - 1))
    for part in prange(parts):
        _sum_sparse_rows(part_of(0, indptr.size - 1, part, parts), data, indices, indptr, x, sums)
    return sums


@compiled
def _sum_sparse_rows(
    rows: tuple[int, int],
    data: Vector,
    indices: NDArray[Any],
    indptr: NDArray[Any],
    x: Vector,
    sums: Vector,
) -> None:
    for row in range(*rows):
        value = size = slope = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            term = data[entry] * x[indices[entry]]
            value, size, slope = value + term, size + abs(term), slope + abs(data[entry])
        sums[0, row], sums[1, row], sums[2, row] = value, size, slope
