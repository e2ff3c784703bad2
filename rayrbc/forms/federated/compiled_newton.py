"""A client's resolvent by Newton's method, on the compiled path."""

import math
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.resolvents import (
    CG_STEPS,
    FORCING,
    HALVINGS,
    NEAR_ROUNDING,
    NEWTON_STEPS,
    ROUNDING,
)
from rayrbc.forms.federated.rows import SampleData, add_product, gradient, room_for_bends
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import PackedColumns


@compiled
def newton(
    samples: PackedColumns,
    rest: Any,
    i: int,
    point: Vector,
    steps: Vector,
    centre: Vector,
    z: Vector,
    accuracy: float,
) -> None:
    """`ActiveClients.resolve` for one client, improving `z` in place."""
    data = SampleData(samples, *rest)
    metric, bends = 1 / steps, room_for_bends(data, i)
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
    solution, search, image = np.zeros_like(steps), steps * residual, np.empty_like(steps)
    diagonal, square = data.l2 + 1 / steps, _dot(residual, search)
    for _ in range(CG_STEPS):
        for j in range(len(steps)):
            image[j] = diagonal[j] * search[j]
        add_product(data, i, bends, search, image)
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
    gradient(data, i, z, defect, bends, False)
    for j in range(len(z)):
        defect[j] += (z[j] - point[j]) / steps[j]
    return _norm(defect, steps)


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
