"""The minimiser of `slopes·Ad + ½ Σ curvatures·(Ad)² + pulls·d + ½ Σ l2·d²`.

Columns may be nearly or exactly dependent. A direction counts unless rounding alone explains it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rayrbc.core.arrays import Matrix, Vector, dense
from rayrbc.linalg.gram import gram

EPSILON = float(np.finfo(float).eps)
MOST_COLUMNS, MOST_ENTRIES, MOST_PRODUCTS = 2000, 3e7, 1e10  # of a factorisation
WELL_CONDITIONED = 1e-9  # the least reciprocal condition of a Gram matrix that is trusted


class Coordinates(NamedTuple):
    """What the model needs of each coordinate, beside its column."""

    x: Vector
    pulls: Vector
    l2: Vector
    coarseness: Vector  # how many times coarser than usual the column's entries are rounded


class Step(NamedTuple):
    direction: Vector
    gain: float
    flat_gain: float = 0.0  # from moving as far as `x` is long, where the model is linear


def can_factorise(height: int, columns: int, entries: int) -> bool:
    if columns > height:
        return height * columns <= MOST_ENTRIES and 10 * height**2 * columns <= _allowed(entries)
    return (
        columns <= MOST_COLUMNS and entries <= MOST_ENTRIES and entries**2 / height <= MOST_PRODUCTS
    )


def _allowed(entries: int) -> float:
    """The products that a decomposition may take, which must not dwarf a run on few entries."""
    return min(max(MOST_PRODUCTS / 50, 2e4 * entries), MOST_PRODUCTS)


def direct_step(
    matrix: Matrix, slopes: Vector, curvatures: Vector, coordinates: Coordinates
) -> Step | None:
    """By Cholesky's factor if that is accurate, else by singular values if they are affordable."""
    (height, count), (x, pulls, l2, coarseness) = matrix.shape, coordinates
    if not can_factorise(height + np.count_nonzero(l2), count, matrix.size):
        return None
    gradient = matrix.T @ slopes + pulls
    if not np.isfinite(gradient.sum() + curvatures.sum()):
        return None
    if count > height + np.count_nonzero(l2):
        bent = np.sqrt(l2) * (np.arange(count) == np.flatnonzero(l2)[:, None])
        root = np.vstack([dense(matrix) * np.sqrt(curvatures)[:, None], bent])
        units = _inverse_roots(np.sum(root**2, axis=0))
        values, axes = _singular(root * units)
    else:
        hessian = gram(matrix, curvatures)
        hessian[np.diag_indices(count)] += l2
        units = _inverse_roots(hessian.diagonal())
        hessian *= units * units[:, None]
        factor, failed = lapack.dpotrf(hessian)
        least = max(WELL_CONDITIONED, (100 * EPSILON * coarseness.max()) ** 2)
        if not failed and lapack.dpocon(factor, np.abs(hessian).sum(axis=0).max())[0] > least:
            direction = -units * lapack.dpotrs(factor, units * gradient)[0]
            return Step(direction, -float(gradient @ direction) / 2)
        if not (found := _refined(hessian, matrix, curvatures, l2, units)):
            return None
        values, axes = found
    real = values > 32 * EPSILON * (values.max() + np.linalg.norm(axes * coarseness, axis=1))
    values, axes = values[real], axes[real]
    noise = 2 * EPSILON * (abs(matrix).T @ np.abs(slopes) + np.abs(pulls))
    along, blur = axes @ (units * gradient), np.abs(axes) @ (units * noise)
    along -= np.clip(along, -blur, blur)
    gain = float(np.sum((along / values) ** 2)) / 2
    flat_gain = _flat_gain(axes, units, x, pulls) + np.abs(gradient * x)[units == 0].sum()
    return Step(-units * ((along / values**2) @ axes), gain, float(flat_gain))


def _refined(
    hessian: Matrix, matrix: Matrix, curvatures: Vector, l2: Vector, units: Vector
) -> tuple[Vector, Matrix] | None:
    """Singular values and axes. The Gram matrix blurs small ones, which the columns give."""
    if len(hessian) ** 3 > _allowed(matrix.size):
        return None
    squares, axes = np.linalg.eigh(hessian)
    small = squares <= WELL_CONDITIONED * squares[-1]
    if (count := np.count_nonzero(small)) * len(curvatures) > MOST_ENTRIES or (
        count**2 * len(curvatures) > MOST_PRODUCTS
    ):
        return None
    squares, large, faint = squares[~small], axes[:, ~small], axes[:, small]
    if not count:
        return np.sqrt(squares), large.T
    units, curvatures, l2 = units[:, None], curvatures[:, None], l2[:, None]
    moves = units * faint
    bent = units * (matrix.T @ (curvatures * (matrix @ moves)) + l2 * moves)
    faint = faint - large @ (large.T @ bent / squares[:, None])
    moves = units * faint
    values, turn = _singular(
        np.vstack([np.sqrt(curvatures) * (matrix @ moves), np.sqrt(l2) * moves])
    )
    return np.append(np.sqrt(squares), values), np.vstack([large.T, turn @ faint.T])


def _singular(matrix: Matrix) -> tuple[Vector, Matrix]:
    short = np.linalg.qr(matrix, "r") if matrix.shape[0] > matrix.shape[1] else matrix
    try:
        _, values, axes = np.linalg.svd(short, full_matrices=False)
    except np.linalg.LinAlgError:  # the quick routine fails now and then
        _, values, axes = scipy.linalg.svd(short, full_matrices=False, lapack_driver="gesvd")
    return values, axes


def _flat_gain(axes: Matrix, units: Vector, x: Vector, pulls: Vector) -> float:
    """What the part of the pulls that no axis takes up would gain over the length of `x`."""
    rest = pulled = units * pulls
    for _ in range(2):  # the axes are orthogonal only to half of the digits
        rest = rest - (axes @ rest) @ axes
    beyond_noise = np.maximum(np.abs(rest) - 1e-10 * np.linalg.norm(pulled), 0)
    return float(beyond_noise @ np.abs(x / np.where(units > 0, units, np.inf)))


def _inverse_roots(squares: Vector) -> Vector:
    return 1 / np.sqrt(np.where(squares > 1e-290, squares, np.inf))
