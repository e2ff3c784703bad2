"""Estimates of spectral norms."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from rayrbc.core.arrays import Matrix, Vector, dense

SMALL_GRAM = 200  # up to this size, a dense eigenvalue solve beats Lanczos
FEW_ROWS = 20  # the same, for a matrix that is known only by its products
POWER_STEPS = 20
MARGIN = 1.05  # the power method errs low; any constant above half the true one still descends


def squared_norm(matrix: Matrix) -> float:
    """The largest eigenvalue of `AᵀA`."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    wide, size = tall.T, tall.shape[1]
    if size <= SMALL_GRAM:
        return float(np.linalg.eigvalsh(dense(wide @ tall))[-1])
    return top_eigenvalue(lambda vector: wide @ (tall @ vector), size)


def top_eigenvalue(multiply: Callable[[Vector], Vector], size: int) -> float:
    """Of a positive semidefinite matrix, to three digits."""
    if size <= FEW_ROWS:
        return float(np.linalg.eigvalsh([multiply(unit) for unit in np.eye(size)])[-1])
    first = np.random.default_rng(0).standard_normal(size)
    if not np.any(multiply(first)):
        return 0.0
    gram = LinearOperator((size, size), multiply, dtype=float)
    return float(eigsh(gram, 1, v0=first, tol=1e-3, return_eigenvectors=False)[0])


def probe(span: slice) -> Vector:
    """A start for the power method that does not depend on how the columns are shared out."""
    return 0.5 + np.cos(np.arange(span.start, span.stop) ** 2.0)


def largest_eigenvalue(multiply: Callable[[Vector], Vector], start: Vector) -> float:
    """An estimate for the Gram matrix of columns with unit norm, so at least 1."""
    vector, length = start, float(np.linalg.norm(start))
    for _ in range(POWER_STEPS):
        if length > 0:
            vector = multiply(vector / length)
            length = float(np.linalg.norm(vector))
    return max(MARGIN * length, 1.0)


def coupling(matrix: Matrix, weights: Vector, span: slice) -> float:
    """The squared spectral norm of a block whose columns are scaled by `sqrt(weights)`."""
    return largest_eigenvalue(
        lambda u: matrix @ (weights * (matrix.T @ u)), matrix @ (np.sqrt(weights) * probe(span))
    )
