"""Two programs that always have a solution, which is a ray if the given program has none.

Both keep the given columns in their places, and their factors are no fuller than the given one's.
"""

import numpy as np
import scipy.sparse

from rayrbc.linalg.slabs import scaled
from rayrbc.solvers.interior_point import QuadraticProgram

FLATTENING = 1e8  # the weight of the Hessian, which keeps a direction in its null space


def least_violation(program: QuadraticProgram) -> QuadraticProgram:
    """`min ‖Ax - b‖₁` within the bounds. Its prices are Farkas's ray, unless that is zero."""
    height, width = program.matrix.shape
    identity, ones = scipy.sparse.eye_array(height), np.ones(2 * height)
    return QuadraticProgram(
        scipy.sparse.hstack([program.matrix, identity, -identity], "csc"),
        program.rhs,
        scipy.sparse.csc_array((width + 2 * height,) * 2),
        np.r_[np.zeros(width), ones],
        np.r_[program.lower, 0 * ones],
        np.r_[program.upper, np.inf * ones],
    )


def steepest_ray(program: QuadraticProgram) -> QuadraticProgram:
    """`min cᵀd` over the directions that no row or bound ends, with entries of at most 1."""
    falls, rises = np.isinf(program.lower), np.isinf(program.upper)
    moves = (falls | rises).astype(np.float64)
    return QuadraticProgram(
        scaled(program.matrix, np.ones(len(program.rhs)), moves),
        0 * program.rhs,
        scaled(program.hessian, FLATTENING * moves, moves),
        program.cost * moves,
        np.where(rises & ~falls, 0.0, -1.0),
        np.where(falls & ~rises, 0.0, 1.0),
    )
