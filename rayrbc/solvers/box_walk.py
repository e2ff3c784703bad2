"""Walking towards a quadratic's minimiser, while each coordinate that meets a bound stays there."""

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.cholesky import RIDGE, Inverse
from rayrbc.linalg.compiling import compiled
from rayrbc.pieces.divergences import LEAST_CONSTANT

MOST_PINNED = 60


def solve_in_box(
    inverse: Inverse, slope: Vector, x: Vector, lower: Vector, upper: Vector, noise: float
) -> Vector:
    """Where the walk ends."""
    units = inverse.units
    direction = inverse.solve(-slope * units)
    flat = RIDGE * inverse.solve(direction)
    if RIDGE**2 * (flat @ flat) < noise**2:  # only rounding drives this part
        direction -= flat
    direction *= units
    x, urgency, pinned = x.copy(), np.empty(len(x)), np.zeros(len(x), bool)
    basis = np.empty((min(len(x), MOST_PINNED), len(x)))  # each row takes one out of the inverse
    columns, places = np.empty((0, len(x))), np.full(len(x), -1)  # of the inverse, and whose
    while not _walk(x, direction, lower, upper, columns, places, basis, pinned, urgency):
        # Those that are about to meet their bounds are likely to follow the first.
        likely = np.argsort(-urgency, kind="stable")[: len(basis)]
        if not len(new := likely[(urgency[likely] > 1) & (places[likely] < 0)]):
            break
        places[new] = len(columns) + np.arange(len(new))
        more = np.ascontiguousarray(inverse.columns(new) * units * units[new, None])
        columns = np.concatenate([columns, more]) if len(columns) else more
    return np.minimum(np.maximum(x, lower), upper)


@compiled
def _walk(
    x: Vector,
    direction: Vector,
    lower: Vector,
    upper: Vector,
    columns: Matrix,
    places: Indices,
    basis: Matrix,
    pinned: Indices,
    urgency: Vector,
) -> bool:
    """Say whether it has ended. If not, it needs the column of the most urgent coordinate."""
    for count in range(pinned.sum(), len(basis)):
        first = 0
        for j in range(len(x)):
            room = upper[j] - x[j] if direction[j] > 0 else x[j] - lower[j]
            urgency[j] = abs(direction[j]) / (room + LEAST_CONSTANT)
            first = j if urgency[j] > urgency[first] else first
        if urgency[first] > 1 and places[first] < 0:
            return False
        share = 1 / urgency[first] if urgency[first] > 1 else 1.0
        for j in range(len(x)):
            x[j] += share * direction[j]
        if not urgency[first] > 1:
            break
        x[first], pinned[first] = upper[first] if direction[first] > 0 else lower[first], True
        for j in range(len(x)):
            basis[count, j] = columns[places[first], j]
        for earlier in range(count):
            for j in range(len(x)):
                basis[count, j] -= basis[earlier, first] * basis[earlier, j]
        own = basis[count, first]
        if not own > 0:
            break
        pull, unit = direction[first] / own, 1 / np.sqrt(own)
        for j in range(len(x)):
            turned = (direction[j] - basis[count, j] * pull) * (1 - share)
            direction[j], basis[count, j] = 0.0 if pinned[j] else turned, basis[count, j] * unit
    return True
