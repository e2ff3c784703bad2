"""The minimiser of `slopes·Ad + ½ Σ curvatures·(Ad)² + pulls·d + ½ Σ l2·d²`, to its last digits.

Columns may be nearly or exactly dependent. A direction counts unless rounding alone explains it.
The rows of `A` may be sharded. Only sums leave them: Gram matrices, or triangular factors of those.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rayrbc.core.arrays import Array, Matrix, Vector, dense
from rayrbc.linalg.gram import gram
from rayrbc.linalg.sharded import each, gather, total
from rayrbc.linalg.threads import blas_for
from rayrbc.pieces.softmax import plain_model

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
    direction: Array
    gain: float
    flat_gain: float = 0.0  # from moving as far as `x` is long, where the model is linear
    is_partial: bool = False  # whether it leaves out directions in which columns look dependent


def times(rows: Any, x: Matrix) -> Array:
    return each(operator.matmul, rows, x)


def transposed_times(rows: Any, u: Array) -> Matrix:
    return total(each(operator.matmul, rows.T, u))


def triangle(rows: Any) -> Matrix:
    """`R` with `RᵀR = AᵀA`, which keeps the digits that the product would lose."""
    first, *others = gather(each(_triangle, rows))
    return _triangle(np.vstack([first, *others])) if others else first


def _triangle(rows: Matrix) -> Matrix:
    return np.linalg.qr(rows, "r")


def can_factorise(height: int, columns: int, entries: int) -> bool:
    if columns > height:
        return height * columns <= MOST_ENTRIES and 10 * height**2 * columns <= _allowed(entries)
    return (
        columns <= MOST_COLUMNS and entries <= MOST_ENTRIES and entries**2 / height <= MOST_PRODUCTS
    )


def _allowed(entries: int) -> float:
    """The products that a decomposition may take, which must not dwarf a run on few entries."""
    return min(max(MOST_PRODUCTS / 50, 2e4 * entries), MOST_PRODUCTS)


class WeightedRows:
    """`A` with its `curvatures`, in the form that has a plain weight for each row."""

    def __init__(self, rows: Any, curvatures: Any) -> None:
        plain = each(plain_model, rows, curvatures)
        self.rows, self.weights = plain[0], plain[1]
        self.height, self.entries, weight = total(each(_sizes, self.rows, self.weights))
        self.is_finite = bool(np.isfinite(weight))

    def step(self, slopes: Array, coordinates: Coordinates) -> Step | None:
        """By Cholesky's factor if that is accurate, else by singular values if they are cheap."""
        size = len(coordinates.x)
        with blas_for(size * max(self.entries, size * min(size, self.height))):
            return self._step(slopes, coordinates)

    def _step(self, slopes: Array, coordinates: Coordinates) -> Step | None:
        (x, pulls, l2, coarseness), rows = coordinates, self.rows
        if not can_factorise(height := self.height + np.count_nonzero(l2), len(x), self.entries):
            return None
        gradient = transposed_times(rows, slopes) + pulls
        if not (self.is_finite and np.isfinite(gradient.sum())):
            return None
        if len(x) > height:
            bent = np.sqrt(l2) * (np.arange(len(x)) == np.flatnonzero(l2)[:, None])
            root = np.vstack([self.root(rows), bent])
            units = inverse_roots(np.sum(root**2, axis=0))
            values, axes = _singular(root * units)
        else:
            hessian = total(each(gram, rows, self.weights)) + np.diag(l2)
            units = inverse_roots(hessian.diagonal())
            hessian *= units * units[:, None]
            factor, failed = lapack.dpotrf(hessian)
            least = max(WELL_CONDITIONED, (100 * EPSILON * coarseness.max()) ** 2)
            if not failed and lapack.dpocon(factor, np.abs(hessian).sum(axis=0).max())[0] > least:
                direction = -units * lapack.dpotrs(factor, units * gradient)[0]
                return Step(direction, -float(gradient @ direction) / 2)
            if not (found := self._refined(hessian, l2[:, None], units[:, None])):
                return None
            values, axes = found
        real = values > 32 * EPSILON * (values.max() + np.linalg.norm(axes * coarseness, axis=1))
        values, axes = values[real], axes[real]
        noise = 2 * EPSILON * (transposed_times(abs(rows), abs(slopes)) + np.abs(pulls))
        along, blur = axes @ (units * gradient), np.abs(axes) @ (units * noise)
        along -= np.clip(along, -blur, blur)
        gain = float(np.sum((along / values) ** 2)) / 2
        flat_gain = _flat_gain(axes, units, x, pulls) + np.abs(gradient * x)[units == 0].sum()
        return Step(
            -units * ((along / values**2) @ axes), gain, float(flat_gain), len(axes) < len(x)
        )

    def root(self, columns: Any) -> Matrix:
        """A triangular factor of the weighted Gram matrix of columns with these rows."""
        return triangle(each(dense, columns) * np.sqrt(self.weights)[:, None])

    def _refined(self, hessian: Matrix, l2: Matrix, units: Matrix) -> tuple[Vector, Matrix] | None:
        """Singular values and axes. The Gram matrix blurs small ones, which the columns give."""
        if len(hessian) ** 3 > _allowed(self.entries):
            return None
        squares, axes = np.linalg.eigh(hessian)
        small = squares <= WELL_CONDITIONED * squares[-1]
        entries = np.count_nonzero(small) * self.height
        if entries > MOST_ENTRIES or entries**2 > MOST_PRODUCTS * self.height:
            return None
        squares, large, faint = squares[~small], axes[:, ~small], axes[:, small]
        if not entries:
            return np.sqrt(squares), large.T
        moves = units * faint
        bent = transposed_times(self.rows, self.weights[:, None] * times(self.rows, moves))
        faint = faint - large @ (large.T @ (units * (bent + l2 * moves)) / squares[:, None])
        moves = units * faint
        root = _triangle(np.vstack([self.root(times(self.rows, moves)), np.sqrt(l2) * moves]))
        values, turn = _singular(root)
        return np.append(np.sqrt(squares), values), np.vstack([large.T, turn @ faint.T])


def _sizes(rows: Matrix, weights: Vector) -> tuple[int, int, float]:
    return rows.shape[0], rows.size, float(weights.sum())


def _singular(matrix: Matrix) -> tuple[Vector, Matrix]:
    try:
        _, values, axes = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the quick routine fails now and then
        _, values, axes = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return values, axes


def _flat_gain(axes: Matrix, units: Vector, x: Vector, pulls: Vector) -> float:
    """What the part of the pulls that no axis takes up would gain over the length of `x`."""
    rest = pulled = units * pulls
    for _ in range(2):  # the axes are orthogonal only to half of the digits
        rest = rest - (axes @ rest) @ axes
    beyond_noise = np.maximum(np.abs(rest) - 1e-10 * np.linalg.norm(pulled), 0)
    return float(beyond_noise @ np.abs(x / np.where(units > 0, units, np.inf)))


def inverse_roots(squares: Array) -> Array:
    """The units that give a Hessian with this diagonal a unit one, or zero if there are none."""
    return 1 / np.sqrt(np.where(squares > 1e-290, squares, np.inf))
