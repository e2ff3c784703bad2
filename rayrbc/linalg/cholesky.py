"""Solving with a changing principal part of a Hessian, whose columns may be dependent."""

import numpy as np
import scipy.linalg
from numba import prange
from scipy.linalg import lapack

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.threads import blas_for, blas_on

RIDGE = 1e-11  # on a Hessian with unit diagonal
WORTH_KEEPING = 1000  # the least size of a factor that is bordered rather than made anew


class Inverse:
    """Of `hessian[free][:, free]`, scaled by `units` to a unit diagonal, plus the ridge."""

    def __init__(self, hessian: Matrix, threads: int = 1) -> None:
        self.threads = threads
        self.hessian, self._base = read_only(hessian), np.empty(0, np.int64)

    def restrict(self, free: Indices) -> bool:
        """Say whether the part can be factorised. `free` is sorted, and has no zero diagonal."""
        self.units, self._bordered = 1 / np.sqrt(self.hessian.diagonal()[free]), False
        if len(self._base) >= WORTH_KEEPING and self._border(free):
            return True
        parts = self.threads if len(free) >= WORTH_KEEPING else 1
        if _scaled_triangle.is_spared(5 * len(free) ** 2):
            scaled = self.hessian[np.ix_(free, free)] * self.units * self.units[:, None]
            scaled.flat[:: len(free) + 1] += RIDGE
        else:
            scaled = np.empty((len(free), len(free)))
            _scaled_triangle(parts, self.hessian, free, self.units, scaled)
        with blas_on(parts) if parts > 1 else blas_for(len(free) ** 3 / 6):
            self._factor, failed = lapack.dpotrf(scaled.T, overwrite_a=True, clean=False)
        self._base = free[:0] if failed else free
        return not failed

    def solve(self, right: Matrix) -> Matrix:
        """For a vector, or for the columns of a matrix."""
        if not self._bordered:
            return self._solve_base(right)
        padded, added = np.zeros((len(self._base), *right.shape[1:])), right[~self._old]
        padded[self._kept] = right[self._old]
        first = self._solve_base(padded)
        sides = -self._edge.T @ first
        sides[: len(added)] += added
        weights = scipy.linalg.lu_solve(self._corner, sides, check_finite=False)
        out = np.empty(right.shape)
        out[self._old] = (first - self._solved_edge @ weights)[self._kept]
        out[~self._old] = weights[: len(added)]
        return out

    def columns(self, which: Indices) -> Matrix:
        """Some columns of the inverse, as rows. Many together cost little more than one."""
        chosen = np.arange(len(self.units))[:, None] == which
        return self.solve(chosen.astype(float)).T

    def _solve_base(self, right: Matrix) -> Matrix:
        if len(right) < WORTH_KEEPING:
            with blas_for(len(right) * right.size):
                return lapack.dpotrs(self._factor, right)[0]
        if right.ndim > 1:
            with blas_on(self.threads):
                return lapack.dpotrs(self._factor, right)[0]
        # For one vector, these take half of the time.
        halfway = scipy.linalg.blas.dtrsv(self._factor, right, trans=1)
        return scipy.linalg.blas.dtrsv(self._factor, halfway)

    def _border(self, free: Indices) -> bool:
        """Add a column for each new coordinate, and one that pins each that has left."""
        base, diagonal = self._base, self.hessian.diagonal()
        self._old, self._kept = np.isin(free, base), np.isin(base, free)
        new, units, gone = free[~self._old], self.units[~self._old], np.flatnonzero(~self._kept)
        if not 0 < (size := len(new) + len(gone)) <= len(base) / 10:
            return not size
        edge, corner = np.zeros((len(base), size), order="F"), np.zeros((size, size))
        rows = self.hessian[new] * units[:, None]
        edge[:, : len(new)] = (rows[:, base] * self._kept / np.sqrt(diagonal[base])).T
        edge[gone, np.arange(len(new), size)] = 1
        corner[: len(new), : len(new)] = rows[:, new] * units + RIDGE * np.eye(len(new))
        self._edge, self._solved_edge = edge, self._solve_base(edge)
        *self._corner, singular = lapack.dgetrf(corner - edge.T @ self._solved_edge)
        self._bordered = not singular
        return self._bordered


@threaded
def _scaled_triangle(
    parts: int, hessian: Matrix, free: Indices, units: Vector, out: Matrix
) -> None:
    """Each part takes rows with a like share of the triangle's area."""
    for part in prange(parts):
        top, bottom = part_of(0, len(free) ** 2, part, parts)
        _scaled_rows(hessian, free, units, round(top**0.5), round(bottom**0.5), out)


@compiled
def _scaled_rows(
    hessian: Matrix, free: Indices, units: Vector, top: int, bottom: int, out: Matrix
) -> None:
    for row in range(top, bottom):
        for column in range(row + 1):
            out[row, column] = hessian[free[row], free[column]] * units[column] * units[row]
        out[row, row] += RIDGE
