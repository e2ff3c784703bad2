"""The part of `b` that no `Ax` reaches.

`Aᵀ` maps it to zero, so taking it out of `b` changes no primal iterate. It stops the duals from
drifting, and it frees the rows to be scaled, which would otherwise move the least-squares set.

The cheapest tests come first. Rows that substitution can always meet are left out, and conjugate
gradients try to solve the rest. If they fail, a small matrix gets a dense factorisation. A large
one gets a sparse factorisation if that fills in little, then LSMR, and a dense factorisation last
if it fits.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, lsmr, splu

from rayrbc.core.arrays import Matrix, Vector, dense
from rayrbc.linalg.fused import dot
from rayrbc.linalg.slabs import ColumnSlabs, scaled
from rayrbc.linalg.triangular import entangled_rows
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

NEGLIGIBLE = 1e-12  # a relative residual that counts as rounding
ROUNDING = 1e-15  # of the terms of `Ax`
QUICK_FACTORISATION = 1e9  # multiply-adds
LARGEST_DENSE = 2.5e7  # entries
SMALL = 1e5  # cells, up to which a sparse matrix may as well be dense
FIRST_ITERATIONS, KRYLOV_ITERATIONS = 200, 5000
DAMPING, REFINEMENTS = 1e-9, 12  # directions that `A` shortens by more than that count as lost


def reachable(
    matrix: ColumnSlabs, rhs: Vector, hard: NDArray[np.bool_], rows: Vector, columns: Vector
) -> Vector | None:
    """`b` with its `hard` rows projected on the range of those rows, or None if that failed.

    It is `rhs` itself if the equations have a solution. The scales only help the arithmetic.
    """
    if scipy.sparse.issparse(matrix.stored) and not hard.all():
        hard = hard & entangled_rows(matrix.stored, rows, columns)
        if not hard.any():  # as in a chain of periods
            return rhs
    rows = rows * hard
    if _is_soon_solved(matrix, rhs, rows, columns):
        return rhs
    held = matrix.held
    cells = int(hard.sum()) * matrix.shape[1]
    most = SMALL if scipy.sparse.issparse(held) else LARGEST_DENSE
    may_be_dense = held is not None and cells <= min(most, LARGEST_DENSE)
    if not may_be_dense or cells * min(matrix.shape) > QUICK_FACTORISATION:
        target = _without_dense_factors(matrix, rhs, rows, columns)
        if target is not None or not may_be_dense:
            return target
    target, even = rhs.copy(), dense(scaled(held[hard], rows[hard], columns))
    target[hard] = _by_singular_values(even, rhs[hard], rows[hard])
    return target


def _is_soon_solved(matrix: ColumnSlabs, rhs: Vector, rows: Vector, columns: Vector) -> bool:
    """By Craig's method, conjugate gradients on `AAᵀ`, which stay on the matrix's device."""
    sharded, put, enough = matrix.sharded, matrix.device.put, NEGLIGIBLE / 10 * norm(rows * rhs)
    left, squares = put(rows), matrix.put(columns**2)
    with np.errstate(over="ignore", invalid="ignore"):  # they diverge if there is no solution
        found = conjugate_gradients(
            lambda y: left * (sharded @ (squares * (sharded.T @ (left * y)))),
            put(rows * rhs),
            lambda residual: dot(residual, residual) <= float(enough) ** 2,
            FIRST_ITERATIONS,
        )
        x = matrix.get(squares * (sharded.T @ (left * found.step)))
    return found.finished and _solves(matrix, rhs, rows, columns, x)


def _without_dense_factors(
    matrix: ColumnSlabs, rhs: Vector, rows: Vector, columns: Vector
) -> Vector | None:
    hard = np.sign(rows)
    norms = np.sqrt(matrix.mapped(np.square).transposed_times(hard))
    unit = 1 / np.where(norms > 0, norms, 1)
    solvers: list[Callable[..., Vector]] = (
        [_by_sparse_factors, _by_lsmr] if _fills_in_little(matrix.held) else [_by_lsmr]
    )
    for solver in solvers:
        if _solves(matrix, rhs, rows, columns, solver(matrix, rhs, rows, columns)):
            return rhs
        x = solver(matrix, rhs, hard, unit)
        left, rounding = hard * (rhs - matrix.times(x)), _rounding(hard * rhs, x / unit)
        if norm(unit * matrix.transposed_times(left)) <= 100 * NEGLIGIBLE * norm(left) + rounding:
            return rhs - left
    return None


def _solves(matrix: ColumnSlabs, rhs: Vector, rows: Vector, columns: Vector, x: Vector) -> bool:
    allowed = NEGLIGIBLE * norm(rows * rhs) + _rounding(rows * rhs, x / columns)
    return bool(norm(rows * (matrix.times(x) - rhs)) <= allowed)


def _rounding(rhs: Vector, x: Vector) -> float:
    """Of `Ax`, for columns of about unit norm."""
    return ROUNDING * float(min(norm(x), norm(rhs) / DAMPING))


def _by_lsmr(matrix: ColumnSlabs, rhs: Vector, rows: Vector, columns: Vector) -> Vector:
    """The least-squares solution of the scaled equations, in the given units."""
    limits = {"atol": 1e-15, "btol": 1e-14, "conlim": 0, "maxiter": KRYLOV_ITERATIONS}
    even = LinearOperator(
        matrix.shape,
        lambda x: rows * matrix.times(columns * x),
        lambda y: columns * matrix.transposed_times(rows * y),
        dtype=float,
    )
    return np.asarray(columns * lsmr(even, rows * rhs, **limits)[0])


def _fills_in_little(matrix: Matrix | None) -> bool:
    """By the envelope of a banded order, which the factorisation's own order seldom exceeds."""
    if matrix is None or not scipy.sparse.issparse(matrix):
        return False
    graph = _saddle(matrix).tocsr()
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places = np.argsort(order)
    widths = 1.0 + places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return bool(widths @ widths <= QUICK_FACTORISATION)


def _saddle(matrix: Matrix) -> Matrix:
    upper, lower = (DAMPING * scipy.sparse.eye_array(size) for size in matrix.shape)
    return scipy.sparse.block_array([[upper, matrix], [matrix.T, -lower]], format="csc")


def _by_sparse_factors(matrix: ColumnSlabs, rhs: Vector, rows: Vector, columns: Vector) -> Vector:
    """The same by damped least squares, repeated on what is left."""
    even = scaled(matrix.held, rows, columns)
    factors, x = splu(_saddle(even)), np.zeros(len(columns))
    for _ in range(REFINEMENTS):
        x += factors.solve(np.r_[rows * rhs - even @ x, 0 * x])[len(rhs) :]
    return columns * x


def _by_singular_values(even: Matrix, rhs: Vector, rows: Vector) -> Vector:
    """The rank is read off the evened matrix, where small units do not pass for dependence."""
    left, singular, _ = scipy.linalg.svd(even, full_matrices=False)
    basis = left[:, singular > singular[0] * max(even.shape) * np.finfo(float).eps]
    if norm(basis @ (basis.T @ (rows * rhs)) - rows * rhs) <= NEGLIGIBLE * norm(rows * rhs):
        return rhs
    if not basis.size:
        return np.zeros_like(rhs)
    order = np.argsort(rows)  # with the heavy rows first and pivoting, QR keeps the light ones
    weighted = basis / rows[:, None]
    orthogonal, triangle, pivots = scipy.linalg.qr(weighted[order], mode="economic", pivoting=True)
    return weighted[:, pivots] @ scipy.linalg.solve_triangular(triangle, orthogonal.T @ rhs[order])
