"""A check that a small residual does not belong to a point far from the solution.

Beside a stiff term, the residual of a soft one looks like nothing. A Newton step from `x` tells
the two apart, and then leads to a point that is far away and solves the equation better. Where
bounds or curvature lead that step astray, the soft terms' residual is measured by itself.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.pieces.operators.noise import FAR, WIDE
from rayrbc.pieces.operators.probes import Backward, Map
from rayrbc.pieces.operators.soft_residual import ONLY_ROUNDING, may_be_stiff, soft_residual
from rayrbc.protocol import Judgement

FEW_UNKNOWNS, GMRES_STEPS = 30, 5  # up to which a Newton step is exact; and its steps beyond that
NEWTON_STEPS = 10  # the later ones follow only a long first one
EXCUSED = 1e4  # the condition number by which the distance to that point is divided

STIFF = (
    "The residual is small only beside some very large terms: {}. "
    "Soften the stiff terms, or write them as constraints."
)


def checked_for_distance(
    judgement: Judgement,
    x: Vector,
    judge: Callable[[Vector], Judgement],
    forward: Map,
    backward: Backward | None,
) -> Judgement:
    """The `judge`'s finding at `x`, with a larger error if the solution seems to be far away."""
    if not (0 < judgement.error < 1 / EXCUSED and x.any()):
        return judgement
    inside = (lambda point: backward(point, 1e-100)) if backward else np.asarray
    distance, seen = 0.0, list[Vector]()

    def watched(point: Vector) -> Vector:
        seen.append(np.array(forward(point)))
        return seen[-1]

    # A function need not be defined at the points that are tried.
    with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError, AssertionError):
        distance = _to_a_better_point(judgement.error, x, judge, watched, inside, backward)
    finding = f"a point {distance:.0%} away from x fits better"
    with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError, AssertionError):
        if seen and not distance:
            values, *probed = seen[: x.size + 3]
            if may_be_stiff(np.transpose(probed) - values[:, None]):
                distance = min(soft_residual(x, values, forward, inside, backward), 1.0)
                finding = f"that of the others is {distance:.1g} of their size"
    if not distance > EXCUSED * judgement.error:
        return judgement
    notes = [*judgement.notes, advice := STIFF.format(finding)]
    return replace(judgement, error=distance / EXCUSED, notes=notes, advice=advice)


def _to_a_better_point(
    error: float,
    x: Vector,
    judge: Callable[[Vector], Judgement],
    forward: Map,
    inside: Map,
    backward: Backward | None,
) -> float:
    """The distance as a share of `x`, or 0 if Newton's method finds none that is far away."""
    values = forward(x)
    move = inside(x * (1 + WIDE * np.random.default_rng(0).uniform(-1, 1, x.size))) - x
    terms = np.abs(forward(x + move) - values)
    residual, other = forward, x
    if backward:
        step = float(np.abs(move).max()) / float(terms.max())  # suits the steepest terms
        residual = _forward_backward(forward, backward, step)
    for turn in range(NEWTON_STEPS):
        values = residual(other) if turn or backward else values
        other = inside(other + _newton_step(residual, inside, other, values, terms))
        distance = min(float(np.abs(other - x).max() / np.abs(x).max()), 1.0)
        if not distance > max(FAR, EXCUSED * error):
            break
        if judge(other).error < max(error, ONLY_ROUNDING):
            return distance
    return 0.0


def _forward_backward(forward: Map, backward: Backward, step: float) -> Map:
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
