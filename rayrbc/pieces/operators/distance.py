"""A check that a small residual does not belong to a point far from the solution.

Beside a stiff term, the residual of a soft one looks like nothing. A Newton step from `x` tells
the two apart, and then leads to a point that is far away and solves the equation better.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.pieces.operators.noise import FAR, ROUNDING, WIDE
from rayrbc.pieces.operators.probes import Map
from rayrbc.protocol import Judgement

FEW_UNKNOWNS, GMRES_STEPS = 30, 5  # up to which a Newton step is exact; and its steps beyond that
NEWTON_STEPS = 10  # the later ones follow only a long first one
ONLY_ROUNDING = 10 * ROUNDING  # of a row's change under a probe
EXCUSED = 1e4  # the condition number by which the distance to that point is divided

STIFF = (
    "The residual is small only beside some very large terms: a point {:.0%} away from x fits "
    "better. Soften the stiff terms, or write them as constraints."
)


def checked_for_distance(
    judgement: Judgement,
    x: Vector,
    judge: Callable[[Vector], Judgement],
    forward: Map,
    backward: Callable[[Vector, float], Vector] | None,
) -> Judgement:
    """The `judge`'s finding at `x`, with a larger error if it prefers a distant point."""
    if not (0 < judgement.error < 1 / EXCUSED and x.any()):
        return judgement
    # A function need not be defined at the points that are tried.
    with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError, AssertionError):
        inside = (lambda point: backward(point, 1e-100)) if backward else np.asarray
        move = inside(x * (1 + WIDE * np.random.default_rng(0).uniform(-1, 1, x.size))) - x
        terms = np.abs(forward(x + move) - (values := forward(x)))
        residual, other = forward, x
        if backward:
            step = float(np.abs(move).max()) / float(terms.max())  # suits the steepest terms
            residual = _forward_backward(forward, backward, step)
        for turn in range(NEWTON_STEPS):
            values = residual(other) if turn or backward else values
            other = inside(other + _newton_step(residual, inside, other, values, terms))
            distance = min(float(np.abs(other - x).max() / np.abs(x).max()), 1.0)
            if not distance > max(FAR, EXCUSED * judgement.error):
                break
            if judge(other).error < max(judgement.error, ONLY_ROUNDING):
                notes = [*judgement.notes, advice := STIFF.format(distance)]
                return replace(judgement, error=distance / EXCUSED, notes=notes, advice=advice)
    return judgement


def _forward_backward(
    forward: Map, backward: Callable[[Vector, float], Vector], step: float
) -> Map:
    def residual(point: Vector) -> Vector:
        ahead = point - step * (values := forward(point))
        return values + (ahead - backward(ahead, step)) / step  # exact where the map is idle

    return residual


def _newton_step(residual: Map, inside: Map, x: Vector, values: Vector, terms: Vector) -> Vector:
    """By GMRES on differences, under moves of at most a tenth of each coordinate."""
    basis, direction, moves, changes = np.empty((0, x.size)), values, [], []
    for _ in range(x.size if x.size <= FEW_UNKNOWNS else GMRES_STEPS):
        for _ in range(2):  # once leaves the rounding of the stiff terms
            direction = direction - basis @ direction @ basis
        if not 0 < (length := np.linalg.norm(direction)) < np.inf:
            break
        basis = np.vstack([basis, direction / length])
        point = inside(x + WIDE * np.abs(x) * direction / np.abs(direction).max())
        moves.append(point - x)
        changes.append(direction := residual(point) - values)
    if not (changes and np.isfinite(changes).all()):
        return 0 * x
    rows = np.fmax(terms, np.abs(changes).max(axis=0))
    rows[rows == 0] = np.inf
    left, slopes, right = np.linalg.svd(changes / rows, full_matrices=False)
    parts = right @ (values / rows)
    # Where solutions are not unique, rounding would otherwise lead to another one.
    is_real = (np.abs(parts) > ONLY_ROUNDING) & (slopes > ONLY_ROUNDING)
    return np.asarray(-left[:, is_real] @ (parts[is_real] / slopes[is_real]) @ moves)
