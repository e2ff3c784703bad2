"""The least-squares point of a system that the recurrences cannot solve.

If rows contradict each other, the recurrences send `x` along the null space, until its rounding is
all of the residual. The solvers here make the shortest move that leaves the least residual.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsmr, minres, splu

from rayrbc.core.arrays import Matrix, Vector, dense
from rayrbc.forms.equation.formulation import LARGEST_RESCALED
from rayrbc.methods.rootfinding.krylov.factors import price_of
from rayrbc.methods.rootfinding.krylov.space import Space
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

Solver: TypeAlias = Callable[[Vector], Vector]

DENSE_ROWS, SPARSE_ROWS = 3000, 1000  # up to which a matrix gets a singular value decomposition
ROUNDING = 1e-14  # of the largest singular value, and of a product's terms
CONTRADICTION = 1e-12  # what a combination of rows may leave of their entries
DAMPING = 1e-6  # of the largest row sum, in the factors that precondition the normal equations
A_TURN = 1e-8  # its gain; further steps would follow the factors' rounding into the null space
MOST_TURNS, MOST_STEPS = 4, 100  # of refinement, and of conjugate gradients with those factors


class Fit(NamedTuple):
    move: Vector
    is_inconsistent: bool  # whether its residual combines the rows to nothing


def direct_solver(space: Space) -> Solver | None:
    """If the matrix can be factorised in one process."""
    if space.entries > LARGEST_RESCALED:
        return None
    matrix = space.columns(slice(None))
    if space.dimension <= (SPARSE_ROWS if space.is_sparse else DENSE_ROWS):
        return _by_svd(dense(matrix))
    return _by_damped_factors(matrix) if space.is_sparse and price_of(matrix).is_exact else None


def iterative_solver(space: Space, is_symmetric: bool, most_steps: int) -> Solver:
    """By the shards' products."""
    shape = (space.dimension,) * 2
    system = LinearOperator(shape, space.times, space.transposed_times, dtype=float)

    def consistent(rhs: Vector, accuracy: float) -> Vector:
        size = np.linalg.norm(rhs) or 1.0  # SciPy's test for the end depends on it
        found, is_unfinished = minres(system, rhs / size, rtol=accuracy, maxiter=most_steps)
        return np.asarray(size * found * (not is_unfinished))

    def solve(rhs: Vector) -> Vector:
        if not is_symmetric:
            return np.asarray(lsmr(system, rhs, 0, ROUNDING, ROUNDING, 0, most_steps)[0])
        # MINRES needs far fewer steps, but a right side within the range, up to its accuracy.
        image = space.times(rhs)
        rounding = ROUNDING * np.linalg.norm(space.transposed_times(rhs, unsigned=True))
        if not np.linalg.norm(image) > rounding:
            return 0 * rhs
        accuracy = float(rounding / np.linalg.norm(image)) / 30
        return consistent(consistent(image, accuracy / 3), accuracy)

    return solve


def least_squares(space: Space, solve: Solver, rhs: Vector) -> Fit:
    """Each turn solves for what the last has left, and so removes that one's rounding."""
    move, left = np.zeros_like(rhs), rhs
    for _ in range(MOST_TURNS):
        move, left = move + (correction := solve(left)), left - space.times(correction)
        image, terms = space.transposed_times(left), space.transposed_times(left, unsigned=True)
        if np.linalg.norm(image) < CONTRADICTION * np.linalg.norm(terms):
            return Fit(move, True)
        if not correction.any():
            break
    return Fit(move, False)


def _by_svd(matrix: Matrix) -> Solver:
    left, values, right = scipy.linalg.svd(matrix)
    rank = np.sum(values > ROUNDING * values[0])
    return lambda rhs: rhs @ left[:, :rank] / values[:rank] @ right[:rank]


def _by_damped_factors(matrix: Matrix) -> Solver:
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
