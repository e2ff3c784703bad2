"""The least-squares point of a square system: the shortest move that leaves the least residual.

If rows contradict each other, Krylov methods send `x` along the null space instead, until its
rounding is all of the residual. The vectors here are whole, and on the host.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsmr, minres, splu

from rayrbc.core.arrays import Matrix, Vector, dense
from rayrbc.linalg.preconditioners import factor_cost
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

PseudoInverse: TypeAlias = Callable[[Vector], Vector]

DENSE_ROWS, SPARSE_ROWS = 3000, 1000  # up to which a matrix gets a singular value decomposition
ROUNDING = 1e-14  # of the largest singular value, and of a product's terms
CONTRADICTION = 1e-12  # what a combination of rows may leave of their entries
DAMPING = 1e-6  # of the largest row sum, in the factors that precondition the normal equations
A_TURN = 1e-8  # its gain; further steps would follow the factors' rounding into the null space
MOST_TURNS, MOST_STEPS = 4, 100  # of refinement, and of conjugate gradients with those factors


def least_squares_move(
    matrix: LinearOperator, unsigned: LinearOperator, solve: PseudoInverse, rhs: Vector
) -> tuple[Vector, bool]:
    """The move, and whether its residual combines the rows to nothing, so that they contradict.

    `unsigned` has the sizes of the matrix's entries. Each turn of refinement solves for what the
    last has left, and so removes that one's rounding.
    """
    move, left = np.zeros_like(rhs), rhs
    has_entries = unsigned @ np.ones_like(rhs) > 0
    for _ in range(MOST_TURNS):
        move, left = move + (correction := solve(left)), left - matrix @ correction
        terms = unsigned.T @ np.abs(left)
        cancels = np.linalg.norm(matrix.T @ left) < CONTRADICTION * np.linalg.norm(terms)
        is_in_empty_rows = np.linalg.norm(left[has_entries]) < CONTRADICTION * np.linalg.norm(left)
        if cancels or is_in_empty_rows:
            return move, True
        if not correction.any():
            break
    return move, False


def by_factors(matrix: Matrix) -> PseudoInverse | None:
    """None if they would be too large."""
    is_sparse = scipy.sparse.issparse(matrix)
    if matrix.shape[0] <= (SPARSE_ROWS if is_sparse else DENSE_ROWS):
        left, values, right = scipy.linalg.svd(dense(matrix))
        rank = np.sum(values > ROUNDING * values[0])
        return lambda rhs: rhs @ left[:, :rank] / values[:rank] @ right[:rank]
    return _by_damped_factors(matrix) if is_sparse and factor_cost(matrix).is_exact else None


def by_products(
    matrix: LinearOperator, unsigned: LinearOperator, is_symmetric: bool, most_steps: int
) -> PseudoInverse:
    """LSMR, or MINRES, which needs far fewer steps but a right side within the range."""

    def consistent(rhs: Vector, accuracy: float) -> Vector:
        size = np.linalg.norm(rhs) or 1.0  # SciPy's test for the end depends on it
        found, is_unfinished = minres(matrix, rhs / size, rtol=accuracy, maxiter=most_steps)
        return np.asarray(size * found * (not is_unfinished))

    def solve(rhs: Vector) -> Vector:
        if not is_symmetric:
            return np.asarray(lsmr(matrix, rhs, 0, ROUNDING, ROUNDING, 0, most_steps)[0])
        in_range, rounding = matrix @ rhs, ROUNDING * np.linalg.norm(unsigned @ np.abs(rhs))
        if not np.linalg.norm(in_range) > rounding:
            return 0 * rhs
        accuracy = float(rounding / np.linalg.norm(in_range)) / 30
        return consistent(consistent(in_range, accuracy / 3), accuracy)

    return solve


def _by_damped_factors(matrix: Matrix) -> PseudoInverse:
    """Conjugate gradients on the normal equations, which the factors solve but for the damping."""
    size, norm = matrix.shape[0], float(abs(matrix).sum(axis=1).max()) or 1.0
    damping = DAMPING * norm * scipy.sparse.eye_array(size)
    factors = splu(scipy.sparse.block_array([[-damping, matrix], [matrix.T, damping]]).tocsc())

    def solve(rhs: Vector) -> Vector:
        downhill = matrix.T @ rhs
        enough = max(ROUNDING * norm * np.linalg.norm(rhs), A_TURN * np.linalg.norm(downhill))
        return conjugate_gradients(
            lambda v: matrix.T @ (matrix @ v),
            downhill,
            lambda gradient: bool(np.linalg.norm(gradient) <= enough),
            MOST_STEPS,
            lambda gradient: factors.solve(np.append(np.zeros(size), gradient))[size:],
        ).step

    return solve
