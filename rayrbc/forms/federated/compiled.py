"""The compiled path: gradients and resolvents of linear models, for many clients a call.

`data` holds a group's samples as CSR arrays, their targets, the first row of each client, the l2
weight of each coordinate, and whether the loss is logistic rather than squared.
"""

import math
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.forms.federated.resolvents import (
    FORCING,
    HALVINGS,
    NEAR_ROUNDING,
    NEWTON_STEPS,
    ROUNDING,
)
from rayrbc.linalg.compiling import compiled

CG_STEPS = 500


@compiled
def gradients(data: Any, active: Indices, points: Vector) -> Vector:
    found = np.empty_like(points)
    for row, i in enumerate(active):
        _gradient(data, i, points[row], found[row], _room_for_bends(data, i))
    return found


@compiled
def resolvents(
    data: Any,
    active: Indices,
    points: Vector,
    steps: Vector,
    centre: Vector,
    guesses: Vector,
    accuracy: float,
) -> Vector:
    found = guesses.copy()
    for row, i in enumerate(active):
        _newton(data, i, points[row], steps[row], centre, found[row], accuracy)
    return found


@compiled
def _newton(
    data: Any, i: int, point: Vector, steps: Vector, centre: Vector, z: Vector, accuracy: float
) -> None:
    """`newton_resolvent` with conjugate gradients, improving `z` in place."""
    metric, bends = 1 / steps, _room_for_bends(data, i)
    defect, trial = np.empty_like(z), z.copy()
    size = _norm(point, metric) + _norm(z, metric)
    error = lowest = _defect(data, i, z, point, steps, defect, bends)
    for _ in range(NEWTON_STEPS):
        target = max(accuracy * _norm(z - centre, metric), ROUNDING * size)
        if not error > target:
            return
        direction = _conjugate_gradients(
            data, i, bends, steps, defect, max(target / 2, FORCING * error)
        )
        for halvings in range(HALVINGS):
            length = 0.5**halvings
            for j in range(len(z)):
                trial[j] = z[j] - length * direction[j]
            error = _defect(data, i, trial, point, steps, defect, bends)
            if error <= (1 - length / 2) * lowest:
                break
            if lowest <= NEAR_ROUNDING * size or halvings == HALVINGS - 1:
                return
            if _dot(defect, direction) >= 0:  # still downhill
                break
        for j in range(len(z)):
            z[j] = trial[j]
        lowest = min(lowest, error)


@compiled
def _conjugate_gradients(
    data: Any, i: int, bends: Vector, steps: Vector, residual: Vector, target: float
) -> Vector:
    """Solve `(Hessian + 1/steps)·d = residual`, preconditioned by `steps`. Uses up `residual`."""
    starts, columns, values, _, bounds, l2, _ = data
    solution, search, image = np.zeros_like(steps), steps * residual, np.empty_like(steps)
    diagonal, square = l2 + 1 / steps, _dot(residual, search)
    for _ in range(CG_STEPS):
        for j in range(len(steps)):
            image[j] = diagonal[j] * search[j]
        for sample in range(len(bends)):
            row = bounds[i] + sample
            product = 0.0
            for at in range(starts[row], starts[row + 1]):
                product += values[at] * search[columns[at]]
            product *= bends[sample]
            for at in range(starts[row], starts[row + 1]):
                image[columns[at]] += product * values[at]
        length = square / _dot(search, image)
        for j in range(len(steps)):
            solution[j] += length * search[j]
            residual[j] -= length * image[j]
        before, square = square, _norm(residual, steps) ** 2
        if not square > target**2:
            break
        for j in range(len(steps)):
            search[j] = steps[j] * residual[j] + square / before * search[j]
    return solution


@compiled
def _defect(
    data: Any, i: int, z: Vector, point: Vector, steps: Vector, defect: Vector, bends: Vector
) -> float:
    _gradient(data, i, z, defect, bends)
    for j in range(len(z)):
        defect[j] += (z[j] - point[j]) / steps[j]
    return _norm(defect, steps)


@compiled
def _gradient(data: Any, i: int, x: Vector, gradient: Vector, bends: Vector) -> None:
    """Fill in client `i`'s gradient, and each sample's weight in its Hessian."""
    starts, columns, values, targets, bounds, l2, logistic = data
    share = 1 / len(bends)
    for j in range(len(x)):
        gradient[j] = l2[j] * x[j]
    for sample in range(len(bends)):
        row = bounds[i] + sample
        prediction = 0.0
        for at in range(starts[row], starts[row + 1]):
            prediction += values[at] * x[columns[at]]
        if logistic:
            miss = 1 / (1 + math.exp(targets[row] * prediction))
            slope, bends[sample] = -share * targets[row] * miss, share * miss * (1 - miss)
        else:
            slope, bends[sample] = share * (prediction - targets[row]), share
        for at in range(starts[row], starts[row + 1]):
            gradient[columns[at]] += slope * values[at]


@compiled
def _room_for_bends(data: Any, i: int) -> Vector:
    bounds = data[4]
    return np.empty(bounds[i + 1] - bounds[i])


@compiled
def _dot(x: Vector, y: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        total += x[j] * y[j]
    return total


@compiled
def _norm(x: Vector, metric: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        total += metric[j] * x[j] * x[j]
    return math.sqrt(total)
