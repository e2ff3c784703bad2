"""The coordinates that are worth working on."""

import math

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.linalg.sharded import each, whole
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.solvers.linear_model import Fit

LEAST_NEWCOMERS = 100
LEAST_SHARE = 1 / 640  # of the columns; beside a product with all, so many cost nothing


def working_set(fit: Fit) -> Submatrix:
    """The support, and at most as many of the coordinates that would gain most by joining it."""
    matrix, found = fit.model.matrix, fit.optimality
    room = max(found.support, LEAST_NEWCOMERS, int(LEAST_SHARE * matrix.shape[1]))
    threshold = math.ulp(0.0)
    if matrix.shape[1] <= 2 * room and not found.support:
        threshold = 0.0  # with so few columns, one Newton step on all may end the run
    elif found.violators > room:
        highest = _highest(whole(each(_highest, fit.scores, room)), room)
        threshold = float(highest.min()) * (1 - 1e-9)  # keeps twins together
    return Submatrix(matrix, fit.scores >= threshold)


def _highest(scores: Vector, most: int) -> Vector:
    """Off the support."""
    scores = scores[(scores > 0) & (scores < np.inf)]
    return np.partition(scores, -most)[-most:] if len(scores) > most else scores
