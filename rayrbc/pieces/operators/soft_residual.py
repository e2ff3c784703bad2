"""The residual of an equation's soft terms, where stiff terms would hide it.

A tiny move changes the stiff terms by any amount, as if they were constraints with multipliers.
What is left of the residual under the best such move has to be small beside the soft terms.
"""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.pieces.operators.noise import ROUNDING, WIDE
from rayrbc.pieces.operators.probes import Backward, Map

ONLY_ROUNDING = 10 * ROUNDING  # of a row's change under a probe
GAP = 1e5  # between two singular values, above which the larger ones belong to stiff terms
GROWTH = 30.0  # of the step from one fit to the next, which keeps each fit near its start
# A probe whose effect is below this share of the others' is made again, and longer.
WEAK, MOST_PROBES = 0.02, 4
MOST_COORDINATES, RANDOM_MOVES = 200, 30  # that are moved one by one; the moves among more


def may_be_stiff(changes: Matrix) -> bool:
    """Whether the changes under some moves, a column for each, are all but dependent."""
    changes = changes[:, changes.any(axis=0)]
    if not changes.size:
        return False
    # With few moves, rows that no stiff term reaches would hide the others once they are scaled.
    return bool(max(map(np.linalg.cond, (changes, changes / _largest(changes, 1)))) > GAP)


class Split(NamedTuple):
    """The Jacobian's stiff part, with its rows and the unknowns in these units."""

    rows: Vector
    units: Vector
    directions: Matrix  # orthonormal, in which the stiff terms change the values
    slopes: Vector  # along those
    soft: float  # the slope of the other terms
    rounding: float  # of the values


def soft_residual(
    x: Vector, values: Vector, forward: Map, inside: Map, backward: Backward | None
) -> float:
    """How far a step that suits the soft terms moves `x`, as a share of it; 0 if none is stiff."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    split = _by_coordinates if x.size <= MOST_COORDINATES else _by_random_moves
    if not (found := split(x, values, forward, inside)):
        return 0.0
    rows, units, directions, slopes, soft, rounding = found

    def moves(multipliers: Vector, slope: float) -> Vector:
        """That of a forward-backward step that suits this slope, and then the tiny one."""
        move = values / rows / slope + directions @ multipliers
        if backward:
            move = (x - backward(x - units * move, units / rows / slope)) / units
        return np.append(move, slope * multipliers / slopes)

    pull = np.zeros(slopes.size)
    for slope in np.geomspace(slopes[0], soft, 1 + round(np.emath.logn(GROWTH, slopes[0] / soft))):
        fit = least_squares(moves, pull / slope, method="lm", args=(slope,))
        pull = slope * fit.x
    return float(max(np.abs(fit.fun).max() - rounding / soft, 0.0) / np.abs(x / units).max())


def _by_coordinates(x: Vector, values: Vector, forward: Map, inside: Map) -> Split | None:
    """From the whole Jacobian, in any units of its rows and columns."""
    probes, changes = _differences(x, values, forward, inside)
    rows = _largest(changes, 1)
    columns = _largest(changes / rows, 0)
    directions, slopes, _ = np.linalg.svd(changes / rows / columns)
    if not (count := _stiff_count(slopes, ONLY_ROUNDING)):
        return None
    stiff = directions[:, :count], slopes[:count]
    return Split(rows.ravel(), probes / columns.ravel(), *stiff, slopes[count], ONLY_ROUNDING)


def _by_random_moves(x: Vector, values: Vector, forward: Map, inside: Map) -> Split | None:
    """It finds fewer stiff terms than there are moves, if they are large in the user's units."""
    units, rng = WIDE * (np.abs(x) + np.median(np.abs(x[x != 0]))), np.random.default_rng(0)
    points = (inside(x + units * rng.uniform(-1, 1, x.size)) for _ in range(RANDOM_MOVES))
    changes = np.array([forward(point) - values for point in points]).T
    _, sizes, mixtures = np.linalg.svd(changes, full_matrices=False)
    if not (count := _stiff_count(sizes, ROUNDING * sizes[0])):
        return None
    rows = _largest(changes @ mixtures[count:].T, 1)
    directions, slopes, _ = np.linalg.svd(changes @ mixtures[:count].T / rows, full_matrices=False)
    rounding = ONLY_ROUNDING * float(np.abs(changes / rows).max())
    return Split(rows.ravel(), units, directions, slopes, 1.0, rounding)


def _stiff_count(slopes: Vector, rounding: float) -> int:
    """How many singular values lie above the first gap; 0 without one."""
    gaps = np.flatnonzero((slopes[:-1] > GAP * slopes[1:]) & (slopes[1:] > rounding))
    return int(gaps[0]) + 1 if gaps.size else 0


def _differences(x: Vector, values: Vector, forward: Map, inside: Map) -> tuple[Vector, Matrix]:
    """A move for each coordinate, and in its column the change that it makes."""
    probes = WIDE * np.where(x != 0, np.abs(x), np.median(np.abs(x[x != 0])))
    changes, is_due, effects = np.zeros((x.size, x.size)), np.ones(x.size, bool), np.ones(x.size)
    for _ in range(MOST_PROBES):
        probes = np.where(is_due, probes / np.maximum(effects, 1 / GAP), probes)
        for at in np.flatnonzero(is_due):
            move = probes * (np.arange(x.size) == at)
            point = max(inside(x + move), inside(x - move), key=lambda to: np.abs(to - x).sum())
            changes[:, at] = forward(point) - values
        effects = np.abs(changes / _largest(changes, 1)).max(axis=0)
        is_due = effects < WEAK
    return probes, changes


def _largest(matrix: Matrix, axis: int) -> Matrix:
    """The largest size along an axis, or 1 where all are zero."""
    sizes = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(sizes > 0, sizes, 1.0)
