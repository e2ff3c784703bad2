"""Estimates of spectral norms."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from rayrbc.core.arrays import Array, Device, Matrix, Vector, dense
from rayrbc.linalg.fused import own_dot

SMALL_GRAM = 200  # up to this size, a dense eigenvalue solve beats Lanczos
LANCZOS_STEPS, MOST_LANCZOS_STEPS = 15, 600  # between two tests of convergence, and in all
STEP_MARGIN = 1.02  # on a squared norm, since primal-dual steps need a strict inequality
POWER_STEPS = 20
MARGIN = 1.05  # the power method errs low; any constant above half the true one still descends


def squared_norm(matrix: Matrix) -> float:
    """The largest eigenvalue of `AᵀA`."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    wide, size = tall.T, tall.shape[1]
    if size <= SMALL_GRAM:
        return float(np.linalg.eigvalsh(dense(wide @ tall))[-1])
    return top_eigenvalue(lambda vector: wide @ (tall @ vector), size)


def top_eigenvalue(
    multiply: Callable[[Array], Array],
    size: int,
    device: Device | None = None,
    enough: float = math.inf,
) -> float:
    """Of a positive semidefinite matrix, to three digits, by Lanczos's method.

    ARPACK's would draw unseeded vectors, so that the workers' copies of a run could disagree.
    The vectors are on the `device`, if there is one. Above `enough` it stops, with infinity.
    """
    start = (device or Device()).put(np.random.default_rng(0).standard_normal(size))
    vector = before = start / math.sqrt(float(own_dot(start, start)))
    diagonal, beside, pivot = [], [0.0], math.inf
    for steps in range(1, MOST_LANCZOS_STEPS + 1):
        product = multiply(vector) - beside[-1] * before
        diagonal.append(float(own_dot(vector, product)))
        # Of `enough` less the tridiagonal matrix, which is definite while its estimate is lower.
        pivot = enough - diagonal[-1] - beside[-1] ** 2 / pivot
        if pivot <= 0:
            return math.inf
        product -= diagonal[-1] * vector
        beside.append(math.sqrt(float(own_dot(product, product))))
        is_exact = not beside[-1] > 1e-12 * max(diagonal)
        if is_exact or steps % LANCZOS_STEPS == 0:
            values, vectors = eigh_tridiagonal(diagonal, beside[1:-1], check_finite=False)
            is_close = beside[-1] * abs(vectors[-1, -1]) <= 1e-3 * values[-1]
            if is_exact or is_close:
                break
        vector, before = product / beside[-1], vector
    return float(values[-1])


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
