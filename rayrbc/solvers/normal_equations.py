"""Conjugate gradients on the Hessian of a linear model, which is known by its products.

On sparse data with at least as many samples as features, a solve that needs more than `PLAIN_STEPS`
is preconditioned by the exact Hessian of the most frequent columns. Where each worker's share of
the weights is large, the vectors are sharded too, and it gets only the entries that its rows use.
"""

import math
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.linalg.cholesky import Inverse
from rayrbc.linalg.data_matrix import DataMatrix
from rayrbc.linalg.fused import dot
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.pieces.softmax import diagonal_of
from rayrbc.solvers.conjugate_gradients import Linear, Minimum, conjugate_gradients, unchanged

PLAIN_STEPS = 6  # which cost about as much as making a block
LEAST_ENTRIES, MOST_IN_A_BLOCK = 10**5, 1000


def conjugate_step(
    matrix: DataMatrix,
    curvatures: Any,
    bends: Array,
    downhill: Array,
    units: Array,
    enough: float,
    most_steps: int,
    most_gain: float = math.inf,
) -> Minimum:
    """Solve `(AᵀWA + diag(bends))·step = downhill`, on the coordinates that have `units`.

    It is finished when the squared residual, in those units, is at most `enough`.
    """
    products, put, get = matrix.for_iterating
    scales, ridge, residual = put(units), put(bends), put(units * downhill)

    def hessian_times(scaled: Array) -> Array:
        move = scales * scaled
        return scales * (products.T @ (curvatures * (products @ move)) + ridge * move)

    def solved(residual: Array, steps: int, gain: float, precondition: Linear) -> Minimum:
        return conjugate_gradients(
            hessian_times, residual, lambda r: dot(r, r) <= enough, steps, precondition, gain
        )

    plain_steps = min(most_steps, PLAIN_STEPS) if _may_take_a_block(matrix) else most_steps
    found = solved(residual, plain_steps, most_gain, unchanged)
    if plain_steps < most_steps and not found.finished and found.gain <= most_gain:
        left = residual - hessian_times(found.step)
        block = _block_inverse(matrix, curvatures, bends, units)
        more = solved(left, most_steps - plain_steps, most_gain - found.gain, block)
        found = Minimum(found.step + more.step, found.gain + more.gain, more.finished)
    return found._replace(step=units * get(found.step))


def _may_take_a_block(matrix: DataMatrix) -> bool:
    """Sparse data that workers would split by rows. A GPU's products are cheaper than a block."""
    (height, width), is_by_rows = matrix.shape, not (matrix.by_columns or matrix.is_resident)
    return is_by_rows and height >= width and LEAST_ENTRIES <= matrix.entries < height * width / 4


def _block_inverse(matrix: DataMatrix, curvatures: Any, bends: Vector, units: Vector) -> Linear:
    """A preconditioner that is exact among the columns whose curvature owes least to the penalty.

    In text and in logs those are the frequent ones, whose correlations make for most of the steps.
    """
    shares = np.append(np.where(units > 0, bends * units**2, np.inf), np.inf)
    count = min(math.isqrt(matrix.entries // 8), MOST_IN_A_BLOCK, len(units))
    # Ties stay out, so that rounding does not choose among them.
    chosen = shares[:-1] < np.partition(shares, count)[count] * (1 - 1e-9)
    if not (which := np.flatnonzero(chosen)).size:
        return unchanged
    any_slopes = each(diagonal_of, curvatures)
    block = Submatrix(matrix, chosen).quadratic(any_slopes, curvatures, 1)[0]
    block = block + np.diag(bends[which])
    if not (inverse := Inverse(block)).restrict(np.arange(len(which))):
        return unchanged
    own = each(_own_places, matrix.for_iterating.put(np.cumsum(chosen) * chosen))

    def precondition(residual: Array) -> Array:
        solved = inverse.solve(total(each(_in_the_block, residual, own, len(which))))
        return each(_with_the_block, residual, own, solved)

    return precondition


def _own_places(numbers: Indices) -> tuple[Indices, Indices]:
    """Of the block's columns: in a part of a vector, and in the block, which counts from 1."""
    return np.flatnonzero(numbers), numbers[numbers > 0] - 1


def _in_the_block(part: Vector, own: tuple[Indices, Indices], size: int) -> Vector:
    return np.bincount(own[1], part[own[0]], size).astype(float)


def _with_the_block(part: Vector, own: tuple[Indices, Indices], block: Vector) -> Vector:
    part = part.copy()
    part[own[0]] = block[own[1]]
    return part
