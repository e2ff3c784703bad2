"""The part of `b` that no `Ax` reaches.

`Aᵀ` maps it to zero, so taking it out of `b` changes no primal iterate. It stops the duals from
drifting, and it frees the rows to be scaled, which would otherwise move the least-squares set.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lsmr

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.linalg.scaling import dense, scaled

NEGLIGIBLE = 1e-12  # a relative residual that counts as rounding
QUICK_FACTORISATION = 1e9  # multiply-adds
LARGEST_DENSE = 2.5e7  # entries
KRYLOV_ITERATIONS = 5000


def reachable(matrix: Matrix, rhs: Vector, rows: Vector, columns: Vector) -> Vector | None:
    """The projection of `b` on the range of `A`, or None if it could not be found.

    It is `rhs` itself if the equations have a solution. The scales only help the arithmetic.
    """
    even = scaled(matrix, rows, columns)
    if _solved(even, rows * rhs, _least_squares(even, rows * rhs)):
        return rhs
    entries = matrix.shape[0] * matrix.shape[1]
    if entries * min(matrix.shape) > QUICK_FACTORISATION:
        norms = np.sqrt((matrix * matrix).sum(axis=0))
        unit = scaled(matrix, np.ones(len(rhs)), 1 / np.where(norms > 0, norms, 1))
        x = _least_squares(unit, rhs)
        left = rhs - unit @ x
        if np.linalg.norm(unit.T @ left) <= 100 * NEGLIGIBLE * np.linalg.norm(left):
            return rhs - left
    return _by_factorisation(dense(even), rhs, rows) if entries <= LARGEST_DENSE else None


def _least_squares(matrix: Matrix, rhs: Vector) -> Vector:
    return lsmr(matrix, rhs, atol=1e-15, btol=1e-14, conlim=0, maxiter=KRYLOV_ITERATIONS)[0]


def _solved(matrix: Matrix, rhs: Vector, x: Vector) -> bool:
    return bool(np.linalg.norm(matrix @ x - rhs) <= NEGLIGIBLE * np.linalg.norm(rhs))


def _by_factorisation(even: Matrix, rhs: Vector, rows: Vector) -> Vector:
    """The rank is read off the evened matrix, where small units do not pass for dependence."""
    left, singular, _ = scipy.linalg.svd(even, full_matrices=False)
    basis = left[:, singular > singular[0] * max(even.shape) * np.finfo(float).eps]
    if _solved(basis, rows * rhs, basis.T @ (rows * rhs)):
        return rhs
    if not basis.size:
        return np.zeros_like(rhs)
    order = np.argsort(rows)  # with the heavy rows first and pivoting, QR keeps the light ones
    weighted = basis / rows[:, None]
    orthogonal, triangle, pivots = scipy.linalg.qr(weighted[order], mode="economic", pivoting=True)
    return weighted[:, pivots] @ scipy.linalg.solve_triangular(triangle, orthogonal.T @ rhs[order])
